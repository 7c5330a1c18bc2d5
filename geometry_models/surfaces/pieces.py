"""Cutting solids into pieces that do not overlap, by regions and by each other.

A boolean of faces that coincide only nearly would leave a skin. So the faces of the cutter that are
flush with those of the piece are first moved just clear of it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import manifold3d
import numpy as np
from numpy.typing import NDArray

from ..support.errors import CoarseError
from .booleans import Facets, from_manifold, from_section, to_manifold, to_section
from .boxes import overlapping
from .contacts import Skin, face_pairs, find_contacts, pushed
from .prisms import base, prism
from .triangles import compacted, components, dot, vertex_components

#: Curved faces whose facets cross are flush if their mean gap is below this share of their sags.
_LEAST_LAYER = 0.03


class Piece(NamedTuple):
    """A part of a solid that lies wholly inside or outside each body and region."""

    skin: Skin
    #: The numbers of the bodies and regions that hold it.
    holders: frozenset[int]


def _solid(skin: Skin) -> Any:
    """A skin as manifold3d's solid in space, or in the plane if it is a prism."""
    if skin.is_prism:
        return to_section(skin.vertices[:, :2], base(skin.vertices, skin.faces)[1])
    return to_manifold(skin.vertices, skin.faces)


def _facets(solid: Any) -> Facets:
    is_plane = isinstance(solid, manifold3d.CrossSection)
    return prism(*from_section(solid)) if is_plane else from_manifold(solid)


def _lumps(skin: Skin) -> tuple[NDArray, NDArray, NDArray]:
    """The connected shell of each facet [F], and the signed volume and the area of each shell."""
    shells = vertex_components(skin.faces, len(skin.vertices))[skin.faces[:, 0]]
    origins = np.zeros((shells.max() + 1, 3))
    origins[shells] = skin.corners[:, 0]
    moments = skin.areas * dot(skin.normals, skin.corners[:, 0] - origins[shells])
    return shells, np.bincount(shells, moments) / 3, np.bincount(shells, skin.areas)


def _skin(solid: Any, sources: list[Skin], rounding: float) -> Skin | None:
    """The result of a boolean of `sources`, less the shells that are thinner than the rounding."""
    if solid.is_empty():
        return None
    skin = Skin.of(*_facets(solid), max(x.deviations[0] for x in sources))
    skin.is_centred, skin.is_prism = all(x.is_centred for x in sources), sources[0].is_prism
    shells, volumes, areas = _lumps(skin)
    # Where the two sides of a thin shell are separate, its volume is their small difference.
    if not 2 * volumes.sum() > rounding * areas.min():
        return None
    is_kept = (2 * np.abs(volumes) > rounding * areas)[shells]
    if is_kept.all() or not is_kept.any():
        return skin if is_kept.any() else None
    vertices, faces = compacted(skin.vertices, skin.faces[is_kept])
    owners, deviations = skin.owners[is_kept], skin.deviations[is_kept]
    return replace(skin, vertices=vertices, faces=faces, owners=owners, deviations=deviations)


def _are_near(first: Skin, second: Skin, depth: float) -> bool:
    """Whether their boxes overlap by more than `depth` along each axis."""
    lower, upper = np.maximum(first.box[0], second.box[0]), np.minimum(first.box[1], second.box[1])
    return bool((upper - lower > depth).all())


def _cleared(cutter: Skin, piece: Skin, rounding: float) -> Skin:
    """The cutter, with its faces that lie on those of the piece moved just outside the piece."""
    box = np.stack(
        [np.maximum(piece.box[0], cutter.box[0]), np.minimum(piece.box[1], cutter.box[1])]
    ) + np.array([[-1], [1]]) * (2 * (piece.deviations[0] + cutter.deviations[0]) + rounding)
    near = [
        ((x.corners.max(1) >= box[0]) & (x.corners.min(1) <= box[1])).all(1)
        for x in (piece, cutter)
    ]
    if not all(x.any() for x in near):
        return cutter
    both, count = Skin.joined([piece, cutter]), len(piece.faces)
    advances = np.zeros(len(cutter.faces))
    for sense in (-1, 1):
        contacts = find_contacts(both, np.flatnonzero(np.concatenate(near)), rounding, sense)
        faces = face_pairs(both, contacts, rounding)
        is_flush = faces.is_under & faces.is_over
        is_apart = np.abs(faces.gaps) > rounding + _LEAST_LAYER * faces.sags
        if piece.is_centred and cutter.is_centred and (is_flush & is_apart).any():
            raise CoarseError("A curved layer is thinner than its facets are true")
        contacts = contacts.take(is_flush)
        facets, depths = contacts.facets[:, 1], -contacts.gaps[:, 0]
        # manifold3d decides rightly between faces along the axes that coincide exactly.
        is_exact = ~contacts.gaps.any(1) & ((both.normals[facets] != 0).sum(1) == 1)
        margin = 0.1 * np.abs(contacts.gaps).max(1) + 1e-4 * rounding
        needed = np.zeros(len(both.faces))
        np.maximum.at(needed, facets, np.where(is_exact, 0, depths + margin))
        advances = np.where(needed[count:] > 0, sense * needed[count:], advances)
    return pushed(cutter, advances)


