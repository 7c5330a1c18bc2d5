"""The joints between closed surfaces that touch: which facets they are, and which side leads.

A joint ends where the partner's surface turns away. Facets are split along that rim, so that each
is wholly in a joint or wholly exposed. The thinner piece leads, and the other is then moved outward
until it holds the leading facets.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..support.errors import CoarseError
from .boxes import overlapping
from .contacts import SMOOTH, Contacts, Skin, face_pairs, find_contacts, pushed
from .imprint import imprinted
from .triangles import Triangles, compacted, components, dot, group_members, unit

#: Contacts that cover more than this share of a facet must lie one behind another.
_CROWDED = 1.2
#: The two sides of a joint may differ by this share of its area, and by the square of this share of
#: the smaller piece's area.
_MISMATCH = 0.05


class Joined(NamedTuple):
    """Pieces with their joints."""

    skin: Skin
    #: [F]: the facet of the given skin that each is a part of.
    parents: NDArray
    #: [F]: the piece on the other side, or -1.
    partners: NDArray
    #: [F]: True on the leading side of a joint.
    leads: NDArray
    #: The largest share by which the volume of a piece grew.
    growth: float


class _Patch(NamedTuple):
    """The facets of one piece that touch another."""

    facets: NDArray  # [n]
    rim: NDArray  # [m], the half-edges at which the joint may end
    reach: float


def _twins(skin: Skin) -> NDArray:
    """[F]: the piece that has the very same facet, facing the other way, or -1.

    Booleans leave most facets of a joint so, and those need no search.
    """
    weights = np.array([1, np.e / 3, np.pi / 5])
    keys = np.sort((skin.vertices * weights).sum(1)[skin.faces], 1)
    order = np.lexsort(keys.T)
    is_same = (keys[order[1:]] == keys[order[:-1]]).all(1)
    a, b = order[:-1][is_same], order[1:][is_same]
    is_twin = (skin.owners[a] != skin.owners[b]) & ((skin.normals[a] * skin.normals[b]).sum(1) < 0)
    partners = np.full(len(skin.faces), -1)
    partners[a[is_twin]], partners[b[is_twin]] = skin.owners[b[is_twin]], skin.owners[a[is_twin]]
    return partners


def _touching(skin: Skin, contacts: Contacts, rounding: float) -> Contacts:
    """Those of the contacts that are between faces that touch."""
    if (np.abs(contacts.gaps) <= rounding).all():
        return contacts
    faces = face_pairs(skin, contacts, rounding)
    is_kept = faces.is_under & faces.is_over
    # A face that is under another all over is pressed into its solid, or is back to back with it.
    sunk = np.flatnonzero(~faces.is_over)
    for row in sunk[np.unique(faces.numbers[sunk], return_index=True)[1]]:
        other = skin.faces[skin.owners == skin.owners[contacts.facets[row, 1]]]
        is_pressed = Triangles(*compacted(skin.vertices, other)).signed(contacts.points[[row]]) < 0
        is_kept[faces.numbers == faces.numbers[row]] = is_pressed[0]
    # Facets may also cross through a thin layer. A facet then keeps the face that is nearest.
    facets, gaps = contacts.facets[is_kept].ravel(), np.abs(faces.gaps[is_kept]).repeat(2)
    areas, nearest = contacts.areas[is_kept].repeat(2), np.full(len(skin.faces), np.inf)
    np.minimum.at(nearest, facets, gaps)
    is_crowded = np.bincount(facets, areas, len(skin.faces)) > _CROWDED * skin.areas
    is_kept[is_kept] = ~(is_crowded[facets] & (gaps > nearest[facets])).reshape(-1, 2).any(1)
    return contacts.take(is_kept)


def _patches(skin: Skin, contacts: Contacts, rounding: float) -> dict[tuple[int, int], _Patch]:
    """For each piece and partner, the piece's facets that touch the partner."""
    facets, partners = contacts.facets.ravel(), skin.owners[contacts.facets[:, ::-1].ravel()]
    size, reaches = 3 * len(skin.faces), contacts.reaches.repeat(2)
    # A half-edge is taken once for each partner that its facet touches.
    edges, at = np.unique((partners * size + 3 * facets)[:, None] + [0, 1, 2], return_inverse=True)
    is_reached = np.bincount(at.ravel(), contacts.edges.ravel()) > 0
    is_curved = np.bincount(at.ravel(), (reaches > rounding).repeat(3)) > 0
    others, own = np.divmod(edges, size)
    opposites = others * size + skin.opposites[own]
    across = edges.searchsorted(opposites).clip(max=len(edges) - 1)
    # A joint goes on round a sharp edge of a curved face, as from a shaft to its shoulder.
    goes_round = is_reached & is_reached[across] & (is_curved | is_curved[across])
    is_rim = (edges[across] != opposites) | ((skin.turns[own] >= SMOOTH) & ~goes_round)
    widest = np.zeros(len(edges))
    np.maximum.at(widest, at.ravel(), reaches.repeat(3))
    pairs, groups = np.unique(np.c_[skin.owners[own // 3], others], axis=0, return_inverse=True)
    return {
        (piece, partner): _Patch(own[rows[::3]] // 3, own[rows[is_rim[rows]]], widest[rows].max())
        for (piece, partner), rows in zip(
            pairs.tolist(), group_members(groups.ravel()), strict=False
        )
    }


def _ends(skin: Skin, edges: NDArray) -> NDArray:
    """[n, 2]: the two vertices of each half-edge."""
    return np.c_[skin.faces[edges // 3, edges % 3], skin.faces[edges // 3, (edges + 1) % 3]]


def _walls(skin: Skin, edges: NDArray) -> tuple[NDArray, NDArray]:
    """The outward normals [n, 3] of the planes in which a joint ends at these half-edges, and
    whether each is that of the next facet, at a convex edge. The others stand upright."""
    ends = skin.vertices[_ends(skin, edges)]
    upright = unit(np.cross(ends[:, 1] - ends[:, 0], skin.normals[edges // 3]))
    beside = skin.normals[skin.opposites[edges] // 3]
    is_convex = dot(upright, beside) > np.sin(SMOOTH)
    return np.where(is_convex[:, None], beside, upright), is_convex


def _rim_cuts(
    skin: Skin, contacts: Contacts, patches: dict[tuple[int, int], _Patch]
) -> tuple[NDArray, NDArray, NDArray]:
    """Facets [N], each with a segment [N, 2, 3] of a partner's rim that may cross it, and the
    normal [N, 3] of the wall there."""
    size = 3 * len(skin.faces)
    rims = np.concatenate([partner * size + x.rim for (_, partner), x in patches.items()])
    facets = contacts.facets[:, ::-1].ravel().repeat(3)
    edges = (3 * contacts.facets[..., None] + np.arange(3)).ravel()
    is_cut = contacts.edges.ravel() & np.isin(skin.owners[facets] * size + edges, rims)
    edges = edges[is_cut]
    return facets[is_cut], skin.vertices[_ends(skin, edges)], _walls(skin, edges)[0]


def _gaps_from(skin: Skin, patch: _Patch, points: NDArray) -> NDArray:
    """[n]: the distance of points [n, 3] from a patch, or infinity if they are not on it.

    A point is beyond the patch if its nearest point there is on the rim.
    """
    gaps = Triangles(*compacted(skin.vertices, skin.faces[patch.facets])).closest(points)[0]
    is_on = gaps <= patch.reach
    if len(patch.rim):
        ends = _ends(skin, patch.rim)
        distances, nearest, feet = Triangles(*compacted(skin.vertices, ends)).closest(points)
        walls, is_convex = (x[nearest] for x in _walls(skin, patch.rim))
        # Beside a slanted wall, a point that is off the patch's plane must be behind that wall.
        arms = skin.vertices[ends[nearest]] - feet[:, None]
        is_beside = is_convex & (distances <= patch.reach) & (dot(arms, arms).min(1) > 1e-24)
        is_behind = dot(points - feet, walls) < 0
        is_on &= np.where(is_beside, is_behind, distances > (1 + 1e-9) * gaps + 1e-13)
    return np.where(is_on, gaps, np.inf)


def _box(corners: NDArray, margin: float) -> list[NDArray]:
    return [corners.min((0, 1)) - margin, corners.max((0, 1)) + margin]


def _partners(
    skin: Skin, split: Skin, parents: NDArray, patches: dict[tuple[int, int], _Patch]
) -> NDArray:
    """[F]: for each facet of `split`, the nearest piece that lies on its middle, or -1."""
    partners, gaps = np.full(len(parents), -1), np.full(len(parents), np.inf)
    rows = np.flatnonzero(np.isin(parents, np.concatenate([x.facets for x in patches.values()])))
    middles = split.corners.mean(1)
    keys = np.array(list(patches))
    boxes = np.array([_box(skin.corners[x.facets], x.reach) for x in patches.values()])
    # The fourth coordinate pairs a patch with the facets of the piece that it touches.
    near, which = overlapping(
        np.c_[middles[rows], split.owners[rows]][:, None].repeat(2, 1),
        np.concatenate([boxes, keys[:, None, 1:].repeat(2, 1)], 2),
        (split.owners[rows], np.full(len(keys), len(skin.volumes))),
    )
    for (partner, piece), found in zip(patches, group_members(which, len(keys)), strict=True):
        patch, own = patches[partner, piece], rows[near[found]]
        own = own[np.isin(parents[own], patches[piece, partner].facets)]
        if len(own):
            gap = _gaps_from(skin, patch, middles[own])
            partners[own[gap < gaps[own]]], gaps[own] = partner, np.minimum(gap, gaps[own])
    return partners


def _without_lines(skin: Skin, partners: NDArray, rounding: float) -> NDArray:
    """`partners`, less the joints of pieces that meet along a line, which rounding has widened."""
    count = len(skin.volumes) + 1
    keys, reverse = skin.owners * count + partners + 1, partners * count + skin.owners + 1
    wide = np.unique(keys[skin.heights.min(1) > rounding])
    return np.where(np.isin(keys, wide) & np.isin(reverse, wide), partners, -1)


def _with_slivers(skin: Skin, partners: NDArray, rounding: float) -> NDArray:
    """`partners`, where a facet too narrow to tell takes that of the facet at its longest edge."""
    slivers = np.flatnonzero((skin.heights.min(1) < rounding) & (partners < 0))
    if not len(slivers):
        return partners
    beside = skin.opposites[3 * slivers + skin.heights[slivers].argmin(1)] // 3
    while (is_taken := (partners[slivers] < 0) & (partners[beside] >= 0)).any():
        partners[slivers[is_taken]] = partners[beside[is_taken]]
    return partners


def _with_ledges(skin: Skin, partners: NDArray) -> NDArray:
    """`partners`, with the ledges that are buried in a joint.

    Where two polygons for one circle meet end to end, each juts out from the other. Within a bore,
    those ledges are no surface.
    """
    own, other = np.arange(len(skin.opposites)) // 3, skin.opposites // 3
    rim = np.flatnonzero((partners[own] < 0) & (partners[other] >= 0))
    if not len(rim) or not (is_level := skin.turns[rim] < SMOOTH).any():
        return partners
    is_inner = (partners[own] < 0) & (partners[other] < 0)
    groups = components(own[is_inner], other[is_inner], len(partners))
    lengths = np.linalg.norm(np.diff(skin.vertices[_ends(skin, rim)], axis=1)[:, 0], axis=1)
    # The area that each exposed patch would have if it were as narrow as its neighbours are true.
    limits = np.bincount(
        groups[own[rim]], lengths * skin.deviations[other[rim]] * ~is_level, len(partners)
    )
    is_narrow = np.bincount(groups, skin.areas, len(partners)) < limits
    taken = np.full(len(partners), -1)
    taken[groups[own[rim[is_level]]]] = partners[other[rim[is_level]]]
    return np.where(is_narrow[groups] & (partners < 0), taken[groups], partners)


def _check_sides(skin: Skin, partners: NDArray) -> None:
    """Raise `CoarseError` if the two sides of a joint disagree on its area."""
    is_joint, wholes = partners >= 0, np.bincount(skin.owners, skin.areas)
    pairs = np.c_[skin.owners, partners][is_joint]
    keys, at = np.unique(np.sort(pairs, 1) @ [len(wholes), 1], return_inverse=True)
    first, second = (
        np.bincount(at, skin.areas[is_joint] * x(*pairs.T)) for x in (np.less, np.greater)
    )
    smaller = np.minimum(*wholes[np.stack(np.divmod(keys, len(wholes)))])
    if (np.abs(first - second) > _MISMATCH * (first + second) / 2 + _MISMATCH**2 * smaller).any():
        raise CoarseError("The facets on the two sides of a joint do not match")


def with_joints(skin: Skin, rounding: float) -> Joined:
    """Find the joints between the solids of `skin`, which may touch but do not overlap.

    rounding: flat faces that are this near to each other touch.
    """
    partners = _twins(skin)
    contacts = _touching(
        skin, find_contacts(skin, np.flatnonzero(partners < 0), rounding), rounding
    )
    split, parents = skin, np.arange(len(skin.faces))
    if len(contacts.areas):
        patches = _patches(skin, contacts, rounding)
        cuts = _rim_cuts(skin, contacts, patches)
        vertices, faces, parents = imprinted(skin, *cuts, rounding / 4)
        split = Skin(vertices, faces, skin.owners[parents], skin.sags[parents])
        partners = np.maximum(partners[parents], _partners(skin, split, parents, patches))
    partners = _with_slivers(split, _without_lines(split, partners, rounding), rounding)
    _check_sides(split, partners)
    thicknesses = skin.volumes / np.bincount(skin.owners, skin.areas)
    ranks = np.argsort(np.argsort(thicknesses, kind="stable"))
    leads = (partners >= 0) & (ranks[split.owners] < ranks[partners])

    # Each following facet advances by the widest gap between it and the leading ones.
    following = contacts.facets[
        np.arange(len(contacts.areas)), ranks[skin.owners[contacts.facets]].argmax(1)
    ]
    gaps, advances = contacts.gaps[:, 2], np.zeros(len(skin.faces))
    np.maximum.at(advances, following, gaps * (gaps > 1e-6 * rounding))
    moved = pushed(split, advances[parents] * ((partners >= 0) & ~leads))
    if advances.max() > rounding:
        partners = _with_ledges(split, partners)
    return Joined(
        moved, parents, partners, leads, float(np.abs(moved.volumes / skin.volumes - 1).max())
    )
