"""Makes a static solution a differentiable function of its data and its shape, by the adjoint.

The solver's iterations are not differentiated. Instead the form is integrated once more with
derivatives on, and the solution u gets a Newton step:

    u + A^-1 (b - A u).

The residual b - A u is zero, so the step is taken to be zero and costs no solve. But its derivative
is that of the solution. The backward pass applies A^-1 to the incoming gradient, which is the
adjoint solve, since A is symmetric.

A member is one problem of a batch: one solid under one load.
"""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from geometry_models.core.motion import level_gradients, motion_from, sensing_points

from ...fields.record import Record
from ...fields.sums import FacetOutflow, Sums, Totals
from ...linalg.adjoint import correction
from ...linalg.krylov import Linear
from ...linalg.shared_graph import SharedGraph
from .integration.form import CutForm
from .integration.nonlinear import boundary_nonlinearities, minus_nonlinear, with_fixed_fluxes
from .integration.records import Terms
from .outputs import Results
from .problem import Answer, DiscreteProblem
from .results.field import PiecewiseField
from .results.totals import DiscreteSolution
from .space.splines import Splines


def _adjoint(splines: Splines, solve: Linear, sizes: dict[int, int], load: Tensor) -> Tensor:
    """A^-1 times a load [n, R, m, W] on the fragments of all depths, of which each has `sizes`."""
    loads = dict(zip(sizes, load.split(list(sizes.values())), strict=True))
    solution = splines.on_fragments(solve(splines.tested(loads)))
    return torch.cat([solution[depth] for depth in sizes])


def _with_derivatives(form: CutForm, fields: dict[int, Tensor]) -> CutForm:
    """The form without the terms whose image of these fields has no derivative, as those on uncut
    cells have none by the shape. The residual's value is not used."""
    if any(x.requires_grad for x in fields.values()):
        return form

    def tracked(terms: Terms) -> Terms:
        return {
            pattern: weights
            for pattern, weights in terms.items()
            if weights.values.requires_grad or any(torch.is_tensor(x.factor) for x in pattern.terms)
        }

    kept = copy.copy(form)
    kept.layers = {d: replace(x, terms=tracked(x.terms)) for d, x in form.layers.items()}
    return kept


def differentiable(
    problem: DiscreteProblem,
    answer: Answer,
    member: int,
    corrections: int,
    motion: Tensor | None = None,
) -> DiscreteSolution:
    """The solution of the load case `member`, with derivatives. It takes `corrections` such steps;
    one is enough for a linear problem. `motion` is that of `System.tracked`."""
    column = slice(member, member + 1)
    form = problem.system.tracked(column, motion)
    fields = {depth: x[:, column] for depth, x in answer.solution.coefficients.items()}
    sizes = {depth: len(x) for depth, x in fields.items()}
    solve = partial(_adjoint, problem.splines, answer.solved.again, sizes)
    for _ in range(corrections):
        residuals = minus_nonlinear(
            _with_derivatives(form, fields).residuals(fields), boundary_nonlinearities(form), fields
        )
        changes = correction(torch.cat(list(residuals.values())), solve).split(list(sizes.values()))
        fields = {depth: fields[depth] + x for depth, x in zip(sizes, changes, strict=True)}
    return DiscreteSolution(with_fixed_fluxes(form, fields), fields, answer.solution.is_solved)


class TrackedSolids:
    """The results of solids that stand side by side, with derivatives by their shapes.

    They are integrated together, and share one adjoint solve. Only the level of each has a graph
    of its own, so that no member's `backward` frees the graph behind another's shape.
    """

    def __init__(self, problem: DiscreteProblem, answer: Answer, corrections: int) -> None:
        system, surface = problem.system, problem.system.tree.surface
        family, points = system.form.family, sensing_points(surface)
        assert surface.solids is not None and len(points) == len(surface.solids)
        with torch.no_grad():
            gradients = level_gradients(family.levels.of(surface.solids), points, surface)
        parts = points.split([len(x.surface.faces) for x in system.prepared])
        values, solids = [torch.zeros_like(x[:, 0]) for x in parts], sorted(system.open)
        tracked = family.among(solids).levels_apart([parts[k] for k in solids])
        for k, own in zip(solids, tracked, strict=True):
            values[k] = own
        self._graph = SharedGraph(values)
        motion = motion_from(self._graph.joined, gradients, surface)
        self.results = Results(system, differentiable(problem, answer, 0, corrections, motion))

    def released(self, member: int, record: Record) -> Record:
        """A member's record of `results`, tied to its own shape and not to the shared graph."""
        field, totals, outflow = record.field, record.sums.totals, record.sums.outflow
        assert isinstance(field, PiecewiseField) and isinstance(outflow, FacetOutflow)
        tensors: list[Any] = [field.coefficients, field.stress_powers, outflow.amounts, *totals]
        tracked = [x for x in tensors if x is not None and x.requires_grad]
        tied: dict[int, Any] = dict(
            zip(map(id, tracked), self._graph.outputs(member, tracked), strict=True)
        )
        coefficients, stresses, amounts, *sums = (tied.get(id(x), x) for x in tensors)
        return replace(
            record,
            field=replace(field, coefficients=coefficients, stress_powers=stresses),
            sums=Sums.known(Totals(*sums), replace(outflow, amounts=amounts)),
        )
