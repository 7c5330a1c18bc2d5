"""Gradients through a solve, by one more solve."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from geometry_models.support.tensors import CHUNK, call_on_points

from ..lowrank.arrays import Array, Dense, Tucker
from ..problem.heat import Poisson
from ..space.grid import Grid, Sampled
from ..space.level import Level, sample_axes
from ..space.tables import project
from ..terms.bff.form import Form
from .plan import Plan
from .survey import Survey

#: In cells. Deeper than this, Phi no longer feels the level set.
_BAND = 2.5


def needs_gradient(problem: Poisson, survey: Survey) -> bool:
    points = survey.inside[:2]
    with torch.enable_grad():
        values = [
            q if isinstance(q, Tensor) else call_on_points(q, points, "A field")
            for q in problem._quantities
        ]
        return problem.geometry._requires_grad(points) or any(v.requires_grad for v in values)


def moving_level(level: Level, plan: Plan, survey: Survey) -> tuple[Grid, Sampled]:
    """The grid and the level set as before, but joined to the geometry's parameters."""
    bounds, box = survey.source.bounds.to(survey.box), survey.box
    if bounds.requires_grad:
        # Flat boundary on the box is no part of the level set, so the box must move with it.
        is_flat = box.new_tensor(survey.flat_faces).view(-1, 2).T * (bounds.detach() == box)
        box = box + (bounds - bounds.detach()) * is_flat
    grid, geometry = Grid(box, plan.cells), survey.opened()
    assert isinstance(level.field.array, Dense)
    values = level.field.array.values
    index = (
        (values > -_BAND) & (values < 1.5) if plan.kind == "fixed" else values.abs() < _BAND
    ).nonzero()
    axes = sample_axes(grid, plan.samples)
    points = torch.stack([axis[i] for axis, i in zip(axes, index.T, strict=True)], 1)
    if not len(points):
        return grid, level.field
    change = points.new_zeros(len(points))
    if geometry._requires_grad(points[:2].detach()):
        change = level.mapping(
            torch.cat([geometry._level(part) for part in points.detach().split(CHUNK)])
        )
    if box.requires_grad:
        slopes = torch.gradient(values, spacing=[float(axis.detach().diff()[0]) for axis in axes])
        change = change + (torch.stack([s[index.unbind(1)] for s in slopes], 1) * points).sum(1)
    moved = values.index_put(
        index.unbind(1), (change - change.detach()).to(values), accumulate=True
    )
    return grid, Sampled(Dense(moved), level.field.shape)


class _Correction(torch.autograd.Function):
    """A^-1 r at a solution, where the residual r is zero but its derivatives are not."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(residual)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.solve(gradient), None


def attach(form: Form, v: Array, solve: Callable[[Tensor], Tensor]) -> Dense:
    """v, as a function of whatever the form depends on."""
    assert not isinstance(v, Tucker)
    values = v.values if isinstance(v, Dense) else v.full()
    residual = torch.zeros_like(values)
    for cells in form.slabs():
        fields = form.fields(cells)
        part = project(next(iter(fields.loads)), form.tables(None, cells))
        for term, coefficient in zip(form.terms, fields.coefficients, strict=True):
            part = part - project(
                coefficient * form.evaluate(Dense(values), cells, term), form.tables(term, cells)
            )
        residual[cells.start : cells.start + len(part)] += part
    return Dense(values + _Correction.apply(residual, solve))
