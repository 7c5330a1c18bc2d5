"""Dividing a solid into pieces by its bodies and by regions, with the joints between them.

The work is done on triangles, on the host. A plane solid is extruded to a prism for it, and the
result is read off the prism's base.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import manifold3d
import numpy as np
import torch
from numpy.typing import NDArray

from ..support.errors import TangledError
from ..support.groups import cycles
from ..surfaces.contacts import Skin
from ..surfaces.joints import with_joints
from ..surfaces.pieces import Piece, cut, disjoint
from ..surfaces.surface import Assembly, Facetting, Lump, Surface
from ..surfaces.triangles import compacted

if TYPE_CHECKING:
    from .geometry import Geometry

#: Faces that are this share of the largest coordinate apart coincide. Float32 is a little finer.
_ROUNDING = 1e-6
#: Far from the origin, the rounding still stays below this share of the solid's size.
_COARSEST = 2e-5
#: A mesh does not tell how far its facets lie from a curved face. This share of its size is the
#: most that is assumed.
_MESH_DEVIATION = 3e-3


def _prism(
    vertices: NDArray, segments: NDArray, lower: float, upper: float
) -> tuple[NDArray, NDArray]:
    """The closed triangles of an outline that is extruded between two values of z."""
    loops = list(cycles(dict(segments.tolist())))
    cap = np.concatenate(loops)[manifold3d.triangulate([vertices[x] for x in loops])]
    (a, b), count = segments.T, len(vertices)
    walls = np.c_[a, b, b + count, a, b + count, a + count].reshape(-1, 3)
    points = np.concatenate([np.c_[vertices, np.full(count, z)] for z in (lower, upper)])
    return points, np.r_[walls, cap[:, ::-1], cap + count]


def _skin(surface: Surface, scale: float, is_cutter: bool) -> Skin:
    """A surface as triangles, divided by `scale`. A cutter's prism juts out at both ends."""
    vertices, faces = surface.vertices.cpu().numpy() / scale, surface.faces.cpu().numpy()
    deviation = 2 * surface.deviation / scale or _MESH_DEVIATION * np.ptp(vertices, axis=0).max()
    if faces.shape[1] == 2:
        vertices, faces = _prism(vertices, faces, -1.0 * is_cutter, 1.0 + is_cutter)
    skin = Skin.of(vertices, faces, deviation)
    if not skin.is_closed:
        raise TangledError("A surface is no closed manifold")
    return skin


def _base(skin: Skin) -> tuple[NDArray, NDArray]:
    """The facets [n] of prisms that stand on the plane z = 0, and their edges [n, 2] in it."""
    is_low = np.abs(skin.corners[..., 2]) < 1e-9
    facets = np.flatnonzero(is_low.sum(1) == 2)
    places = (is_low[facets].argmin(1)[:, None] + [1, 2]) % 3
    return facets, skin.faces[facets[:, None], places]


def _pieces(
    bodies: list[Skin], cutters: list[Skin], holders: list[set[int]], rounding: float
) -> list[Piece]:
    """The pieces. The bodies and then the cutters are numbered, and `holders` has for each region
    the numbers of those that it consists of."""
    patterns = [tuple(k in x for x in holders) for k in range(len(bodies))]
    numbered = [Piece(skin, frozenset([k])) for k, skin in enumerate([*bodies, *cutters])]
    pieces = disjoint(numbered[: len(bodies)], list(map(patterns.index, patterns)), rounding)
    for number, cutter in enumerate(numbered[len(bodies) :], len(bodies)):
        regions = [x for x in holders if number in x]
        pieces = [
            part
            for piece in pieces
            for part in (
                [piece]
                if all(x & piece.holders for x in regions)
                else cut([piece], cutter, rounding)
            )
        ]
    return pieces


@torch.no_grad()
def divide(geometry: "Geometry", regions: Sequence["Geometry"], facetting: Facetting) -> Surface:
    """The closed surfaces of all pieces as one, with its `assembly`, or `TangledError`."""
    box = geometry.bounds.detach().numpy()
    size = float(np.ptp(box, axis=0).max())
    # A power of two changes no digit of the coordinates.
    scale = 2.0 ** math.ceil(math.log2(size))
    rounding = min(_ROUNDING * max(size, np.abs(box).max()), _COARSEST * size) / scale

    named = [[] if x is geometry else x._lumps(None) for x in regions]
    lumps = {x.key: x for x in geometry._lumps({x.key for own in named for x in own})}
    count = len(lumps)
    for region, own in zip(regions, named, strict=True):
        if not any(x.key in lumps for x in own) and own:
            own[:] = region._lumps(set())
        lumps |= {x.key: x for x in own if x.key not in lumps}
    surfaces = {key: lump.surface(facetting) for key, lump in lumps.items()}
    count -= sum(not len(x.faces) for x in list(surfaces.values())[:count])
    surfaces = {key: x for key, x in surfaces.items() if len(x.faces)}
    if not count:
        raise TangledError("The solid has no surface")
    numbers = {key: k for k, key in enumerate(surfaces)}
    holders = [
        {numbers[x.key] for x in own if x.key in numbers} if own else set(range(count))
        for own in named
    ]
    skins = [_skin(x, scale, k >= count) for k, x in enumerate(surfaces.values())]
    pieces = _pieces(skins[:count], skins[count:], holders, rounding)
    joined = with_joints(Skin.joined([x.skin for x in pieces]), rounding)

    skin = joined.skin
    rows, faces = _base(skin) if geometry.dim == 2 else (np.arange(len(skin.faces)), skin.faces)
    vertices, faces = compacted(scale * skin.vertices[:, : geometry.dim], faces)

    def tensor(array: NDArray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(facetting.device)

    members = [tuple(bool(x & piece.holders) for x in holders) for piece in pieces]
    parts: list[Lump] = [lumps[key] for key in surfaces]
    assembly = Assembly(
        tensor(skin.owners[rows]),
        tensor(joined.partners[rows]),
        tensor(joined.leads[rows]),
        members,
        [next((parts[k].name for k in sorted(x.holders) if parts[k].name), None) for x in pieces],
        (skin.volumes * scale**geometry.dim).tolist(),
        [
            (part.geometry, [n for n, x in enumerate(pieces) if k in x.holders])
            for k, part in enumerate(parts)
            if part.geometry is not None
        ],
    )
    sources = list(surfaces.values())
    shares, error = _true_areas(pieces, skins, sources)
    used = [sources[k] for k in sorted(set(range(count)).union(*(x.holders for x in pieces)))]
    return Surface(
        tensor(vertices),
        tensor(faces),
        max(x.deviation for x in used),
        max(x.roughness for x in used),
        max(x.error for x in used) + error + joined.growth,
        max(x.missed for x in sources),
        uncertainty=max(x.uncertainty for x in used),
        true_areas=None if (shares == 1).all() else tensor(shares[joined.parents[rows]]),
        assembly=assembly,
    )


def _true_areas(
    pieces: list[Piece], skins: list[Skin], sources: list[Surface]
) -> tuple[NDArray, float]:
    """The `true_areas` of the pieces' facets, and the relative error where a boolean lost them."""
    shares, error = [], 0.0
    for piece in pieces:
        own = np.ones(len(piece.skin.faces))
        for k in piece.holders:
            if (known := sources[k].true_areas) is not None and piece.skin is skins[k]:
                own = known.cpu().numpy()
            elif known is not None:
                error = max(error, 1 - float(known.min()))
        shares.append(own)
    return np.concatenate(shares), error
