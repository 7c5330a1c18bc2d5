"""Which files can be written. It imports nothing heavy, so that names are checked before work."""

from pathlib import Path

SOLUTION = (".itd", ".safetensors")
EXPORTS = (".vti", ".nii", ".nii.gz", ".nrrd", ".vtp", ".ply", ".png")


def suffix_of(path: Path, known: tuple[str, ...] = (*EXPORTS, *SOLUTION)) -> str:
    for suffix in known:
        if path.name.lower().endswith(suffix):
            return suffix
    raise ValueError(f"{path}: the extension is unknown; use one of {', '.join(known)}.")


def check_target(path: Path) -> None:
    suffix_of(path)
    if not path.parent.is_dir():
        raise ValueError(f"{path}: the folder {path.parent} does not exist; create it first.")
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give a file name.")
