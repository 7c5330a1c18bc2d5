"""Units of length, by the names that files give them."""

from .errors import GeometryError

#: The length of each known unit in metres.
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "angstrom": 1e-10}
METRES |= {"in": 0.0254, "ft": 0.3048}
#: Other names of each unit, in lower case. ImageJ writes non-ASCII letters as escapes.
_SPELLINGS = {
    "m": "meter metre",
    "cm": "centimeter centimetre",
    "mm": "millimeter millimetre",
    "um": "micron micrometer micrometre \u00b5m \u03bcm \\u00b5m \\u03bcm",
    "nm": "nanometer nanometre",
    "angstrom": "\u00e5 \\u00c5 \\u212b",
    "in": "inch inches",
    "ft": "foot feet",
}
#: The unit that each name stands for.
_NAMES = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}


def unit_named(name: object) -> str | None:
    """The key of `METRES` that a name stands for, in any case or plural; None if it is unknown."""
    word = str(name).strip().lower()
    return _NAMES.get(word) or _NAMES.get(word.removesuffix("s") if len(word) > 3 else "")


def checked_unit(name: object) -> str:
    """`unit_named`, which raises `GeometryError` for an unknown name."""
    if (unit := unit_named(name)) is None:
        raise GeometryError(f"units must be one of {', '.join(METRES)}, not {name!r:.40}.")
    return unit


def conversion(declared: str | None, wanted: str | None) -> float:
    """The factor from lengths in the `declared` unit to the `wanted` one; 1 if either is None."""
    return METRES[declared] / METRES[wanted] if declared and wanted else 1.0
