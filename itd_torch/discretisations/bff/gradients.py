"""A body-fitted solution as a function of what its problem depends on."""

from collections.abc import Callable

import torch
from torch import Tensor

from geometry_models.support.tensors import CHUNK

from ...fields.grid import Grid, Sampled
from ...linalg.adjoint import correction
from ...linalg.lowrank.arrays import Array, Dense, Tucker
from ..extent import Extent
from .forms.base import Form
from .level import Level, sample_axes
from .plan import Plan
from .tables import project

#: In cells. Deeper than this, Phi no longer feels the level set.
_BAND = 2.5


def moving_level(level: Level, plan: Plan, extent: Extent) -> tuple[Grid, Sampled]:
    """The grid and the level set as before, but joined to the geometry's parameters."""
    bounds, box = extent.solid.bounds.to(extent.box), extent.box
    if bounds.requires_grad:
        # Flat boundary on the box is no part of the level set, so the box must move with it.
        is_flat = box.new_tensor(extent.solid.flat_faces(extent.bounds)).view(-1, 2).T * (
            bounds.detach() == box
        )
        box = box + (bounds - bounds.detach()) * is_flat
    grid, solid = Grid(box, plan.cells), extent.solid.within(extent.box)
    assert isinstance(level.field.array, Dense)
    values = level.field.array.values
    index = ((values > -_BAND) & (values < 1.5)).nonzero()
    axes = sample_axes(grid, plan.samples)
    points = torch.stack([axis[i] for axis, i in zip(axes, index.T, strict=True)], 1)
    if not len(points):
        return grid, level.field
    change = points.new_zeros(len(points))
    if solid.requires_grad(points[:2].detach()):
        found = torch.cat([solid.level(part) for part in points.detach().split(CHUNK)])
        # Each opened copy of a function measures its own slope; the mapping suits the sampled one.
        some = slice(None, None, 1 + len(points) // 64)
        scale = extent.opened.level(points[some].detach()).norm() / found[some].norm()
        change = level.mapping(scale.detach() * found)
    if box.requires_grad:
        slopes = torch.gradient(values, spacing=[float(axis.detach().diff()[0]) for axis in axes])
        change = change + (torch.stack([s[index.unbind(1)] for s in slopes], 1) * points).sum(1)
    moved = values.index_put(
        index.unbind(1), (change - change.detach()).to(values), accumulate=True
    )
    return grid, Sampled(Dense(moved), level.field.shape)


def attach(form: Form, v: Array, solve: Callable[[Tensor], Tensor]) -> Dense:
    """v, as a function of whatever the form depends on."""
    assert not isinstance(v, Tucker)
    values = v.values if isinstance(v, Dense) else v.full()
    residual = torch.zeros_like(values)
    for window in form.windows:
        fields = form.fields(window)
        part = project(next(iter(fields.loads)), form.singles(None, window))
        for term, coefficient in zip(form.terms, fields.coefficients, strict=True):
            image = coefficient * form.evaluate(Dense(values), window, term.trial.axis)
            part = part - project(image, form.singles(term.test.axis, window))
        residual[form.functions(window)] += part
    return Dense(values + correction(residual, solve))
