"""From a plan to a form."""

import torch
from torch import Tensor

from geometry_models.support.tensors import call_on_points

from ...adaptivity.options import Options
from ...fields.grid import Grid, Sampled
from ...settings import PGD, CustomBFF
from ..bases import Line
from ..extent import Extent
from .ansatz import Ansatz
from .forms.base import DirichletProblem, Form
from .forms.cross import CrossForm
from .forms.gauss import GaussForm
from .forms.lift import lift
from .forms.sampled import FixedForm
from .level import LowRank, active_cells, sample_function
from .plan import Plan
from .windows import covering

#: The width of the BFF's layer, in cells.
BETA = 0.4


def low_rank_of(plan: Plan, extent: Extent, grid: Grid, options: Options) -> LowRank | None:
    if not plan.cross_rank:
        return None
    boxes = torch.stack([grid.places(box.detach()) for box in extent.solid.landmarks()]).clamp(0, 1)
    shares = (boxes[:, 1] - boxes[:, 0]).prod(1)
    return LowRank(boxes[(shares > 0) & (shares < 0.1)], plan.cross_rank, min(options.tol, 3e-2))


def build_form(
    problems: list[DirichletProblem],
    plan: Plan,
    extent: Extent,
    grid: Grid,
    level: Sampled,
    options: Options,
) -> Form:
    rule, low_rank = options.quadrature, low_rank_of(plan, extent, grid, options)
    shift, pinned = (0.5 / plan.per_cell, False) if rule is None else (0.0, rule.pinned)
    lines = [Line(plan.basis, count, shift, pinned) for count in plan.cells]
    beta, custom, bff = None, None, None
    if isinstance(options.bff, CustomBFF):
        bff = _unit_bff(options.bff, extent)
        custom = sample_function(bff.function, grid, plan.samples, plan.dtype, low_rank)
    else:
        beta = options.bff.beta / grid.unit if options.bff and options.bff.beta else BETA
    lifts = (lift(problem.value, level, grid, plan.dtype, low_rank) for problem in problems)
    ansatzes = [Ansatz(grid, lines, level, beta, custom, *known) for known in lifts]
    form: Form
    if rule is not None:
        form = GaussForm(problems, ansatzes, extent.opened, bff, rule)
    elif low_rank is not None:
        form = CrossForm(problems, ansatzes, plan.per_cell, plan.dtype, low_rank)
    else:
        form = FixedForm(problems, ansatzes, plan.per_cell, plan.dtype)
        if not isinstance(plan.solver, PGD):  # which compresses whole slabs
            form.windows = covering(active_cells(level, plan.cells), plan.per_cell)
    form.softest = _least_conductivity(problems[0], extent.inside)
    return form


def _least_conductivity(problem: DirichletProblem, points: Tensor) -> float:
    found = [
        k.to(points).reshape(1)
        if isinstance(k, Tensor)
        else call_on_points(k, points, "conductivity")
        for k in problem.conductivity
    ]
    values = torch.cat(found).detach()
    return float(torch.where(values > 0, values, torch.inf).min().nan_to_num(posinf=1))


def _unit_bff(bff: CustomBFF, extent: Extent) -> CustomBFF:
    """The same function, checked, and scaled to about 1."""

    def given(points: Tensor) -> Tensor:
        return call_on_points(bff.function, points, "The BFF")

    inside = given(extent.inside).detach()
    if not ((inside > 0) & inside.isfinite()).all():
        raise ValueError("The BFF must be positive everywhere inside the solid, and it is not.")
    largest = float(inside.max())
    if (
        len(extent.probes.points)
        and not given(extent.probes.points).abs().median() < 0.02 * largest
    ):
        raise ValueError("The BFF must vanish on the boundary, and it does not.")
    return CustomBFF(lambda points: (given(points) / largest).nan_to_num(0))
