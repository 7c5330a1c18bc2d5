"""Linear buckling: the multiples of the loads at which the prestressed solid loses its stiffness.

A static solve gives the stress s under the loads. A displacement u then has the energy

    u . K u + factor * integral of s[a, b] du[c]/dx[a] du[c]/dx[b],

and the solid buckles once that is zero. This is the eigenproblem K u = factor M u, whose M has a
term for each component of -s. Loads keep their direction as the solid deflects.

Any compression at all gives a positive eigenvalue, if only as a wrinkle of the material at a strain
of order one. True buckling turns the solid far more than it strains it, and that tells them apart.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..adaptivity.options import Options
from ..discretisations.cut import Answer, DiscreteProblem, Member, System
from ..errors import ConvergenceError, IndefiniteError
from ..forms.voigt import voigt_basis
from ..forms.weak_form import Datum, Term, WeakForm
from ..linalg.eigen import Modes
from ..linalg.krylov import dot
from ..progress import Progress
from ..report import Report
from ..solutions.modes import BucklingModes
from .eigen import Eigen
from .static import Static
from .thin_members import UNRESOLVED, resolve_thin_members

#: A mode with a larger `_strain_ratios` is a wrinkle. By Korn's inequality, those of a flat surface
#: have at least 0.5, and those at a corner somewhat less.
_WRINKLING = 0.2
#: Most materials yield before they buckle in a mode with a larger ratio than this.
_YIELDING = 0.02
#: CG's tolerance where a strain or a motion is imposed, of which the stress may be a small part.
_IMPOSED_TOL = 2e-5
#: On the first grid, this many more modes are converged than were asked for.
_SPARE = 2
#: LOBPCG is given this many steps before the operator is shifted.
_PATIENCE = 25
#: A shift below this share of the ceiling cannot be what makes the operator indefinite.
_LEAST_SHIFT = 1e-12
CANNOT_BUCKLE = "These loads cannot buckle the solid"


class _Components:
    """A stress field whose components are asked for one after another, at the same points."""

    def __init__(self, stress: Callable[[Tensor], Tensor]) -> None:
        self.stress = stress
        self._last: tuple[Tensor, bool, Tensor] | None = None

    def __call__(self, points: Tensor) -> Tensor:
        is_tracked = torch.is_grad_enabled()
        if self._last is None or self._last[0] is not points or self._last[1] != is_tracked:
            self._last = points, is_tracked, self.stress(points)
        return self._last[2]


def geometric_stiffness(stress: Callable[[Tensor], Tensor], dim: int) -> list[Term]:
    """The terms of M, for a `stress` from points [N, d] to components [N, S] in Voigt's order."""
    tensors = voigt_basis(dim, "cpu").double()
    components = _Components(stress)
    return [
        Term(Datum(lambda x, k=k: components(x)[:, k], "The stress"), -tensor[None, :, None])  # type: ignore[misc]
        for k, tensor in enumerate(tensors)
    ]


def _shear_terms(form: WeakForm) -> list[Term]:
    """The shear modulus times grad u : grad v."""
    dim = form.moduli[0].tensor.shape[1]
    return [
        Term(datum, tensor[0, 1, 0, 1] * Term.of_gradients(datum, dim).tensor.to(tensor))
        for datum, tensor in form.moduli
    ]


class Prestress(Static):
    """The static solve before it, whose stress must hold in thin members too."""

    seeks_peak = extrapolates = False

    def prepare(self, system: System, progress: Progress) -> None:
        resolve_thin_members(system, progress)

    def solve(self, problem: DiscreteProblem) -> Answer:
        strains = [x.datum.quantity for x in problem.form.forms[0].eigenstrains]
        if problem.form.rest_energies().any() or any(callable(x) or x != 0 for x in strains):
            problem = replace(problem, tol=min(problem.tol, _IMPOSED_TOL))
        return super().solve(problem)


class Buckling(Eigen):
    def __init__(self, options: Options, count: int, strained_volume: float) -> None:
        """strained_volume: the integral of the square of the static strain, roughly."""
        super().__init__(options, count)
        self._strained_volume, self._is_resolved = strained_volume, True
        #: [count]: the `_strain_ratios` of the last grid.
        self._ratios: Tensor

    @property
    def are_sought(self) -> Tensor:
        return super().are_sought & (self._ratios < _WRINKLING)

    def prepare(self, system: System, progress: Progress) -> None:
        self._is_resolved = resolve_thin_members(system, progress)
        # At this factor the mean strain would be 1.
        self.ceiling = (system.tree.surface.measures.volume / self._strained_volume) ** 0.5

    def lowest(self, problem: DiscreteProblem, rigid: int) -> Modes:
        """Tension in a slender part gives negative eigenvalues near zero, which stall LOBPCG. With
        K - shift M they move away. That is definite while the shift is below the first factor."""
        # Spare modes give one that is local, and so hardly in the start, the time to emerge.
        wanted = self.count + _SPARE * (problem.start is None)
        found = self.iterated(problem, problem.start, wanted, 0.0, min(_PATIENCE, self.most))
        spent, shift = found.iterations, min(float(found.eigenvalues[0]), self.ceiling) / 2
        while found.error > self.target and spent < self.most:
            try:
                found = self.iterated(problem, found.x, wanted, -shift, self.most - spent)
                spent += max(found.iterations, 1)
            except IndefiniteError:
                if shift < _LEAST_SHIFT * self.ceiling:  # It is K itself that is indefinite.
                    raise
                shift /= 4
        return found._replace(iterations=spent)

    def solve(self, problem: DiscreteProblem) -> Answer:
        answer = super().solve(problem)
        self._ratios = _strain_ratios(problem, answer.solved.x)
        if not self.are_sought.any():
            doubt = "" if self._is_resolved else f" {UNRESOLVED}"
            if not answer.solved.converged[0]:
                raise ConvergenceError(f"No buckling mode was found. Raise max_iterations.{doubt}")
            raise ValueError(
                f"{CANNOT_BUCKLE}: no part of it is both slender and in compression, so it would "
                f"yield or break first. Check the signs of the loads.{doubt}"
            )
        return answer

    def warnings(self, answer: Answer) -> list[str]:
        found = [] if self._is_resolved else [UNRESOLVED]
        strains = self._ratios.maximum(self.eigenvalues / self.ceiling)[self.are_sought].tolist()
        if yielding := [k for k, strain in enumerate(strains, 1) if strain > _YIELDING]:
            found.append(
                f"Mode {yielding[0]} buckles only at a strain of several percent. Most materials "
                "yield before that, and linear theory does not hold there."
            )
        if len(strains) < self.count:
            found.append(
                f"Only {len(strains)} of the {self.count} lowest modes are given. The others are "
                "wrinkles of the material, at strains of tens of percent."
            )
        return found

    def result(self, eigenvalues: Tensor, member: Member, report: Report) -> BucklingModes:
        step, kept = member.step, self.are_sought
        with torch.no_grad():
            vectors = step.answer.solved.x / step.answer.solution.totals().largest
            records = member.records(report, self.modes(step.problem, vectors))
        records = list(itertools.compress(records, kept.tolist()))
        return BucklingModes(eigenvalues[kept].to(records[0].dtype), records)


def _strain_ratios(problem: DiscreteProblem, modes: Tensor) -> Tensor:
    """For each of the modes [N m, R], its strain energy over the shear modulus times its whole
    gradient squared. At its factor, that is about the compressive strain where it deflects."""
    sheared = problem.with_mass(_shear_terms(problem.form.forms[0]))
    return dot(modes, problem.operator(modes)) / dot(modes, sheared.times_mass(modes))
