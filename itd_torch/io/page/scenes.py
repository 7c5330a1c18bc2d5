"""What a page holds: plain data and arrays, as viewer.js reads them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from geometry_models import Geometry, Mesh
from geometry_models.core.connections import by_bodies
from geometry_models.core.geometry import surface_of
from geometry_models.inspection import lists_bodies
from geometry_models.solid import Solid
from geometry_models.support.errors import TangledError
from geometry_models.surfaces.faces import Faces
from geometry_models.surfaces.triangles import Triangles

from ...fields.record import Record
from ..sampling import COMPONENTS, TOP_PERCENTILE, View, facets_of
from .bodies import MOST_JOINT_FACETS, bodies_scene, body_of_each, joints_scene
from .thinning import thinned

#: The bytes that a page may spend on the surface. With those of the volume, plotly.js and the third
#: that base64 adds, a page stays under 15 MB.
_SURFACE_BYTES = 5.2e6
#: The bytes that a page may spend on values within the solid, from which sections are drawn.
_VOLUME_BYTES = 1.8e6
#: The bytes of one triangle: its three indices, and the half a vertex that goes with it.
_TRIANGLE_BYTES = 19
#: The bytes that the joints of an assembly may take.
_JOINT_BYTES = 28 * MOST_JOINT_FACETS
#: The bytes that describe one face of a part.
_FACE_BYTES = 44
#: The grid for sections has at most this many nodes.
_MOST_NODES = 250_000
#: The page names the hole of at most this many cylindrical faces.
_MOST_HOLES = 2000
#: By dimension: the cells a side on which a geometry without facets of its own is contoured.
_CELLS = {2: 1024, 3: 176}
#: A lattice with more periods a side than this is not shown.
_MOST_PERIODS = 24
#: The kinds of face, in the order in which viewer.js numbers them.
_KINDS = "plane", "cylinder", "other", "cone", "sphere", "torus"
#: For each field, the entry of `Report.units` that has its unit.
_QUANTITIES = {
    "u": "temperature",
    "displacement": "length",
    "von_mises": "stress",
    "stress": "stress",
}

#: Plain data and NumPy arrays, under the keys that viewer.js reads.
Scene = dict[str, Any]


class Frame(NamedTuple):
    """One stop of the page's slider, such as an instant or a mode."""

    label: str
    view: View


def _surface(vertices: NDArray, faces: NDArray) -> Scene:
    """Vertices are measured from the lower corner, so that float32 serves far from the origin."""
    lower, upper = vertices.min(0), vertices.max(0)
    return {
        "lower": lower.tolist(),
        "upper": upper.tolist(),
        "vertices": (vertices - lower).astype("f4"),
        "facets": faces.astype("u4"),
    }


def _faces(faces: Faces, labels: NDArray) -> Scene:
    """What the page says of a part's faces. `labels` [F] is the face of each drawn triangle."""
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


def _part_joints(part: Mesh, lower: NDArray) -> Scene:
    surface = by_bodies(part, part.bodies)
    assert surface.assembly is not None
    return joints_scene(surface, np.argmax(surface.assembly.members, 1), lower)


def part_scene(geometry: Geometry) -> Scene:
    """The scene of a geometry. That of a mesh has faces to pick."""
    solid, scene = Solid(geometry), {}
    budget = _SURFACE_BYTES + _VOLUME_BYTES
    notes = list(solid.notes)
    if isinstance(geometry, Mesh):
        faces, owners, each = geometry.faces, None, _TRIANGLE_BYTES + 4
        if lists_bodies(geometry) and len(geometry.bodies) > 1:
            owners = body_of_each(faces.vertices[faces.triangles], geometry)
            budget, each = budget - _JOINT_BYTES, each + 4
        most = max((budget - _FACE_BYTES * len(faces)) / each, budget / (each + _FACE_BYTES))
        vertices, triangles, rows = thinned(faces.vertices, faces.triangles, most, owners)
        scene["faces"] = _faces(faces, faces.labels[rows])
        if owners is not None:
            scene["bodies"] = bodies_scene([x.name for x in geometry.bodies], owners[rows])
            try:
                scene["joints"] = _part_joints(geometry, vertices.min(0))
            except TangledError as error:
                notes.append(f"The joints of its bodies are unknown. {error}.")
    else:
        if (block := solid.block()) is not None and max(block.counts) > _MOST_PERIODS:
            raise ValueError(
                f"The lattice has too many cells to show; view {_MOST_PERIODS} a side."
            )
        facets = surface_of(solid.near_field().geometry, _CELLS[geometry.dim])
        vertices, triangles, _ = thinned(*facets, budget / _TRIANGLE_BYTES)
    sizes = " \N{MULTIPLICATION SIGN} ".join(f"{x:.5g}" for x in np.ptp(vertices, axis=0))
    report = [("size", sizes), ("unit", geometry.units or "none declared")]
    report += [("warning", note) for note in notes]
    return {**scene, **_surface(vertices, triangles), "unit": geometry.units, "report": report}


