"""A compression test: a sample between two rigid platens that are bonded to its ends.

The lower platen is fixed, and the upper one is held sideways and moved down. The reaction is the
work of the stress over that travel.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, overload

import torch
from torch import Tensor

from geometry_models import Box, Geometry, GeometryWarning, Voxels
from geometry_models.scans.pieces import spanning
from geometry_models.solid import Labels, Solid
from geometry_models.support.tensors import check_count, check_positive, uniform
from geometry_models.surfaces.surface import Facetting

from ..discretisations.cut import island_warnings
from ..equations.elasticity.conditions import Displacement, Fixed
from ..equations.elasticity.problem import Elasticity
from ..equations.elasticity.solution import CompressedSolution
from ..forms.quantities import raw_values
from ..forms.regions import FACES
from ..report import Report
from ..solutions.base import Solution
from ..solutions.number import as_number
from .samples import delivered, each, is_list, listed, sample_options, solved_between_ends, upright

#: By Pistoia's rule, a sample fails once this share of its solid is beyond the critical strain.
_FAILED_SHARE = 0.02
#: The critical effective strain of that rule, which was made for bone.
_CRITICAL_STRAIN = 0.007
#: The strain is read at the centres of a scan's voxels, but at no more than this many.
_MOST_VOXELS = 800_000
#: In any other geometry it is read at those of this many random points that lie in the solid.
_RANDOM_POINTS = 50_000
#: The most facets of the rough surface from which the ends of an implicit solid are read.
_MOST_FACETS = 100_000
#: The warning of a test that carries no load, by where its platens are.
_NO_CONTACT = {
    "scan": "No piece reaches both platens, so all results are zero. If the sample has empty "
    'slices at its ends, give platens="solid".',
    "solid": "No piece has flat ends on both platens, so all results are zero. Cut its ends flat, "
    "as by intersecting it with a Box.",
}


@dataclass
class CompressionTest:
    """What `compression_test` gives. Its numbers are floats, and have gradients as tensors do.

    reaction: the force on a platen.
    stiffness: that force over the platen's travel.
    modulus: that force per area of the whole sample, over the strain.
    failure_load: the force at which 2% of the solid exceeds an effective strain of 0.007, by
        Pistoia's rule.
    solution: an `ElasticSolution` that has `strain_energy` too; or None if the numbers are zero.
    report: that of the solve. If no piece reaches both platens, all numbers are zero, and its
        warnings say so.
    """

    reaction: float
    stiffness: float
    modulus: float
    failure_load: float
    solution: CompressedSolution | None
    report: Report


class _Specimen(NamedTuple):
    """One sample between its platens."""

    #: None if no piece of a scan reaches both.
    problem: Elasticity | None
    travel: float
    #: The cross-section of the whole sample.
    area: float
    #: The pieces of a scan that were left out, and their share of its solid.
    islands: int
    share: float


@overload
def compression_test(geometry: Geometry, material: Any, **options: Any) -> Any: ...


@overload
def compression_test(
    geometry: Sequence[Geometry], material: Any, **options: Any
) -> list[CompressionTest]: ...


def compression_test(
    geometry: Geometry | Sequence[Geometry],
    material: Any,
    *,
    axis: int = 2,
    strain: float = 0.01,
    plane: str = "stress",
    platens: Literal["scan", "solid"] = "scan",
    start: Any = None,
    errors: Literal["raise", "return"] = "raise",
    progress: bool = False,
    **options: Any,
) -> Any:
    """Compresses a sample between two rigid platens that are bonded to its ends.

    geometry: the solid. The sample is the whole scan, or the geometry's bounds.
    material, plane: as `Elasticity` takes them. Results are in the material's units.
    axis: the direction of the compression, from 0. In 2D it must be given.
    strain: the upper platen's travel, over the distance between the platens.
    platens: "scan" puts them at the ends of the sample, and "solid" at those of the solid. On a
        scan those are the ends of its longest piece.
    start: an earlier test or its solution, or a list of them, to begin from.
    errors, options: those of `solve`.

    Returns a `CompressionTest`. A list of geometries, of materials or of both is one batch, and
    gives a list.

        bone = gm.load("radius.nii.gz", threshold=300)
        print(itd.compression_test(bone, itd.Material(young=10e3, poisson=0.3)).failure_load)
    """
    check_positive(strain, "strain", below=1)
    if not isinstance(platens, str) or platens not in _NO_CONTACT:
        raise ValueError(f"platens must be 'scan' or 'solid', not {platens!r:.60}.")
    settings = sample_options(options)
    mount = partial(_mounted, axis, strain, plane, platens == "solid", settings.device)
    specimens = each(lambda pair: mount(*pair), listed(geometry, material))
    problems = each(lambda x: x.problem, specimens)
    solutions = solved_between_ends(problems, axis, settings, progress, start)
    tests = each(partial(_read, axis, strain, settings.tol, platens), specimens, solutions)
    for k, test in enumerate(tests):
        if isinstance(test, CompressionTest) and test.solution is None:
            which = f"Sample {k}: " * (len(tests) > 1)
            warnings.warn(which + _NO_CONTACT[platens], GeometryWarning, stacklevel=2)
    return delivered(tests, is_list(geometry) or is_list(material), errors)


def _mounted(
    axis: int,
    strain: float,
    plane: str,
    is_trimmed: bool,
    device: torch.device,
    geometry: Geometry,
    material: Any,
) -> _Specimen:
    """Check one sample's arguments, and put the platens on it. If it `is_trimmed`, they are at the
    ends of its solid."""
    geometry, material = upright(geometry, material)
    Elasticity(geometry, material, boundary=[], plane=plane)  # This checks the arguments.
    check_count(axis, "axis", 0, geometry.dim - 1)
    islands, share = 0, 0.0
    if isinstance(geometry, Voxels):
        scan, islands, share = spanning(geometry, axis, is_trimmed)
        if scan is None:
            return _Specimen(None, 0.0, 0.0, islands, share)
        geometry = scan
    elif is_trimmed:
        geometry = _trimmed(geometry, axis, device)
    sides = [as_number(x) for x in Solid(geometry).domain.diff(dim=0)[0].double()]
    travel = strain * sides[axis]
    moves = [getattr(x, "tensor", x) for x in (-travel * (a == axis) for a in range(len(sides)))]
    supports = [Fixed(FACES[2 * axis]), Displacement(*moves, on=FACES[2 * axis + 1])]  # type: ignore[misc, arg-type]
    problem = Elasticity(geometry, material, boundary=supports, plane=plane)
    return _Specimen(problem, travel, math.prod(sides) / sides[axis], islands, share)


def _trimmed(geometry: Geometry, axis: int, device: torch.device) -> Geometry:
    """The geometry within the ends of its solid, where its bounds reach past those."""
    solid, box = Solid(geometry), geometry.bounds.detach().cpu().double()
    surface = solid.surface(Facetting(1e-2, _MOST_FACETS, device))
    if not len(surface.faces):
        return geometry
    ends = box.new_tensor(surface.measures.corners)[:, axis]
    # The cut lies within the solid by as much as the facets may be off, and by 0.1% at least.
    inset = max(surface.deviation, 1e-3 * float(ends.diff()))
    is_short = (ends - box[:, axis]).abs() > inset
    cuts = ends + ends.new_tensor([inset, -inset])
    if is_short.any() and torch.is_grad_enabled() and solid.requires_grad(surface.vertices[:1]):
        # Each platen follows the vertices that it cuts off.
        are_cut = (surface.vertices[:, axis] - ends.to(device)[:, None]).abs() <= inset
        motion = solid.motion(surface)[:, axis]
        cuts = cuts + ((motion * are_cut).sum(1) / are_cut.sum(1)).to(cuts)
    box[:, axis] = cuts.where(is_short, box[:, axis].clone())
    return geometry & Box(*box) if is_short.any() else geometry


def _read(
    axis: int, strain: float, tol: float, platens: str, specimen: _Specimen, solved: Solution | None
) -> CompressionTest:
    """The test's numbers, from its solution."""
    problem, travel, area, islands, share = specimen
    if problem is None or solved is None or not solved._record.is_bridged:
        report = Report("FullOrder", "no load is carried", (), tol, True, 0.0, islands=islands)
        report.warnings.append(_NO_CONTACT[platens])
        return CompressionTest(0.0, 0.0, 0.0, 0.0, None, report)
    solution = CompressedSolution(replace(solved._record, kind=CompressedSolution._kind))
    report = solution.report
    report.islands += islands
    report.warnings += island_warnings(islands, share, "do not reach both platens")
    reaction = as_number(solution.compliance()) / travel
    failure = reaction * _CRITICAL_STRAIN / _high_strain(problem, solution, axis)
    modulus = reaction / (area * strain)
    return CompressionTest(reaction, reaction / travel, modulus, failure, solution, report)


