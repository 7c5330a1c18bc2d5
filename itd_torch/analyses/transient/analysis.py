"""From the modes of the last grid and their course to a `TransientSolution`, with its gradients."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ...discretisations.cut import (
    CutForm,
    DiscreteSolution,
    Fields,
    Member,
    Separated,
    SpatialModes,
    Tabulation,
    boundary_nonlinearities,
    mixture,
    products,
    projected,
    storage_nonlinearities,
    summed,
    temperature_nonlinearities,
    with_losses,
)
from ...fields.history import History
from ...linalg.subspace import leading
from ...progress import Progress
from ...report import Report
from ...solutions.transient import TransientSolution
from ..sensitivities import sensitivities
from .evolution import Evolution, minus_all_nonlinear
from .reduced import ReducedNonlinearTerm

_TIMES_AT_ONCE = 64


class Transient(Evolution):
    def outcome(self, member: Member, report: Report) -> TransientSolution:
        system, schedule = self.problem.system, self.schedule
        sample, stored = member.records(report)[0], _stored(self)
        is_tracked = member.needs_gradient(system.probes, schedule.forms)
        is_tracked |= member.tracks_gradients and schedule.signals.signals.requires_grad
        with torch.set_grad_enabled(is_tracked):
            form = system.tracked() if is_tracked else system.form
            if is_tracked:
                modes, history = _differentiable(self, form)
            else:
                mixes, readout = self.needed()
                modes = self.problem.splines.on_fragments(self.space.modes @ mixes)
                history = self.course.history.read_as(readout)
            table, count = Tabulation(member.step.answer.solution), len(schedule.forms)
            loads = form.offsets.new_ones(count).diag()[:-1]
            spatial = table.modes([table.members(form, modes, loads)])
            history = _with_excesses(self, form, modes, history, spatial)
        history.unchecked = schedule.unchecked(self.window)
        report.modes = len(spatial.coefficients) - len(loads)
        report.balance = _balance(history, spatial, stored)
        return TransientSolution(Separated(sample, spatial, table.spots, history))


def _differentiable(evolution: Evolution, form: CutForm) -> tuple[Fields, History]:
    """The modes and their course, after those that the derivatives need have been added."""
    splines = evolution.problem.splines
    with torch.no_grad():
        times, ages = evolution.telling_instants()
        now, first = (
            evolution.at(times, evolution.problem.form),
            evolution.at(0 * times[:1], evolution.problem.form),
        )
    now = now._replace(
        form=form.mixed(functional.pad(evolution.schedule.signals.weights(times), (0, 1)))
    )
    stored, heat = now.form.images(now.rates, of_mass=True), form.images(first.fields, of_mass=True)
    found = minus_all_nonlinear(now.form.residuals(now.fields), now)
    # The initial heat acts as a short pulse.
    residuals = {
        depth: torch.cat([x - stored[depth], (loads[:, -1:] - heat[depth]) / evolution.window], 1)
        for (depth, x), loads in zip(found.items(), form.loads().values(), strict=True)
    }
    changes = [splines.tested(x) for x in sensitivities(residuals)]
    with torch.no_grad():
        if changes:
            ages = functional.pad(ages, (0, 1), value=evolution.window)
            for _ in range(2):  # with two sets of shifts
                new = evolution.solved_for(
                    evolution.problem.operator, changes, ages, Progress(False)
                )
                evolution.space = evolution.space.extended(new)
        modes, reduced = splines.on_fragments(evolution.space.modes), evolution.reduced()
    reduced = replace(
        reduced,
        stiffness=projected(form, modes),
        mass=projected(form, modes, of_mass=True),
        loads=products(modes, form.loads()),
    )
    course = evolution.course_of(reduced, form)
    return {depth: mixture(course.mixes.T, x) for depth, x in modes.items()}, course.history


def _over_time(
    excesses: list[ReducedNonlinearTerm], states: Tensor, mixes: Tensor | None
) -> Tensor:
    """[T, r]: the totals on all leaves, times these mixes [n, r]; or their sum."""
    found = (torch.cat([x.totals(own) for x in excesses]).T for own in states.split(_TIMES_AT_ONCE))
    return torch.cat([x.sum(1, keepdim=True) if mixes is None else x @ mixes for x in found])


def _with_excesses(
    evolution: Evolution, form: CutForm, modes: Fields, history: History, spatial: SpatialModes
) -> History:
    """What is not linear in the modes gets functions of its own, and rows in `spatial`."""
    count = next(iter(modes.values())).shape[1]
    if len(history.rates):
        return history
    states, signals = history.signals[:, :count], [history.signals]
    if form.forms[0].potential is not None:
        excesses = [
            ReducedNonlinearTerm(x, modes)
            for x in temperature_nonlinearities(form, evolution.problem.system.is_solved)
        ]
        signals.append(_over_time(excesses, states, None))
        spatial.integrals = functional.pad(spatial.integrals, (0, 0, 0, 1), value=1)
        spatial.amounts = functional.pad(spatial.amounts, (0, 0, 0, 0, 0, 1))
    if walls := boundary_nonlinearities(form):
        excesses = [ReducedNonlinearTerm(x, modes) for x in walls]
        with torch.no_grad():
            samples = history.weights(evolution.schedule.instants(evolution.window).times)[
                :, :count
            ]
            losses = torch.cat([x.totals(samples) for x in excesses])
            # An even loss is among them, so that the total is exact.
            sizes = torch.cat([x.sizes for x in excesses])
            shapes = torch.linalg.qr(
                torch.cat([torch.ones_like(sizes), losses @ leading(losses, 1e-5, 24)], 1)
            )[0]
        signals.append(_over_time(excesses, states, shapes))
        bare = evolution.problem.form.mixed(shapes.new_zeros(shapes.shape[1], len(form.forms)))
        losing = with_losses(bare, walls, shapes.split([len(x.sizes) for x in excesses]))
        zeros = {d: x.new_zeros(len(x), shapes.shape[1], *x.shape[2:]) for d, x in modes.items()}
        amounts = (
            DiscreteSolution(losing, zeros, evolution.problem.system.is_solved)
            .outflow[1]
            .transpose(0, 1)
        )
        spatial.amounts = torch.cat([spatial.amounts, amounts])
    return History.through(history.times, torch.cat(signals, 1))


def _stored(evolution: Evolution) -> float:
    """The heat that the solid gains over the whole duration."""
    form, fields, _ = evolution.at(evolution.course.history.times[[0, -1]], evolution.problem.form)
    heat = [x.sum((0, 2, 3)) for x in form.images(fields, of_mass=True).values()]
    heat += [x.totals(fields).sum(0) for x in storage_nonlinearities(form)]
    return float(torch.stack(heat).sum(0).diff())


@torch.no_grad()
def _balance(history: History, spatial: SpatialModes, stored: float) -> dict[str, Any]:
    integrals = history.integrals()
    amounts, source = summed(integrals, spatial.amounts), float(summed(integrals, spatial.sources))
    inflow, outflow = (float(x.clamp_min(0).sum()) for x in (-amounts, amounts))
    scale = max(inflow, outflow, abs(source), abs(stored), 1e-300)
    imbalance = abs(inflow + source - outflow - stored) / scale
    return {
        "inflow": inflow,
        "outflow": outflow,
        "source": source,
        "stored": stored,
        "imbalance": imbalance,
    }
