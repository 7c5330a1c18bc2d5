"""The facts about an input file that `itd inspect` prints: size, frame, defects and histogram."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage

from .core.connections import by_bodies, nearest_piece, shared_areas
from .core.geometry import Geometry, surface_of
from .core.probes import level_along_normals
from .meshes.mesh import Mesh
from .neural.layout import is_experiment
from .neural.model import DeepSDF
from .readers.cad.part import CadPart
from .readers.load import is_mesh_file, load, naming, read_scan, to_voxels
from .readers.scans.scan import Request
from .scans import segmentation
from .scans.voxels import Voxels
from .support.errors import GeometryError, TangledError
from .surfaces.faces import Face
from .surfaces.triangles import signed_volume

#: The options of `load` that only the reader of a scan takes, and `Voxels` does not.
_READ_KEYS = ("series", "channel", "key", "shape", "voxel_type", "max_voxels")
#: A scan is taken for a label map if a sample of it has at most this many distinct values.
_MOST_LABELS = 128
#: The bodies of a mesh that is no CAD part are listed only up to so many bodies and triangles.
_MOST_BODIES, _MOST_TRIANGLES = 64, 100_000


@dataclass
class Inspection:
    """The facts as plain data, with the solid if the options define one, and a scan's voxels."""

    facts: dict[str, Any]
    geometry: Geometry | None = None
    array: NDArray | None = None


def inspect_file(path: Path, options: dict[str, Any], without: Sequence[str] = ()) -> Inspection:
    """Describe a shape model, a mesh or a scan. `options` are keyword arguments of `load`.

    without: the names of bodies to leave out, as `Geometry.without` takes them.
    """
    if without and not is_mesh_file(path):
        raise GeometryError(f"{path}: only a STEP or IGES part has bodies to leave out.")
    if is_experiment(path):
        model = DeepSDF.load(path)
        return Inspection(
            {"kind": "shape model", "code_length": model.codes.shape[1], "shapes": model.names}
        )
    if is_mesh_file(path):
        mesh = load(path, **options)
        mesh = mesh.without(*without) if without else mesh
        assert isinstance(mesh, Mesh)
        return Inspection(_mesh_facts(mesh), mesh)
    with naming(path):
        return _inspect_scan(path, options)


def _extent(geometry: Geometry) -> dict[str, Any]:
    lower, upper = geometry.bounds
    return {"lower": lower.tolist(), "upper": upper.tolist(), "size": (upper - lower).tolist()}


def _thinnest(geometry: Geometry, finest: float) -> dict[str, float]:
    """The thinnest wall and the narrowest gap, by marching along normals in steps from `finest` up.

    The first percentile is reported, which passes over the tips of wedges.
    """
    box = geometry.bounds
    # Up to 600 points of the boundary, each tested at 40 distances in geometric progression.
    probes = geometry._probes(box, 600)
    distances = torch.from_numpy(np.geomspace(finest, float((box[1] - box[0]).max()), 40))
    widths = {}
    for name, sign in (("thinnest_wall", -1), ("narrowest_gap", 1)):
        has_ended = sign * level_along_normals(geometry._level, probes, sign * distances) < 0
        is_met = has_ended.any(1) & ~has_ended[:, 0]
        # Three hits or fewer may be chance. The first distance past the far side overshoots by up
        # to one ratio of the progression, about 1.2, so dividing by 1.1 takes the middle.
        if is_met.sum() > 3:
            widths[name] = float(
                f"{distances[has_ended[is_met].int().argmax(1)].quantile(0.01) / 1.1:.2g}"
            )
    return widths


def _volume(mesh: Mesh) -> float:
    """The volume of the closed mesh, or of its contour if it passes through itself."""
    try:
        vertices, faces = mesh._closed_in_world
    except TangledError:
        # The level set is contoured at a resolution of 128 cells.
        vertices, faces = surface_of(mesh, 128)
    return float(signed_volume((vertices - vertices.mean(0))[faces]))


def face_facts(face: Face) -> dict[str, Any]:
    """A face's public fields as plain data, with the faces of its hole if it is a cylinder."""
    facts = {key: x for key, x in vars(face).items() if key[0] != "_" and x is not None}
    return {**facts, "hole": [x.index for x in face.hole]} if face.radius else facts


def lists_bodies(mesh: Mesh) -> bool:
    """Whether its bodies are worth telling apart. The many specks of a scanned mesh are not."""
    surface = mesh._repaired
    return isinstance(mesh, CadPart) or (
        0 < surface.bodies.max() < _MOST_BODIES
        and len(surface.faces) <= _MOST_TRIANGLES
        and not surface.open_edges
    )


def _body_facts(body: Geometry) -> dict[str, Any]:
    assert isinstance(body, Mesh)
    volume = signed_volume(body._repaired.vertices[body._repaired.faces]) * body._size**3
    lower, upper = body.bounds.tolist()
    return {"name": body.name, "volume": volume, "lower": lower, "upper": upper}


