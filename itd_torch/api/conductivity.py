"""The effective conductivity and tortuosity of a porous or composite sample.

With u at 1 and 0 on two opposite sides, a flux Q passes through a sample of length L and section A.
The effective conductivity is Q L / A. For a periodic sample the whole tensor is found instead, by
homogenisation.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, overload

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from geometry_models import Geometry, Voxels
from geometry_models.scans.pieces import loose_share
from geometry_models.scans.values import is_grey
from geometry_models.solid import Labels, Solid
from geometry_models.support.tensors import CHUNK, check_count, uniform

from ..analyses.periodic import Effective, homogenised
from ..equations.heat.conditions import Dirichlet
from ..equations.heat.problems import Poisson
from ..forms.parts import ByPart, LabelledParts
from ..forms.quantities import Quantity, placeholders, values_at
from ..forms.regions import FACES
from ..report import Report
from ..solutions.base import Solution
from ..solutions.number import as_number
from .samples import delivered, each, is_list, listed, sample_options, solved_between_ends, upright


@dataclass
class EffectiveConductivity:
    """What `effective_conductivity` gives.

    value: the flux per area of the whole sample at a unit gradient, in the conductivity's unit. It
        is 0 if no path joins the two ends. It is a float, and has gradients as a tensor does.
    tortuosity: the factor tau = mean conductivity / value. For one phase it is k * volume_fraction
        / value. It has gradients by the conductivity, unless the shape requires a gradient too.
    volume_fraction: the share of the sample that conducts, with its dead ends and islands. It is
        counted on the voxels of a mask, and is that of the solved solid in a scan of grey values.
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
    tensor: Tensor | None = None
    report: Report | None = None


@overload
def effective_conductivity(
    geometry: Geometry, axis: int = 0, **options: Any
) -> EffectiveConductivity: ...


@overload
def effective_conductivity(
    geometry: Sequence[Geometry], axis: int = 0, **options: Any
) -> list[EffectiveConductivity]: ...


def effective_conductivity(
    geometry: Geometry | Sequence[Geometry],
    axis: int = 0,
    *,
    conductivity: Any = 1,
    periodic: bool = False,
    start: Any = None,
    errors: Literal["raise", "return"] = "raise",
    progress: bool = False,
    **options: Any,
) -> Any:
    """The conductivity of a sample as a whole, with its tortuosity.

    u is held at 1 and 0 on two opposite sides, and all other boundary is insulated.

    geometry: the phase that conducts. The sample is the whole scan, or the geometry's bounds. A
        list of samples is one batch, and gives a list.
    axis: the direction of the flow, from 0. For an oblique scan it is an axis of the array.
    conductivity: that of the solid, as `Poisson` takes it; for several phases, a mapping by label.
    periodic: if True, the sample is one period of a material, and the whole tensor is found.
    start: an earlier result or its solution, or a list of them, to begin from. Not if `periodic`.
    errors, options: those of `solve`. `tol` bounds the relative error of the value too.

        pores = gm.load("rock.npy", label=0)
        print(itd.effective_conductivity(pores, axis=2).tortuosity)
    """
    check_count(axis, "axis", 0, 2)
    settings = sample_options(options)
    problems = each(partial(_posed, axis, conductivity), [x for (x,) in listed(geometry)])
    if periodic and start is not None:
        raise ValueError("A periodic sample has no solution to begin from; leave start out.")
    if periodic:
        periods = homogenised(problems, settings, progress)
        return delivered(
            each(partial(_of_period, axis), problems, periods), is_list(geometry), errors
        )
    settings.fluxes = [FACES[2 * axis + 1], *settings.fluxes]
    solutions = solved_between_ends(problems, axis, settings, progress, start)
    results = each(partial(_of_solution, axis, settings.device), problems, solutions)
    return delivered(results, is_list(geometry), errors)


def _posed(axis: int, conductivity: Any, geometry: Geometry) -> Poisson:
    """The problem of one sample, with its arguments checked."""
    geometry, conductivity = upright(Poisson(geometry).geometry, conductivity)
    check_count(axis, "axis", 0, geometry.dim - 1)
    inlet, outlet = FACES[2 * axis : 2 * axis + 2]
    problem = Poisson(
        geometry, conductivity=conductivity, boundary=[Dirichlet(1, inlet), Dirichlet(0, outlet)]
    )
    for misused in itertools.chain(*map(placeholders, problem.conductivity)):
        raise ValueError(f"An effective conductivity is that of fixed materials. {misused.misuse}")
    return problem


