"""Effective conductivity and tortuosity of a porous or composite sample."""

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
from ..report import Report
from ..solutions.base import Solution
from .solve import solve_one


@dataclass
class EffectiveConductivity:
    """`value` is the flux per unit area of the whole sample at unit gradient. `tortuosity` is the
    factor tau = mean conductivity / value, which for one phase is k * volume_fraction / value.
    `solution` is None if the solid does not reach both ends, or the sample is periodic. A periodic
    one has the whole `tensor` [d, d], and its own `report`."""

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
    """Hold u at 1 and 0 on opposite faces of the sample, and insulate all other boundary.

    The sample is the whole scan, or the geometry's bounds. `options` are those of `solve`; `tol`
    bounds the error of the value too. With `periodic`, the sample is one period of a material.
    """
    geometry = one_period(geometry)
    dim = Poisson(geometry).geometry.dim
    check_count(axis, "axis", 0, dim - 1)
    inlet, outlet = FACES[2 * axis : 2 * axis + 2]
    problem = Poisson(
        geometry, conductivity=conductivity, boundary=[Dirichlet(1, inlet), Dirichlet(0, outlet)]
    )
    for own in itertools.chain(*map(placeholders, problem.conductivity)):
        raise ValueError(f"An effective conductivity is that of fixed materials. {own.misuse}")
    settings = Options(**options, drops_islands=True)
    if periodic:
        found = homogenised(problem._weak_form(), geometry, settings, progress)
        value, (share, mean) = (
            float(found.tensor.detach()[axis, axis]),
            _averages(problem, axis, settings.device),
        )
        mean *= found.volume_fraction / share
        tortuosity = mean / value if value else math.inf
        return EffectiveConductivity(
            value, tortuosity, found.volume_fraction, axis, None, found.tensor, found.report
        )
    settings.fluxes = [outlet, *settings.fluxes]
    sample = Solid(geometry).domain.detach()
    sides = sample[1] - sample[0]
    solution, value = None, 0.0
    if (geometry.bounds.detach() - sample)[:, axis].abs().max() <= FLUSH * sides[axis]:
        try:
            solution = solve_one(problem, settings, progress)
        except UnmatchedError:
            solution = None
    if solution is not None and solution._record.is_bridged:
        value = float(solution.flux(outlet).detach()) * float(sides[axis] ** 2 / sides.prod())
    fraction, mean = _averages(problem, axis, settings.device)
    return EffectiveConductivity(
        value,
        mean / value if value else math.inf,
        fraction,
        axis,
        solution,
        None,
        solution.report if solution else None,
    )


@torch.no_grad()
def _averages(problem: Poisson, axis: int, device: torch.device) -> tuple[float, float]:
    """The solid's share of the sample, and the mean conductivity of the sample."""
    geometry, k = problem.geometry, problem.conductivity[axis % len(problem.conductivity)]
    solid = Solid(geometry).near_field()
    sample, fraction = solid.domain.to(device), None
    if isinstance(geometry, Voxels):
        labels = Labels(geometry)
        fraction = labels.share()
        given: dict[float | None, Quantity] = {None: k}
        if isinstance(k, ByPart) and isinstance(k.parts, LabelledParts):
            given = dict(zip(k.parts.labels, k.operands, strict=True))
        numbers = {label: x for label, x in given.items() if isinstance(x, torch.Tensor)}
        if len(numbers) == len(given):
            return fraction, sum(float(x) * labels.share(label) for label, x in numbers.items())
    # One random point in each cell of a grid: no lattice can fall into step with that.
    count = round((2e5 if solid.is_costly else 2e6) ** (1 / geometry.dim))
    cells = torch.cartesian_prod(*[torch.arange(count, device=device)] * geometry.dim)
    points = sample[0] + (cells + uniform(*cells.shape, seed=9, like=sample)) / count * (
        sample[1] - sample[0]
    )
    inside = points[torch.cat([solid.level(part) for part in points.split(CHUNK)]) < 0]
    share = len(inside) / len(points)
    mean = share * float(values_at(k, inside, "conductivity").mean())
    return fraction or share, mean
