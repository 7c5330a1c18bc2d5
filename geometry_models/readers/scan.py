"""What every volume reader returns, and the checks that they share."""

import codecs
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..support.errors import GeometryError

#: Eight times a 2048^3 scan.
MAX_VOXELS = 1 << 36
_BEST_DEFLATE_RATIO = 1100


@dataclass
class Scan:
    array: NDArray  # axes x, y, z
    axes: NDArray | None = None  # [d, d]: one voxel's step along each array axis, as columns
    origin: NDArray | float = 0.0
    space: str | None = None  # the anatomical frame, such as "RAS"
    has_spacing: bool = True
    notes: list[str] = field(default_factory=list)


def check_size(shape: Sequence[int], limit: int) -> int:
    count = math.prod(int(n) for n in shape)
    if count > limit:
        raise GeometryError(
            f"The header claims {' x '.join(map(str, shape))} voxels, more than the limit of "
            f"{limit:,}. If that is right, raise max_voxels."
        )
    return count


def check_length(needed: int, stored: int, is_deflated: bool = False) -> None:
    """Refuse a file that cannot hold what its header claims, before memory is taken for it."""
    if needed > stored * (_BEST_DEFLATE_RATIO if is_deflated else 1):
        raise GeometryError(
            f"The file is truncated: its header needs {needed:,} bytes of data, and it has "
            f"{stored:,}."
        )


def check_plain_header(path: Path) -> None:
    """NRRD and MetaImage headers are ASCII lines, and their readers misreport any other text."""
    with path.open("rb") as stream:
        head = stream.read(200)
    if head.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise GeometryError("It is in UTF-16 or has a byte-order mark; save it as plain ASCII.")
    if b"\r" in head and b"\n" not in head:
        raise GeometryError("Its line ends are bare carriage returns; save it with LF or CRLF.")


def diagonal(spacing: Sequence[float]) -> NDArray:
    return np.diag(np.array(spacing, dtype=np.float64))
