"""Joins body-fitted solutions to autograd's graph, without a graph of the solver's iterations.

The residual r = f - A v is zero at the solution, but its derivatives by the problem's parameters
are not, and dv = A^-1 dr. So r is formed once more under autograd, and the backward pass solves one
system with A. For that, the level set is evaluated again: at its roots, if it was made from them,
and else in a band about the boundary.

The solids of a stack do all this together, and so share a graph. Each may still pass it backward
on its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from geometry_models.family import Family
from geometry_models.support.graphs import reusable
from geometry_models.support.indexing import numbers, take, totals

from ...adaptivity.options import Options
from ...fields.grid import Grid, Sampled
from ...fields.sums import Sums
from ...linalg.adjoint import correction
from ...linalg.lowrank.arrays import Dense, full_stack
from ...linalg.pgd.result import Again
from ..extent import Extent
from .build import build_form
from .distances import tracked_roots
from .estimator import GridSolution
from .field import FittedField
from .forms.sampled import SampledForm
from .level import Level, Mapping, Outline, sample_axes, wider_axes
from .stacks import field_and_sums
from .tables import project

#: The band reaches this many cells into the solid. Deeper, Phi no longer feels the level set.
_BAND_INSIDE = 2.5
#: The band reaches this many cells into the void, for the samples that interpolation reads there.
_BAND_OUTSIDE = 1.5
#: The scales of two copies of a level set are compared at about this many points.
_SCALING_POINTS = 64


@torch.enable_grad()
def tracked_solutions(
    solutions: Sequence[GridSolution], extents: Sequence[Extent], options: Options
) -> list[tuple[FittedField, Sums]]:
    """The same fields and sums, as functions of whatever the problems depend on.

    The `solutions` are of one stack and one problem, each on the solid of its extent.
    """
    plan, count = solutions[0].plan, len(solutions)
    # A solid alone has no sibling that needs its graph, which may thus be freed as usual.
    shared = reusable if count > 1 else lambda compute: compute()
    grid = Grid(_tracked_box(extents[0]), plan.cells)
    levels = [x.level for x in solutions]
    (values,) = shared(lambda: [_tracked_levels(levels, extents, grid, plan.samples)])
    level = Sampled(Dense(values.squeeze(0)), levels[0].field.shape)
    form = build_form([solutions[0].problem], plan, extents[0], grid, level, options)
    assert isinstance(form, SampledForm)
    v = full_stack([x.field.v for x in solutions])
    residual, *form.total_sources = shared(lambda: [_residual(form, v), *form.total_sources])
    v = v + correction(residual, partial(_adjoints, [x.solve_again for x in solutions]))
    return [
        field_and_sums(form, k, 0, Sampled(Dense(own_level), level.shape), Dense(own_v))
        for k, (own_level, own_v) in enumerate(zip(values.unbind(), v.unbind(), strict=True))
    ]


def _tracked_box(extent: Extent) -> Tensor:
    """The grid's box. Flat boundary on it is no part of the level set, so it moves with that."""
    bounds, box = extent.solid.bounds, extent.box
    if not bounds.requires_grad:
        return box
    bounds = bounds.to(box)
    is_flat = box.new_tensor(extent.solid.flat_faces(extent.bounds)).view(-1, 2).T
    return box + (bounds - bounds.detach()) * is_flat * (bounds.detach() == box)


def _tracked_levels(
    levels: Sequence[Level], extents: Sequence[Extent], grid: Grid, per_cell: int
) -> Tensor:
    """[B, n0, n1, ...]: the sampled level sets with the same values as before, but as functions of
    the geometries' parameters."""
    values = torch.stack([x.field.array.full() for x in levels])
    family = Family([x.solid for x in extents]).within(extents[0].box)
    pairs = zip(family.members, extents, strict=True)
    if not (grid.box.requires_grad or any(x.requires_grad(y.inside[:2]) for x, y in pairs)):
        return values
    if outlines := [x.origin for x in levels if isinstance(x.origin, Outline)]:
        outline = Outline.stack(outlines)
        roots = tracked_roots(family.levels, outline.roots, wider_axes(grid, per_cell))
        tracked = replace(outline, roots=roots).distances()
        return values + (tracked - tracked.detach())
    mappings = [x.origin for x in levels if isinstance(x.origin, Mapping)]
    sampled = Family([x.opened for x in extents])
    return _tracked_in_band(values, mappings, family, sampled, sample_axes(grid, per_cell))


def _tracked_in_band(
    values: Tensor, mappings: list[Mapping], family: Family, sampled: Family, axes: list[Tensor]
) -> Tensor:
    """`values` [B, n0, n1, ...] with the derivatives of a family's levels and of the `axes`.

    `sampled` has the copies of the solids that gave the values, through their `mappings`.
    """
    members, *index = band = ((values > -_BAND_INSIDE) & (values < _BAND_OUTSIDE)).nonzero().T
    points = torch.stack([take(axis, i) for axis, i in zip(axes, index, strict=True)], 1)
    if not len(points):
        return values
    exact = family.levels(points.detach(), members)
    with torch.no_grad():
        # Each copy of an implicit function is scaled by its own measured slope.
        some = numbers(len(points), points)[:: 1 + len(points) // (_SCALING_POINTS * len(values))]
        both = torch.stack([sampled.levels(points[some], members[some]), exact[some]], 1)
        before, now = totals(both.square(), members[some], len(values)).T
        scales = (before / now).sqrt().nan_to_num(1) * now.new_tensor([x.scale for x in mappings])
    # Only the derivatives of this are used.
    tracked = Mapping(1.0, mappings[0].is_flattened)(take(scales, members) * exact)
    if points.requires_grad:  # the samples move with the box, through the level set
        steps = [float(axis.detach().diff()[0]) for axis in axes]
        slopes = torch.gradient(values, spacing=steps, dim=list(range(1, values.ndim)))
        tracked = tracked + (torch.stack([x[tuple(band)] for x in slopes], 1) * points).sum(1)
    return values.index_put(tuple(band), (tracked - tracked.detach()).to(values), accumulate=True)


def _residual(form: SampledForm, v: Tensor) -> Tensor:
    """f - A v for a form with one problem, with v [solids, n0, n1, ...]."""
    residual = torch.zeros_like(v)
    for window in form.windows:
        coefficients, (load,) = form.fields(window)
        part = project(form.as_stack(load).movedim(0, -1), form.singles(None, window))
        for term, coefficient in zip(form.terms, coefficients, strict=True):
            flux = coefficient * form.evaluate(Dense(v), window, term.trial.axis)
            part = part - project(flux.movedim(0, -1), form.singles(term.test.axis, window))
        residual[(slice(None), *form.functions(window))] += part
    return residual


def _adjoints(solvers: list[Again | None], loads: Tensor) -> Tensor:
    """A^-1 times each of the `loads` [B, n0, n1, ...], in one solve of those that are not zero."""
    is_loaded = loads.flatten(1).any(1).tolist()
    chosen = {k: x for k, x in enumerate(solvers) if is_loaded[k] and x is not None}
    adjoints = torch.zeros_like(loads)
    if rows := list(chosen):
        adjoints[rows] = chosen[rows[0]].solve([x.key for x in chosen.values()], loads[rows])
    return adjoints
