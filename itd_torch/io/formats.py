"""Which files can be written. It imports nothing heavy, so that names are checked before work."""

from pathlib import Path

SOLUTION = (".itd", ".safetensors")
PAGE = ".html"
EXPORTS = (".vti", ".nii", ".nii.gz", ".nrrd", ".vtp", ".ply", ".png", PAGE)
#: Of a solution in time, beside .png.
SERIES = (".pvd", ".csv")


def suffix_of(path: Path, known: tuple[str, ...] = (*EXPORTS, *SERIES, *SOLUTION)) -> str:
    for suffix in known:
        if path.name.lower().endswith(suffix):
            return suffix
    if path.suffix.lower() in SERIES and set(EXPORTS) <= set(known):
        raise ValueError(
            f"{path}: {path.suffix} holds a solution in time, and this is a steady one."
        )
    raise ValueError(f"{path}: the extension is unknown; use one of {', '.join(known)}.")


def check_target(path: Path) -> None:
    suffix_of(path)
    if not path.parent.is_dir():
        raise ValueError(f"{path}: the folder {path.parent} does not exist; create it first.")
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give a file name.")
