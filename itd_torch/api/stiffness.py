"""The stiffness of a sample: as one period of a material, and in a compression test."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from geometry_models import Geometry, Voxels
from geometry_models.solid import Labels, Solid
from geometry_models.support.tensors import check_count, check_positive, uniform

from ..adaptivity.loop import solving
from ..adaptivity.options import Options
from ..analyses.periodic import homogenised, one_period
from ..discretisations.bricks import VoxelSample, between_platens, wants_bricks
from ..discretisations.lattice import inverse
from ..equations.elasticity.conditions import Displacement, Fixed
from ..equations.elasticity.problem import Elasticity
from ..equations.elasticity.solution import CompressedSolution
from ..fields.record import Record
from ..forms.quantities import raw_values
from ..forms.regions import FACES
from ..report import Report
from .conductivity import reaches_both_ends, solve_if_matched

#: By Pistoia's rule, a sample fails once this share of its solid is beyond the critical strain.
_FAILED_SHARE = 0.02
#: The critical effective strain of that rule, which was made for bone.
_CRITICAL_STRAIN = 0.007
#: The strain is read at the centres of a scan's voxels, but at no more than this many.
_MOST_VOXELS = 800_000
#: In any other geometry it is read at those of this many random points that lie in the solid.
_RANDOM_POINTS = 50_000


@dataclass
class EffectiveStiffness:
    """What `effective_stiffness` gives. Moduli are in the material's unit, and have gradients.

    tensor: the Voigt matrix, as `Material(stiffness=...)` takes it: [6, 6], or [3, 3] in 2D.
    young: [d], Young's modulus along each axis. It is 0 for a pull that the sample cannot carry.
    volume_fraction: the share of the period that is solid.
    report: that of the solve.
    """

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
    """The homogenised stiffness of a material that repeats in all directions.

    geometry: the solid of one period, which is the whole scan or the geometry's bounds.
    material, plane: as `Elasticity` takes them.
    options: those of `solve`. `tol` bounds the error of each entry, relative to the diagonal.

        cell = gm.Gyroid([0, 0, 0], [1, 1, 1], period=1, thickness=0.1)
        print(itd.effective_stiffness(cell, itd.Material(young=1, poisson=0.3)).young)
    """
    problem = Elasticity(one_period(geometry), material, boundary=[], plane=plane)
    period = homogenised(problem._weak_form(), problem.geometry, Options(**options), progress)
    tensor = period.tensor
    compliance = inverse(tensor)
    # A pull that the sample cannot carry at all lies outside the tensor's range.
    is_carried = (tensor @ compliance).diagonal() > 1 - 1e-3
    young = is_carried / compliance.diagonal().where(is_carried, 1)
    return EffectiveStiffness(tensor, young[: geometry.dim], period.volume_fraction, period.report)


@dataclass
class CompressionTest:
    """What `compression_test` gives. If no piece reaches both platens, all numbers are zero.

    reaction: the force on a platen.
    stiffness: that force over the platen's travel.
    modulus: that force per area of the whole sample, over the strain.
    failure_load: the force at which 2% of the solid exceeds an effective strain of 0.007, by
        Pistoia's rule.
    solution: an `ElasticSolution` that has `strain_energy` too; or None if the numbers are zero.
    """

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
    """Compresses a sample between two rigid platens that are bonded to its ends.

    geometry: the solid. The sample is the whole scan, or the geometry's bounds.
    material, plane: as `Elasticity` takes them. Results are in the material's units.
    axis: the direction of the compression, from 0. In 2D it must be given.
    strain: the upper platen's travel, over the height of the sample.
    options: those of `solve`.

        bone = gm.load("radius.nii.gz", threshold=300)
        print(itd.compression_test(bone, itd.Material(young=10e3, poisson=0.3)).failure_load)
    """
    geometry = Elasticity(one_period(geometry), material, boundary=[]).geometry
    check_count(axis, "axis", 0, geometry.dim - 1)
    check_positive(strain, "strain", below=1)
    settings = Options(**options, drops_islands=True)
    sides = Solid(geometry).domain.detach().diff(dim=0)[0].tolist()
    travel = strain * sides[axis]
    moves = [-travel * (a == axis) for a in range(geometry.dim)]
    platens = [Fixed(FACES[2 * axis]), Displacement(*moves, on=FACES[2 * axis + 1])]  # type: ignore[misc]
    problem = Elasticity(geometry, material, boundary=platens, plane=plane)
    record = _compressed(problem, axis, travel, settings, progress)
    if record is None or not record.is_bridged:
        return CompressionTest(0.0, 0.0, 0.0, 0.0, None)
    solution = CompressedSolution(replace(record, kind=CompressedSolution._kind))
    reaction = float(solution.compliance().detach()) / travel
    area = math.prod(sides) / sides[axis]
    failure = reaction * _CRITICAL_STRAIN / _high_strain(problem, solution, axis)
    return CompressionTest(
        reaction, reaction / travel, reaction / (area * strain), failure, solution
    )


def _compressed(
    problem: Elasticity, axis: int, travel: float, options: Options, is_shown: bool
) -> Record | None:
    """The solved test, on cut cells or on a scan's own voxels. None if a platen meets nothing."""
    if not reaches_both_ends(geometry := problem.geometry, axis):
        return None
    if not (isinstance(geometry, Voxels) and wants_bricks(geometry, options)):
        solution = solve_if_matched(problem, options, is_shown)
        return solution._record if solution else None
    with solving(is_shown) as progress:
        progress.begin("voxels")
        return between_platens(
            VoxelSample(problem._weak_form(), geometry, options), axis, travel, progress
        )


@torch.no_grad()
def _high_strain(problem: Elasticity, solution: CompressedSolution, axis: int) -> float:
    """The effective strain sqrt(2 U / E) that `_FAILED_SHARE` of the solid exceeds. U is the strain
    energy per volume, and E Young's modulus along the axis."""
    geometry, (lower, upper) = problem.geometry, solution.bounds
    if isinstance(geometry, Voxels):
        points = Labels(geometry).centres(lower.device)
    else:
        points = lower.lerp(upper, uniform(_RANDOM_POINTS, geometry.dim, seed=18, like=lower))
    if len(points) > _MOST_VOXELS:
        points = points[(uniform(_MOST_VOXELS, seed=18, like=lower) * len(points)).long()]
    points = points[solution.contains(points)]
    young = raw_values(problem._materials.young(axis).quantity, points, "young")
    strains = (2 * solution.strain_energy(points).clamp_min(0) / young).sqrt()
    return float(strains.quantile(1 - _FAILED_SHARE))
