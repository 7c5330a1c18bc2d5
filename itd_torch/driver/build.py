"""From a plan to a form."""

import torch
from torch import Tensor

from geometry_models.support.tensors import call_on_points

from ..problem.heat import Poisson
from ..settings import CustomBFF
from ..space.ansatz import Ansatz
from ..space.bases import Line
from ..space.grid import Grid, Sampled
from ..space.level import LowRank, sample_function
from ..terms.bff.cross_form import CrossForm
from ..terms.bff.fixed_form import FixedForm
from ..terms.bff.form import Form
from ..terms.bff.gauss_form import GaussForm
from ..terms.bff.lift import lift
from ..terms.bff.mixed_form import MixedForm
from .options import Options
from .plan import Plan, least_conductivity
from .survey import Survey

#: The width of the BFF's layer, in cells.
BETA = 0.4


def low_rank_of(plan: Plan, survey: Survey, grid: Grid, options: Options) -> LowRank | None:
    if not plan.cross_rank:
        return None
    boxes = torch.stack([grid.places(box.detach()) for box in survey.source._landmarks()]).clamp(
        0, 1
    )
    shares = (boxes[:, 1] - boxes[:, 0]).prod(1)
    return LowRank(boxes[(shares > 0) & (shares < 0.1)], plan.cross_rank, min(options.tol, 3e-2))


def build_form(
    problems: list[Poisson],
    plan: Plan,
    survey: Survey,
    grid: Grid,
    level: Sampled,
    options: Options,
) -> Form:
    rule, low_rank = options.quadrature, low_rank_of(plan, survey, grid, options)
    shift, pinned = (0.5 / plan.per_cell, False) if rule is None else (0.0, rule.pinned)
    lines = [Line(plan.basis, count, shift, pinned) for count in plan.cells]
    form: Form
    if plan.kind == "mixed":
        form = MixedForm(
            problems, [Ansatz(grid, lines, level) for _ in problems], plan.per_cell, plan.dtype
        )
    else:
        beta, custom, bff = None, None, None
        if isinstance(options.bff, CustomBFF):
            bff = _unit_bff(options.bff, survey)
            custom = sample_function(bff.function, grid, plan.samples, plan.dtype, low_rank)
        else:
            beta = options.bff.beta / grid.unit if options.bff and options.bff.beta else BETA
        ansatzes = []
        for problem in problems:
            assert problem._uniform_condition is not None
            data, offset = lift(problem._uniform_condition.value, level, grid, plan.dtype, low_rank)
            ansatzes.append(Ansatz(grid, lines, level, beta, custom, data, offset))
        if rule is not None:
            form = GaussForm(problems, ansatzes, survey.geometry, bff, rule)
        elif low_rank is not None:
            form = CrossForm(problems, ansatzes, plan.per_cell, plan.dtype, low_rank)
        else:
            form = FixedForm(problems, ansatzes, plan.per_cell, plan.dtype)
    form.softest = least_conductivity(problems[0], survey)
    return form


def _unit_bff(bff: CustomBFF, survey: Survey) -> CustomBFF:
    """The same function, checked, and scaled to about 1."""

    def given(points: Tensor) -> Tensor:
        return call_on_points(bff.function, points, "The BFF")

    inside = given(survey.inside).detach()
    if not ((inside > 0) & inside.isfinite()).all():
        raise ValueError("The BFF must be positive everywhere inside the solid, and it is not.")
    largest = float(inside.max())
    if (
        len(survey.probes.points)
        and not given(survey.probes.points).abs().median() < 0.02 * largest
    ):
        raise ValueError("The BFF must vanish on the boundary, and it does not.")
    return CustomBFF(lambda points: (given(points) / largest).nan_to_num(0))
