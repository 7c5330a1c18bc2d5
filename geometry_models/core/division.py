"""Dividing a solid into pieces by its bodies and by regions, with the joints between them.

The work is done on triangles, on the host. A plane solid is extruded to a prism for it, and the
result is read off the prism's base.
"""

import math
from collections.abc import Hashable, Sequence, Set
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray

from ..support.errors import CoarseError, TangledError
from ..surfaces.contacts import Skin
from ..surfaces.joints import with_joints
from ..surfaces.pieces import Piece, cut, disjoint
from ..surfaces.prisms import base, prism
from ..surfaces.surface import Assembly, Facetting, Lump, Surface
from ..surfaces.triangles import compacted

#: Faces that are this share of the largest coordinate apart coincide. Float32 is a little finer.
_ROUNDING = 1e-6
#: Far from the origin, the rounding still stays below this share of the solid's size.
_COARSEST = 2e-5
#: A mesh does not tell how far its facets lie from a curved face. This share of its size is the
#: most that is assumed.
_MESH_DEVIATION = 3e-3
#: A region is refused if its surface misses more than this share of it, or is that far wrong.
_MOST_MISSED = 0.05
#: The share of `tol` that the growth of a piece at its curved joints may use up.
_GROWTH_SHARE = 0.2
#: Facets that are too coarse are made again so many times, each for a `tol` that is so much less.
_RETRIES, _FINER = 2, 10


class Divisible(Protocol):
    """What a division needs of a `Geometry`."""

    name: str | None

    @property
    def bounds(self) -> torch.Tensor: ...

    def _surface(self, facetting: Facetting) -> Surface: ...

    def _lumps(self, named: Set[Hashable] | None) -> list[Lump]: ...


def _skin(surface: Surface, scale: float) -> Skin:
    """A surface as triangles, divided by `scale`."""
    vertices, faces = surface.vertices.cpu().numpy() / scale, surface.faces.cpu().numpy()
    deviation = 2 * surface.deviation / scale or _MESH_DEVIATION * np.ptp(vertices, axis=0).max()
    is_prism = faces.shape[1] == 2
    if is_prism:
        vertices, faces = prism(vertices, faces)
    skin = Skin.of(vertices, faces, deviation)
    if not skin.is_closed:
        raise TangledError("A surface is no closed manifold")
    # Only a mesh has curved facets and no deviation.
    skin.is_centred, skin.is_prism = surface.deviation > 0 or not skin.sags.any(), is_prism
    return skin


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


def _lumps(
    geometry: Divisible, regions: Sequence[Divisible]
) -> tuple[list[Lump], list[Lump], list[set[Hashable]]]:
    """The bodies of the solid; the cutters, which are the regions or parts of regions that are no
    bodies; and for each region the keys of those that it consists of."""
    named = [[] if x is geometry else x._lumps(None) for x in regions]
    bodies = {x.key: x for x in geometry._lumps({x.key for own in named for x in own})}
    for region, own in zip(regions, named, strict=True):
        if len(own) > 1 and not any(x.key in bodies for x in own):
            own[:] = [Lump(id(region), region.name, region._surface, region)]
    cutters = {x.key: x for own in named for x in own if x.key not in bodies}
    keys = [{x.key for x in own} or set(bodies) for own in named]
    return list(bodies.values()), list(cutters.values()), keys


@torch.no_grad()
def divide(geometry: Divisible, regions: Sequence[Divisible], facetting: Facetting) -> Surface:
    """The closed surfaces of all pieces as one, with its `assembly`, or `TangledError`.

    Facets are made finer than `facetting` asks where a thin layer or a curved joint needs that.
    """
    finer = facetting
    for _ in range(_RETRIES):
        try:
            surface, growth = _divided(geometry, regions, finer)
        except CoarseError:
            finer = finer._replace(tol=finer.tol / _FINER)
            continue
        if growth <= _GROWTH_SHARE * facetting.tol:
            return surface
        # The growth falls as `tol` does.
        share = max(_GROWTH_SHARE * facetting.tol / growth / 2, 1 / _FINER)
        finer = finer._replace(tol=share * finer.tol)
        break
    return _divided(geometry, regions, finer)[0]


def _divided(
    geometry: Divisible, regions: Sequence[Divisible], facetting: Facetting
) -> tuple[Surface, float]:
    """The divided surface, and the largest share by which a piece grew to close its joints."""
    box = geometry.bounds.detach().numpy()
    size, dim = float(np.ptp(box, axis=0).max()), box.shape[1]
    # A power of two changes no digit of the coordinates.
    scale = 2.0 ** math.ceil(math.log2(size))
    rounding = min(_ROUNDING * max(size, np.abs(box).max()), _COARSEST * size) / scale

    bodies, cutters, keys = _lumps(geometry, regions)
    surfaces = {x.key: x.surface(facetting) for x in (*bodies, *cutters)}
    for traced in (surfaces[x.key] for x in cutters):
        if max(traced.missed, traced.error) > _MOST_MISSED or not len(traced.faces):
            raise TangledError("A region is empty, or too thin to be traced")
    parts = [x for x in (*bodies, *cutters) if len(surfaces[x.key].faces)]
    if not (count := sum(len(surfaces[x.key].faces) > 0 for x in bodies)):
        raise TangledError("The solid has no surface")
    sources, numbers = [surfaces[x.key] for x in parts], {x.key: k for k, x in enumerate(parts)}
    holders = [{numbers[key] for key in own if key in numbers} for own in keys]
    skins = [_skin(x, scale) for x in sources]
    pieces = _pieces(skins[:count], skins[count:], holders, rounding)
    joined = with_joints(Skin.joined([x.skin for x in pieces]), rounding)

    skin = joined.skin
    rows, faces = (
        base(skin.vertices, skin.faces) if dim == 2 else (np.arange(len(skin.faces)), skin.faces)
    )
    vertices, faces = compacted(scale * skin.vertices[:, :dim], faces)

    def tensor(array: NDArray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(facetting.device)

    members = [tuple(bool(x & piece.holders) for x in holders) for piece in pieces]
    assembly = Assembly(
        tensor(skin.owners[rows]),
        tensor(joined.partners[rows]),
        tensor(joined.leads[rows]),
        members,
        [next((parts[k].name for k in sorted(x.holders) if parts[k].name), None) for x in pieces],
        [float(x.skin.volumes[0]) * scale**dim for x in pieces],
        [
            (part.geometry, [n for n, x in enumerate(pieces) if k in x.holders])
            for k, part in enumerate(parts)
            if part.geometry is not None
        ],
    )
    shares, error = _true_areas(pieces, skins, sources)
    used = [sources[k] for k in sorted(set(range(count)).union(*(x.holders for x in pieces)))]
    surface = Surface(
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
    return surface, joined.growth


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
