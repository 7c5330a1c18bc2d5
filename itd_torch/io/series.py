"""Files of a solution in time: frames for ParaView, and a table of histories."""

import csv
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from geometry_models.support.files import PathLike, atomic_path


class Curves(NamedTuple):
    times: list[float]
    values: dict[str, list[float]]


def write_table(path: PathLike, curves: Curves) -> None:
    with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(["time", *curves.values])
        writer.writerows(zip(curves.times, *curves.values.values(), strict=True))


def write_frames(path: Path, times: Sequence[float], write: Callable[[float, Path], None]) -> None:
    """The frames go to a folder beside the collection, whose name is its own with _frames."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection, folder = ElementTree.SubElement(root, "Collection"), f"{path.stem}_frames"
    names = [f"{k:04d}.vti" for k in range(len(times))]
    with atomic_path(path) as scratch:
        for time, name in zip(times, names, strict=True):
            write(time, scratch.with_name(name))
            file = f"{folder}/{name}"
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=file)
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(scratch, "utf-8", xml_declaration=True)
        # Only now that all are written do they replace earlier ones.
        path.with_name(folder).mkdir(exist_ok=True)
        for name in names:
            scratch.with_name(name).replace(path.with_name(folder) / name)
