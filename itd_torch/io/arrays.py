"""Files of fields on a regular array of cells: NumPy's .npz, and safetensors.

Each field is [C, *shape]. `spacing`, `origin` and `direction` place the cells as they place the
voxels of a `geometry_models.Field`. docs/arrays.md has the layout.
"""

import zipfile
import zlib
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from geometry_models.solid import ScanFrame
from geometry_models.support.files import PathLike, atomic_path

from ..fields.arrays import MASK, Cells
from .storage import write_tensors

#: The `format` in the metadata of a safetensors file.
FORMAT = "itd-arrays"
#: The version that is written, and the newest that can be read.
VERSION = 1
#: The fields of several channels that a rotation leaves as they are.
_INVARIANTS = ("principal_strains",)


def write(
    path: PathLike, arrays: dict[str, Tensor], cells: Cells, scan: ScanFrame | None = None
) -> None:
    """Write the arrays, with the place of their cells. Those of a `scan` that was turned upright
    are turned back."""
    if scan is not None and scan.turned_from is not None:
        arrays, cells = _turned_back(arrays, cells, scan)
    steps, origin = cells.frame[:, :-1], cells.frame[:, -1]
    spacing = steps.norm(dim=0)
    tensors = arrays | {"spacing": spacing, "origin": origin, "direction": steps / spacing}
    tensors = {name: x.detach().cpu().contiguous() for name, x in tensors.items()}
    if not _is_npz(Path(path)):
        write_tensors(path, tensors, {"format": FORMAT, "version": str(VERSION)})
        return
    named = {name: x.numpy() for name, x in tensors.items()}
    with atomic_path(path) as scratch, scratch.open("wb") as stream:
        np.savez_compressed(stream, version=VERSION, **named)  # type: ignore[arg-type]


def _turned_back(
    arrays: dict[str, Tensor], cells: Cells, scan: ScanFrame
) -> tuple[dict[str, Tensor], Cells]:
    """The arrays and their cells in the frame that the scan has in its file."""
    was, now = (cells.frame.new_tensor(x) for x in (scan.turned_from, scan.affine))
    turn, dim = was[:, :-1] @ now[:, :-1].inverse(), len(was)
    frame = turn @ cells.frame
    frame[:, -1] += was[:, -1] - turn @ now[:, -1]
    # A field of d channels is a vector, and one of d d channels a matrix.
    turns = {dim: turn, dim * dim: torch.kron(turn.contiguous(), turn.contiguous())}

    def turned(name: str, values: Tensor) -> Tensor:
        if len(values) not in turns or name in _INVARIANTS:
            return values
        return torch.tensordot(turns[len(values)].to(values), values, 1).where(arrays[MASK], values)

    return {name: turned(name, x) for name, x in arrays.items()}, Cells(frame, cells.shape)


def read(path: Path) -> dict[str, Tensor]:
    """The tensors that `write` stored, on the CPU. Nothing is unpickled."""
    try:
        if _is_npz(path):
            with np.load(path, allow_pickle=False) as file:
                version = int(file["version"])
                tensors = {x: torch.from_numpy(file[x]) for x in file.files if x != "version"}
        else:
            with torch.device("cpu"), safe_open(path, "pt") as stream:
                metadata = stream.metadata() or {}
                version = int(metadata["version"] if metadata["format"] == FORMAT else "")
                # Copies keep no mapping of the file open, of which a process may have only so many.
                tensors = {x: stream.get_tensor(x).clone() for x in stream.keys()}  # noqa: SIM118
    except (
        SafetensorError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"{path}: the file is damaged, or holds no exported arrays ({error!r:.100}). Delete "
            "it, and write it again."
        ) from error
    if version > VERSION:
        raise ValueError(
            f"{path}: its format version is {version}, and this itd-torch reads up to {VERSION}. "
            "Upgrade itd-torch."
        )
    return tensors


def _is_npz(path: Path) -> bool:
    return path.suffix.lower() == ".npz"
