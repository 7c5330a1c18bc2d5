"""From a triangle soup to consistently oriented surfaces.

Coincident vertices are welded, and degenerate and repeated faces dropped. Each connected sheet is
oriented like most of its area, and then turned to face outward unless it is a cavity. Holes stay
open. Lengths are relative to the diagonal of the model's box.
"""

from dataclasses import dataclass, field

import igl
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..support.errors import GeometryError
from ..surfaces.triangles import (
    area_vectors,
    components,
    edge_groups,
    group_members,
    is_collapsed,
    signed_volume,
    triangle_areas,
    vertex_components,
)
from .holes import rim_edges

#: Vertices closer than this are one.
_WELD = 1e-7
#: Open edges further apart than this are not taken for the two sides of a crack.
_WIDEST_CRACK = 0.02


@dataclass
class Repaired:
    """An oriented mesh, with a phrase in `repairs` for each kind of defect that it had."""

    vertices: NDArray  # [V, 3]
    faces: NDArray  # [F, 3], counter-clockwise seen from outside
    bodies: NDArray  # [F], which connected sheet each face belongs to
    open_edges: int  # edges with one face
    shared_edges: int  # edges with more than two faces
    repairs: list[str] = field(default_factory=list)


def repair(vertices: NDArray, faces: NDArray, keeps_bodies: bool) -> Repaired:
    """Weld and orient `faces` [F, 3]. Vertices keep their numbers, so gradients reach them.

    keeps_bodies: True if closed bodies that touch stay apart even where an edge is non-manifold.
    """
    repairs: list[str] = []
    groups = edge_groups(faces)
    # A closed manifold needs no welding, which could only join touching bodies.
    if (has_collapsed := is_collapsed(faces).any()) or (groups[2] != 2).any():
        if has_collapsed or not keeps_bodies or len(rim_edges(faces)[0]):
            faces = _weld(vertices, faces, repairs)
        faces = _drop_repeats(faces, repairs)
        groups = edge_groups(faces)
    valence = groups[2]
    flipped, bodies = _orient(vertices, faces, groups)
    oriented = np.where(flipped[:, None], faces[:, ::-1], faces)
    inverted = _inverted_bodies(vertices, oriented, bodies, is_open=bool((valence == 1).any()))
    is_closed = (valence > 2).any() and not len(rim_edges(oriented)[0])
    if is_closed and inverted.any() and len(rim_edges(oriented[inverted[bodies]])[0]):
        # Sheets that close one another along non-manifold edges must be turned together.
        linked = vertex_components(faces, len(vertices))[faces[:, 0]]
        bodies = np.unique(linked, return_inverse=True)[1]
        inverted = _inverted_bodies(vertices, oriented, bodies, is_open=False)
    flipped ^= inverted[bodies]
    surface = Repaired(
        vertices,
        np.ascontiguousarray(np.where(flipped[:, None], faces[:, ::-1], faces)),
        bodies,
        int((valence == 1).sum()),
        int((valence > 2).sum()),
        repairs,
    )
    if flipped.any():
        repairs.append(f"turned {flipped.sum()} flipped faces")
    if surface.open_edges:
        repairs.append(
            f"closed holes or cracks ({surface.open_edges} open edges) by winding number"
        )
    if surface.shared_edges:
        repairs.append(f"accepted {surface.shared_edges} non-manifold edges")
    return surface


def leaders(vertices: NDArray) -> NDArray:
    """[V]: for each vertex, the number of the one that stands for all that coincide with it."""
    _, first, inverse = np.unique(row_keys(vertices + 0.0), return_index=True, return_inverse=True)
    pairs = KDTree(vertices[first]).query_pairs(_WELD, output_type="ndarray")
    cluster = components(pairs[:, 0], pairs[:, 1], len(first))
    leader = np.empty(cluster.max() + 1, np.int64)
    leader[cluster] = first
    return leader[cluster[inverse]]


def _weld(vertices: NDArray, faces: NDArray, repairs: list[str]) -> NDArray:
    faces = leaders(vertices)[faces]
    collapsed = is_collapsed(faces)
    if collapsed.all():
        raise GeometryError("The mesh has no face with any area.")
    if collapsed.any():
        repairs.append(f"dropped {collapsed.sum()} degenerate faces")
    return faces[~collapsed]


def row_keys(rows: NDArray) -> NDArray:
    """The bytes of each row as one item, so that `np.unique` compares whole rows."""
    rows = np.ascontiguousarray(rows)
    return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()


def _drop_repeats(faces: NDArray, repairs: list[str]) -> NDArray:
    """Keep one of each repeated face. An opposed pair is a two-sided sheet (keep one) or the
    wall between touching bodies (keep none), whichever leaves the surface closed."""
    _, first, group = np.unique(row_keys(np.sort(faces, 1)), return_index=True, return_inverse=True)
    if len(first) == len(faces):
        return faces
    is_even = (faces < np.roll(faces, -1, 1)).sum(1) == 2
    opposed = (np.bincount(group, is_even) > 0) & (np.bincount(group, ~is_even) > 0)
    unique = faces[first]
    edges, _, valence = edge_groups(unique)
    edges = edges.reshape(-1, 3)
    count = len(unique)
    # Judge each connected patch of opposed faces by the edges along its rim.
    members = np.repeat(np.flatnonzero(opposed), 3)
    patch = components(members, count + edges[opposed].ravel(), count + len(valence))[:count]
    votes = np.bincount(patch, (valence[edges] % 2 == 1).sum(1) * opposed)
    loose = np.bincount(patch, (valence[edges] == 1).sum(1) * opposed)
    kept = unique[~(opposed & (votes > 2 * loose)[patch])]
    kept = kept if len(kept) else unique
    repairs.append(f"dropped {len(faces) - len(kept)} repeated or opposed faces")
    return kept


