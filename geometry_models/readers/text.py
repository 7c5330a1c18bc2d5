"""Tolerant parsing of text files, in the encodings and number formats that exporters write."""

import re

import numpy as np
from numpy.typing import NDArray

from ..support.errors import GeometryError
from ..support.files import decode_text

#: The pattern of a number in lower-case text, with a decimal point or a decimal comma.
NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:e[-+]?\d+)?"
#: The note that a file with decimal commas gets.
_COMMAS = "Commas within numbers were read as decimal points."


def plain(raw: bytes) -> str:
    """The text in lower case, with single spaces and Unix line ends. Only names lose anything by
    that."""
    text = decode_text(raw, "replace").lower().replace("\u2212", "-").rstrip("\0\x1a")
    text = re.sub(r"[^\S\n]{2,}|[^\S\n ]", " ", text)
    return text.replace(" \n", "\n").replace("\n ", "\n").strip(" ").rstrip() + "\n"


def refuse_lines(text: str, pattern: str, expected: str) -> None:
    """Raise `GeometryError` at the first line that matches `pattern`: it is not `expected`."""
    if bad := re.search(pattern, text, re.MULTILINE):
        line = text.count("\n", 0, bad.start()) + 1
        raise GeometryError(
            f"Line {line}, {bad[0][:60]!r}, is not {expected}. The file is truncated or damaged, "
            "or its numbers are not written like -1.5e3."
        )


def numbers(text: str, notes: list[str]) -> NDArray:
    """The numbers between blanks, in float64. A comma is a decimal point if the text has no real
    one."""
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
    """The values as int64. If any is no whole number, the error calls them `what`."""
    # Beyond 2^53, float64 does not hold every whole number.
    if not (np.abs(values) < 2**53).all() or (values != np.round(values)).any():
        raise GeometryError(f"The file is damaged: {what} must be whole numbers.")
    return values.astype(np.int64)
