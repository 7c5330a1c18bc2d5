"""The size of a voxel, from the log that Bruker's NRecon writes beside a stack of slices."""

import re
from pathlib import Path

from numpy.typing import NDArray

from ...support.files import decode_text
from .scan import diagonal

#: A log has a few thousand bytes, so no more than these are read of any file that may be one.
_LONGEST_LOG = 1 << 20


def _entry(text: str, key: str) -> float | None:
    match = re.search(rf"^[ \t]*{re.escape(key)} *= *(\d+(?:[.,]\d+)?)[ \t]*$", text, re.I | re.M)
    return float(match[1].replace(",", ".")) if match else None


def logged_axes(first_slice: Path, notes: list[str]) -> NDArray | None:
    """The `Scan.axes` in micrometres, or None if no log gives them.

    Of several logs, the one with the longest name that the slices' names begin with counts.
    """

    def likeness(log: Path) -> int:
        return len(log.stem) * first_slice.stem.lower().startswith(log.stem.lower())

    logs = [x for x in first_slice.parent.iterdir() if x.suffix.lower() == ".log" and x.is_file()]
    for log in sorted(logs, key=lambda x: (-likeness(x), x.name)):
        with log.open("rb") as stream:
            text = decode_text(stream.read(_LONGEST_LOG), "replace")
        # The reconstruction's own size counts. The projections' differs from it if it undersampled.
        if size := _entry(text, "Pixel Size (um)") or _entry(text, "Image Pixel Size (um)"):
            step = size * (_entry(text, "Section to Section Step") or 1)
            notes.append(f"A voxel is {size:g} x {size:g} x {step:g} um, as {log.name} says.")
            return diagonal([size, size, step])
    return None