def _of_period(axis: int, problem: Poisson, period: Effective) -> EffectiveConductivity:
    tensor, fraction = period.tensor, period.volume_fraction
    value = as_number(tensor[axis, axis])
    mean = fraction * _averages(problem, axis, tensor.device)[1]
    tortuosity = _tortuosity(problem, mean, value, tensor.device)
    return EffectiveConductivity(value, tortuosity, fraction, axis, None, tensor, period.report)


def _of_solution(
    axis: int, device: torch.device, problem: Poisson, solution: Solution | None
) -> EffectiveConductivity:
    value, report = 0.0, solution.report if solution else None
    if solution is not None and solution._record.is_bridged:
        flux = solution.flux(FACES[2 * axis + 1])
        sides = Solid(problem.geometry).domain.diff(dim=0)[0].to(flux.device, torch.float64)
        value = as_number(flux * (sides[axis] ** 2 / sides.prod()))
    fraction, mean = _averages(problem, axis, device)
    if solution is not None and isinstance(scan := problem.geometry, Voxels) and is_grey(scan):
        # Grey values put the surface between the voxels, so counting those misses the volume.
        loose = loose_share(scan, axis) if solution.report.islands else 0.0
        whole = float(Solid(scan).domain.diff(dim=0).prod())
        fraction = float(solution.volume().detach()) / (whole * (1 - loose))
    tortuosity = _tortuosity(problem, fraction * mean, value, device)
    return EffectiveConductivity(value, tortuosity, fraction, axis, solution, None, report)


def _tortuosity(problem: Poisson, mean: float, value: float, device: torch.device) -> float:
    """`mean` over `value`. The mean is counted, and so has no derivative by the shape. Where one is
    wanted, the result has no gradient at all rather than a wrong one."""
    if not value:
        return math.inf
    middle = problem.geometry.bounds.detach().mean(0, keepdim=True).to(device)
    is_moving = torch.is_grad_enabled() and Solid(problem.geometry).requires_grad(middle)
    return float(mean / value) if is_moving else mean / value


def _averages(problem: Poisson, axis: int, device: torch.device) -> tuple[float, float]:
    """The solid's share of the sample, and the mean over the solid of the conductivity along an
    axis. Both are counted on a scan's voxels, and otherwise sampled."""
    geometry, k = problem.geometry, problem.conductivity[axis % len(problem.conductivity)]
    if isinstance(geometry, Voxels):
        labels = Labels(geometry)
        fraction = labels.share()
        by_label: dict[float | None, Quantity] = {None: k}
        if isinstance(k, ByPart) and isinstance(k.parts, LabelledParts):
            by_label = dict(zip(k.parts.labels, k.operands, strict=True))
        numbers = {label: x for label, x in by_label.items() if isinstance(x, Tensor)}
        if len(numbers) == len(by_label):
            parts = (as_number(x.reshape(())) * labels.share(j) for j, x in numbers.items())
            return fraction, sum(parts) / fraction
        inside = labels.centres(device)
    else:
        fraction, inside = _sampled(Solid(geometry).near_field(), device)

    def total(points: Tensor) -> Tensor:
        return values_at(k, points, "conductivity").sum()

    # A network's graph on all the points would not fit in memory, so it is made again when needed.
    is_tracked = total(inside[:1]).requires_grad
    summed = partial(checkpoint, total, use_reentrant=False) if is_tracked else total
    sums = [summed(points) for points in inside.split(CHUNK)]
    return fraction, as_number(torch.stack(sums).sum() / max(len(inside), 1))


@torch.no_grad()
def _sampled(solid: Solid, device: torch.device) -> tuple[float, Tensor]:
    """The solid's share of its sample, and the points [N, d] in it from which that is taken."""
    # One random point in each cell of a grid: no lattice can fall into step with that.
    count = round((2e5 if solid.is_costly else 2e6) ** (1 / solid.dim))
    lower, upper = solid.domain.to(device)
    cells = torch.cartesian_prod(*[torch.arange(count, device=device)] * solid.dim)
    points = lower + (cells + uniform(*cells.shape, seed=9, like=lower)) / count * (upper - lower)
    inside = points[torch.cat([solid.level(part) for part in points.split(CHUNK)]) < 0]
    return len(inside) / len(points), inside
