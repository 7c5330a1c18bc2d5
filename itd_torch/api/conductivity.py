"""The effective conductivity and tortuosity of a porous or composite sample.

With u at 1 and 0 on two opposite sides, a flux Q passes through a sample of length L and section A.
The effective conductivity is Q L / A. For a periodic sample the whole tensor is found instead, by
homogenisation.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import torch

from geometry_models import Geometry, Voxels
from geometry_models.solid import Labels, Solid
from geometry_models.support.tensors import CHUNK, FLUSH, check_count, uniform

from ..adaptivity.options import Options
from ..analyses.periodic import homogenised, one_period
from ..equations.heat.conditions import Dirichlet
from ..equations.heat.problems import Poisson
from ..errors import UnmatchedError
from ..forms.parts import ByPart, LabelledParts
from ..forms.quantities import Quantity, placeholders, values_at
from ..forms.regions import FACES
from ..forms.weak_form import Problem
from ..report import Report
from ..solutions.base import Solution
from .solve import solve_one


@dataclass
class EffectiveConductivity:
    """What `effective_conductivity` gives.

    value: the flux per area of the whole sample at a unit gradient, in the conductivity's unit. It
        is 0 if no path joins the two ends.
    tortuosity: the factor tau = mean conductivity / value. For one phase it is k * volume_fraction
        / value.
    volume_fraction: the share of the sample that conducts, with its dead ends and islands.
    axis: the direction of the flow.
    solution: the field u; or None if the sample is periodic, or the solid misses an end.
    tensor: [d, d], for a periodic sample. It has gradients.
    report: that of the solve, if there was one.
    """

    value: float
    tortuosity: float
    volume_fraction: float
    axis: int
    solution: Solution | None
    tensor: torch.Tensor | None = None
    report: Report | None = None


def effective_conductivity(
    geometry: Geometry,
    axis: int = 0,
    *,
    conductivity: Any = 1,
    periodic: bool = False,
    progress: bool = False,
    **options: Any,
) -> EffectiveConductivity:
    """The conductivity of a sample as a whole, with its tortuosity.

    u is held at 1 and 0 on two opposite sides, and all other boundary is insulated.

    geometry: the phase that conducts. The sample is the whole scan, or the geometry's bounds.
    axis: the direction of the flow, from 0. For an oblique scan it is an axis of the array.
    conductivity: that of the solid, as `Poisson` takes it; for several phases, a mapping by label.
    periodic: if True, the sample is one period of a material, and the whole tensor is found.
    options: those of `solve`. `tol` bounds the relative error of the value too.

        pores = gm.load("rock.npy", label=0)
        print(itd.effective_conductivity(pores, axis=2).tortuosity)
    """
    geometry = one_period(geometry)
    dim = Poisson(geometry).geometry.dim
    check_count(axis, "axis", 0, dim - 1)
    inlet, outlet = FACES[2 * axis : 2 * axis + 2]
    problem = Poisson(
        geometry, conductivity=conductivity, boundary=[Dirichlet(1, inlet), Dirichlet(0, outlet)]
    )
    for misused in itertools.chain(*map(placeholders, problem.conductivity)):
        raise ValueError(f"An effective conductivity is that of fixed materials. {misused.misuse}")
    settings = Options(**options, drops_islands=True)
    solution, tensor, report, value = None, None, None, 0.0
    if periodic:
        period = homogenised(problem._weak_form(), geometry, settings, progress)
        tensor, report, fraction = period.tensor, period.report, period.volume_fraction
        value = float(tensor.detach()[axis, axis])
        sampled_fraction, mean = _averages(problem, axis, settings.device)
        mean *= fraction / sampled_fraction
    else:
        settings.fluxes = [outlet, *settings.fluxes]
        if reaches_both_ends(geometry, axis):
            solution = solve_if_matched(problem, settings, progress)
        if solution is not None and solution._record.is_bridged:
            sides = Solid(geometry).domain.detach().diff(dim=0)[0]
            value = float(solution.flux(outlet).detach()) * float(sides[axis] ** 2 / sides.prod())
        report = solution.report if solution else None
        fraction, mean = _averages(problem, axis, settings.device)
    tortuosity = mean / value if value else math.inf
    return EffectiveConductivity(value, tortuosity, fraction, axis, solution, tensor, report)


def reaches_both_ends(geometry: Geometry, axis: int) -> bool:
    """Whether the solid's bounds are those of the whole sample along an axis."""
    sample = Solid(geometry).domain.detach()
    gaps = (geometry.bounds.detach() - sample)[:, axis].abs()
    return bool(gaps.max() <= FLUSH * sample[:, axis].diff())


def solve_if_matched(problem: Problem, options: Options, is_shown: bool) -> Solution | None:
    """None if a condition matches no boundary, as where the solid only touches a sample's end."""
    try:
        return solve_one(problem, options, is_shown)
    except UnmatchedError:
        return None


@torch.no_grad()
def _averages(problem: Poisson, axis: int, device: torch.device) -> tuple[float, float]:
    """The solid's share of the sample, and the mean over the sample of the conductivity along an
    axis. Both are counted for a scan with a number for each label, and otherwise sampled."""
    geometry, k = problem.geometry, problem.conductivity[axis % len(problem.conductivity)]
    solid, fraction = Solid(geometry).near_field(), None
    if isinstance(geometry, Voxels):
        labels = Labels(geometry)
        fraction = labels.share()
        by_label: dict[float | None, Quantity] = {None: k}
        if isinstance(k, ByPart) and isinstance(k.parts, LabelledParts):
            by_label = dict(zip(k.parts.labels, k.operands, strict=True))
        numbers = {label: x for label, x in by_label.items() if isinstance(x, torch.Tensor)}
        if len(numbers) == len(by_label):
            return fraction, sum(float(x) * labels.share(label) for label, x in numbers.items())
    # One random point in each cell of a grid: no lattice can fall into step with that.
    count = round((2e5 if solid.is_costly else 2e6) ** (1 / geometry.dim))
    lower, upper = solid.domain.to(device)
    cells = torch.cartesian_prod(*[torch.arange(count, device=device)] * geometry.dim)
    points = lower + (cells + uniform(*cells.shape, seed=9, like=lower)) / count * (upper - lower)
    inside = points[torch.cat([solid.level(part) for part in points.split(CHUNK)]) < 0]
    share = len(inside) / len(points)
    mean = share * float(values_at(k, inside, "conductivity").mean())
    return fraction or share, mean
