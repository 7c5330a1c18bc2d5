"""Joins a body-fitted solution to autograd's graph, without a graph of the solver's iterations.

The residual r = f - A v is zero at the solution, but its derivatives by the problem's parameters
are not, and dv = A^-1 dr. So r is formed once more under autograd, and the backward pass solves one
system with A. For that, the level set is evaluated again, in a band about the boundary only.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from geometry_models.support.tensors import CHUNK

from ...fields.grid import Grid, Sampled
from ...linalg.adjoint import correction
from ...linalg.lowrank.arrays import Array, Dense
from ..extent import Extent
from .forms.base import Form
from .level import Level, sample_axes
from .plan import Plan
from .tables import project

#: The band reaches this many cells into the solid. Deeper, Phi no longer feels the level set.
_BAND_INSIDE = 2.5
#: The band reaches this many cells into the void, for the samples that interpolation reads there.
_BAND_OUTSIDE = 1.5


def tracked_level(level: Level, plan: Plan, extent: Extent) -> tuple[Grid, Sampled]:
    """The grid and the sampled level set with the same values as before, but as functions of the
    geometry's parameters."""
    bounds, box = extent.solid.bounds.to(extent.box), extent.box
    if bounds.requires_grad:
        # Flat boundary on the box is no part of the level set, so the box must move with it.
        is_flat = box.new_tensor(extent.solid.flat_faces(extent.bounds)).view(-1, 2).T
        box = box + (bounds - bounds.detach()) * is_flat * (bounds.detach() == box)
    grid, solid = Grid(box, plan.cells), extent.solid.within(extent.box)
    values, axes = level.field.array.full(), sample_axes(grid, plan.samples)
    band = ((values > -_BAND_INSIDE) & (values < _BAND_OUTSIDE)).nonzero(as_tuple=True)
    points = torch.stack([axis[i] for axis, i in zip(axes, band, strict=True)], 1)
    if not len(points):
        return grid, level.field
    # Only the derivatives of this are used.
    tracked = points.new_zeros(len(points))
    if solid.requires_grad(points[:2].detach()):
        exact = torch.cat([solid.level(part) for part in points.detach().split(CHUNK)])
        # Each copy of an implicit function is scaled by its own measured slope, and the mapping
        # suits the copy that was sampled.
        some = slice(None, None, 1 + len(points) // 64)
        scale = extent.opened.level(points[some].detach()).norm() / exact[some].norm()
        tracked = level.mapping(scale.detach() * exact)
    if box.requires_grad:  # the samples move with the box, through the level set
        slopes = torch.gradient(values, spacing=[float(axis.detach().diff()[0]) for axis in axes])
        tracked = tracked + (torch.stack([slope[band] for slope in slopes], 1) * points).sum(1)
    values = values.index_put(band, (tracked - tracked.detach()).to(values), accumulate=True)
    return grid, Sampled(Dense(values), level.field.shape)


def tracked_solution(form: Form, v: Array, solve: Callable[[Tensor], Tensor]) -> Dense:
    """The solution v of a form with one problem, as a function of whatever the form depends on.

    `solve` applies A^-1 to an array [n0, n1, ...].
    """
    values = v.full()
    residual = torch.zeros_like(values)
    for window in form.windows:
        coefficients, (load,) = form.fields(window)
        part = project(load, form.singles(None, window))
        for term, coefficient in zip(form.terms, coefficients, strict=True):
            flux = coefficient * form.evaluate(Dense(values), window, term.trial.axis)
            part = part - project(flux, form.singles(term.test.axis, window))
        residual[form.functions(window)] += part
    return Dense(values + correction(residual, solve))
