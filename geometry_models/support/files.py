"""Atomic writing and tolerant text decoding."""

import codecs
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]

#: Each byte-order mark with its codec. UTF-32 is first: its little-endian mark begins with
#: UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path of the same name, which replaces `path` if the block succeeds."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"{path}: the folder {path.parent} does not exist; create it first."
        )
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file name.")
    folder = path.parent / f".partial-{secrets.token_hex(6)}"
    try:
        folder.mkdir()
        scratch = folder / path.name
        yield scratch
        with scratch.open("rb+") as stream:
            os.fsync(stream.fileno())
        scratch.replace(path)
    except OSError as error:
        # An error of the system names the scratch file, which the user has never heard of.
        if error.errno is None or folder.name not in str(error.filename or folder):
            raise
        raise OSError(error.errno, f"{path} could not be written: {error.strerror}") from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def write_text(path: PathLike, text: str, encoding: str = "utf-8") -> None:
    """Write a whole file or none of it, with the line ends as they are in `text`."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(text.encode(encoding))


def marked_encoding(raw: bytes) -> str:
    """The codec, UTF-8, -16 or -32, told by the byte-order mark or by zeros in the first bytes."""
    head = raw[:64]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    wide = "utf-16-le" if odd > even else "utf-16-be"
    unmarked = wide if max(even, odd) > len(head) // 3 else "utf-8"
    return next((name for mark, name in _MARKS if raw.startswith(mark)), unmarked)


def decode_text(raw: bytes, errors: str = "strict") -> str:
    """Decode UTF-8, -16 or -32 to text with Unix line ends and no byte-order mark."""
    return re.sub(r"\r+\n?", "\n", raw.decode(marked_encoding(raw), errors)).lstrip("\ufeff")


def printable(text: object) -> str:
    """The text as one line, with control characters escaped so that none can steer a terminal."""
    line = re.sub(r"\s*\n\s*", " ", str(text))
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
