"""Splitting closed triangles along segments that lie on them, so that they stay closed.

In each round, a facet that segments cross splits its edges on the line of one of them. The facet
across each such edge is split at the same point, so no vertex hangs. The segments are taken in a
random order, which keeps the rounds few.
"""

import numpy as np
from numpy.typing import NDArray

from ..support.errors import TangledError
from .contacts import Skin
from .triangles import dot

#: Far more rounds than any joint has needed.
_MOST_ROUNDS = 400


def _edge_keys(faces: NDArray) -> NDArray:
    """[F, 3]: a number for each edge, the same from both of its facets."""
    ends = np.roll(faces, -1, 1)
    return np.minimum(faces, ends) << 32 | np.maximum(faces, ends)


def _crossings(corners: NDArray, lines: NDArray, slack: float) -> NDArray:
    """[N, 3]: the share of each edge at which a segment's line crosses it, or NaN.

    lines: [N, 3, 3], a segment's start, its span divided by its squared length, and the unit vector
        across it. A row is all NaN if the segment itself does not pass through the triangle.
    """
    along, across = ((corners - lines[:, :1]) @ lines[:, 1:].mT).transpose(2, 0, 1)
    across = np.where(np.abs(across) > slack, across, 0)
    ahead = np.roll(across, -1, 1)
    shares = across / np.where(across * ahead < 0, across - ahead, np.nan)
    ends = np.where(across == 0, along, along + shares * (np.roll(along, -1, 1) - along))
    shared = np.fmax.reduce(ends, 1).clip(max=1) - np.fmin.reduce(ends, 1).clip(0)
    return np.where((shared > slack * np.linalg.norm(lines[:, 1], axis=1))[:, None], shares, np.nan)


def imprinted(
    skin: Skin, facets: NDArray, segments: NDArray, across: NDArray, slack: float
) -> tuple[NDArray, NDArray, NDArray]:
    """Split each of `facets` [N] along its segment [N, 2, 3], which lies on or near it.

    across: [N, 3], the normal of the plane through each segment that does the cutting.
    slack: a vertex this near to a segment counts as on it.
    Returns vertices, faces, and for each face the facet that it is a part of.
    """
    vertices, faces, parents = skin.vertices, skin.faces.copy(), np.arange(len(skin.faces))
    spans = segments[:, 1] - segments[:, 0]
    lines = np.stack([segments[:, 0], spans / (dot(spans, spans)[:, None] + 1e-300), across], 1)
    order = np.random.default_rng(0).permutation(len(facets))
    facets, lines, ranks = facets[order], lines[order], np.arange(len(facets))
    for _ in range(_MOST_ROUNDS):
        shares = _crossings(vertices[faces[facets]], lines[ranks], slack)
        rows = np.flatnonzero(~np.isnan(shares).all(1))
        if not len(rows):
            return vertices, faces, parents
        rows = rows[np.argsort(ranks[rows], kind="stable")]
        facets, ranks, shares = facets[rows], ranks[rows], shares[rows]
        # Each facet asks for its first segment, and each edge serves the first that asks.
        asking = np.sort(np.unique(facets, return_index=True)[1])
        rows, sides = np.nonzero(~np.isnan(shares[asking]))
        asked = faces[facets[asking]]
        keys, first = np.unique(_edge_keys(asked)[rows, sides], return_index=True)
        rows, sides = rows[first], sides[first]
        starts, ends = vertices[asked[rows, sides]], vertices[asked[rows, (sides + 1) % 3]]
        count, is_end = len(vertices), np.zeros(len(vertices) + len(keys), bool)
        vertices = np.r_[vertices, starts + shares[asking[rows], sides, None] * (ends - starts)]
        is_end[keys >> 32] = is_end[keys & 0xFFFFFFFF] = True
        near = np.flatnonzero(is_end[faces].sum(1) > 1)
        while len(near):
            edges = _edge_keys(faces[near])
            places = keys.searchsorted(edges).clip(max=len(keys) - 1)
            is_split = keys[places] == edges
            rows = np.flatnonzero(is_split.any(1))
            near, sides = near[rows], is_split[rows].argmax(1)
            a, b, c = (faces[near, (sides + k) % 3] for k in range(3))
            middle, halves = count + places[rows, sides], np.full(len(faces), -1)
            halves[near] = len(faces) + np.arange(len(near))
            faces[near] = np.c_[a, middle, c]
            faces, parents = np.r_[faces, np.c_[middle, b, c]], np.r_[parents, parents[near]]
            is_halved = halves[facets] >= 0
            facets, ranks = np.r_[facets, halves[facets[is_halved]]], np.r_[ranks, ranks[is_halved]]
            near = np.r_[near, halves[near]]
    raise TangledError("The rim of a joint cannot be drawn on its facets")
