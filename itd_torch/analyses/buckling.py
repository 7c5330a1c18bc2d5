"""Linear buckling: the multiples of the loads at which the prestressed solid loses its stiffness.

A static solve gives the stress s under the loads. A displacement u then has the energy

    u . K u + factor * integral of s[a, b] du[c]/dx[a] du[c]/dx[b],

and the solid buckles once that is zero. This is the eigenproblem K u = factor M u, whose M has a
term for each component of -s. Loads keep their direction as the solid deflects.

Any compression at all gives a positive eigenvalue, if only as a wrinkle of the material at a strain
of order one. True buckling turns the solid far more than it strains it, and that tells them apart.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from ..adaptivity.options import Options
from ..discretisations.cut import Answer, DiscreteProblem, Member
from ..forms.voigt import VOIGT
from ..forms.weak_form import Datum, Term, WeakForm
from ..report import Report
from ..solutions.modes import BucklingModes
from .eigen import Eigen

#: A mode with a larger `_strain_ratios` is a wrinkle. By Korn's inequality, those of a flat surface
#: have at least 0.5; a cube on its base has about 0.12.
_WRINKLING = 0.3
#: Most materials yield before they buckle in a mode with a larger ratio than this.
_YIELDING = 0.02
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
    tensors = functional.one_hot(torch.tensor(VOIGT[dim], device="cpu")).movedim(2, 0).double()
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


class Buckling(Eigen):
    def __init__(self, options: Options, count: int, ceiling: float) -> None:
        """`ceiling` is a factor at which the strain would be of order one throughout the solid."""
        super().__init__(options, count)
        self.ceiling = ceiling
        #: The `_strain_ratios` of the first grid, which are close enough for both of their uses.
        self._ratios: list[float] = []

    def solve(self, problem: DiscreteProblem) -> Answer:
        answer = super().solve(problem)
        found = int((self.eigenvalues < self.ceiling).sum())
        self._ratios = self._ratios or _strain_ratios(answer)
        if found == 0 or self._ratios[0] > _WRINKLING:
            raise ValueError(
                f"{CANNOT_BUCKLE}: no part of it is both slender and in compression, so it would "
                "yield or break first. Check the signs of the loads."
            )
        if found < self.count:
            raise ValueError(
                f"These loads buckle the solid in only {found} of {self.count} ways while strains "
                f"are small. Ask for count={found}."
            )
        return answer

    def warnings(self, answer: Answer) -> list[str]:
        modes = [k for k, ratio in enumerate(self._ratios, 1) if ratio > _YIELDING]
        return [
            f"Mode {k} buckles only at a strain of several percent. Most materials yield before "
            "that, and linear theory does not hold there."
            for k in modes[:1]
        ]

    def result(self, eigenvalues: Tensor, member: Member, report: Report) -> BucklingModes:
        step = member.step
        with torch.no_grad():
            vectors = step.answer.solved.x / step.answer.solution.totals().largest
            records = member.records(report, self.modes(step.problem, vectors))
        return BucklingModes(eigenvalues.to(records[0].dtype), records)


def _strain_ratios(answer: Answer) -> list[float]:
    """For each mode, its strain energy over the shear modulus times its whole gradient squared.
    At the mode's factor, that is about the compressive strain where it deflects."""
    form = answer.solution.form
    forms = [replace(x, mass=_shear_terms(x)) for x in form.forms]
    sheared = form.reintegrated(forms, form.offsets, form.penalty_scale)
    return sheared.rayleigh_quotients(answer.solution.coefficients).tolist()
