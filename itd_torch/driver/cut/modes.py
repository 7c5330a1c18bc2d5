"""The eigenproblem on cut cells. `tol` bounds the relative error of each eigenvalue."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from geometry_models.support.tensors import uniform

from ...operators.hierarchical import HierarchicalOperator
from ...problem.weak_form import Derivative, Term, WeakForm
from ...progress import Progress
from ...settings import FullOrder
from ...solutions.modes import VibrationModes
from ...solvers.eigen import lowest_modes
from ...solvers.hierarchical import Solved
from ...solvers.multigrid import Multigrid
from ...space.cut.splines import Splines
from ...terms.cut.records import add_to
from ...terms.cut.totals import Summation
from ..method import Estimate
from .estimator import Assessment, left_of_change, snapshot
from .method import CutCells, OnTree
from .results import tracked_form
from .system import System

#: An eigenvalue's error is the square of its mode's, which is held to this times the root of tol.
#: A larger share misses `tol` on nearly incompressible solids, where the multigrid is weak.
_RESIDUAL_SHARE = 0.06
#: The error of an eigenvalue is at least this share of the residual's energy.
_LEAST_SHARE = 0.5


class ModalSystem(System):
    """It has a copy of the form for each mode."""

    eigenvalues: Tensor
    _earlier: tuple[Tensor, Tensor] | None = None

    def _shift(self) -> float:
        """Well below the first eigenvalue of a free solid, whose operator it makes definite."""
        if not self.islands.freedoms:
            return 0.0
        interior = next(iter(self.form.layers.values())).interior
        size = float(self.form.bounds.diff(dim=0).max())
        speed = float((interior.stiffness / interior.inertia.mean((1, 2))).min())
        return speed * self.tree.surface.measures.thickness**2 / size**4

    def _operators(self, shift: float) -> tuple[HierarchicalOperator, HierarchicalOperator]:
        """The shifted stiffness, and the mass of one component."""
        form, values = self.form, [Derivative(c, None) for c in range(self.form.components)]
        shifted = tuple(Term(value, value, shift) for value in values)
        terms = {depth: dict(layer.terms) for depth, layer in form.layers.items()}
        masses: dict[int, Any] = {depth: layer.masses for depth, layer in form.layers.items()}
        for depth in terms if shift else ():
            add_to(terms[depth], {k._replace(terms=shifted): x for k, x in masses[depth].items()})
        splines = Splines(self.tree, self.element, form.components, self.islands.is_solved)
        return HierarchicalOperator(terms, splines), HierarchicalOperator(masses, splines.scalar())

    def _solve(self, progress: Progress) -> None:
        shift, rigid = self._shift(), self.islands.freedoms
        wanted, target = rigid + len(self.forms), _RESIDUAL_SHARE * self.options.tol**0.5
        with progress.timing("assembly"):
            self.operator, inertia = self._operators(shift)

        def mass(x: Tensor) -> Tensor:
            return inertia(x.reshape(len(inertia.is_used), -1)).view_as(x)

        with progress.timing("solver"):
            splines, cycle = self.operator.splines, Multigrid(self.operator, self.options.tol)
            if self._last is not None and self.element.subdivides:
                start = splines.taken_from(*self._last)
            else:
                shape = len(self.operator.is_used), wanted + max(2, len(self.forms) // 4)
                start = uniform(*shape, seed=14, like=self.form.bounds) - 0.5
                start = cycle(mass(start * self.operator.is_used))
            assert isinstance(self.solver, FullOrder)
            limits = target, self.solver.max_iterations
            found = lowest_modes(self.operator, mass, cycle, start, wanted, *limits, progress)
        self._last, self.eigenvalues = (splines, found.x), found.eigenvalues[rigid:wanted] - shift
        facts = {"unknowns": sum(splines.unknowns), "iterations": found.iterations}
        x = found.x[:, rigid:wanted].contiguous()
        self.solved = Solved(
            x, [found.error**2], [found.error <= target], [facts], lambda load: load
        )

    def _summation(self, vector: Tensor) -> Summation:
        sums = super()._summation(vector)
        sums.inertial = sums.coefficients, self.eigenvalues
        return sums

    def _assess(self) -> list[Assessment]:
        """An eigenvalue lacks the energy that its mode does, and that falls as the residual's."""
        now = snapshot(self.sums, self.options)
        energy, errors = now.energy.clamp_min(1e-300), torch.ones_like(self.eigenvalues)
        if self._earlier is not None:
            before, eigenvalues = self._earlier
            errors = left_of_change(energy / before) * (eigenvalues - self.eigenvalues).abs()
            errors = errors.maximum(_LEAST_SHARE * energy) / self.eigenvalues
        self._earlier = energy, self.eigenvalues
        weights = errors.square() / errors.square().sum() / energy
        shares = torch.cat([x.energy for x in now.indicators.values()]) @ weights
        return [Assessment(Estimate(float(errors.max())), shares)]


class Vibrations(CutCells):
    count: int

    def of_modes(self, count: int) -> Self:
        self.count, self._peak = count, None
        return self

    def _new_system(self, forms: list[WeakForm], progress: Progress) -> System:
        return ModalSystem(forms * self.count, self.solid, self.element, self.options, progress)

    def outcome(self, best: OnTree) -> VibrationModes:
        system = self.system
        assert isinstance(system, ModalSystem)
        eigenvalues, points = system.eigenvalues, system.tree.surface.vertices[:2]
        records = [self._record(self.step.results, k, best.report) for k in range(self.count)]
        is_tracked = self.needs_gradient(points)
        with torch.set_grad_enabled(is_tracked):
            if is_tracked:
                quotients = _rayleigh_quotients(system, points)
                eigenvalues = eigenvalues + (quotients - quotients.detach())
            frequencies = (eigenvalues.sqrt() / math.tau).to(records[0].dtype)
        return VibrationModes(frequencies, records, best.report)


def _rayleigh_quotients(system: System, points: Tensor) -> Tensor:
    """They are stationary in the modes, so their derivatives are those of the eigenvalues."""
    form, modes = tracked_form(system, slice(None), points), system.sums.coefficients
    stiffness, mass = (
        torch.cat([(modes[depth] * x).sum((2, 3)) for depth, x in images.items()]).sum(0)
        for images in (form.images(modes), form.images(modes, of_mass=True))
    )
    return stiffness / mass