def _high_strain(problem: Elasticity, solution: CompressedSolution, axis: int) -> float:
    """The effective strain sqrt(2 U / E) that `_FAILED_SHARE` of the solid exceeds. U is the strain
    energy per volume, and E Young's modulus along the axis."""

    # The points are known to be in the solid, which `strain_energy` would take long to check.
    energy = solution._readers()["strain_energy"]

    def strains(points: Tensor) -> Tensor:
        young = raw_values(problem._materials.young(axis).quantity, points, "young")
        return (2 * energy(points).clamp_min(0) / young).sqrt()

    geometry, (lower, upper) = problem.geometry, solution.bounds
    if isinstance(geometry, Voxels):
        points = Labels(geometry).centres(lower.device)
    else:
        points = lower.lerp(upper, uniform(_RANDOM_POINTS, geometry.dim, seed=18, like=lower))
        points = points[solution.contains(points)]
    if len(points) > _MOST_VOXELS:
        points = points[(uniform(_MOST_VOXELS, seed=18, like=lower) * len(points)).long()]
    rank = _FAILED_SHARE * (len(points) - 1)
    with torch.no_grad():
        highest = strains(points).topk(math.ceil(rank) + 1)[1]
    # The quantile lies between the strains at two points, so only those need derivatives.
    above, below = strains(points[highest[[math.floor(rank), -1]]])
    return as_number(above.lerp(below, rank % 1))
