"""All that cut cells offer to an analysis on one grid."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from ...forms.weak_form import Term
from ...progress import Progress
from .integration.form import CutForm
from .integration.nonlinear import with_fixed_fluxes
from .integration.records import add_to
from .operators.hierarchical import HierarchicalOperator
from .operators.solvers import Solved
from .results.stresses import stiff_share
from .results.totals import DiscreteSolution
from .space.splines import Splines
from .system import System

#: CG's tolerance is lowered for contrasts of stiffness down to this share.
_LEAST_STIFF_SHARE = 1e-3


@dataclass
class DiscreteProblem:
    """Vectors are [N m, R]: N splines, m components and R columns."""

    system: System
    operator: HierarchicalOperator
    #: What the analysis carried over from the grid before, in these splines.
    start: Tensor | None
    #: The relative error that an iterative solver may leave on this grid.
    tol: float
    progress: Progress

    @property
    def form(self) -> CutForm:
        return self.system.form

    @property
    def splines(self) -> Splines:
        return self.operator.splines

    @property
    def wants_coarser(self) -> bool:
        """True on a first grid, whose error is told by a solution on `operator.below_grid()`."""
        is_first = self.start is None and len(self.system.tree.layers) == 1
        return is_first and self.splines.base > 0 and self.system.options.cells is None

    @cached_property
    def loads(self) -> Tensor:
        with self.progress.timing("assembly"):
            return self.form.load_vector(self.splines)

    @cached_property
    def mass(self) -> HierarchicalOperator:
        """The form's second operator, on one component."""
        masses = {depth: x.masses for depth, x in self.form.layers.items()}
        return HierarchicalOperator(masses, self.splines.scalar())

    def with_mass(self, terms: list[Term]) -> "DiscreteProblem":
        """The same problem with other terms as its `mass`, which serves for nothing else."""
        system, form = copy.copy(self.system), self.form
        forms = [replace(form.forms[0], conditions=[], mass=terms)]
        system.form = form.reintegrated(forms, form.offsets[:1], form.penalty_scale)
        return replace(self, system=system)

    def times_mass(self, vectors: Tensor) -> Tensor:
        return self.mass(vectors.reshape(len(self.mass.is_used), -1)).view_as(vectors)

    def shifted(self, shift: float) -> HierarchicalOperator:
        """The operator plus `shift` times the mass."""
        terms = {depth: dict(own) for depth, own in self.operator.layers.items()}
        for depth, masses in self.mass.layers.items() if shift else ():
            components = self.form.components
            add_to(terms[depth], {k.on_each(components, shift): x for k, x in masses.items()})
        return HierarchicalOperator(terms, self.splines)

    def lowest_eigenvalue_scale(self) -> float:
        """Well below the first eigenvalue of a free solid: about that of a plate in bending."""
        interior = next(iter(self.form.layers.values())).interior
        size = float(self.form.bounds.diff(dim=0).max())
        speed = float((interior.stiffness / interior.inertia.mean((1, 2))).min())
        return speed * self.system.tree.surface.measures.thickness**2 / size**4

    def tol_near(self, start: Tensor | None) -> float:
        """`tol`, for a solution that is near `start`.

        CG's error is relative to the energy. Where a soft piece holds most of that, an error of the
        same energy in a stiff one is a far larger error of stress.
        """
        if start is None or not (self.form.pieces and self.form.forms[0].stress):
            return self.tol
        return self.tol * max(stiff_share(self.solution(start)), _LEAST_STIFF_SHARE) ** 0.5

    def solution(self, vectors: Tensor) -> DiscreteSolution:
        coefficients = self.splines.on_fragments(vectors)
        form = with_fixed_fluxes(self.form, coefficients)
        return DiscreteSolution(form, coefficients, self.system.is_solved)


class Answer(NamedTuple):
    """What an analysis has found on one grid."""

    solved: Solved
    #: The fields whose error is estimated.
    solution: DiscreteSolution
    #: The vectors that start the next grid.
    carried: Tensor
    #: The same fields on cells twice as large, if the problem `wants_coarser`.
    coarser: DiscreteSolution | None = None