def halves(piece: Skin, cutter: Skin, rounding: float) -> tuple[Skin | None, Skin | None]:
    """The parts of a piece inside and outside the cutter. One that is empty is None."""
    if not _are_near(piece, cutter, rounding):
        return None, piece
    whole, tool = _solid(piece), _solid(_cleared(cutter, piece, rounding))
    parts = (whole ^ tool, whole - tool) if piece.is_prism else whole.split(tool)
    inner, outer = (_skin(x, [piece, cutter], rounding) for x in parts)
    if inner is None:
        return None, piece
    return (piece, None) if outer is None else (inner, outer)


def cut(pieces: list[Piece], cutter: Piece, rounding: float) -> list[Piece]:
    """The pieces, with those that the cutter holds in part split in two."""
    return [
        Piece(skin, holders)
        for piece in pieces
        for skin, holders in zip(
            halves(piece.skin, cutter.skin, rounding),
            (piece.holders | cutter.holders, piece.holders),
            strict=True,
        )
        if skin is not None
    ]


def _is_deep(common: Any, skins: list[Skin], rounding: float) -> bool:
    """Whether two solids have more in `common` than rounding and curved facets explain."""
    if common.is_empty():
        return False
    skin = Skin.of(*_facets(common), 0)
    shells, volumes, areas = _lumps(skin)
    if not (is_deep := 2 * volumes > rounding * areas).any():
        return False
    sags = np.zeros(len(shells))
    for x in skins:
        if x.sags.any():
            sags += x.sags[x.triangles.closest(skin.corners.mean(1))[1]]
    return bool((is_deep & (2 * volumes > np.bincount(shells, skin.areas * sags))).any())


def overlaps(skins: list[Skin], rounding: float) -> NDArray:
    """[n, 2]: the pairs of solids that overlap, and do not merely touch."""
    boxes = np.stack([x.box for x in skins]) + np.array([[rounding], [-rounding]]) / 2
    pairs = np.stack(overlapping(boxes, boxes, (np.arange(len(skins)),) * 2), 1)
    solids = {k: _solid(skins[k]) for k in np.unique(pairs)}
    return pairs[
        [_is_deep(solids[a] ^ solids[b], [skins[a], skins[b]], rounding) for a, b in pairs]
    ]


def united(skins: list[Skin], rounding: float) -> Skin:
    """The union of solids that overlap, or lie apart."""
    solids = list(map(_solid, skins))
    whole = type(solids[0]).batch_boolean(solids, manifold3d.OpType.Add)
    return _skin(whole, skins, rounding) or skins[0]


def disjoint(bodies: list[Piece], kinds: list[int], rounding: float) -> list[Piece]:
    """Pieces that fill the bodies. Bodies of one kind that overlap become one, and what bodies of
    different `kinds` share becomes a piece that both hold."""
    pairs = overlaps([x.skin for x in bodies], rounding)
    is_alike = np.equal(*np.array(kinds)[pairs].T)
    groups = components(pairs[is_alike, 0], pairs[is_alike, 1], len(bodies))
    merged = []
    for group in range(groups.max() + 1):
        skins, holders = zip(*(bodies[k] for k in np.flatnonzero(groups == group)), strict=True)
        skin = united(list(skins), rounding) if len(skins) > 1 else skins[0]
        merged.append(Piece(skin, frozenset().union(*holders)))
    pairs = np.unique(np.sort(groups[pairs[~is_alike]], 1), axis=0)
    pieces = []
    for number, body in enumerate(merged):
        own = [body]
        # What it shares with an earlier body is among the pieces of that one.
        for earlier in pairs[pairs[:, 1] == number, 0]:
            rests = (halves(x.skin, merged[earlier].skin, rounding)[1] for x in own)
            own = [Piece(skin, body.holders) for skin in rests if skin is not None]
        for later in pairs[pairs[:, 0] == number, 1]:
            own = cut(own, merged[later], rounding)
        pieces += own
    return pieces