def _orient(
    vertices: NDArray, faces: NDArray, groups: tuple[NDArray, NDArray, NDArray]
) -> tuple[NDArray, NDArray]:
    """Whether each face [F] disagrees with most of its sheet's area, and each face's sheet [F].

    `groups` are the faces' `edge_groups`. Sheets are linked across narrow cracks too.
    """
    edges, order, valence = groups
    start, end = faces.ravel(), np.roll(faces, -1, 1).ravel()
    first, second = order[valence[edges[order]] == 2].reshape(-1, 2).T
    agree = start[first] != start[second]
    rim = np.flatnonzero(valence[edges] == 1)
    count = len(faces)
    if len(rim) > 1:
        one, other, opposite = _across_cracks(vertices[start[rim]], vertices[end[rim]])
        sheets = components(first // 3, second // 3, count)
        apart = sheets[rim[one] // 3] != sheets[rim[other] // 3]
        first, second = np.r_[first, rim[one[apart]]], np.r_[second, rim[other[apart]]]
        agree = np.r_[agree, opposite[apart]]
    first, second = first // 3, second // 3
    bodies = components(first, second, count)
    if agree.all():
        return np.zeros(count, bool), bodies
    # Each face appears twice, as given and turned; an orientable sheet falls into two covers.
    covers = components(
        np.r_[first, first + count],
        np.r_[second + count * ~agree, second + count * agree],
        2 * count,
    )
    unturned, turned = covers[:count], covers[count:]
    areas = triangle_areas(vertices[faces])
    weight = np.bincount(unturned, areas, minlength=covers.max() + 1)
    tie = (weight[unturned] == weight[turned]) & (unturned > turned)
    return (weight[unturned] < weight[turned]) | tie, bodies


def _across_cracks(starts: NDArray, ends: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Pairs of open edges that face each other, and whether they run in opposite directions."""
    middles, runs = (starts + ends) / 2, ends - starts
    lengths = np.linalg.norm(runs, axis=1)
    gaps, nearest = KDTree(middles).query(middles, k=2)
    edge = np.arange(len(middles))
    other = np.where(nearest[:, 0] == edge, nearest[:, 1], nearest[:, 0])
    cosine = (runs * runs[other]).sum(1) / (lengths * lengths[other])
    # Two edges face each other if each is the other's nearest, they are parallel within 18 degrees,
    # and their gap is under a fifth of their length.
    facing = (other[other] == edge) & (np.abs(cosine) > 0.95)
    facing &= gaps[:, 1] < np.minimum(0.2 * lengths, _WIDEST_CRACK)
    return edge[facing], other[facing], cosine[facing] < 0


def _inverted_bodies(vertices: NDArray, faces: NDArray, bodies: NDArray, is_open: bool) -> NDArray:
    """Which bodies are inside out. One that faces inward within another is a cavity."""
    triangles = vertices.take(faces, 0)
    if not is_open and not bodies.any():
        return np.array([signed_volume(triangles) < 0])
    vectors, centres = area_vectors(triangles), triangles.mean(1)
    areas = np.linalg.norm(vectors, axis=1)

    def total(values: NDArray) -> NDArray:
        return np.stack([np.bincount(bodies, column) for column in values.T], 1)

    area = np.bincount(bodies, areas) + 1e-300
    middle = total(centres * areas[:, None]) / area[:, None]
    volume = np.bincount(bodies, ((centres - middle[bodies]) * vectors).sum(1)) / 3
    # A patch of a cracked surface encloses nothing of its own, and follows the whole.
    is_patch = is_open & (np.linalg.norm(total(vectors), axis=1) > 0.25 * area)
    whole = ((centres - centres.mean(0)) * vectors).sum() < 0
    inverted = np.where(is_patch, whole, volume < 0)
    if len(volume) == 1 or not inverted.any():
        return inverted
    members = group_members(bodies)
    lower = np.array([triangles[m].min((0, 1)) for m in members])
    upper = np.array([triangles[m].max((0, 1)) for m in members])
    is_nested = np.zeros(len(volume), bool)
    for outer in np.argsort(-np.abs(volume)):
        if is_nested[outer] or is_patch[outer]:
            continue
        boxed = (lower >= lower[outer]).all(1) & (upper <= upper[outer]).all(1)
        for inner in np.flatnonzero(boxed & (np.abs(volume) < abs(volume[outer]))):
            # About 16 triangles of the inner body are tested.
            spots = centres[members[inner][:: max(1, len(members[inner]) // 16)]]
            if (np.abs(igl.winding_number(vertices, faces[members[outer]], spots)) > 0.5).all():
                is_nested[inner], inverted[inner] = True, inverted[outer]
    return inverted
