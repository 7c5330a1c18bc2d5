"""The lowest positive eigenvalues of K u = eigenvalue M u. `tol` bounds the relative error of each.

An eigenvalue is too high by the energy that its mode lacks, and that energy falls from grid to grid
as the residual's does. So the last change of the eigenvalue tells how much of its error is left.
"""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from geometry_models.support.tensors import uniform

from ..adaptivity.extrapolation import left_of_change, remainder
from ..adaptivity.method import Estimate
from ..adaptivity.options import Options
from ..discretisations.cut import (
    Analysis,
    Answer,
    Assessment,
    DiscreteProblem,
    DiscreteSolution,
    ErrorHistory,
    Member,
    Multigrid,
    Solved,
    snapshot,
)
from ..forms.weak_form import WeakForm
from ..linalg.eigen import Modes, lowest_modes
from ..report import Report
from ..settings import FullOrder
from ..solutions.modes import VibrationModes

#: An eigenvalue's error is the square of its mode's, which is held to this times the root of tol.
#: A larger share misses `tol` on nearly incompressible solids, where the multigrid is weak.
_RESIDUAL_SHARE = 0.06
#: The error of an eigenvalue is at least this share of the residual's energy.
_LEAST_SHARE = 0.5
#: A grid is small if its vectors have fewer rows than this.
_SMALL = 20_000
#: On other grids, LOBPCG may leave this share of `tol` in an eigenvalue, or of the grid's error.
_SOLVER_SHARE = 0.1
#: The multigrid is weak if eigenvalues fall by more than this times a step's fall after it.
_SLOWEST = 2.0
#: A relative fall of an eigenvalue below this is rounding.
_ROUNDING = 1e-12


