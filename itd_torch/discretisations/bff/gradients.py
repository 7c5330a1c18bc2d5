"""Joins body-fitted solutions to autograd's graph, without a graph of the solver's iterations.

The residual r = f - A v is zero at the solution, but its derivatives by the problem's parameters
are not, and dv = A^-1 dr. So r is formed once more under autograd, and the backward pass solves one
system with A. For that, the level set is evaluated again: at its roots, if it was made from them,
and else in a band about the boundary.

The solids of a stack share the residual and the adjoint solve, in a `SharedGraph`. The tracked
level of each has a graph apart, so that no member's `backward` frees the graph behind another's.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.support.tensors import CHUNK

from ...adaptivity.options import Options
from ...fields.grid import Grid, Sampled
from ...fields.sums import Sums
from ...linalg.adjoint import correction
from ...linalg.lowrank.arrays import Dense, full_stack
from ...linalg.pgd.result import Again
from ...linalg.shared_graph import SharedGraph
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


@torch.enable_grad()
def tracked_solutions(
    solutions: Sequence[GridSolution], extents: Sequence[Extent], options: Options
) -> list[tuple[FittedField, Sums]]:
    """The same fields and sums, as functions of whatever the problems depend on.

    The `solutions` are of one stack and one problem, each on the solid of its extent. If there are
    several, only their geometries may need gradients.
    """
    plan, graphs = solutions[0].plan, []

    def join(inputs: list[Tensor]) -> Tensor:
        if len(inputs) == 1:
            return inputs[0]
        graphs.append(SharedGraph(inputs))
        return graphs[0].joined

    grid = Grid(_tracked_box(extents[0]), plan.cells)
    values = _tracked_levels([x.level for x in solutions], extents, grid, plan.samples, join)
    level = Sampled(Dense(values.squeeze(0)), tuple(values.shape[1:]))
    form = build_form([solutions[0].problem], plan, extents[0], grid, level, options)
    assert isinstance(form, SampledForm)
    v = full_stack([x.field.v for x in solutions])
    v = v + correction(_residual(form, v), partial(_adjoints, [x.solve_again for x in solutions]))
    results = []
    for k, (own_values, own_v) in enumerate(zip(values.unbind(), v.unbind(), strict=True)):
        alone = form.alone(k)
        for graph in graphs:
            private = [own_values, own_v, *alone.total_sources]
            own_values, own_v, *alone.total_sources = graph.outputs(k, private)
        own_level = Sampled(Dense(own_values), level.shape)
        alone.ansatzes = [replace(alone.ansatzes[0], level=own_level)]
        results.append(field_and_sums(alone, 0, 0, own_level, Dense(own_v)))
    return results


def _tracked_box(extent: Extent) -> Tensor:
    """The grid's box. Flat boundary on it is no part of the level set, so it moves with that."""
    bounds, box = extent.solid.bounds, extent.box
    if not bounds.requires_grad:
        return box
    bounds = bounds.to(box)
    is_flat = box.new_tensor(extent.solid.flat_faces(extent.bounds)).view(-1, 2).T
    return box + (bounds - bounds.detach()) * is_flat * (bounds.detach() == box)


def _tracked_levels(
    levels: Sequence[Level],
    extents: Sequence[Extent],
    grid: Grid,
    per_cell: int,
    join: Callable[[list[Tensor]], Tensor],
) -> Tensor:
    """[B, n0, n1, ...]: the sampled level sets with the same values as before, but as functions of
    the geometries' parameters. `join` lays the tracked values of all members end to end."""
    values = torch.stack([x.field.array.full() for x in levels])
    family = Family([x.solid for x in extents]).within(extents[0].box)
    if not (grid.box.requires_grad or family.members[0].requires_grad(extents[0].inside[:2])):
        return values
    if not (outlines := [x.origin for x in levels if isinstance(x.origin, Outline)]):
        members = zip(levels, family.members, extents, strict=True)
        axes = sample_axes(grid, per_cell)
        return join([_tracked_in_band(*x, axes).flatten() for x in members]).view(values.shape)

    def at_roots(points: Tensor) -> Tensor:
        return join(family.levels_apart(points.split([len(x.roots.axes) for x in outlines])))

    outline = Outline.stack(outlines)
    roots = tracked_roots(family.levels, outline.roots, wider_axes(grid, per_cell), at_roots)
    tracked = replace(outline, roots=roots).distances()
    return values + (tracked - tracked.detach())


def _tracked_in_band(level: Level, solid: Solid, extent: Extent, axes: list[Tensor]) -> Tensor:
    """[n0, n1, ...]: a sampled level set, with the derivatives of the `solid`'s and of the axes."""
    assert isinstance(level.origin, Mapping)
    values = level.field.array.full()
    band = ((values > -_BAND_INSIDE) & (values < _BAND_OUTSIDE)).nonzero(as_tuple=True)
    points = torch.stack([axis[i] for axis, i in zip(axes, band, strict=True)], 1)
    if not len(points):
        return values
    if solid.is_costly:
        # Some of its samples were interpolated from others, so their derivatives must be as well.
        exact = solid.sample([axis.detach() for axis in axes], 0.0)[band]
    else:
        exact = torch.cat([solid.level(part) for part in points.detach().split(CHUNK)])
    with torch.no_grad():
        # Each copy of an implicit function is scaled by its own measured slope, and the mapping
        # suits the copy that was sampled.
        some = points[:: 1 + len(points) // 64]
        scale = extent.opened.level(some).norm() / solid.level(some).norm()
    # Only the derivatives of this are used.
    tracked = level.origin(scale * exact)
    if points.requires_grad:  # the samples move with the box, through the level set
        slopes = torch.gradient(values, spacing=[float(axis.detach().diff()[0]) for axis in axes])
        tracked = tracked + (torch.stack([slope[band] for slope in slopes], 1) * points).sum(1)
    return values.index_put(band, (tracked - tracked.detach()).to(values), accumulate=True)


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
