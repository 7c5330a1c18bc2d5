"""What a page holds: plain data and arrays, as viewer.js reads them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from geometry_models import Geometry, Mesh
from geometry_models.core.geometry import surface_of
from geometry_models.solid import Solid
from geometry_models.surfaces.faces import Faces

from ...fields.record import Record
from ..sampling import View, facets_of
from .thinning import thinned

#: With the library and base64's third on top, these keep a page under 15 MB.
_SURFACE_BYTES, _VOLUME_BYTES = 5.2e6, 1.8e6
#: A triangle's indices and its half a vertex; and what is said of a face.
_TRIANGLE_BYTES, _FACE_BYTES = 19, 44
_MOST_NODES, _MOST_HOLES = 250_000, 2000
_CELLS, _MOST_PERIODS = {2: 1024, 3: 176}, 24
_KINDS = "plane", "cylinder", "other"
_COMPONENTS = {2: ("x", "y"), 3: ("x", "y", "z"), 6: ("xx", "yy", "zz", "xy", "yz", "xz")}
#: The quantity whose unit each field has.
_QUANTITIES = {
    "u": "temperature",
    "displacement": "length",
    "von_mises": "stress",
    "stress": "stress",
}
#: Colours end at this percentile of a stress, so that a singular spot does not take them all.
_TOP = 99.5

Scene = dict[str, Any]


class Frame(NamedTuple):
    label: str
    view: View


def _surface(vertices: NDArray, faces: NDArray) -> Scene:
    lower, upper = vertices.min(0), vertices.max(0)
    return {
        "lower": lower.tolist(),
        "upper": upper.tolist(),
        "vertices": (vertices - lower).astype("f4"),
        "facets": faces.astype("u4"),
    }


def _faces(faces: Faces, labels: NDArray) -> Scene:
    """Of those that are drawn."""
    numbers, owners = np.unique(labels, return_inverse=True)
    drawn = [faces[k] for k in numbers.tolist()]
    measures = [[x.area, x.radius or 0, *x.center, *(x.normal or x.axis or [0] * 3)] for x in drawn]
    cylinders = [x for x in drawn if x.kind == "cylinder"][:_MOST_HOLES]
    return {
        "count": len(faces),
        "owners": owners.astype("u4"),
        "numbers": numbers.astype("u4"),
        "kinds": np.array([_KINDS.index(x.kind) for x in drawn], "u1"),
        "measures": np.array(measures, "f4"),
        "holes": {x.index: faces.hole_of(x.index)[:64] for x in cylinders},
    }


def part_scene(geometry: Geometry) -> Scene:
    solid, scene = Solid(geometry), {}
    budget = _SURFACE_BYTES + _VOLUME_BYTES
    if isinstance(geometry, Mesh):
        faces = geometry.faces
        each = _TRIANGLE_BYTES + 4
        most = max((budget - _FACE_BYTES * len(faces)) / each, budget / (each + _FACE_BYTES))
        vertices, triangles, rows = thinned(faces.vertices, faces.triangles, most)
        scene["faces"] = _faces(faces, faces.labels[rows])
    else:
        if (block := solid.block()) is not None and max(block.counts) > _MOST_PERIODS:
            raise ValueError(
                f"The lattice has too many cells to show; view {_MOST_PERIODS} a side."
            )
        facets = surface_of(solid.near_field().geometry, _CELLS[geometry.dim])
        vertices, triangles, _ = thinned(*facets, budget / _TRIANGLE_BYTES)
    sizes = " \N{MULTIPLICATION SIGN} ".join(f"{x:.5g}" for x in np.ptp(vertices, axis=0))
    report = [("size", sizes), ("unit", geometry.units or "none declared")]
    report += [("warning", note) for note in solid.notes]
    return {**scene, **_surface(vertices, triangles), "unit": geometry.units, "report": report}


def _scalars(view: View, points: NDArray, is_brief: bool) -> dict[str, NDArray]:
    """The first is shown first."""
    names = [*(x for x in view.everywhere if x not in ("stress", "strain")), view.name]
    if not is_brief:
        names += [x for x in (*view.everywhere, *view.on_surface) if x in ("stress", "gradient")]
    given, found = torch.from_numpy(points).to(view.field.box), {}
    for name in names:
        values = view.at(name, given).float().nan_to_num(0, 0, 0).cpu().numpy()
        if values.ndim == 1 or name == "gradient":
            found[name] = values if values.ndim == 1 else np.linalg.norm(values, axis=1)
        else:
            parts = zip(_COMPONENTS[values.shape[1]], values.T, strict=True)
            found |= {f"{name} {axis}": x for axis, x in parts}
    return found


def _nodes(view: View, lower: NDArray, upper: NDArray, most: float) -> tuple[NDArray, NDArray]:
    """An even grid's nodes [..., d] from corner to corner, and those that a section may need."""
    sides, box = upper - lower, view.field.box.detach()
    step = (sides.prod() / most) ** (1 / len(sides))
    while math.prod(counts := (sides / step).astype(int).clip(3)) > max(most, 27):
        step *= 1.05
    axes = [np.linspace(*ends) for ends in zip(lower, upper, counts, strict=True)]
    places = [
        (torch.from_numpy(x).to(box) - a) / (b - a) for x, (a, b) in zip(axes, box.T, strict=True)
    ]
    level = view.field.on(places)[1].cpu().numpy()
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    return nodes, level <= 1.05 * np.linalg.norm(sides / (counts - 1))


