"""Unions, intersections and differences of closed surfaces, by manifold3d. Edges stay sharp."""

from collections.abc import Sequence

import manifold3d
import numpy as np
import torch
from numpy.typing import NDArray

from ..support.errors import TangledError
from ..support.groups import cycles
from .surface import Surface

#: manifold3d's name for each operator of `Geometry`.
_OPERATIONS = {
    "|": manifold3d.OpType.Add,
    "&": manifold3d.OpType.Intersect,
    "-": manifold3d.OpType.Subtract,
}
#: Coordinates closer than this share of the model's size are made equal. Float32 is no finer.
_SAME = 2e-7

#: Vertices [V, d], and the facets [F, d] that index them.
Facets = tuple[NDArray, NDArray]


def to_manifold(vertices: NDArray, faces: NDArray) -> manifold3d.Manifold:
    """Closed triangles as a solid of manifold3d. Raises `TangledError` if they are no manifold."""
    mesh = manifold3d.Mesh64(np.ascontiguousarray(vertices), faces.astype(np.uint64, order="C"))
    try:
        return manifold3d.Manifold(mesh)
    except manifold3d.ManifoldError as error:
        raise TangledError("A surface is no closed manifold") from error


def from_manifold(solid: manifold3d.Manifold) -> Facets:
    mesh = solid.to_mesh64()
    return np.array(mesh.vert_properties)[:, :3], np.array(mesh.tri_verts, np.int64)


def to_section(vertices: NDArray, segments: NDArray) -> manifold3d.CrossSection:
    return manifold3d.CrossSection([vertices[loop] for loop in cycles(dict(segments.tolist()))])


def from_section(section: manifold3d.CrossSection) -> Facets:
    loops = [np.zeros((0, 2)), *section.to_polygons()]
    numbers = np.split(np.arange(sum(map(len, loops))), np.cumsum([len(x) for x in loops])[:-1])
    return np.concatenate(loops), np.concatenate([np.c_[n, np.roll(n, -1)] for n in numbers])


def outline(polygon: NDArray) -> Facets:
    """The boundary segments of what a polygon [V, 2] fills by the even-odd rule."""
    lower, size = polygon.min(0), np.ptp(polygon, axis=0).max()
    vertices, segments = from_section(manifold3d.CrossSection.even_odd((polygon - lower) / size))
    return lower + size * vertices, segments


def _snapped(parts: list[NDArray]) -> list[NDArray]:
    """Each part's vertices, with coordinates made equal that differ between parts only by rounding.

    Faces that are meant to coincide would otherwise leave a slit or a skin.
    """
    points, owners = np.concatenate(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
    for column in points.T:
        order = np.argsort(column)
        values, owner = column[order], owners[order]
        is_first = np.diff(values, prepend=-np.inf) > _SAME
        group, starts = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
        is_shared = np.minimum.reduceat(owner, starts) != np.maximum.reduceat(owner, starts)
        column[order] = np.where(is_shared[group], values[starts][group], values)
    return np.split(points, np.cumsum([len(part) for part in parts])[:-1])


def combined(operator: str, parts: Sequence[Surface], box: NDArray) -> Surface:
    """The union "|", intersection "&" or difference "-" of surfaces, with the worst of their
    errors.

    box: [2, d], which holds the result and sets the scale of rounding.
    """
    size, device = np.ptp(box, axis=0).max(), parts[0].vertices.device
    points = _snapped([(part.vertices.cpu().numpy() - box[0]) / size for part in parts])
    pairs = zip(points, (part.faces.cpu().numpy() for part in parts), strict=True)
    if box.shape[1] == 2:
        sections = [to_section(*pair) for pair in pairs]
        facets = from_section(
            manifold3d.CrossSection.batch_boolean(sections, _OPERATIONS[operator])
        )
    else:
        solids = [to_manifold(*pair) for pair in pairs]
        facets = from_manifold(manifold3d.Manifold.batch_boolean(solids, _OPERATIONS[operator]))
    return Surface(
        torch.from_numpy(box[0] + size * facets[0]).to(device),
        torch.from_numpy(facets[1]).to(device),
        max(part.deviation for part in parts),
        max(part.roughness for part in parts),
        max(
            x.error + (0 if x.true_areas is None else 1 - float(x.true_areas.min())) for x in parts
        ),
        max(part.missed for part in parts),
        uncertainty=max(part.uncertainty for part in parts),
    )
