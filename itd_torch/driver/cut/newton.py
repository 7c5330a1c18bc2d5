"""Steady heat that is not linear, by Newton's method on each grid."""

from collections.abc import Callable, Iterator
from typing import Self

import torch
from torch import Tensor

from ...errors import IndefiniteError
from ...operators.hierarchical import HierarchicalOperator, weighted_sum
from ...problem.weak_form import WeakForm
from ...progress import Progress
from ...settings import FullOrder
from ...solvers.hierarchical import Solved, by_multigrid
from ...solvers.newton import newton
from ...terms.cut.excess import in_temperature, less_excesses, on_walls, tangent_terms
from ...terms.cut.totals import Summation
from .method import CutCells, OnTree
from .system import System

#: Of `tol`: the size of the last step. And what each step's own solve is given as its tolerance.
_LAST_STEP, _INEXACT = 0.05, 0.2
_MOST_STEPS = 40
#: Of the range of u: how far it may seem to leave what is possible, at the least and at the most.
_EXCURSION = 0.01, 0.2
#: A leaf with less of its cell is no witness.
_SLIVER = 0.05


class NewtonSystem(System):
    # The tangent leaves out how the secants themselves change.
    corrections, copies, extrapolates = 2, 1.5, False
    _has_failed = False

    def _solve(self, progress: Progress) -> None:
        if not (excesses := on_walls(self.form)):  # the potential has made it linear
            return super()._solve(progress)
        loads, settings, steps = self._assemble(progress), self.solver, list[Solved]()
        splines, target = self.operator.splines, _LAST_STEP * self.options.tol
        assert isinstance(settings, FullOrder)

        def linearise(x: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
            fields = splines.on_fragments(x)
            zeros = {depth: torch.zeros_like(own) for depth, own in fields.items()}
            residual = (
                loads - self.operator(x) + splines.tested(less_excesses(zeros, excesses, fields))
            )

            def step() -> Tensor:
                slopes = HierarchicalOperator(tangent_terms(excesses, fields), splines)
                tangent = weighted_sum([self.operator, slopes], [1, 1])
                given = residual, None, 0 * x[0], settings, _INEXACT, progress
                try:
                    found = by_multigrid(tangent, *given)
                except IndefiniteError:  # at absolute zero, radiation has no slope
                    found = by_multigrid(self.operator, *given)
                found.facts[0]["iterations"] += steps.pop().facts[0]["iterations"] if steps else 0
                steps.append(found)
                return found.x

            return residual, step

        def size_of(step: Tensor, x: Tensor) -> float:
            whole = x + self.form.offsets * splines.constant()
            sizes = self.form.squares(splines.on_fragments(torch.cat([step, x, whole], 1))).sqrt()
            return float(sizes[0] / (sizes[1:].min() + 1e-9 * sizes[2] + 1e-300))

        with progress.timing("solver"):
            is_known = self._last is not None and self.element.subdivides
            start = splines.taken_from(*self._last) if self._last and is_known else 0 * loads
            root = newton(
                linearise, start, size_of, target, min(_MOST_STEPS, settings.max_iterations)
            )
        self._last, self._has_failed = (splines, root.x), root.error > target
        self.solved = Solved(
            root.x, [root.error], [not self._has_failed], steps[0].facts, steps[0].again
        )
        return None

    def failure(self, estimate: float) -> str:
        if self._has_failed:
            return (
                f"Newton's method failed: its last step changed u by {self.solved.errors[0]:.1e}. "
                "Check the conductivity, the coefficients and their units, and max_iterations."
            )
        return out_of_range(self.sums, estimate)


def _extremes(sums: Summation) -> Tensor:
    """[2]: the least and the largest mean of the fields on a leaf."""
    form, means = sums.form, []
    for excess in in_temperature(form, sums.is_solved):
        volume = form.tree.layers[excess.depth].steps.prod()
        own = excess.moments(sums.coefficients)[0] + form.offsets[:, 0]
        means.append(
            own[
                excess.sizes[:, 0]
                >= (_SLIVER * volume).minimum(excess.sizes.max()).clamp_min(1e-200)
            ]
        )
    return torch.stack(torch.cat(means).aminmax())


def out_of_range(sums: Summation, estimate: float) -> str:
    """The laws were continued past where they hold, so that Newton's method would always end."""
    form = sums.form.forms[0]
    radiates, potential = any(wall.radiates for wall in form.walls), form.potential
    if not (radiates or potential):
        return ""
    ends = _extremes(sums)
    low, high = ends.tolist()
    slack = min(max(3 * estimate, _EXCURSION[0]), _EXCURSION[1]) * (high - low)
    if potential is not None:
        for end, beyond in (
            (0, potential.potentials[0] - low),
            (-1, high - potential.potentials[-1]),
        ):
            if beyond > slack:
                return (
                    "Newton's method finds no solution: the conductivity gives out at u = "
                    f"{potential.temperatures[end]:.4g}, before the heat can pass. Check its "
                    "formula or table, and the loads."
                )
        low, high = potential.temperature(ends).tolist()
    if radiates and low < -_EXCURSION[0] * abs(high) - slack:
        return (
            "Newton's method finds no solution in absolute temperatures: more heat is drawn than "
            f"can enter, and u would fall to {low:.4g}. Check the signs and units of the loads."
        )
    return ""


def beyond_table(sums: Summation) -> list[str]:
    potential = sums.form.forms[0].potential
    if potential is None or potential.tabulated is None:
        return []
    (low, high), (first, last) = (
        potential.temperature(_extremes(sums)).tolist(),
        potential.tabulated,
    )
    slack = _EXCURSION[0] * (last - first)
    return [
        f"u runs from {low:.4g} to {high:.4g}, and the conductivity's table from {first:g} to "
        f"{last:g}. Past its ends the conductivity was kept as it is there."
    ] * (low < first - slack or high > last + slack)


class Nonlinear(CutCells):
    @classmethod
    def batches(cls, members: list[Self]) -> Iterator[list[Self]]:
        return ([member] for member in members)

    def _new_system(self, forms: list[WeakForm], progress: Progress) -> System:
        return NewtonSystem(forms, self.solid, self.element, self.options, progress)

    def warnings(self, best: OnTree) -> list[str]:
        return super().warnings(best) + beyond_table(self.system.sums)