class Eigen(Analysis):
    """Modes have unit mass. The null space of a solid that is free to move is left out."""

    seeks_peak = False
    #: An eigenvalue above this one is not resolved, and only known to be so high.
    ceiling = torch.inf
    eigenvalues: Tensor

    def __init__(self, options: Options, count: int) -> None:
        super().__init__(options)
        assert isinstance(self.solver, FullOrder)
        self.count, self.most = count, self.solver.max_iterations
        #: The relative error that LOBPCG may leave in a mode, in the energy norm.
        self.target = _RESIDUAL_SHARE * options.tol**0.5
        #: The residuals' energies and the eigenvalues on the grid before.
        self._earlier: tuple[Tensor, Tensor] | None = None

    @property
    def are_sought(self) -> Tensor:
        """[count]: the modes of the last grid whose error counts."""
        return self.eigenvalues < self.ceiling

    def columns(self, forms: list[WeakForm]) -> list[WeakForm]:
        return forms * self.count

    def is_settled(self, falls: list[float]) -> bool:
        """Whether LOBPCG may stop short of its target, after these `Modes.falls`."""
        return False

    def iterated(
        self, problem: DiscreteProblem, start: Tensor | None, wanted: int, shift: float, most: int
    ) -> Modes:
        """At most so many steps of LOBPCG with K + shift M, from `start` or from random vectors."""
        operator, mass = problem.shifted(shift), problem.times_mass
        cycle = Multigrid(operator, self.options.tol)
        if start is None:
            shape = len(operator.is_used), wanted + max(2, self.count // 4)
            start = uniform(*shape, seed=14, like=problem.form.bounds) - 0.5
            start = cycle(mass(start * operator.is_used))
        limits = self.target, most, self.ceiling + shift, problem.progress
        found = lowest_modes(operator, mass, cycle, start, wanted, *limits, self.is_settled)
        return found._replace(eigenvalues=found.eigenvalues - shift)

    def lowest(self, problem: DiscreteProblem, rigid: int) -> Modes:
        """With the modes of the null space first, of which there are `rigid`."""
        # The shift makes the operator of a free solid definite.
        shift = problem.lowest_eigenvalue_scale() if rigid else 0.0
        return self.iterated(problem, problem.start, rigid + self.count, shift, self.most)

    def solve(self, problem: DiscreteProblem) -> Answer:
        rigid = problem.system.islands.freedoms
        with problem.progress.timing("solver"):
            found, wanted = self.lowest(problem, rigid), rigid + self.count
        self.eigenvalues = found.eigenvalues[rigid:wanted]
        report_entries = {"unknowns": sum(problem.splines.unknowns), "iterations": found.iterations}
        x = found.x[:, rigid:wanted].contiguous()
        error = min(found.error, self.target) if found.is_converged else found.error
        solved = Solved(x, [error**2], [found.is_converged], [report_entries], lambda load: load)
        return Answer(solved, self.modes(problem, x), found.x)

    def modes(self, problem: DiscreteProblem, vectors: Tensor) -> DiscreteSolution:
        """With the eigenvalue times the mass as their source."""
        found = problem.solution(vectors)
        found.inertial = found.coefficients, self.eigenvalues
        return found

    def assess(self, answer: Answer, history: ErrorHistory) -> list[Assessment]:
        now = snapshot(answer.solution, self.options)
        energy, errors = now.energy.clamp_min(1e-300), torch.ones_like(self.eigenvalues)
        if self._earlier is not None:
            before, eigenvalues = self._earlier
            errors = left_of_change(energy / before) * (eigenvalues - self.eigenvalues).abs()
            errors = errors.maximum(_LEAST_SHARE * energy) / self.eigenvalues
            errors = errors.nan_to_num(1, 1)  # An eigenvalue may have been infinite.
        self._earlier, errors = (energy, self.eigenvalues), errors.where(self.are_sought, 0)
        weights = errors.square() / errors.square().sum().clamp_min(1e-300) / energy
        shares = torch.cat([x.energy for x in now.indicators.values()]) @ weights
        return [Assessment(Estimate(float(errors.max())), shares)]

    def outcome(self, member: Member, report: Report) -> Any:
        system, eigenvalues = member.step.system, self.eigenvalues
        is_tracked = member.needs_gradient(system.probes)
        with torch.set_grad_enabled(is_tracked):
            if is_tracked:
                # Rayleigh's quotient is stationary in the mode, so its derivatives are exact.
                quotients = system.tracked().rayleigh_quotients(
                    member.step.answer.solution.coefficients
                )
                eigenvalues = eigenvalues + (quotients - quotients.detach())
            return self.result(eigenvalues, member, report)

    @abstractmethod
    def result(self, eigenvalues: Tensor, member: Member, report: Report) -> Any: ...


class Vibration(Eigen):
    """The eigenvalues are the squares of the angular frequencies.

    LOBPCG's target must allow for a weak multigrid, and so is far too strict for most solids. It
    is kept on small grids, which show how much the eigenvalues still fall after any iteration, as
    a multiple of their fall in it. Large grids then stop once that multiple of the fall is small.
    If the multiple is large, it may grow further on finer grids, and the target is kept on all.
    """

    def __init__(self, options: Options, count: int) -> None:
        super().__init__(options, count)
        #: That multiple, once a grid that began from the modes of another has shown it.
        self._slowness = math.inf
        self._is_strict = True

    def is_settled(self, falls: list[float]) -> bool:
        if self._is_strict or len(falls) < 2 or falls[-1] >= falls[-2]:
            return False
        left = falls[-1] * max(self._slowness, remainder(falls[-1] / falls[-2]))
        # What the eigenvalues have fallen since the grid before is about twice this grid's error.
        return left <= _SOLVER_SHARE * max(self.options.tol, sum(falls) / 2)

    def lowest(self, problem: DiscreteProblem, rigid: int) -> Modes:
        self._is_strict = self._slowness > _SLOWEST or len(problem.operator.is_used) < _SMALL
        found = super().lowest(problem, rigid)
        if self._is_strict and problem.start is not None:
            falls = [max(x, _ROUNDING) for x in found.falls]
            self._slowness = max([1.0, *(sum(falls[k:]) / x - 1 for k, x in enumerate(falls))])
        return found

    def result(self, eigenvalues: Tensor, member: Member, report: Report) -> VibrationModes:
        with torch.no_grad():
            records = member.records(report)
        return VibrationModes((eigenvalues.sqrt() / (2 * torch.pi)).to(records[0].dtype), records)
