"""From the modes on the last grid and their amplitudes to a `TransientSolution`.

The solution keeps a table of what each mode contributes to values, integrals and fluxes, and a
function of time for each row. The rows are the modes and then the loads. A nonlinear problem has
further rows, for the parts of its integral and its fluxes that are not linear in the modes.

For gradients, the modes that span the derivatives are added. The equation is then projected and
solved once more, under autograd.
"""

from dataclasses import replace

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
from ...fields.sums import balance_of
from ...linalg.subspace import leading
from ...report import Report
from ...solutions.transient import TransientSolution
from ..sensitivities import sensitivities
from .evolution import ModalEvolution
from .reduced import ReducedNonlinearTerm

#: The nonlinear terms are evaluated at this many instants at once, to bound the memory.
_TIMES_AT_ONCE = 64
#: The nonlinear boundary flux is compressed to shapes in space, down to this relative size.
_FLUX_ACCURACY = 1e-5
#: The most of those shapes.
_MOST_FLUX_SHAPES = 24


class Transient(ModalEvolution):
    """The analysis of a `Heat` problem."""

    def outcome(self, member: Member, report: Report) -> TransientSolution:
        system, schedule = self.problem.system, self.schedule
        sample, stored = member.records(report)[0], self._stored_heat()
        is_tracked = member.needs_gradient(system.probes, schedule.forms)
        is_tracked |= member.tracks_gradients and schedule.signals.signals.requires_grad
        with torch.set_grad_enabled(is_tracked):
            form = system.tracked() if is_tracked else system.form
            modes, history = self._differentiable(form) if is_tracked else self._compressed()
            table = Tabulation(member.step.answer.solution)
            loads = form.offsets.new_ones(len(schedule.forms)).diag()[:-1]
            spatial = table.modes([table.members(form, modes, loads)])
            report.modes = len(spatial.coefficients) - len(loads)
            if not len(history.rates):  # It was stepped in time, so the problem is not linear.
                history = self._with_nonlinear_rows(form, modes, history, spatial)
        history.unchecked = schedule.unchecked(self.delay)
        report.balance = _balance(history, spatial, stored)
        return TransientSolution(Separated(sample, spatial, table.spots, history))

    def _compressed(self) -> tuple[Fields, History]:
        """As few modes as `tol` allows, and their amplitudes."""
        of_modes, of_amplitudes = self._compression()
        modes = self.problem.splines.on_fragments(self.space.modes @ of_modes)
        return modes, self.trajectory.history.read_as(of_amplitudes)

    def _differentiable(self, form: CutForm) -> tuple[Fields, History]:
        """The modes and their amplitudes, with the gradients that the integrals of `form` have."""
        splines = self.problem.splines
        with torch.no_grad():
            times, ages = self._distinct_instants()
            now, initial = self._snapshots(times), self._snapshots(0 * times[:1])
        now = now._replace(form=form.mixed(self.schedule.load_factors(times)))
        static, nonlinear = now.form.residuals(now.fields), now.nonlinear_loads()
        storing = now.form.images(now.rates, of_mass=True)
        heat = form.images(initial.fields, of_mass=True)
        # The residual of the initial heat acts as a short pulse, and is one more column.
        residuals = {
            d: torch.cat(
                [static[d] + nonlinear[d] - storing[d], (loads[:, -1:] - heat[d]) / self.delay], 1
            )
            for d, loads in form.loads().items()
        }
        derivatives = [splines.tested(x) for x in sensitivities(residuals)]
        with torch.no_grad():
            ages = functional.pad(ages, (0, 1), value=self.delay)
            for _ in range(2 if derivatives else 0):  # with both sets of shifts
                new = self._new_modes(self.problem.operator, derivatives, ages)
                self.space = self.space.extended(new)
            modes, reduced = splines.on_fragments(self.space.modes), self._projection()
        reduced = replace(
            reduced,
            stiffness=projected(form, modes),
            mass=projected(form, modes, of_mass=True),
            loads=products(modes, form.loads()),
        )
        trajectory = self._integrated(reduced, form)
        modes = {depth: mixture(trajectory.eigenvectors.T, x) for depth, x in modes.items()}
        return modes, trajectory.history

    def _with_nonlinear_rows(
        self, form: CutForm, modes: Fields, history: History, spatial: SpatialModes
    ) -> History:
        """Appends the nonlinear rows to `spatial`, and returns the history with their functions."""
        count, is_solved = next(iter(modes.values())).shape[1], self.problem.system.is_solved
        amplitudes, functions = history.signals[:, :count], [history.signals]
        if form.forms[0].potential is not None:
            # One row adds the integral of u less the potential to the integral of the potential.
            terms = temperature_nonlinearities(form, is_solved)
            reduced = [ReducedNonlinearTerm(x, modes) for x in terms]
            functions.append(_totals_over_time(reduced, amplitudes, None))
            spatial.integrals = functional.pad(spatial.integrals, (0, 0, 0, 1), value=1)
            spatial.amounts = functional.pad(spatial.amounts, (0, 0, 0, 0, 0, 1))
        if terms := boundary_nonlinearities(form):
            reduced = [ReducedNonlinearTerm(x, modes) for x in terms]
            with torch.no_grad():
                samples = history.weights(self.schedule.instants(self.delay).times)[:, :count]
                losses = torch.cat([x.totals(samples) for x in reduced])
                shapes = losses @ leading(losses, _FLUX_ACCURACY, _MOST_FLUX_SHAPES)
                # An even loss is among the shapes, so that the total is exact.
                shapes = torch.linalg.qr(functional.pad(shapes, (1, 0), value=1))[0]
            functions.append(_totals_over_time(reduced, amplitudes, shapes))
            # The outflow of a zero field with no load but each shape is that shape on the facets.
            rank = shapes.shape[1]
            unloaded = self.problem.form.mixed(shapes.new_zeros(rank, len(form.forms)))
            losing = with_losses(unloaded, terms, shapes.split([len(x.sizes) for x in reduced]))
            zeros = {d: x.new_zeros(len(x), rank, *x.shape[2:]) for d, x in modes.items()}
            amounts = DiscreteSolution(losing, zeros, is_solved).outflow[1]
            spatial.amounts = torch.cat([spatial.amounts, amounts.transpose(0, 1)])
        return History.through(history.times, torch.cat(functions, 1))

    def _stored_heat(self) -> float:
        """The heat that the solid gains over the whole duration."""
        form, fields, _ = self._snapshots(self.trajectory.history.times[[0, -1]])
        heat = [x.sum((0, 2, 3)) for x in form.images(fields, of_mass=True).values()]
        heat += [x.totals(fields).sum(0) for x in storage_nonlinearities(form)]
        return float(torch.stack(heat).sum(0).diff())


def _totals_over_time(
    terms: list[ReducedNonlinearTerm], amplitudes: Tensor, shapes: Tensor | None
) -> Tensor:
    """[T, r]: the terms' integrals on all n cells at amplitudes [T, K], times `shapes` [n, r].
    Without shapes it is their sum, [T, 1]."""
    chunks = amplitudes.split(_TIMES_AT_ONCE)
    totals = (torch.cat([term.totals(chunk) for term in terms]).T for chunk in chunks)
    return torch.cat([x.sum(1, keepdim=True) if shapes is None else x @ shapes for x in totals])


@torch.no_grad()
def _balance(history: History, spatial: SpatialModes, stored: float) -> dict[str, float]:
    """The report's balance of heat over the whole duration."""
    integrals = history.integrals()
    amounts, source = summed(integrals, spatial.amounts), float(summed(integrals, spatial.sources))
    inflow, outflow = (float(x.clamp_min(0).sum()) for x in (-amounts, amounts))
    lost = inflow + source - outflow - stored
    return balance_of(lost, inflow=inflow, outflow=outflow, source=source, stored=stored)
