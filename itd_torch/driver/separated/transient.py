"""The method for heat in time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.solid import Solid

from ...fields.separated import Separated, SpatialModes, summed
from ...problem.weak_form import WeakForm
from ...progress import Progress
from ...solutions.transient import TransientSolution
from ...solvers.subspace import leading
from ...space.history import History
from ...terms.cut.excess import Fields, in_inertia, in_temperature, on_walls, with_losses
from ...terms.cut.form import CutForm
from ...terms.cut.records import mixture
from ...terms.cut.totals import Summation
from ..cut.method import CutCells, OnTree
from ..cut.newton import beyond_table
from ..cut.results import tracked_form
from ..cut.system import System
from ..options import Options
from .evolution import EvolvingSystem, less_all_excesses
from .modes import Tabulation, products, projected
from .reduced import ReducedExcess
from .schedule import Schedule
from .sensitivities import sensitivities

_TIMES_AT_ONCE = 64


class Transient(CutCells):
    def __init__(
        self,
        form: WeakForm,
        solid: Solid,
        options: Options,
        tracks: bool,
        jumps: bool,
        points: Tensor,
    ) -> None:
        """`points` are some of the solid."""
        super().__init__(form, solid, options, tracks, jumps)
        with torch.set_grad_enabled(tracks):
            self.schedule = Schedule(form, points, options.tol)

    @classmethod
    def batches(cls, members: list[Self]) -> Iterator[list[Self]]:
        return ([member] for member in members)

    def _new_system(self, forms: list[WeakForm], progress: Progress) -> System:
        return EvolvingSystem(self.schedule, self.solid, self.element, self.options, progress)

    @property
    def _sourced(self) -> slice:
        return slice(-1)

    def warnings(self, best: OnTree) -> list[str]:
        return super().warnings(best) + beyond_table(self.system.sums)

    def outcome(self, best: OnTree) -> TransientSolution:
        system, schedule, points = self.system, self.schedule, self.system.tree.surface.vertices[:2]
        assert isinstance(system, EvolvingSystem)
        sample = self._record(self.step.results, 0, best.report)
        stored = _stored(system)
        is_tracked = self.needs_gradient(points, schedule.forms)
        with torch.set_grad_enabled(
            is_tracked or (self.tracks and schedule.signals.signals.requires_grad)
        ):
            form = system.form
            if torch.is_grad_enabled():
                form = tracked_form(system, slice(None), points)
                modes, history = _differentiable(system, form)
            else:
                mixes, readout = system.needed()
                modes = system.operator.splines.on_fragments(system.space.modes @ mixes)
                history = system.course.history.read_as(readout)
            table, count = Tabulation(system), len(schedule.forms)
            loads = form.offsets.new_ones(count).diag()[:-1]
            spatial = table.modes([table.members(form, modes, loads)])
            history = _with_excesses(system, form, modes, history, spatial)
        history.unchecked = schedule.unchecked(system.window)
        best.report.modes = len(spatial.coefficients) - len(loads)
        best.report.balance = _balance(history, spatial, stored)
        return TransientSolution(Separated(sample, spatial, table.spots, history))


def _differentiable(system: EvolvingSystem, form: CutForm) -> tuple[Fields, History]:
    """The modes and their course, after those that the derivatives need have been added."""
    splines = system.operator.splines
    with torch.no_grad():
        times, ages = system.telling_instants()
        now, first = system.at(times, system.form), system.at(0 * times[:1], system.form)
    now = now._replace(
        form=form.mixed(functional.pad(system.schedule.signals.weights(times), (0, 1)))
    )
    stored, heat = now.form.images(now.rates, of_mass=True), form.images(first.fields, of_mass=True)
    found = less_all_excesses(now.form.residuals(now.fields), now)
    # The initial heat acts as a short pulse.
    residuals = {
        depth: torch.cat([x - stored[depth], (loads[:, -1:] - heat[depth]) / system.window], 1)
        for (depth, x), loads in zip(found.items(), form.loads().values(), strict=True)
    }
    changes = [splines.tested(x) for x in sensitivities(residuals)]
    with torch.no_grad():
        if changes:
            ages = functional.pad(ages, (0, 1), value=system.window)
            for _ in range(2):  # with two sets of shifts
                new = system.solved_for(system.operator, changes, ages, Progress(False))
                system.space = system.space.extended(new)
        modes, reduced = splines.on_fragments(system.space.modes), system.reduced()
    reduced = replace(
        reduced,
        stiffness=projected(form, modes),
        mass=projected(form, modes, of_mass=True),
        loads=products(modes, form.loads()),
    )
    course = system.course_of(reduced, form)
    return {depth: mixture(course.mixes.T, x) for depth, x in modes.items()}, course.history


def _over_time(excesses: list[ReducedExcess], states: Tensor, mixes: Tensor | None) -> Tensor:
    """[T, r]: the totals on all leaves, times these mixes [n, r]; or their sum."""
    found = (torch.cat([x.totals(own) for x in excesses]).T for own in states.split(_TIMES_AT_ONCE))
    return torch.cat([x.sum(1, keepdim=True) if mixes is None else x @ mixes for x in found])


def _with_excesses(
    system: EvolvingSystem, form: CutForm, modes: Fields, history: History, spatial: SpatialModes
) -> History:
    """What is not linear in the modes gets functions of its own, and rows in `spatial`."""
    count = next(iter(modes.values())).shape[1]
    if len(history.rates):
        return history
    states, signals = history.signals[:, :count], [history.signals]
    if form.forms[0].potential is not None:
        excesses = [ReducedExcess(x, modes) for x in in_temperature(form, system.is_solved)]
        signals.append(_over_time(excesses, states, None))
        spatial.integrals = functional.pad(spatial.integrals, (0, 0, 0, 1), value=1)
        spatial.amounts = functional.pad(spatial.amounts, (0, 0, 0, 0, 0, 1))
    if walls := on_walls(form):
        excesses = [ReducedExcess(x, modes) for x in walls]
        with torch.no_grad():
            samples = history.weights(system.schedule.instants(system.window).times)[:, :count]
            losses = torch.cat([x.totals(samples) for x in excesses])
            # An even loss is among them, so that the total is exact.
            sizes = torch.cat([x.sizes for x in excesses])
            shapes = torch.linalg.qr(
                torch.cat([torch.ones_like(sizes), losses @ leading(losses, 1e-5, 24)], 1)
            )[0]
        signals.append(_over_time(excesses, states, shapes))
        bare = system.form.mixed(shapes.new_zeros(shapes.shape[1], len(form.forms)))
        losing = with_losses(bare, walls, shapes.split([len(x.sizes) for x in excesses]))
        zeros = {d: x.new_zeros(len(x), shapes.shape[1], *x.shape[2:]) for d, x in modes.items()}
        amounts = Summation(losing, zeros, system.is_solved).outflow[1].transpose(0, 1)
        spatial.amounts = torch.cat([spatial.amounts, amounts])
    return History.through(history.times, torch.cat(signals, 1))


def _stored(system: EvolvingSystem) -> float:
    """The heat that the solid gains over the whole duration."""
    form, fields, _ = system.at(system.course.history.times[[0, -1]], system.form)
    heat = [x.sum((0, 2, 3)) for x in form.images(fields, of_mass=True).values()]
    heat += [x.totals(fields).sum(0) for x in in_inertia(form)]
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
