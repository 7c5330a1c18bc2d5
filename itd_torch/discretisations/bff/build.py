"""Makes the form that a plan calls for: its basis, Phi, boundary data and way of integrating."""

import torch
from torch import Tensor

from geometry_models.support.tensors import PointFunction, call_on_points

from ...adaptivity.options import Options
from ...fields.grid import Grid, Sampled
from ...forms.quantities import raw_values
from ...settings import PGD, CustomBFF
from ..bases import Line
from ..extent import Extent
from .ansatz import Ansatz
from .forms.base import DirichletProblem, Form
from .forms.cross import CrossForm
from .forms.gauss import GaussForm
from .forms.lift import lift
from .forms.sampled import SampledForm
from .level import LowRank, active_cells, sample_function
from .plan import Plan
from .windows import covering

#: The default beta, in cells. The lattice would miss a thinner layer of Phi, and a wider one would
#: reach the medial axis.
_BETA = 0.4


def low_rank_of(plan: Plan, extent: Extent, grid: Grid, options: Options) -> LowRank | None:
    """The settings of cross approximation, or None if the plan samples its fields in full."""
    if not plan.cross_rank:
        return None
    boxes = torch.stack([grid.places(box.detach()) for box in extent.solid.landmarks()]).clamp(0, 1)
    shares = (boxes[:, 1] - boxes[:, 0]).prod(1)
    # Features under a tenth of the box could escape the random fibres, so they are named. The
    # accuracy is never looser than 3%.
    return LowRank(boxes[(shares > 0) & (shares < 0.1)], plan.cross_rank, min(options.tol, 3e-2))


def build_form(
    problems: list[DirichletProblem],
    plan: Plan,
    extent: Extent,
    grid: Grid,
    level: Sampled,
    options: Options,
) -> Form:
    """The form of problems that share their conductivity, on one level set or on a stack."""
    rule, low_rank = options.quadrature, low_rank_of(plan, extent, grid, options)
    # Half a step of the lattice puts the knots on its nodes.
    shift, pinned = (0.5 / plan.per_cell, False) if rule is None else (0.0, rule.pinned)
    lines = [Line(plan.basis, count, shift, pinned) for count in plan.cells]
    beta = custom = bff = None
    if isinstance(options.bff, CustomBFF):
        bff = _normalised(options.bff, extent)
        custom = sample_function(bff, grid, plan.samples, plan.dtype, low_rank)
    else:
        beta = options.bff.beta / grid.unit if options.bff and options.bff.beta else _BETA
    lifts = (lift(problem.value, level, grid, plan.dtype, low_rank) for problem in problems)
    ansatzes = [Ansatz(grid, lines, level, beta, custom, data, offset) for data, offset in lifts]
    form: Form
    if rule is not None:
        form = GaussForm(problems, ansatzes, plan.per_cell, plan.dtype, extent.opened, bff, rule)
    elif low_rank is not None:
        form = CrossForm(problems, ansatzes, plan.per_cell, plan.dtype, low_rank)
    else:
        form = SampledForm(problems, ansatzes, plan.per_cell, plan.dtype)
        if not isinstance(plan.solver, PGD):  # PGD compresses whole slabs, void and all
            form.windows = covering(active_cells(level, plan.cells), plan.per_cell)
    form.softest = _least_conductivity(problems[0], extent.inside)
    return form


def _least_conductivity(problem: DirichletProblem, points: Tensor) -> float:
    """The least positive conductivity at the points, along any axis; or 1 if there is none."""
    values = torch.cat([raw_values(k, points, "conductivity") for k in problem.conductivity])
    return float(values.detach().where(values > 0, torch.inf).min().nan_to_num(posinf=1))


def _normalised(bff: CustomBFF, extent: Extent) -> PointFunction:
    """The user's Phi, checked, and scaled so that its largest value is about 1."""
    inside = call_on_points(bff.function, extent.inside, "The BFF").detach()
    if not ((inside > 0) & inside.isfinite()).all():
        raise ValueError("The BFF must be positive everywhere inside the solid, and it is not.")
    largest = float(inside.max())
    on_boundary = raw_values(bff.function, extent.probes.points, "The BFF")
    # On the boundary, its median size may be 2% of its largest value.
    if len(on_boundary) and not on_boundary.abs().median() < 0.02 * largest:
        raise ValueError("The BFF must vanish on the boundary, and it does not.")
    return lambda points: (call_on_points(bff.function, points, "The BFF") / largest).nan_to_num(0)
