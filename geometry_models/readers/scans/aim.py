"""Scanco's AIM, versions 2 and 3: a list of block lengths, a header, a log, and the voxels."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError
from .payload import check_length
from .scan import Request, Scan, diagonal

#: A file of version 3 begins with this, and has 8-byte integers. Version 2 has 4-byte ones.
_MARK_OF_3 = b"AIMDATA_V030"
#: For each width of integer: the header's length, and the offset in it of the voxels' type.
_HEADERS = {4: (140, 20), 8: (224, 12)}
#: The code of voxels that are VAX floats.
_VAX = 0x40004
#: NumPy's type for each code of uncompressed voxels.
_PLAIN = {
    0x10001: "i1",
    0x20002: "<i2",
    0x160001: "u1",
    0x170002: "<u2",
    0x1A0004: "<f4",
    _VAX: "<u4",
}
#: The code of voxels that are packed as one bit each.
_BITS = 0x60001
#: The code of voxels that are stored as pairs of a value and the length of its run.
_RUNS = 0x80002
#: The code of voxels that are stored as the lengths of runs, of two values in turn.
_TOGGLES = 0x150001


def _vax_floats(words: NDArray) -> NDArray:
    """Decode 32-bit VAX floats. Against IEEE's, the halves are swapped and the bias is higher by
    two."""
    return (words << 16 | words >> 16).astype("<u4").view("<f4") / 4


def _from_bits(data: NDArray, shape: list[int]) -> NDArray:
    """Unpack `_BITS`: a byte holds 2 x 2 x 2 voxels, and the last byte the value of those set."""
    halves = [(n + 1) // 2 for n in shape]
    check_length(math.prod(halves) + 1, len(data))
    bits = np.unpackbits(data[: math.prod(halves)], bitorder="little").reshape(
        *halves[::-1], 2, 2, 2
    )
    # Each byte holds a block of 2 x 2 x 2 voxels, whose axes are interleaved with the blocks'.
    whole = bits.transpose(2, 5, 1, 4, 0, 3).reshape([2 * n for n in halves])
    return (whole[tuple(map(slice, shape))] * data[math.prod(halves)]).view("i1")


def _from_runs(data: NDArray, kind: int, shape: list[int]) -> NDArray:
    """Unpack `_RUNS` or `_TOGGLES`."""
    if kind == _RUNS:
        values, lengths = data[: len(data) // 2 * 2].reshape(-1, 2).T
    else:
        # Two values take turns. A length of 255 stands for 254, after which the value stays.
        check_length(3, len(data))
        turns = np.r_[0, np.cumsum(data[2:-1] != 255)]
        values, lengths = data[:2][turns % 2], np.minimum(data[2:], 254)
    if (count := int(lengths.sum(dtype=np.int64))) != math.prod(shape):
        raise GeometryError(
            f"The file is damaged: it holds {count:,} voxels, not {math.prod(shape):,}."
        )
    return np.repeat(values, lengths).view("i1").reshape(shape, order="F")


def read_aim(path: Path, request: Request) -> Scan:
    raw = path.read_bytes()
    # Version 3 begins with a mark of 16 bytes and has integers of 8; version 2 has those of 4.
    start, width = (16, 8) if raw.startswith(_MARK_OF_3) else (0, 4)
    check_length(start + 4 * width + _HEADERS[width][0], len(raw))
    lengths = np.frombuffer(raw, f"<u{width}", 4, start).tolist()
    # The first block lists four or five lengths, and the second is the image's header.
    if lengths[0] not in (4 * width, 5 * width) or lengths[1] != _HEADERS[width][0]:
        raise GeometryError("It is no AIM file of version 2 or 3. Save it again, or as MetaImage.")
    check_length(start + sum(lengths), len(raw))
    place = start + lengths[0] + _HEADERS[width][1]
    kind = int.from_bytes(raw[place : place + 4], "little")
    # The header has eight triples of integers, of which the last is the voxel's size.
    position, size, margin, *_, steps = np.frombuffer(raw, f"<i{width}", 24, place + 4).reshape(
        8, 3
    )
    request.check_size(size.tolist())
    # The margin holds no data, and the forms with runs do not store it.
    inner = (size.astype(object) - 2 * margin.astype(object)).tolist()
    if margin.min() < 0 or min(inner) < 1:
        raise GeometryError("The header is damaged: its offset leaves no voxels.")
    data = np.frombuffer(raw, "u1", lengths[3], start + sum(lengths[:3]))
    window = tuple(slice(m, m + n) for m, n in zip(margin.tolist(), inner, strict=True))
    if kind in (_RUNS, _TOGGLES):
        array = _from_runs(data[width:], kind, inner)
    elif kind == _BITS:
        array = _from_bits(data, size.tolist())[window]
    elif kind in _PLAIN:
        needed = math.prod(size.tolist()) * np.dtype(_PLAIN[kind]).itemsize
        check_length(needed, len(data))
        array = data[:needed].view(_PLAIN[kind]).reshape(size, order="F")[window]
        array = _vax_floats(array) if kind == _VAX else array.copy()
    else:
        raise GeometryError(f"Its type of voxel, {kind:#x}, is unknown. Save it as char or short.")
    spacing = steps * 1e-6 if width == 8 else _vax_floats(steps.view("<u4")).astype(np.float64)
    notes = [f"Its margin of {tuple(margin.tolist())} voxels was left out."] * bool(margin.any())
    origin = (position.astype(np.float64) + margin) * np.nan_to_num(spacing, posinf=0, neginf=0)
    return Scan(array, diagonal(spacing), origin, "LPS", "mm", notes=notes)