def _connection_facts(mesh: Mesh) -> dict[str, Any]:
    """The pairs of bodies that touch, and the bodies that touch nothing, by their numbers."""
    surface = by_bodies(mesh, bodies := mesh.bodies)
    assert surface.assembly is not None
    areas, members = shared_areas(surface), surface.assembly.members
    loose = []
    for body in sorted(set(range(len(bodies))).difference(*areas)):
        found = nearest_piece(surface, [k for k, x in enumerate(members) if x[body]])
        if found is not None:
            loose.append(
                {"body": body, "nearest": members[found[0]].index(True), "distance": found[1]}
            )
    return {
        "connections": [{"bodies": list(pair), "area": area} for pair, area in areas.items()],
        "loose": loose,
    }


def _mesh_facts(mesh: Mesh) -> dict[str, Any]:
    surface, assembly = mesh._repaired, {}
    notes = [note for note in mesh._notes if not note.startswith("Mesh repaired")]
    try:
        if lists_bodies(mesh):
            assembly["bodies"] = list(map(_body_facts, mesh.bodies))
            assembly |= _connection_facts(mesh) if len(mesh.bodies) > 1 else {}
    except TangledError as error:
        notes.append(f"The connections of its bodies are unknown. {error}.")
    return {
        "kind": "mesh",
        "triangles": len(surface.faces),
        "frame": "the file's own coordinates",
        "unit": mesh.units or "none declared",
        **_extent(mesh),
        "volume": _volume(mesh),
        "components": int(surface.bodies.max()) + 1,
        "open_edges": surface.open_edges,
        "non_manifold_edges": surface.shared_edges,
        # Walls and gaps are sought down to 2e-4 of the box's diagonal.
        **_thinnest(mesh, 2e-4 * mesh._size),
        "defects": surface.repairs,
        "warnings": notes,
        **assembly,
        # The faces of what a STEP part leaves out have numbers, but no area.
        "faces": [face_facts(face) for face in mesh.faces if face.area],
    }


def _inspect_scan(path: Path, options: dict[str, Any]) -> Inspection:
    """A scan's header and histogram; and its solid, if it is a mask or the options select one."""
    asked = {key: options[key] for key in (*_READ_KEYS, "spacing", "label") if key in options}
    scan = read_scan(path, Request(**asked))
    choices = {key: value for key, value in options.items() if key not in (*_READ_KEYS, "spacing")}
    array, steps = scan.array, np.linalg.norm(scan.axes, axis=0)
    low, high = segmentation.value_range(array)
    sample = segmentation.spread_sample(array)
    # 16 bins of equal width.
    counts, edges = np.histogram(sample, 16, (low, high))
    facts: dict[str, Any] = {
        "kind": "scan" if array.ndim == 3 else "image",
        "voxels": list(array.shape),
        "type": str(array.dtype),
        "spacing": np.broadcast_to(options.get("spacing", steps), steps.shape).tolist(),
        "unit": scan.unit or "none declared",
        "frame": scan.space or "none declared",
        "origin": np.broadcast_to(scan.origin, steps.shape).tolist(),
        "axes": ((scan.axes / steps).T.round(6) + 0.0).tolist(),
        "range": [low, high],
        "histogram": {"edges": edges.tolist(), "counts": counts.tolist()},
    }
    if len(np.unique(sample)) <= _MOST_LABELS:
        labels = np.unique(
            np.concatenate([np.unique(array[part]) for part in segmentation.slabs(array)])
        )
        # The whole scan may have more values than its sample, so the list has a limit of its own.
        facts["labels"] = [float(label) for label in labels[: 2 * _MOST_LABELS]]
    is_mask = segmentation.is_two_valued(array, low, high)
    if not is_mask:
        facts["suggested_threshold"] = segmentation.suggested_threshold(array)
    if not (is_mask and high > 0) and not {"threshold", "label"} & set(choices):
        unknown = [] if scan.has_spacing or "spacing" in options else ["The file gives no spacing."]
        facts["warnings"] = [
            *scan.notes,
            *unknown,
            "Give a threshold or a label to measure the solid.",
        ]
        return Inspection(facts, None, array)
    voxels = to_voxels(scan, options.get("spacing"), **choices)
    return Inspection(
        {**facts, **_solid_facts(voxels), "warnings": list(voxels._notes)}, voxels, array
    )


def _solid_facts(voxels: Voxels) -> dict[str, Any]:
    mask, step = voxels._content.mask, float(voxels._steps.min())
    count = int(np.count_nonzero(mask))
    return {
        **_extent(voxels),
        "volume": count * abs(float(np.linalg.det(voxels._frame[:, :-1]))),
        "volume_fraction": count / voxels._array.size,
        "components": int(ndimage.label(mask)[1]),
        "thinnest_wall": step,
        # They are sought down to a quarter of a voxel.
        **_thinnest(voxels, step / 4),
    }
