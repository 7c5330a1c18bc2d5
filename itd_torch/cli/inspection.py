"""`itd inspect`, which prints the facts of a geometry's file, and may draw a preview."""

from argparse import Namespace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from geometry_models.core.geometry import surface_of
from geometry_models.inspection import Inspection, inspect_file
from geometry_models.solid import Solid

from ..io.formats import PICTURES, suffix_of
from ..io.picture import draw_surface, save_figure
from ..report import Rows
from .common import Printout, load_options

#: The length of the histogram's longest bar, in characters.
_BAR = 30
#: The table lists at most this many faces, the largest ones.
_MOST_FACES = 500


def _text(value: Any) -> str:
    """A fact on one line, with six digits of each number."""
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_text, value))})"
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_text(entry)}" for key, entry in value.items())
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _face_rows(faces: list[dict[str, Any]]) -> Rows:
    """A row that counts the faces, and one for each of the largest."""
    least_area = sorted(face["area"] for face in faces)[-_MOST_FACES:][0]
    listed = [face for face in faces if face["area"] >= least_area][:_MOST_FACES]
    more = f"; these are the {len(listed)} largest, and --json has all" * (len(faces) > len(listed))
    rows, size = [("faces", f"{len(faces)}{more}")], max(face["area"] for face in faces) ** 0.5
    for face in listed:
        facts = {key: x for key, x in face.items() if key not in ("index", "kind")}
        if "dimensions" in facts:
            facts[face["kind"]] = [facts.pop("dimensions")]
        for key in {"center", "normal", "axis"} & set(facts):
            rounding = 1e-6 * (size if key == "center" else 1)  # Less is shown as 0, not as -0.
            facts[key] = [x * (abs(x) > rounding) + 0.0 for x in facts[key]]
        rows.append((f"face {face['index']}", f"{face['kind']:<9} {_text(facts)}"))
    return rows


def _called(facts: dict[str, Any], body: int) -> str:
    name = facts["bodies"][body]["name"]
    return f"body {body} ({name})" if name else f"body {body}"


def _rows(facts: dict[str, Any]) -> Rows:
    """The facts as a table, with the histogram as bars of text."""
    rows = []
    for name, value in facts.items():
        if name == "histogram":
            scale = _BAR / np.log1p(max(value["counts"]))
            for number, (edge, count) in enumerate(
                zip(value["edges"], value["counts"], strict=False)
            ):
                bar = "#" * round(scale * np.log1p(count))
                rows.append(("" if number else "histogram (log)", f"{edge:>10.5g}  {bar}"))
        elif name == "faces":
            rows += _face_rows(value)
        elif name == "bodies":
            for number, body in enumerate(value):
                known = {key: x for key, x in body.items() if x is not None}
                rows.append((f"body {number}", _text(known)))
        elif name == "connections":
            for pair in value:
                first, second = (_called(facts, k) for k in pair["bodies"])
                rows.append(("connection", f"{first} and {second}, area: {_text(pair['area'])}"))
        elif name == "loose":
            for entry in value:
                body, nearest = (_called(facts, entry[key]) for key in ("body", "nearest"))
                distance = f"{entry['distance']:.3g}"
                rows.append(("loose", f"{body} touches nothing; {nearest} is {distance} away"))
        elif name in ("defects", "warnings"):
            rows += [(name[:-1], line) for line in value]
        else:
            rows.append((name.replace("_", " "), _text(value)))
    return rows


def _preview(inspection: Inspection) -> Figure:
    """The surface of a 3D solid; and of a scan, its middle slices and its histogram."""
    figure = Figure((11, 6), layout="constrained")
    array, geometry = inspection.array, inspection.geometry
    has_surface = geometry is not None and geometry.dim == 3
    panels = figure.subfigures(1, has_surface + (array is not None), squeeze=False)[0]
    if geometry is not None and has_surface:
        # A contour at a resolution of 96 cells, in light blue.
        draw_surface(
            panels[0].add_subplot(),
            *surface_of(Solid(geometry).near_field().geometry, 96),
            np.array([0.6, 0.72, 0.9]),
        )
    if array is not None:
        planes = (
            [array]
            if array.ndim == 2
            else [array.take(n // 2, axis) for axis, n in enumerate(array.shape)]
        )
        *views, bars = panels[-1].subplots(1 if array.ndim == 2 else 2, 2).ravel()
        for axis, (axes, plane) in enumerate(zip(views, planes, strict=True)):
            width, height = np.delete(
                inspection.facts["spacing"], [axis] if array.ndim == 3 else []
            )
            axes.imshow(plane.T, "gray", origin="lower", aspect=height / width)
        histogram = inspection.facts["histogram"]
        bars.stairs(histogram["counts"], histogram["edges"], fill=True)
        bars.set(yscale="log", xlabel="value")
    return figure


def inspect(arguments: Namespace) -> Printout:
    """The preview's name is checked before the file is read."""
    if arguments.output is not None:
        suffix_of(arguments.output, PICTURES)
        if arguments.output.resolve() == arguments.file.resolve():
            raise ValueError(
                f"{arguments.output} is the input; choose another name for the picture."
            )
    inspection = inspect_file(arguments.file, load_options(arguments), arguments.without or ())
    rows = _rows(inspection.facts)
    if arguments.output is not None:
        if inspection.geometry is None and inspection.array is None:
            raise ValueError(
                "A shape model has no single picture; plot a solution on one of its shapes."
            )
        save_figure(_preview(inspection), arguments.output)
        rows.append(("wrote", str(arguments.output)))
    return Printout(inspection.facts, rows)
