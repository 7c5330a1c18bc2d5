"""The search for the modes V of u(t) = V a(t), for M du/dt + K u = f(t) on one grid.

`reduced.py` solves the equation projected on V. Each pass then

1. takes the residual r = f - K V a - M V da/dt at a few instants that differ most,
2. solves (K + shift M) v = r roughly, for a few shifts that span the problem's rates of decay,
3. adds those v to the modes, and solves the projected equation again.

Passes end once u no longer changes. For a linear problem V spans a rational Krylov space. A finer
grid starts from the modes of the one before.

Letters: N unknowns, K modes, L loads with a signal each, and T or S instants.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...adaptivity.options import Options
from ...discretisations.cut import (
    LEAST_SIZE,
    Analysis,
    Answer,
    Assessment,
    CutForm,
    DiscreteProblem,
    DiscreteSolution,
    ErrorHistory,
    Fields,
    HierarchicalOperator,
    Multigrid,
    NonlinearTerm,
    Solved,
    as_temperature_rates,
    boundary_nonlinearities,
    minus_nonlinear,
    storage_nonlinearities,
    weighted_sum,
    with_fixed_fluxes,
    worst_of,
)
from ...errors import IndefiniteError
from ...forms.weak_form import WeakForm
from ...linalg.krylov import conjugate_gradients, energy_from
from ...linalg.subspace import Subspace, leading, pivots
from ...settings import PGD
from ..nonlinear import beyond_table, nonlinear_loads, out_of_range
from .reduced import ReducedHeat, ReducedNonlinearTerm, Trajectory
from .schedule import Schedule

#: Just after a step in a load, no grid resolves u. `tol` holds from this share of the duration on.
_DELAY_OF_DURATION = 0.01
#: `tol` also holds from this share of the solid's slowest time of decay, if that is earlier.
_DELAY_OF_DECAY = 0.1
#: Passes end once one changes u by less than this share of `tol`.
_SETTLED = 0.5
#: The error that is left after a pass is taken as this share of its change.
_ERROR_OF_CHANGE = 0.5
#: Before the first pass, combinations of modes that hold less than this share of `tol` are dropped.
_DROPPED = 0.01
#: The most passes on one grid.
_MOST_PASSES = 12
#: Neighbouring shifts differ by about this factor.
_SHIFT_RATIO = 12
#: The most instants at which a pass takes the residual.
_RESIDUAL_INSTANTS = 12
#: The most instants at which the grid's error is estimated.
_ASSESSED_INSTANTS = 4
#: CG's relative tolerance for a new mode. It may be loose: the next residual shows what is missing.
_MODE_TOL = 0.03
#: The most iterations of CG for a new mode.
_MOST_ITERATIONS = 8


class Snapshots(NamedTuple):
    """The solution at S instants, each of which is a column."""

    #: Its loads are those at these instants.
    form: CutForm
    fields: Fields
    #: The derivatives of the fields by time.
    rates: Fields

    def nonlinear_loads(self) -> Fields:
        """What the nonlinear boundary fluxes and the nonlinear storage add to the residual."""
        loads = nonlinear_loads(boundary_nonlinearities(self.form), self.fields)
        return minus_nonlinear(loads, storage_nonlinearities(self.form), self.fields, self.rates)


class ModalEvolution(Analysis):
    """All of the transient analysis but its outcome, which `Transient` adds."""

    copies = 2.0
    #: The last grid's problem.
    problem: DiscreteProblem
    #: The modes V, with their images K V and M V.
    space: Subspace
    #: Their amplitudes a(t).
    trajectory: Trajectory
    #: [S]: the instants at which the error is estimated. They stay, so that grids can be compared.
    _assessed_times: Tensor | None = None
    #: The largest norm that u has reached at any instant.
    _largest_size = 0.0
    #: The passes so far, on all grids.
    _passes = 0

    def __init__(self, options: Options, schedule: Schedule) -> None:
        super().__init__(options)
        self.schedule, self.offsets = schedule, schedule.offsets
        #: The time after each step in a load for which `tol` does not hold.
        self.delay = _DELAY_OF_DURATION * schedule.duration
        self.solver: PGD = options.solver if isinstance(options.solver, PGD) else PGD()
        self.reason = "modes in space times functions of time"

    def columns(self, forms: list[WeakForm]) -> list[WeakForm]:
        return self.schedule.forms

    def source_columns(self, column: int) -> slice:
        return slice(-1)  # The last column's source is the initial heat.

    def solve(self, problem: DiscreteProblem) -> Answer:
        self.problem, self._iterations = problem, 0
        operators, factors = [problem.operator, problem.mass], [1, 1 / self.schedule.duration]
        splines, loads, coarser = problem.splines, problem.loads, None
        with problem.progress.timing("solver"):
            if (modes := problem.start) is not None:
                stack = torch.stack([modes, *(operator(modes) for operator in operators)])
                self.space = Subspace(operators, loads.new_tensor(factors), stack)
            else:
                self.space = Subspace.of(operators, factors, splines.constant())
                self._solve_reduced()
            if problem.wants_coarser and splines.element.subdivides:
                self._enrich(problem.operator.below_grid())
                coarser = self._at_assessed_times()
            error = self._enrich(problem.operator)
        report_entries = {
            "unknowns": sum(splines.unknowns),
            "iterations": self._iterations,
            "modes": len(self.trajectory.rates),
        }
        is_settled = error <= _ERROR_OF_CHANGE * _SETTLED * self.options.tol
        solved = Solved(self.space.modes, [error], [is_settled], [report_entries], lambda x: x)
        return Answer(solved, self._at_assessed_times(), self.space.modes.clone(), coarser)

    def assess(self, answer: Answer, history: ErrorHistory) -> list[Assessment]:
        return [worst_of(super().assess(answer, history))]

    def warnings(self, answer: Answer) -> list[str]:
        return [*self.schedule.warnings, *beyond_table(answer.solution)]

    def failure(self, answer: Answer, estimate: float) -> str:
        if self.trajectory.failed_at is not None:
            return (
                f"Newton's method failed at the time {self.trajectory.failed_at:g}; the solution "
                "holds until then. Check the conductivity, the coefficients and their units."
            )
        return out_of_range(answer.solution, estimate)

    def _projection(self) -> ReducedHeat:
        """The equation projected on the modes."""
        stiffness, mass = self.space.matrices
        level = self.schedule.level * (self.problem.splines.constant().T @ self.space.images[1])[0]
        loads = self.space.modes.T @ self.problem.loads
        return ReducedHeat(stiffness, mass, loads, level, self.schedule.signals)

    def _integrated(self, reduced: ReducedHeat, form: CutForm) -> Trajectory:
        """The solution in time of a projected equation, with the nonlinear terms of this form."""
        if not any(terms := _nonlinear_terms(form)):
            return reduced.exact()
        modes = self.problem.splines.on_fragments(self.space.modes)
        storage, boundary = ([ReducedNonlinearTerm(x, modes) for x in kind] for kind in terms)
        # No time step is shorter than 1% of the shortest unchecked span.
        least_step = 0.01 * float(self.schedule.unchecked(self.delay).diff().min())
        return reduced.stepped(storage, boundary, self.options.tol, least_step, self._largest_size)

    def _solve_reduced(self) -> None:
        """Finds the trajectory, and turns the modes into the eigenvectors that it refers to."""
        try:
            self.trajectory = trajectory = self._integrated(self._projection(), self.problem.form)
        except torch.linalg.LinAlgError as error:
            raise IndefiniteError from error
        self.space = self.space.mixed(trajectory.eigenvectors)
        if self._assessed_times is None and len(trajectory.rates) > 1:
            delay = _DELAY_OF_DECAY / max(float(trajectory.rates[0]), 1e-300)
            self.delay = min(_DELAY_OF_DURATION * self.schedule.duration, delay)
        self._largest_size = float(trajectory.sizes(self.schedule.instants(self.delay).times).max())

    def _enrich(self, stiffness: HierarchicalOperator) -> float:
        """Adds modes in that operator's splines, pass by pass. Returns the error that is left."""
        for count in range(_MOST_PASSES):
            earlier = self.trajectory
            # Copies, so that the rest of the earlier space can be freed.
            modes, mass_images = self.space.modes.clone(), self.space.images[1].clone()
            times, ages = self._distinct_instants()
            sizes = earlier.sizes(torch.cat([times, self._checked_times]))[: len(times)]
            new = [
                self._new_modes(stiffness, [self._residuals(times) / sizes], ages),
                self.problem.splines.constant(),
            ]
            if not self.schedule.begins_uniform:
                new.append(self._initial_mode(stiffness))
            # Dropped in every pass, small modes that matter to others would come and go for ever.
            kept = self.space if count else self.space.mixed(self._compression()[0])
            self.space = kept.extended(torch.cat(new, 1))
            self._solve_reduced()
            # The change of u in the norm of M, in which the new modes are orthonormal.
            old, now = (x.amplitudes(self._checked_times) for x in (earlier, self.trajectory))
            overlaps = old @ (modes.T @ mass_images) - 2 * now @ (self.space.modes.T @ mass_images)
            changes = (now.square().sum(1) + (overlaps * old).sum(1)).clamp_min(0).sqrt()
            change = float((changes / self.trajectory.sizes(self._checked_times)).max())
            is_full = len(self.trajectory.rates) >= self.solver.max_modes
            has_failed = self.trajectory.failed_at is not None
            if change <= _SETTLED * self.options.tol or is_full or has_failed:
                break
        return _ERROR_OF_CHANGE * change

    @property
    def _checked_times(self) -> Tensor:
        """[T]: the sampled instants at which `tol` must hold."""
        instants = self.schedule.instants(self.delay)
        return instants.times[instants.is_checked]

    @property
    def _slowest_rate(self) -> float:
        """The slowest rate of decay that matters within the duration."""
        rates = self.trajectory.rates
        return max(float(rates[0]) if len(rates) > 1 else 0.0, 1 / self.schedule.duration)

    @property
    def _energy_norms(self) -> Tensor:
        """[K]: the norm of each mode in M + K / slowest rate."""
        return (1 + self.trajectory.rates.clamp_min(0) / self._slowest_rate).sqrt()

    def _scaled_amplitudes(self, times: Tensor) -> Tensor:
        """[T, K]: each mode's part of u in that norm, relative to the size of u."""
        sizes = self.trajectory.sizes(times)[:, None]
        return self.trajectory.amplitudes(times) * self._energy_norms / sizes

    def _compression(self) -> tuple[Tensor, Tensor]:
        """The K' combinations of modes that the trajectory needs, by an SVD of its amplitudes.

        Returns two of [K, K']: the first takes modes to the new modes, the second amplitudes.
        """
        scaled = self._scaled_amplitudes(self.schedule.instants(self.delay).times)
        _, sizes, directions = torch.linalg.svd(scaled, full_matrices=False)
        kept = directions[: max(1, int((sizes > _DROPPED * self.options.tol).sum()))].T
        return kept / self._energy_norms[:, None], kept * self._energy_norms[:, None]

    def _distinct_instants(self) -> tuple[Tensor, Tensor]:
        """The times [S] whose states differ most, and how long after a step each of them is."""
        times, ages, _ = (x[1:] for x in self.schedule.instants(self.delay))
        changes = self.trajectory.velocities(times) * ages[:, None]
        # Ages count too, since a trajectory of few modes cannot show yet that they matter.
        decades = (ages[:, None] / self.delay).log10() - times.new_tensor(range(-3, 3))
        features = [
            self._scaled_amplitudes(times),
            changes / self.trajectory.sizes(times)[:, None],
            self.schedule.signals.weights(times).detach(),
            (1 - decades.abs()).clamp_min(0),
        ]
        rows = torch.cat([x / x.norm(dim=1).max().clamp_min(1e-300) for x in features], 1)
        # An instant is passed over if it adds under a thousandth to those already chosen.
        chosen = pivots(rows, _RESIDUAL_INSTANTS, 1e-3)
        return times[chosen], ages[chosen]

    def _snapshots(self, times: Tensor) -> Snapshots:
        fields, rates = (
            self.problem.splines.on_fragments(self.space.modes @ x.T)
            for x in (self.trajectory.amplitudes(times), self.trajectory.velocities(times))
        )
        return Snapshots(self.problem.form.mixed(self.schedule.load_factors(times)), fields, rates)

    def _residuals(self, times: Tensor) -> Tensor:
        """[N, S]: those of the full equation."""
        stiffness_images, mass_images = self.space.images
        residuals = self.problem.loads[:, :-1] @ self.schedule.signals.weights(times).T
        residuals -= (
            stiffness_images @ self.trajectory.amplitudes(times).T
            + mass_images @ self.trajectory.velocities(times).T
        )
        if any(_nonlinear_terms(self.problem.form)):
            residuals += self.problem.splines.tested(self._snapshots(times).nonlinear_loads())
        return residuals

    def _new_modes(
        self, stiffness: HierarchicalOperator, residuals: list[Tensor], ages: Tensor
    ) -> Tensor:
        """[N, K']: from sets of residuals [N, S], at instants that are `ages` [S] after a step."""
        low = self._slowest_rate
        high = max(low, 1 / float(ages.min()))
        count = 1 + round(math.log(high / low) / math.log(_SHIFT_RATIO))
        # Each pass takes its shifts between those of the pass before.
        self._passes += 1
        modes = []
        for k in range(count):
            shift = low * (high / low) ** ((k + (0.25, 0.75)[self._passes % 2]) / count)
            # A shift serves mostly the instants whose age is near 1 / shift.
            weights = (shift * ages).minimum((shift * ages).rsqrt())
            modes.append(self._solve_shifted(stiffness, shift, [x * weights for x in residuals]))
        return torch.cat(modes, 1)

    def _initial_mode(self, stiffness: HierarchicalOperator) -> Tensor:
        """What the modes lack of the initial field. The large shift makes it nearly M^-1 r."""
        start, loads = self.schedule.signals.times[:1], self.problem.loads
        missing = loads[:, -1:] - self.space.images[1] @ self.trajectory.amplitudes(start).T
        if storage_nonlinearities(self.problem.form):
            form, fields, _ = self._snapshots(start)
            stored = nonlinear_loads(storage_nonlinearities(form), fields)
            missing += self.problem.splines.tested(stored)
        # With so large a shift, the mass outweighs the stiffness.
        return self._solve_shifted(stiffness, 1e3 / self.delay, [missing])

    def _solve_shifted(
        self, stiffness: HierarchicalOperator, shift: float, residuals: list[Tensor]
    ) -> Tensor:
        """(K + shift M)^-1 times the leading singular vectors of each set of residuals [N, S].

        `stiffness` may be that of the coarser levels alone. The finest unknowns then stay zero.
        """
        mass, size = self.problem.mass, len(stiffness.is_used)
        finest = len(mass.is_used) - size
        operator = weighted_sum([stiffness, mass.below_grid() if finest else mass], [1, shift])
        cycle = Multigrid(operator, self.options.tol)
        diagonal = torch.cat(cycle.diagonals)
        scale, most = diagonal.rsqrt().where(diagonal > 0, 0), len(self.schedule.forms) + 1
        # Only the leading directions of each residual are solved for, down to 5% of the largest.
        loads = torch.cat(
            [x[:size] @ leading(x[cycle.skipped : size] * scale, 0.05, most) for x in residuals], 1
        )
        if not loads.shape[1]:
            return residuals[0][:, :0]
        limits = _MODE_TOL, _MOST_ITERATIONS, self.problem.progress
        solved = conjugate_gradients(
            operator, cycle, loads, None, energy_from(0, loads), *limits, block=1
        )
        if not solved.is_definite:
            raise IndefiniteError
        self._iterations += solved.iterations
        return functional.pad(solved.x, (0, 0, 0, finest))

    def _at_assessed_times(self) -> DiscreteSolution:
        """The solution at a few instants, each as a static one with -M du/dt as a further load."""
        if self._assessed_times is None:
            times = self._checked_times
            sizes = self.trajectory.sizes(times)
            weights = (sizes / (LEAST_SIZE * sizes.max())).clamp_max(1)[:, None]
            # The instants whose fields differ most, down to 3%; and then that at which u is
            # largest.
            chosen = pivots(self._scaled_amplitudes(times) * weights, _ASSESSED_INSTANTS - 1, 0.03)
            self._assessed_times = times[torch.cat([chosen, sizes.argmax()[None]]).unique()]
        form, fields, rates = self._snapshots(self._assessed_times)
        inertia = as_temperature_rates(form, fields, rates), -torch.ones_like(self._assessed_times)
        return DiscreteSolution(
            with_fixed_fluxes(form, fields), fields, self.problem.system.is_solved, inertia
        )


def _nonlinear_terms(form: CutForm) -> list[list[NonlinearTerm]]:
    """Those of the stored heat, and those of the boundary. Both are empty in a linear problem."""
    return [storage_nonlinearities(form), boundary_nonlinearities(form)]
