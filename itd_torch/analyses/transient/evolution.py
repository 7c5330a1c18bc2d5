"""Heat in time on one tree: modes are added until the course of u no longer changes.

A pass solves the residual at some instants with the stiffness plus a few multiples of the mass. For
a linear problem these are the modes of a rational Krylov space.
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
    Solved,
    as_temperature_rates,
    boundary_nonlinearities,
    frozen,
    minus_nonlinear,
    storage_nonlinearities,
    weighted_sum,
    worst_of,
)
from ...errors import IndefiniteError
from ...forms.weak_form import WeakForm
from ...linalg.krylov import conjugate_gradients, energy_from
from ...linalg.subspace import Subspace, leading, pivots
from ...progress import Progress
from ...settings import PGD
from ..nonlinear import beyond_table, out_of_range
from .reduced import Course, ReducedHeat, ReducedNonlinearTerm
from .schedule import Schedule

#: `tol` holds from this share of the duration after a step, or of the slowest time of decay.
_WINDOW = 0.01, 0.1
#: Passes end when one changes u by less than this share of `tol`; this share of that is then left.
_SETTLED, _LEFT = 0.5, 0.5
#: What holds less than this share of `tol` is dropped on each new grid.
_DROPPED = 0.01
_MOST_PASSES = 12
#: Between one shift and the next.
_RATIO = 12
#: The instants whose residuals are taken, and those at which the grid's error is estimated.
_RESIDUALS, _ASSESSED = 12, 4
#: A mode need only point the right way, since the next residual shows what it lacks.
_ROUGHLY, _MOST_ITERATIONS = 0.03, 8


class Instantaneous(NamedTuple):
    """S instants, as columns."""

    form: CutForm
    fields: Fields
    rates: Fields


class Evolution(Analysis):
    copies = 2.0
    #: That of the last grid, with the modes on it and their course in time.
    problem: DiscreteProblem
    space: Subspace
    course: Course
    #: The instants at which all grids are compared.
    _assessed: Tensor | None = None
    #: The largest size that u reaches.
    _largest = 0.0

    def __init__(self, options: Options, schedule: Schedule) -> None:
        super().__init__(options)
        self.schedule, self.window = schedule, _WINDOW[0] * schedule.duration
        self.solver = self.solver if isinstance(self.solver, PGD) else PGD()
        self.reason, self._passes = "modes in space times functions of time", 0
        self.offsets = schedule.offsets

    def columns(self, forms: list[WeakForm]) -> list[WeakForm]:
        return self.schedule.forms

    def source_columns(self, column: int) -> slice:
        return slice(-1)

    def solve(self, problem: DiscreteProblem) -> Answer:
        self.problem, self._iterations, coarser = problem, 0, None
        operators, factors = [problem.operator, problem.mass], [1, 1 / self.schedule.duration]
        splines, loads, progress = problem.splines, problem.loads, problem.progress
        with progress.timing("solver"):
            self._heat = problem.mass(splines.constant())[:, 0]
            if (modes := problem.start) is not None:
                stack = torch.stack([modes, *(operator(modes) for operator in operators)])
                self.space = Subspace(operators, loads.new_tensor(factors), stack)
            else:
                self.space = Subspace.of(operators, factors, splines.constant())
                self._evolve()
            if problem.wants_coarser and splines.element.subdivides:
                self._improve(problem.operator.below_grid(), progress)
                coarser = self._at_assessed_instants()
            error = self._improve(problem.operator, progress)
        facts = {"unknowns": sum(splines.unknowns), "iterations": self._iterations}
        facts["modes"] = len(self.course.rates)
        is_settled = error <= _LEFT * _SETTLED * self.options.tol
        solved = Solved(self.space.modes, [error], [is_settled], [facts], lambda x: x)
        return Answer(solved, self._at_assessed_instants(), self.space.modes.clone(), coarser)

    def course_of(self, heat: ReducedHeat, form: CutForm) -> Course:
        if not any(excesses := [storage_nonlinearities(form), boundary_nonlinearities(form)]):
            return heat.exact()
        modes = self.problem.splines.on_fragments(self.space.modes)
        stored, lost = ([ReducedNonlinearTerm(x, modes) for x in own] for own in excesses)
        least = 0.01 * float(self.schedule.unchecked(self.window).diff().min())
        return heat.stepped(stored, lost, self.options.tol, least, self._largest)

    def reduced(self) -> ReducedHeat:
        modes, schedule = self.space.modes, self.schedule
        level = schedule.level * self._heat @ modes
        first, second = self.space.matrices
        return ReducedHeat(first, second, modes.T @ self.problem.loads, level, schedule.signals)

    def _evolve(self) -> None:
        """The modes become those of the course."""
        try:
            self.course = self.course_of(self.reduced(), self.problem.form)
        except torch.linalg.LinAlgError as error:
            raise IndefiniteError from error
        self.space = self.space.mixed(self.course.mixes)
        if self._assessed is None and len(self.course.rates) > 1:
            slowest = _WINDOW[1] / max(float(self.course.rates[0]), 1e-300)
            self.window = min(_WINDOW[0] * self.schedule.duration, slowest)
        states = self.course.states(self.schedule.instants(self.window).times)
        self._largest = float(self.course.sizes(states).max())

    def _improve(self, stiffness: HierarchicalOperator, progress: Progress) -> float:
        """With modes of that operator's splines. Returns the error that is left."""
        assert isinstance(self.solver, PGD)
        tol, constant = self.options.tol, self.problem.splines.constant()
        for count in range(_MOST_PASSES):
            earlier, modes, heats = (
                self.course,
                self.space.modes.clone(),
                self.space.images[1].clone(),
            )
            times, ages = self.telling_instants()
            residuals = (
                self._residuals(times)
                / earlier.sizes(earlier.states(torch.cat([times, self._samples])))[: len(times)]
            )
            new = [self.solved_for(stiffness, [residuals], ages, progress), constant]
            if not self.schedule.begins_uniform:
                new.append(self._initial_mode(stiffness, progress))
            # Dropped in every pass, small modes that matter to others would come and go for ever.
            kept = self.space if count else self.space.mixed(self.needed()[0])
            self.space = kept.extended(torch.cat(new, 1))
            self._evolve()
            old, now = (x.states(self._samples) for x in (earlier, self.course))
            squares = now.square().sum(1) + (
                (old @ (modes.T @ heats) - 2 * now @ (self.space.modes.T @ heats)) * old
            ).sum(1)
            change = float((squares.clamp_min(0).sqrt() / self.course.sizes(now)).max())
            is_full = len(self.course.rates) >= self.solver.max_modes
            if change <= _SETTLED * tol or is_full or self.course.failed is not None:
                break
        return _LEFT * change

    @property
    def _samples(self) -> Tensor:
        instants = self.schedule.instants(self.window)
        return instants.times[instants.is_checked]

    @property
    def _slowest(self) -> float:
        """The least rate that matters."""
        own = float(self.course.rates[0]) if len(self.course.rates) > 1 else 0.0
        return max(own, 1 / self.schedule.duration)

    def _scaled(self, times: Tensor) -> Tensor:
        """[T, K]: the states, such that their lengths are those that errors go by."""
        states, rates = self.course.states(times), self.course.rates.clamp_min(0)
        return states * (1 + rates / self._slowest).sqrt() / self.course.sizes(states)[:, None]

    def needed(self) -> tuple[Tensor, Tensor]:
        """[K, K']: the sums of the modes that the course needs; and its states in those."""
        scaled = self._scaled(self.schedule.instants(self.window).times)
        _, sizes, directions = torch.linalg.svd(scaled, full_matrices=False)
        kept = directions[: max(1, int((sizes > _DROPPED * self.options.tol).sum()))].T
        scale = (1 + self.course.rates.clamp_min(0) / self._slowest).sqrt()[:, None]
        return kept / scale, kept * scale

    def telling_instants(self) -> tuple[Tensor, Tensor]:
        """A few times that differ most, and their ages."""
        times, ages, _ = (x[1:] for x in self.schedule.instants(self.window))
        states, signals = self.course.states(times), self.schedule.signals.weights(times).detach()
        changes = self.course.velocities(times) * ages[:, None] / self.course.sizes(states)[:, None]
        # Ages count too, since a course of few modes cannot show yet that they matter.
        decades = (ages[:, None] / self.window).log10() - times.new_tensor(range(-3, 3))
        parts = [self._scaled(times), changes, signals, (1 - decades.abs()).clamp_min(0)]
        rows = torch.cat([x / x.norm(dim=1).max().clamp_min(1e-300) for x in parts], 1)
        chosen = pivots(rows, _RESIDUALS, 1e-3)
        return times[chosen], ages[chosen]

    def at(self, times: Tensor, form: CutForm) -> Instantaneous:
        shares = functional.pad(self.schedule.signals.weights(times), (0, 1))
        fields, rates = (
            self.problem.splines.on_fragments(self.space.modes @ x.T)
            for x in (self.course.states(times), self.course.velocities(times))
        )
        return Instantaneous(form.mixed(shares), fields, rates)

    def _residuals(self, times: Tensor) -> Tensor:
        (stiffness, mass), course = self.space.images, self.course
        found = self.problem.loads[:, :-1] @ self.schedule.signals.weights(times).T
        found -= stiffness @ course.states(times).T + mass @ course.velocities(times).T
        if self.schedule.forms[0].potential is None and not boundary_nonlinearities(
            self.problem.form
        ):
            return found
        now = self.at(times, self.problem.form)
        zeros = {depth: torch.zeros_like(x) for depth, x in now.fields.items()}
        return found + self.problem.splines.tested(minus_all_nonlinear(zeros, now))

    def solved_for(
        self,
        stiffness: HierarchicalOperator,
        residuals: list[Tensor],
        ages: Tensor,
        progress: Progress,
    ) -> Tensor:
        """New modes, from sets of residuals [N, S] at instants of these ages."""
        low, high = self._slowest, max(self._slowest, 1 / float(ages.min()))
        count = 1 + round(math.log(high / low) / math.log(_RATIO))
        # Each pass takes other shifts than the one before it.
        self._passes += 1
        shifts = [
            low * (high / low) ** ((k + (0.25, 0.75)[self._passes % 2]) / count)
            for k in range(count)
        ]
        found = [
            self._shifted(
                stiffness,
                shift,
                [x * (shift * ages).minimum((shift * ages).rsqrt()) for x in residuals],
                progress,
            )
            for shift in shifts
        ]
        return torch.cat(found, 1)

    def _initial_mode(self, stiffness: HierarchicalOperator, progress: Progress) -> Tensor:
        missing = (
            self.problem.loads[:, -1:]
            - self.space.images[1] @ self.course.states(self._heat[:1] * 0).T
        )
        if excesses := storage_nonlinearities(self.problem.form):
            fields = self.at(0 * self._heat[:1], self.problem.form)
            zeros = {depth: torch.zeros_like(x) for depth, x in fields.fields.items()}
            excesses = storage_nonlinearities(fields.form)
            missing = missing + self.problem.splines.tested(
                minus_nonlinear(zeros, excesses, fields.fields)
            )
        return self._shifted(stiffness, 1e3 / self.window, [missing], progress)

    def _shifted(
        self,
        stiffness: HierarchicalOperator,
        shift: float,
        residuals: list[Tensor],
        progress: Progress,
    ) -> Tensor:
        """Solutions for the leading directions of each set of residuals."""
        is_coarse = len(stiffness.is_used) < len(self.problem.mass.is_used)
        mass = self.problem.mass.below_grid() if is_coarse else self.problem.mass
        operator = weighted_sum([stiffness, mass], [1, shift])
        cycle, size = Multigrid(operator, self.options.tol), len(operator.is_used)
        scale, most = torch.cat(cycle.scales).sqrt(), len(self.schedule.forms) + 1
        loads = torch.cat(
            [x[:size] @ leading(x[cycle.skipped : size] * scale, 0.05, most) for x in residuals], 1
        )
        if not loads.shape[1]:
            return residuals[0][:, :0]
        limits = _ROUGHLY, _MOST_ITERATIONS, progress
        found = conjugate_gradients(
            operator, cycle, loads, None, energy_from(0, loads), *limits, block=1
        )
        if not found.is_definite:
            raise IndefiniteError
        self._iterations += found.iterations
        return functional.pad(found.x, (0, 0, 0, len(self._heat) - size))

    def _at_assessed_instants(self) -> DiscreteSolution:
        if self._assessed is None:
            times = self._samples
            sizes = self.course.sizes(self.course.states(times))
            scaled = (
                self._scaled(times) * (sizes / (LEAST_SIZE * sizes.max())).clamp_max(1)[:, None]
            )
            chosen = torch.cat([pivots(scaled, _ASSESSED - 1, 0.03), sizes.argmax()[None]])
            self._assessed = times[chosen.unique()]
        form, fields, rates = self.at(self._assessed, self.problem.form)
        rates = as_temperature_rates(form, fields, rates)
        return DiscreteSolution(
            frozen(form, fields),
            fields,
            self.problem.system.is_solved,
            (rates, -torch.ones_like(self._assessed)),
        )

    def assess(self, answer: Answer, history: ErrorHistory) -> list[Assessment]:
        return [worst_of(super().assess(answer, history))]

    def warnings(self, answer: Answer) -> list[str]:
        return beyond_table(answer.solution)

    def failure(self, answer: Answer, estimate: float) -> str:
        if self.course.failed is not None:
            return (
                f"Newton's method failed at the time {self.course.failed:g}; the solution holds "
                "until then. Check the conductivity, the coefficients and their units."
            )
        return out_of_range(answer.solution, estimate)


def minus_all_nonlinear(loads: Fields, now: Instantaneous) -> Fields:
    loads = minus_nonlinear(loads, boundary_nonlinearities(now.form), now.fields)
    return minus_nonlinear(loads, storage_nonlinearities(now.form), now.fields, now.rates)
