"""Closing the holes and cracks of a mesh with the least area.

The open edges are chained into loops, the rims. Each rim is spanned by the triangulation of least
area, which dynamic programming over its chords finds. No vertex is added.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..surfaces.triangles import edge_groups, triangle_areas, unit

#: The search is cubic in a rim's corners, so a rim with more than this is thinned first.
_MOST_CORNERS = 160


def rim_edges(faces: NDArray) -> tuple[NDArray, NDArray]:
    """The starts and ends of the directed edges that no opposite edge cancels."""
    start, end, edges = faces.ravel(), np.roll(faces, -1, 1).ravel(), edge_groups(faces)[0]
    surplus = np.bincount(edges, np.sign(end - start)).astype(np.int64)
    half_edge = np.empty_like(surplus)
    half_edge[edges] = np.arange(len(edges))
    rim = np.repeat(half_edge, np.abs(surplus))
    is_forward = np.sign(end - start)[rim] * surplus[edges[rim]] > 0
    return np.where(is_forward, start[rim], end[rim]), np.where(is_forward, end[rim], start[rim])


def _rims(vertices: NDArray, starts: NDArray, ends: NDArray) -> Iterator[list[int]]:
    """Closed loops of vertices. Where rims meet, each takes the sharpest turn, as a crack's end
    does."""
    onward = defaultdict(list)
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        onward[start].append(end)
    for first in list(onward):
        path, places = [first], {first: 0}
        while choices := onward[path[-1]]:
            pick = 0
            if len(choices) > 1 and len(path) > 1:
                rays = unit(vertices[[path[-2], *choices]] - vertices[path[-1]])
                pick = int((rays[1:] @ rays[0]).argmax())
            if (vertex := choices.pop(pick)) in places:
                yield path[places[vertex] :]
                path = path[: places[vertex] + 1]
                places = {v: k for k, v in enumerate(path)}
            else:
                places[vertex] = len(path)
                path.append(vertex)


def _spanned(vertices: NDArray, rim: NDArray) -> list[NDArray]:
    """Triangles [n, 3] that fill one rim. Their edges run against it, and so cancel it."""
    triangles = []
    while len(rim) > _MOST_CORNERS:
        ears = np.c_[np.roll(rim, -1), rim, np.roll(rim, 1)][1:-1:2]
        flattest = np.argsort(triangle_areas(vertices[ears]))[: len(ears) // 2]
        triangles.append(ears[flattest])
        rim = np.delete(rim, 2 * flattest + 1)
    points, count = vertices[rim], len(rim)
    costs, apexes = np.zeros((count, count)), np.zeros((count, count), np.int64)
    for span in range(2, count):
        low = np.arange(count - span)[:, None]
        middle, chord = low + np.arange(1, span), points[low + span] - points[low]
        # The chord's length decides among the fillings of a flat hole, whose areas are equal.
        areas = np.linalg.norm(np.cross(points[middle] - points[low], chord), axis=2)
        total = costs[low, middle] + costs[middle, low + span] + areas + 1e-6 * (chord**2).sum(2)
        low = low[:, 0]
        costs[low, low + span], apexes[low, low + span] = total.min(1), low + 1 + total.argmin(1)
    pending = [(0, count - 1)]
    for first, last in pending:
        if last - first > 1:
            triangles.append(rim[None, [last, apexes[first, last], first]])
            pending += [(first, apexes[first, last]), (apexes[first, last], last)]
    return triangles


def caps(vertices: NDArray, faces: NDArray) -> NDArray:
    """[n, 3]: the triangles that close the mesh."""
    rims = _rims(vertices, *rim_edges(faces))
    return np.concatenate(
        [faces[:0], *(x for rim in rims for x in _spanned(vertices, np.array(rim)))]
    )
