"""Scanco's ISQ: a header in blocks of 512 bytes, and then the voxels as 16-bit integers."""

from pathlib import Path

import numpy as np

from ...support.errors import GeometryError
from .payload import check_length
from .scan import Request, Scan, diagonal

#: The bytes of a block. The first block holds 128 integers, of which the first four are the mark.
_BLOCK = 512
_MARK = b"CTDATA-HEADER_V1"
#: The type of data of a reconstructed image. Raw projections have the same mark, and another type.
_IMAGE = 3


def read_isq(path: Path, request: Request) -> Scan:
    """The scanner's own numbers, which are attenuations times a factor, with lengths in mm."""
    with path.open("rb") as stream:
        head = stream.read(_BLOCK)
    check_length(_BLOCK, len(head))
    words = np.frombuffer(head, "<i4")
    if not head.startswith(_MARK) or words[4] != _IMAGE:
        raise GeometryError("It is no reconstructed ISQ image. Save it again, or as AIM.")
    shape, micrometres, further_blocks = words[11:14].tolist(), words[14:17], int(words[127])
    if min(shape) < 1 or further_blocks < 0 or micrometres.min() < 0:
        raise GeometryError("The header is damaged: a size in it is not positive.")
    request.check_size(shape)
    start, count = _BLOCK * (1 + further_blocks), shape[0] * shape[1] * shape[2]
    check_length(2 * count, path.stat().st_size - start)
    array = np.fromfile(path, "<i2", count, offset=start).reshape(shape, order="F")
    return Scan(array, diagonal(1e-3 * micrometres / shape), 0.0, "LPS", "mm")
