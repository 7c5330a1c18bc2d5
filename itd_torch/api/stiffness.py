"""The stiffness of a sample: as one period of a material, and in a compression test."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from geometry_models import Geometry, Voxels
from geometry_models.solid import Labels, Solid
from geometry_models.support.tensors import FLUSH, check_count, check_positive, uniform

from ..adaptivity.loop import solving
from ..adaptivity.options import Options
from ..analyses.periodic import homogenised, one_period
from ..discretisations.bricks import VoxelSample, between_platens, wants_bricks
from ..discretisations.lattice import inverse
from ..equations.elasticity.conditions import Displacement, Fixed
from ..equations.elasticity.problem import Elasticity
from ..equations.elasticity.solution import CompressedSolution
from ..errors import UnmatchedError
from ..fields.record import Record
from ..forms.quantities import raw_values
from ..forms.regions import FACES
from ..report import Report
from .solve import solve_one

#: Pistoia's rule: the sample fails once this share of the solid is strained beyond this.
_FAILED_SHARE, _CRITICAL_STRAIN = 0.02, 0.007
_MOST_POINTS = 200_000


@dataclass
class EffectiveStiffness:
    """`tensor` is a Voigt matrix, as `Material` takes it, and `young` is per axis."""

    tensor: Tensor
    young: Tensor
    volume_fraction: float
    report: Report


def effective_stiffness(
    geometry: Geometry,
    material: Any,
    *,
    plane: str = "stress",
    progress: bool = False,
    **options: Any,
) -> EffectiveStiffness:
    """The sample is one period: the whole scan, or the geometry's bounds. `options` are those of
    `solve`, and `tol` bounds the error of each entry, relative to the diagonal."""
    problem = Elasticity(one_period(geometry), material, boundary=[], plane=plane)
    found = homogenised(problem._weak_form(), problem.geometry, Options(**options), progress)
    tensor = found.tensor
    compliance = inverse(tensor)
    # A pull that the sample cannot carry at all lies outside the tensor's range.
    is_carried = (tensor @ compliance).diagonal() > 1 - 1e-3
    young = is_carried / compliance.diagonal().where(is_carried, 1)
    return EffectiveStiffness(tensor, young[: geometry.dim], found.volume_fraction, found.report)


@dataclass
class CompressionTest:
    """`modulus` is per area of the whole sample. If no piece reaches both platens, all numbers are
    zero and `solution` is None."""

    reaction: float
    stiffness: float
    modulus: float
    failure_load: float
    solution: CompressedSolution | None


def compression_test(
    geometry: Geometry,
    material: Any,
    *,
    axis: int = 2,
    strain: float = 0.01,
    plane: str = "stress",
    progress: bool = False,
    **options: Any,
) -> CompressionTest:
    """Between platens that are bonded to the ends of the sample, which is the whole scan or the
    geometry's bounds. `failure_load` is Pistoia's. `options` are those of `solve`."""
    geometry = Elasticity(one_period(geometry), material, boundary=[]).geometry
    check_count(axis, "axis", 0, geometry.dim - 1)
    check_positive(strain, "strain", below=1)
    sample, settings = Solid(geometry).domain.detach(), Options(**options, drops_islands=True)
    sides = (sample[1] - sample[0]).tolist()
    travel = strain * sides[axis]
    moves = [-travel * (a == axis) for a in range(geometry.dim)]
    platens = [Fixed(FACES[2 * axis]), Displacement(*moves, on=FACES[2 * axis + 1])]  # type: ignore[misc]
    problem, record = Elasticity(geometry, material, boundary=platens, plane=plane), None
    if (geometry.bounds.detach() - sample)[:, axis].abs().max() <= FLUSH * sides[axis]:
        record = _compressed(problem, axis, travel, settings, progress)
    if record is None or not record.is_bridged:
        return CompressionTest(0.0, 0.0, 0.0, 0.0, None)
    solution = CompressedSolution(replace(record, kind=CompressedSolution._kind))
    reaction = float(solution.compliance().detach()) / travel
    area = float((sample[1] - sample[0]).prod()) / sides[axis]
    failure = reaction * _CRITICAL_STRAIN / _high_strain(problem, solution, axis)
    return CompressionTest(
        reaction, reaction / travel, reaction / (area * strain), failure, solution
    )


def _compressed(
    problem: Elasticity, axis: int, travel: float, options: Options, is_shown: bool
) -> Record | None:
    geometry = problem.geometry
    if not (isinstance(geometry, Voxels) and wants_bricks(geometry, options)):
        try:
            return solve_one(problem, options, is_shown)._record
        except UnmatchedError:
            return None
    with solving(is_shown) as progress:
        progress.begin("voxels")
        return between_platens(
            VoxelSample(problem._weak_form(), geometry, options), axis, travel, progress
        )


@torch.no_grad()
def _high_strain(problem: Elasticity, solution: CompressedSolution, axis: int) -> float:
    """The effective strain sqrt(2 U / E) that the failed share exceeds: at the centres of a scan's
    voxels, or else at random points."""
    geometry, (lower, upper) = problem.geometry, solution.bounds
    if isinstance(geometry, Voxels):
        points = Labels(geometry).centres(lower.device)
    else:
        points = lower + uniform(_MOST_POINTS // 4, geometry.dim, seed=18, like=lower) * (
            upper - lower
        )
    if len(points) > 4 * _MOST_POINTS:
        points = points[(uniform(4 * _MOST_POINTS, seed=18, like=lower) * len(points)).long()]
    points = points[solution.contains(points)]
    young = raw_values(problem._materials.young(axis).quantity, points, "young")
    return float(
        (2 * solution.strain_energy(points).clamp_min(0) / young).sqrt().quantile(1 - _FAILED_SHARE)
    )
