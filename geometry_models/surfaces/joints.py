"""The joints between closed surfaces that touch: which facets they are, and which side leads.

A joint ends where the partner's surface turns away. Facets are split along that rim, so that each
is wholly in a joint or wholly exposed. The thinner piece leads, and the other is then moved outward
until it holds the leading facets.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .boxes import overlapping
from .contacts import SMOOTH, Contacts, Skin, find_contacts, pushed
from .imprint import imprinted
from .triangles import Triangles, compacted, group_members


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


def _rim_cuts(
    skin: Skin, contacts: Contacts, patches: dict[tuple[int, int], _Patch]
) -> tuple[NDArray, NDArray]:
    """Facets [N], each with a segment [N, 2, 3] of a partner's rim that may cross it."""
    size = 3 * len(skin.faces)
    rims = np.concatenate([partner * size + x.rim for (_, partner), x in patches.items()])
    facets = contacts.facets[:, ::-1].ravel().repeat(3)
    edges = (3 * contacts.facets[..., None] + np.arange(3)).ravel()
    is_cut = contacts.edges.ravel() & np.isin(skin.owners[facets] * size + edges, rims)
    return facets[is_cut], skin.vertices[_ends(skin, edges[is_cut])]


def _partners(
    skin: Skin, split: Skin, parents: NDArray, patches: dict[tuple[int, int], _Patch]
) -> NDArray:
    """[F]: for each facet of `split`, the nearest piece that lies on its middle, or -1.

    A point is beyond a joint if the nearest point of the partner's patch is on the rim.
    """
    partners, gaps = np.full(len(parents), -1), np.full(len(parents), np.inf)
    rows = np.flatnonzero(np.isin(parents, np.concatenate([x.facets for x in patches.values()])))
    middles = split.corners.mean(1)
    keys = np.array(list(patches))
    boxes = np.array(
        [
            [
                f(skin.corners[x.facets], (0, 1)) + s * x.reach
                for f, s in ((np.min, -1), (np.max, 1))
            ]
            for x in patches.values()
        ]
    )
    # The fourth coordinate pairs a patch with the facets of the piece that it touches.
    near, which = overlapping(
        np.c_[middles[rows], split.owners[rows]][:, None].repeat(2, 1),
        np.concatenate([boxes, keys[:, None, 1:].repeat(2, 1)], 2),
        (split.owners[rows], np.full(len(keys), len(skin.volumes))),
    )
    for (partner, piece), found in zip(patches, group_members(which, len(keys)), strict=True):
        patch, own = patches[partner, piece], rows[near[found]]
        own = own[np.isin(parents[own], patches[piece, partner].facets)]
        if not len(own):
            continue
        gap = Triangles(*compacted(skin.vertices, skin.faces[patch.facets])).closest(middles[own])[
            0
        ]
        is_on = (gap <= patch.reach) & (gap < gaps[own])
        if len(patch.rim):
            rim = Triangles(*compacted(skin.vertices, _ends(skin, patch.rim)))
            is_on &= rim.closest(middles[own])[0] > (1 + 1e-9) * gap + 1e-13
        partners[own[is_on]], gaps[own[is_on]] = partner, gap[is_on]
    return partners


def _with_slivers(skin: Skin, partners: NDArray, rounding: float) -> NDArray:
    """`partners`, where a facet too narrow to tell takes that of the facet at its longest edge."""
    slivers = np.flatnonzero((skin.heights.min(1) < rounding) & (partners < 0))
    if not len(slivers):
        return partners
    beside = skin.opposites[3 * slivers + skin.heights[slivers].argmin(1)] // 3
    while (is_taken := (partners[slivers] < 0) & (partners[beside] >= 0)).any():
        partners[slivers[is_taken]] = partners[beside[is_taken]]
    return partners


def with_joints(skin: Skin, rounding: float) -> Joined:
    """Find the joints between the solids of `skin`, which may touch but do not overlap.

    rounding: flat faces that are this near to each other touch.
    """
    partners = _twins(skin)
    contacts = find_contacts(skin, np.flatnonzero(partners < 0), rounding)
    split, parents = skin, np.arange(len(skin.faces))
    if len(contacts.areas):
        patches = _patches(skin, contacts, rounding)
        vertices, faces, parents = imprinted(
            skin, *_rim_cuts(skin, contacts, patches), rounding / 4
        )
        split = Skin(vertices, faces, skin.owners[parents], skin.deviations[parents])
        partners = np.maximum(partners[parents], _partners(skin, split, parents, patches))
    partners = _with_slivers(split, partners, rounding)
    ranks = np.argsort(
        np.argsort(skin.volumes / np.bincount(skin.owners, skin.areas), kind="stable")
    )
    leads = (partners >= 0) & (ranks[split.owners] < ranks[partners])

    # Each following facet advances by the widest gap between it and the leading ones.
    sides = ranks[skin.owners[contacts.facets]].argmax(1)
    gaps, advances = contacts.gaps[:, 2], np.zeros(len(skin.faces))
    np.maximum.at(
        advances, contacts.facets[np.arange(len(sides)), sides], gaps * (gaps > 1e-6 * rounding)
    )
    advances = advances[parents] * ((partners >= 0) & ~leads)
    if advances.any():
        split = Skin(pushed(split, advances), split.faces, split.owners, split.deviations)
    return Joined(
        split, parents, partners, leads, float(np.abs(split.volumes / skin.volumes - 1).max())
    )
