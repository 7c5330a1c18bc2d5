"""Which files can be written. It imports nothing heavy, so that names are checked before work."""

import re
from pathlib import Path

#: The extensions of the file that holds a solution itself, and that `load` reads.
SOLUTION = (".itd", ".safetensors")
#: The extension of the page that shows a part or a solution in a browser.
PAGE = ".html"
#: The extensions of scans, which hold one field each.
SCANS = (".nii", ".nii.gz", ".nrrd")
#: The extensions under which one solution is written for other tools.
EXPORTS = (".vti", *SCANS, ".vtp", ".ply", ".npz", ".png", PAGE)
#: The extensions that only a solution in time has: frames for ParaView, and a table of histories.
SERIES = (".pvd", ".csv")
#: The extensions under which a matplotlib figure can be saved.
PICTURES = (".png", ".jpg", ".pdf", ".svg")


def suffix_of(path: Path, known: tuple[str, ...] = (*EXPORTS, *SERIES, *SOLUTION)) -> str:
    """Which of the known extensions the path has, in lower case. Any other is an error."""
    for suffix in known:
        if path.name.lower().endswith(suffix):
            return suffix
    if path.suffix.lower() in SERIES and set(EXPORTS) <= set(known):
        raise ValueError(
            f"{path}: {path.suffix} holds a solution in time, and this is a steady one."
        )
    raise ValueError(f"{path}: the extension is unknown; use one of {', '.join(known)}.")


def holds_arrays(suffix: str, grid: object) -> bool:
    """Whether a file gets fields on a grid. Without a `grid`, .safetensors is a saved solution."""
    return suffix == ".npz" or (suffix == ".safetensors" and grid is not None)


def holds_solution(suffix: str, grid: object) -> bool:
    """Whether a file gets the solution itself, as `load` reads it."""
    return suffix in SOLUTION and not holds_arrays(suffix, grid)


def tagged(path: Path, tag: str) -> Path:
    """The path with -tag before its extension. What is unsafe in the tag is replaced."""
    suffix, safe = suffix_of(path), re.sub(r"[^\w-]+", "_", tag)
    return path.with_name(f"{path.name[: -len(suffix)]}-{safe}{suffix}")


def check_target(path: Path) -> None:
    """Refuse a path whose extension is unknown, whose folder is missing, or that is a folder."""
    suffix_of(path)
    if not path.parent.is_dir():
        raise ValueError(f"{path}: the folder {path.parent} does not exist; create it first.")
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give a file name.")
