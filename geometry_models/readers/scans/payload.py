"""The voxel data behind a NRRD, MetaImage or NIfTI header: finding, decoding and checking them."""

import bz2
import io
import math
import re
import unicodedata
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import IO

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError
from ...support.files import decode_text, marked_encoding
from ..text import numbers

#: The most bytes that are searched for the lines of a text header.
_LONGEST_HEADER = 1 << 24
#: Up to this many bytes after the voxels may be padding. More mean that the header is wrong.
_MOST_PADDING = 4096
#: Compressed data are read in blocks of this many bytes.
_BLOCK = 1 << 16


def open_header(path: Path) -> IO[bytes]:
    """Open a file with a text header, past any byte-order mark. UTF-16 and -32 become UTF-8."""
    with path.open("rb") as stream:
        # The first few bytes tell the encoding.
        encoding = marked_encoding(stream.read(64))
    if not encoding.startswith("utf-8"):
        return io.BytesIO(decode_text(path.read_bytes(), "replace").encode())
    stream = path.open("rb")
    stream.seek(3 if encoding == "utf-8-sig" else 0)
    return stream


def header_lines(stream: IO[bytes]) -> Iterator[str]:
    """The header's lines, stripped. After each, the stream stands at the start of the next."""
    start = stream.tell()
    head = stream.read(_LONGEST_HEADER)
    # The data may begin with a byte that looks like the second half of a line end.
    is_bare = re.match(rb"[^\n]*?\r[^\r\n]", head) is not None
    for line in re.finditer(rb"[^\r]*\r|[^\r]+" if is_bare else rb"[^\n]*\n|[^\n]+", head):
        stream.seek(start + line.end())
        try:
            text = line[0].decode()
        except UnicodeDecodeError:
            text = line[0].decode("cp1252", "replace")
        yield re.sub(r"[^\S ]", " ", text).replace("\u2212", "-").strip(" \x1a")


def check_length(needed: int, stored: int) -> None:
    """Refuse a file that cannot hold what its header claims, before memory is taken for it."""
    if needed > stored:
        raise GeometryError(
            f"The file is truncated: its header needs {needed:,} bytes of data, and it has "
            f"{stored:,}."
        )


