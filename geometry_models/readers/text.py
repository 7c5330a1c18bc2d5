"""Text as exporters and editors write it, and the numbers in it."""

import re

import numpy as np
from numpy.typing import NDArray

from ..support.errors import GeometryError
from ..support.files import decode_text

NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:e[-+]?\d+)?"
_COMMAS = "Commas within numbers were read as decimal points."


def plain(raw: bytes) -> str:
    """In lower case, with single spaces. Only names and comments lose anything by that."""
    text = decode_text(raw, "replace").lower().replace("\u2212", "-").rstrip("\0\x1a")
    text = re.sub(r"[^\S\n]{2,}|[^\S\n ]", " ", text)
    return text.replace(" \n", "\n").replace("\n ", "\n").strip(" ").rstrip() + "\n"


def refuse_lines(text: str, pattern: str, expected: str) -> None:
    if found := re.search(pattern, text, re.MULTILINE):
        line = text.count("\n", 0, found.start()) + 1
        raise GeometryError(
            f"Line {line}, {found[0][:60]!r}, is not {expected}. The file is truncated or damaged, "
            "or its numbers are not written like -1.5e3."
        )


def numbers(text: str, notes: list[str]) -> NDArray:
    """Those that blanks separate. A comma is a decimal point, where no number has a real one."""
    if "," in text:
        if "." in text or re.search(r"(?<!\d),|,(?!\d)|,\d+,", text):
            shown = re.search(r"\S{0,20},\S{0,20}", text)
            raise GeometryError(
                f"The comma in {shown and shown[0]!r} may be a decimal point or a separator. Write "
                "numbers like -1.5e3, with blanks between them."
            )
        text = text.replace(",", ".")
        notes += [_COMMAS] * (_COMMAS not in notes)
    try:
        return np.array(text.split(), np.float64)
    except ValueError as error:
        word = str(error).partition(": ")[2][:40]
        raise GeometryError(f"The file is damaged: {word} is not a number.") from None


def whole(values: NDArray, what: str) -> NDArray:
    if not (np.abs(values) < 2**53).all() or (values != np.round(values)).any():
        raise GeometryError(f"The file is damaged: {what} must be whole numbers.")
    return values.astype(np.int64)