def _scalars(view: View, points: NDArray, is_brief: bool) -> dict[str, NDArray]:
    """The scalars [N] that the page offers, at the points; it opens with the first of them.

    A gradient is places by its length, and other fields by their components. With `is_brief`, the
    stress and the gradient are left out.
    """
    names = [*(x for x in view.everywhere if x not in ("stress", "strain")), view.name]
    if not is_brief:
        names += [x for x in (*view.everywhere, *view.on_surface) if x in ("stress", "gradient")]
    places, scalars = torch.from_numpy(points).to(view.field.box), {}
    for name in names:
        values = view.at(name, places).float().nan_to_num(0, 0, 0).cpu().numpy()
        if values.ndim == 1 or name == "gradient":
            scalars[name] = values if values.ndim == 1 else np.linalg.norm(values, axis=1)
        else:
            parts = zip(COMPONENTS[values.shape[1]], values.T, strict=True)
            scalars |= {f"{name} {axis}": x for axis, x in parts}
    return scalars


def _nodes(view: View, lower: NDArray, upper: NDArray, most: float) -> tuple[NDArray, NDArray]:
    """The nodes [..., d] of an even grid from corner to corner, at most `most` of them; and a mask
    of those in or next to the solid, which a section may need."""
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


def _quantised(values: NDArray, count: int, is_near: NDArray, inside: NDArray, name: str) -> Scene:
    """A field in 16 bits from `low` to `high`, with the `ends` of its colour scale.

    values: at the `count` vertices of the surface, and then at the nodes where `is_near`.
    inside: those of the values that lie in the solid or on its surface.
    """
    least, most = float(inside.min()), float(inside.max())
    # Values continued past the surface must not take the precision of those within it.
    low, high = least - (most - least) / 2, most + (most - least) / 2
    steps = np.rint(((values - low) / ((high - low) or 1)).clip(0, 1) * 65535).astype("u2")
    volume = np.zeros(is_near.shape, "u2")
    volume[is_near] = steps[count:]
    is_smooth = name.split()[0] in ("u", "displacement")
    ends = (
        [least, most]
        if is_smooth
        else np.percentile(inside, [100 - TOP_PERCENTILE, TOP_PERCENTILE]).tolist()
    )
    return {"low": low, "high": high, "ends": ends, "surface": steps[:count], "volume": volume}


@torch.no_grad()
def solution_scene(
    frames: Sequence[Frame], record: Record, rows: list[tuple[str, str]], slider: str = ""
) -> Scene:
    """The scene of some frames on one solid.

    record: gives the units and the marks of the boundary conditions.
    rows: the table that the page prints.
    slider: what tells the frames apart, "time" or "mode".
    """
    first, is_brief = frames[0].view, len(frames) > 1
    whole = facets_of(first)
    vertices, faces, assembly = whole.vertices.numpy(), whole.faces.numpy(), whole.assembly
    if assembly is not None and len(assembly.names) < 2:
        assembly = None
    owners = None if assembly is None else assembly.pieces.numpy()
    bytes_a_point = 2 * len(frames) * len(_scalars(first, vertices[:1], is_brief))
    # The body of a facet takes 4 bytes, and that of a node 2.
    spare, of_facet, of_node = (0, 0, 0) if assembly is None else (_JOINT_BYTES, 4, 2)
    most = (_SURFACE_BYTES - spare) / (_TRIANGLE_BYTES + of_facet + bytes_a_point / 2)
    vertices, faces, kept = thinned(vertices, faces, most, owners)
    most = min(_VOLUME_BYTES / (bytes_a_point + of_node), _MOST_NODES)
    nodes, is_near = _nodes(first, vertices.min(0), vertices.max(0), most)
    in_solid = first.field.contains(torch.from_numpy(nodes[is_near]).to(first.field.box))
    is_inside = np.r_[np.ones(len(vertices), bool), in_solid.cpu().numpy()]
    points, shown = np.r_[vertices, nodes[is_near]], []
    for label, view in frames:
        fields = {
            name: _quantised(x, len(vertices), is_near, x[is_inside], name)
            for name, x in _scalars(view, points, is_brief).items()
        }
        shown.append({"label": label, "fields": fields})
    units = {name: (record.report.units or {}).get(kind) for name, kind in _QUANTITIES.items()}
    marks = [
        {
            "name": name,
            "is_held": is_dirichlet,
            "points": (points.cpu().numpy() - vertices.min(0)).astype("f4"),
            "arrows": arrows.cpu().numpy().astype("f4"),
        }
        for name, is_dirichlet, points, arrows in record.marks
    ]
    scene = _surface(vertices, faces)
    if assembly is not None and owners is not None:
        # A piece's facets lie just inside it, so a node's nearest facet is of its own piece.
        holders = np.zeros(is_near.shape, "u2")
        nearest = Triangles(whole.vertices.numpy(), whole.faces.numpy()).closest(nodes[is_near])[1]
        holders[is_near] = owners[nearest]
        scene["bodies"] = {**bodies_scene(assembly.names, owners[kept]), "nodes": holders}
        scene["joints"] = joints_scene(whole, np.arange(len(assembly.names)), vertices.min(0))
    return {
        **scene,
        "unit": (record.report.units or {}).get("length"),
        "nodes": list(is_near.shape),
        "frames": shown,
        "slider": slider,
        # A mode's shape has no scale, and so no unit.
        "units": {} if record.report.frequency or record.report.load_factor else units,
        "marks": marks,
        "report": rows,
    }
