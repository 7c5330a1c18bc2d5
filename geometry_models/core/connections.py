"""What the pieces of an assembly say of its bodies: which touch, which are loose, and the mass."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ..support.errors import GeometryError
from ..support.materials import density_of
from ..surfaces.surface import Facetting, Surface, area_normals
from ..surfaces.triangles import Triangles, compacted
from .division import Divisible, divide

#: Bodies are tessellated as for a solve at the default `tol`, so that the same ones touch.
_FACETTING = Facetting(1e-2, 400_000, torch.device("cpu"))
#: The least distance between two surfaces is refined from so many points, in so many steps.
_STARTS, _STEPS = 64, 30


class Connection(NamedTuple):
    """Two of a part's `bodies` that touch, and the area that they share."""

    first: Any
    second: Any
    area: float

    def __repr__(self) -> str:
        return f"Connection({self.first.name!r}, {self.second.name!r}, area={self.area:.6g})"


def _held(members: Sequence[tuple[bool, ...]]) -> list[set[int]]:
    """For each piece, the numbers of the regions that hold it."""
    return [set(np.flatnonzero(x).tolist()) for x in members]


def by_bodies(part: Divisible, bodies: Sequence[Divisible]) -> Surface:
    """The part, divided with its `bodies` as the regions."""
    return divide(part, bodies, _FACETTING)


def shared_areas(surface: Surface) -> dict[tuple[int, int], float]:
    """The area that each pair of regions shares, for those that share any, in order.

    Of two that overlap it is the area of one that lies within the other, whichever is larger.
    """
    assembly = surface.assembly
    assert assembly is not None
    areas, held = area_normals(surface.corners).norm(dim=1), _held(assembly.members)
    areas = areas if surface.wetted is None else areas * surface.wetted
    pairs, at = torch.stack([assembly.pieces, assembly.partners], 1)[assembly.leads].unique(
        dim=0, return_inverse=True
    )
    totals = areas.new_zeros(len(pairs)).index_add(0, at, areas[assembly.leads])
    covered: dict[tuple[int, int], float] = defaultdict(float)
    for (a, b), area in zip(pairs.tolist(), totals.tolist(), strict=True):
        for own, other in ((held[a], held[b]), (held[b], held[a])):
            for pair in ((i, j) for i in own - other for j in other):
                covered[pair] += area
    ordered = sorted({(min(x), max(x)) for x in covered})
    return {(i, j): max(covered[i, j], covered[j, i]) for i, j in ordered}


def _distance(first: Triangles, second: Triangles) -> float:
    """The least distance between two surfaces, by projecting onto each in turn.

    It starts from the nearest vertices and middles of edges, so it is exact if one is nearest.
    """
    least = np.inf
    for ours, theirs in ((first, second), (second, first)):
        middles = (ours.corners + np.roll(ours.corners, 1, 1)).reshape(-1, 3) / 2
        gaps, _, feet = theirs.closest(np.r_[ours.vertices, middles])
        feet = feet[np.argsort(gaps)[:_STARTS]]
        for _ in range(_STEPS):
            gaps, _, feet = theirs.closest(ours.closest(feet)[2])
        least = min(least, gaps.min())
    return float(least)


def nearest_piece(surface: Surface, pieces: Sequence[int]) -> tuple[int, float] | None:
    """The piece that is nearest to these `pieces` of a divided surface, and its distance; or None
    if there is no other."""
    assert surface.assembly is not None
    vertices, faces, owners = (
        x.detach().cpu().numpy() for x in (surface.vertices, surface.faces, surface.assembly.pieces)
    )
    is_own = np.isin(owners, pieces)
    own, corners = Triangles(*compacted(vertices, faces[is_own])), vertices[faces]
    lower, upper = corners[is_own].min((0, 1)), corners[is_own].max((0, 1))
    # The distance between boxes is a lower bound, by which most facets need no search.
    bounds: NDArray = np.linalg.norm(
        np.maximum(lower - corners.max(1), corners.min(1) - upper).clip(0), axis=1
    )
    bounds[is_own], nearest, least = np.inf, None, np.inf
    while bounds.min() < least:
        piece = int(owners[bounds.argmin()])
        near = faces[(owners == piece) & (bounds < least)]
        if (distance := _distance(own, Triangles(*compacted(vertices, near)))) < least:
            nearest, least = piece, distance
        bounds[owners == piece] = np.inf
    return None if nearest is None else (nearest, least)


def _density(material: Any, unit: str | None) -> float:
    if isinstance(material, str):
        return density_of(material, unit)
    if not hasattr(material, "_density_in"):
        raise GeometryError(f"A material is a Material or a name, not {material!r:.60}.")
    density = material._density_in(unit)
    if not isinstance(density, torch.Tensor) or density.numel() != 1:
        raise GeometryError(
            f"The mass needs a density that is one number, and {material} has none."
        )
    return float(density.detach())


def mass_of(part: Divisible, material: Any, unit: str | None) -> float:
    """See `Geometry.mass`."""
    entries = material if isinstance(material, Mapping) else {None: material}
    densities = {key: _density(x, unit) for key, x in entries.items()}
    regions = [key for key in entries if key is not None]
    if not all(hasattr(key, "_lumps") for key in regions):
        raise GeometryError(
            "For the mass, the keys must be bodies or regions, or None for the rest."
        )
    assembly = divide(part, regions, _FACETTING).assembly
    assert assembly is not None
    keys = [regions[min(x)] if x else None for x in _held(assembly.members)]
    if None in keys and None not in densities:
        name = assembly.names[keys.index(None)]
        raise GeometryError(
            f"{repr(name) if name else 'A part of the solid'} has no material. Give it one, or "
            "give the rest one with the key None."
        )
    return sum(densities[key] * volume for key, volume in zip(keys, assembly.volumes, strict=True))
