"""Files of a solution in time: frames for ParaView, and a table of histories."""

import csv
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from geometry_models.support.files import PathLike, atomic_path


class Curves(NamedTuple):
    """Histories: for each name, a value at each of the times."""

    times: list[float]
    values: dict[str, list[float]]


def write_table(path: PathLike, curves: Curves) -> None:
    """Write a CSV file with a column of times, and one for each history."""
    with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(["time", *curves.values])
        writer.writerows(zip(curves.times, *curves.values.values(), strict=True))


def write_frames(path: Path, times: Sequence[float], write: Callable[[float, Path], None]) -> None:
    """Write a .pvd collection, and its .vti frames in the folder NAME_frames beside it.

    write: writes the frame of a time to a path.
    """
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    folder = f"{path.stem}_frames"
    names = [f"{k:04d}.vti" for k in range(len(times))]
    with atomic_path(path) as scratch:
        for time, name in zip(times, names, strict=True):
            write(time, scratch.with_name(name))
            file = f"{folder}/{name}"
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=file)
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(scratch, "utf-8", xml_declaration=True)
        # Earlier frames are replaced only once all the new ones are written.
        path.with_name(folder).mkdir(exist_ok=True)
        for name in names:
            scratch.with_name(name).replace(path.with_name(folder) / name)
