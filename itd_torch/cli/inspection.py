"""`itd inspect`."""

from argparse import Namespace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from geometry_models.core.geometry import surface_of
from geometry_models.inspection import Inspection, inspect_file
from geometry_models.solid import Solid

from ..io.formats import suffix_of
from ..io.picture import draw_surface, save_figure
from .common import load_options, show
from .status import DONE

_BAR = 30
_MOST_FACES = 500


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_text, value))})"
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_text(entry)}" for key, entry in value.items())
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _face_rows(faces: list[dict[str, Any]]) -> list[tuple[str, str]]:
    least = sorted(face["area"] for face in faces)[-_MOST_FACES:][0]
    listed = [face for face in faces if face["area"] >= least][:_MOST_FACES]
    more = f"; these are the {len(listed)} largest, and --json has all" * (len(faces) > len(listed))
    rows, size = [("faces", f"{len(faces)}{more}")], max(face["area"] for face in faces) ** 0.5
    for face in listed:
        facts = {key: x for key, x in face.items() if key not in ("index", "kind")}
        for key in {"center", "normal", "axis"} & set(facts):
            least = 1e-6 * (size if key == "center" else 1)  # below it is rounding
            facts[key] = [x * (abs(x) > least) + 0.0 for x in facts[key]]
        rows.append((f"face {face['index']}", f"{face['kind']:<9} {_text(facts)}"))
    return rows


def _rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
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
        elif name in ("defects", "warnings"):
            rows += [(name[:-1], line) for line in value]
        else:
            rows.append((name.replace("_", " "), _text(value)))
    return rows


def _preview(found: Inspection) -> Figure:
    figure = Figure((11, 6), layout="constrained")
    array, geometry = found.array, found.geometry
    has_surface = geometry is not None and geometry.dim == 3
    panels = figure.subfigures(1, has_surface + (array is not None), squeeze=False)[0]
    if geometry is not None and has_surface:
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
            width, height = np.delete(found.facts["spacing"], [axis] if array.ndim == 3 else [])
            axes.imshow(plane.T, "gray", origin="lower", aspect=height / width)
        histogram = found.facts["histogram"]
        bars.stairs(histogram["counts"], histogram["edges"], fill=True)
        bars.set(yscale="log", xlabel="value")
    return figure


def inspect(arguments: Namespace) -> int:
    if arguments.output is not None:
        suffix_of(arguments.output, (".png", ".jpg", ".pdf", ".svg"))
        if arguments.output.resolve() == arguments.file.resolve():
            raise ValueError(
                f"{arguments.output} is the input; choose another name for the picture."
            )
    found = inspect_file(arguments.file, load_options(arguments))
    rows = _rows(found.facts)
    if arguments.output is not None:
        if found.geometry is None and found.array is None:
            raise ValueError(
                "A shape model has no single picture; plot a solution on one of its shapes."
            )
        save_figure(_preview(found), arguments.output)
        rows.append(("wrote", str(arguments.output)))
    show(arguments, found.facts, rows)
    return DONE
