"""Closing the holes and cracks of a mesh with the least area."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..surfaces.triangles import area_vectors, edge_groups, unit

#: The search for the least area is cubic in a rim's corners, so longer rims are thinned first.
_MOST_CORNERS = 160


def _rim_edges(faces: NDArray) -> tuple[NDArray, NDArray]:
    """The starts and ends of the directed edges that no opposite edge cancels."""
    start, end, edges = faces.ravel(), np.roll(faces, -1, 1).ravel(), edge_groups(faces)[0]
    surplus = np.bincount(edges, np.sign(end - start)).astype(np.int64)
    one = np.empty_like(surplus)
    one[edges] = np.arange(len(edges))
    rim = np.repeat(one, np.abs(surplus))
    is_forward = np.sign(end - start)[rim] * surplus[edges[rim]] > 0
    return np.where(is_forward, start[rim], end[rim]), np.where(is_forward, end[rim], start[rim])


def _rims(vertices: NDArray, starts: NDArray, ends: NDArray) -> Iterator[list[int]]:
    """Closed loops. Where rims meet, each takes the sharpest turn, as the end of a crack does."""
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
    """Triangles [n, 3] over one rim, which run against it."""
    found = []
    while len(rim) > _MOST_CORNERS:
        ears = np.c_[np.roll(rim, -1), rim, np.roll(rim, 1)][1:-1:2]
        flattest = np.argsort(np.linalg.norm(area_vectors(vertices[ears]), axis=1))[
            : len(ears) // 2
        ]
        found.append(ears[flattest])
        rim = np.delete(rim, 2 * flattest + 1)
    points, count = vertices[rim], len(rim)
    costs, apexes = np.zeros((count, count)), np.zeros((count, count), np.int64)
    for span in range(2, count):
        low = np.arange(count - span)[:, None]
        middle, chord = low + np.arange(1, span), points[low + span] - points[low]
        # The chord's length decides among the fillings of a flat hole, whose areas are equal.
        own = np.linalg.norm(np.cross(points[middle] - points[low], chord), axis=2)
        total = costs[low, middle] + costs[middle, low + span] + own + 1e-6 * (chord**2).sum(2)
        low = low[:, 0]
        costs[low, low + span], apexes[low, low + span] = total.min(1), low + 1 + total.argmin(1)
    pending = [(0, count - 1)]
    for first, last in pending:
        if last - first > 1:
            found.append(rim[None, [last, apexes[first, last], first]])
            pending += [(first, apexes[first, last]), (apexes[first, last], last)]
    return found


def caps(vertices: NDArray, faces: NDArray) -> NDArray:
    """[n, 3]: the triangles that close the mesh."""
    rims = _rims(vertices, *_rim_edges(faces))
    return np.concatenate(
        [faces[:0], *(x for rim in rims for x in _spanned(vertices, np.array(rim)))]
    )