def check_surplus(shape: Sequence[int], width: int, stored: int, notes: list[str]) -> None:
    """Check `stored` bytes against voxels of `width` bytes in this shape.

    A few bytes too many are padding, unless another size or type would explain them.
    """
    count = math.prod(shape)
    check_length(count * width, stored)
    surplus = stored - count * width
    lengths = f"{count * width:,} bytes of data are expected, and {stored:,} found"
    layers = [count, *(count // n * width for n in shape if n > 1)]
    if surplus > 2 and (surplus > _MOST_PADDING or any(surplus % size == 0 for size in layers)):
        raise GeometryError(
            f"{lengths}: the header has the wrong sizes or type of voxel. Correct it, or load "
            "the data as a raw file with shape and voxel_type."
        )
    if surplus > 2:
        notes.append(f"{lengths}; the last {surplus:,} were passed over.")


@dataclass
class Payload:
    """How a header says that its voxels are stored."""

    shape: Sequence[int]  # the fastest axis first
    dtype: np.dtype
    encoding: str  # raw, deflate, bzip2, text or hex
    #: The bytes before the data. With -1, the data end where the file does.
    skipped_bytes: int = 0
    #: The lines of text before those bytes.
    skipped_lines: int = 0

    def read(self, header: IO[bytes], files: list[Path], notes: list[str]) -> NDArray:
        """The voxels in `shape`, from the `files` in turn, or else from the rest of `header`."""
        count, shape = math.prod(self.shape), list(self.shape)
        if count % max(1, len(files)) or (len(files) > 1 and count // len(files) % shape[0]):
            raise GeometryError(f"The header's sizes do not fit its {len(files)} data files.")
        if not files:
            return self._part(header, shape, notes).reshape(shape, order="F")
        part_shape = shape if len(files) == 1 else [shape[0], count // len(files) // shape[0]]
        parts = []
        for file in files:
            with file.open("rb") as stream:
                parts.append(self._part(stream, part_shape, notes))
        return (np.concatenate(parts) if parts[1:] else parts[0]).reshape(shape, order="F")

    def _part(self, stream: IO[bytes], shape: list[int], notes: list[str]) -> NDArray:
        """The voxels of one file, as a flat array."""
        count, width = math.prod(shape), self.dtype.itemsize
        for _ in range(self.skipped_lines):
            if not stream.readline():
                break
        if self.encoding == "text":
            text = decode_text(stream.read()[max(0, self.skipped_bytes) :], "replace")
            if len(values := numbers(text, notes)) != count:
                raise GeometryError(
                    f"It has {len(values):,} values, and its header needs {count:,}."
                )
            return values
        if self.encoding == "hex":
            stream = io.BytesIO(bytes.fromhex("".join(stream.read().decode().split())))
        elif self.encoding != "raw":
            # Unpacking stops at nine times the expected size, so a damaged file cannot fill the
            # memory.
            stream = self._unpacked(stream, max(0, self.skipped_bytes) + 9 * count * width + _BLOCK)
        start, end = stream.tell(), stream.seek(0, io.SEEK_END)
        start = (
            start + self.skipped_bytes
            if self.skipped_bytes >= 0
            else max(start, end - count * width)
        )
        check_surplus(shape, width, max(0, end - start), notes)
        values = np.empty(count, self.dtype)
        stream.seek(start)
        stream.readinto(values.view(np.uint8))  # type: ignore[attr-defined]
        return values

    def _unpacked(self, stream: IO[bytes], most: int) -> IO[bytes]:
        """Decompress up to about `most` bytes. Parallel compressors write several streams."""
        result, block = io.BytesIO(), stream.read(_BLOCK)
        magic = block[:2]
        while True:
            # With 47 = 32 + 15, zlib takes either a gzip or a zlib header, and the largest window.
            unpacker = bz2.BZ2Decompressor() if self.encoding == "bzip2" else zlib.decompressobj(47)
            while block and not unpacker.eof and result.tell() < most:
                result.write(unpacker.decompress(block, most))
                block = unpacker.unused_data + stream.read(_BLOCK)
            if not unpacker.eof and result.tell() < most:
                raise GeometryError("The file is truncated within its compressed data.")
            if not block.startswith(magic) or result.tell() >= most:
                result.seek(0)
                return result


def data_files(header: Path, name: str, lines: Iterator[str], slices: int) -> list[Path]:
    """The files that a header's field `name` stands for.

    It is one name; or LIST, with names on the following `lines`; or a pattern such as
    `slice%03d.raw` with first, last and step. A pattern without them counts `slices` from 1.
    """
    if file := _find(header.parent, name):
        return [file]
    if re.fullmatch(r"list(?: +\d+d?)?", name, re.IGNORECASE):
        names = [line for line in lines if line]
    elif pattern := re.fullmatch(r"([^%]*%0?\d?[di][^%]*?)((?: +-?\d+){0,4})", name):
        limits = [int(word) for word in pattern[2].split()]
        first = limits[0] if limits else 1
        last, step = (limits[1] if limits[1:] else first + slices - 1), (limits[2:] or [1])[0] or 1
        # A damaged header may name any number of files, so at most 65,536 are listed.
        numbers = range(first, last + (1 if step > 0 else -1), step)[: 1 << 16]
        names = [pattern[1] % number for number in numbers]
    else:
        names = [name]
    files = []
    for entry in names or [name]:
        if (file := _find(header.parent, entry)) is None:
            raise GeometryError(
                f"Its data file {entry[:80]} is missing; keep it beside the header."
            )
        files.append(file)
    return files


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _find(folder: Path, name: str) -> Path | None:
    """The file of this name, or else the only one in `folder` whose name is the same but for its
    form.

    Other systems ignore letter case, compose umlauts differently, and have other folders.
    """
    name = name.strip('"')
    # File systems allow names of about 255 bytes.
    if "\0" in name or len(name.encode()) > 250:
        return None
    if (path := folder / name.replace("\\", "/")).is_file():
        return path
    wanted = _folded(PureWindowsPath(name).name)
    alike = [path for path in folder.iterdir() if _folded(path.name) == wanted and path.is_file()]
    return alike[0] if len(alike) == 1 else None