def _quantised(values: NDArray, count: int, is_near: NDArray, true: NDArray, name: str) -> Scene:
    """The first `count` values are those of the surface; the `true` ones are within the solid."""
    least, most = float(true.min()), float(true.max())
    # Values continued past the surface must not take the precision of those within it.
    low, high = least - (most - least) / 2, most + (most - least) / 2
    steps = np.rint(((values - low) / ((high - low) or 1)).clip(0, 1) * 65535).astype("u2")
    volume = np.zeros(is_near.shape, "u2")
    volume[is_near] = steps[count:]
    is_whole = name.split()[0] in ("u", "displacement")
    ends = [least, most] if is_whole else np.percentile(true, [100 - _TOP, _TOP]).tolist()
    return {"low": low, "high": high, "ends": ends, "surface": steps[:count], "volume": volume}


@torch.no_grad()
def solution_scene(
    frames: Sequence[Frame], record: Record, rows: list[tuple[str, str]], slider: str = ""
) -> Scene:
    """The frames share their solid. `slider` says what tells them apart."""
    first, is_brief = frames[0].view, len(frames) > 1
    vertices, faces = facets_of(first)
    each = 2 * len(frames) * len(_scalars(first, vertices[:1], is_brief))
    vertices, faces, _ = thinned(vertices, faces, _SURFACE_BYTES / (_TRIANGLE_BYTES + each / 2))
    most = min(_VOLUME_BYTES / each, _MOST_NODES)
    nodes, is_near = _nodes(first, vertices.min(0), vertices.max(0), most)
    is_inside = first.field.contains(torch.from_numpy(nodes[is_near]).to(first.field.box))
    is_true = np.r_[np.ones(len(vertices), bool), is_inside.cpu().numpy()]
    points, shown = np.r_[vertices, nodes[is_near]], []
    for label, view in frames:
        fields = {
            name: _quantised(x, len(vertices), is_near, x[is_true], name)
            for name, x in _scalars(view, points, is_brief).items()
        }
        shown.append({"label": label, "fields": fields})
    units = record.report.units or {}
    marks = [
        {
            "name": name,
            "is_held": is_dirichlet,
            "points": (points.cpu().numpy() - vertices.min(0)).astype("f4"),
            "arrows": arrows.cpu().numpy().astype("f4"),
        }
        for name, is_dirichlet, points, arrows in record.marks
    ]
    return {
        **_surface(vertices, faces),
        "nodes": list(is_near.shape),
        "frames": shown,
        "slider": slider,
        # A mode's shape has no scale.
        "units": {} if record.report.frequency or record.report.load_factor else _units(units),
        "marks": marks,
        "report": rows,
    }


def _units(known: dict[str, str]) -> dict[str, str | None]:
    return {name: known.get(kind) for name, kind in _QUANTITIES.items()}
