"""What the text of a STEP file (ISO 10303-21) or an IGES file says, before geometry is built."""

import gzip
import io
import re
import zipfile
from collections import Counter
from typing import IO

from ...support.errors import GeometryError
from ...support.files import decode_text, marked_encoding
from ...support.units import unit_named

#: The pattern of the entities that are solids.
SOLIDS = "MANIFOLD_SOLID_BREP|BREP_WITH_VOIDS|FACETED_BREP|TESSELLATED_SOLID"
#: The unit of length for each prefix of the metre; "$" is none.
_PREFIXES = {"$": "m", ".CENTI.": "cm", ".MILLI.": "mm", ".MICRO.": "um", ".NANO.": "nm"}
#: Matches a quoted string or a comment, in which names of entities do not count. As in OpenCASCADE,
#: only an apostrophe at the end of an argument ends a string, since names hold stray ones.
_TEXT_OR_COMMENT = re.compile(
    r"'(?:([a-zA-Z]+)|.*?)(?:'(?=\s*(?:[,)]|/\*))|\Z)|/\*.*?(?:\*/|\Z)", re.DOTALL
)
#: A compressed file may unpack to this many times its size. Real ones reach about 10.
_BEST_RATIO = 200


def _bounded(stream: IO[bytes] | gzip.GzipFile, packed_size: int) -> bytes:
    content = stream.read(_BEST_RATIO * packed_size)
    if stream.read(1):
        raise GeometryError(f"It unpacks to over {_BEST_RATIO} times its size. Unpack it first.")
    return content


def _unpacked(raw: bytes) -> bytes:
    """The content of a gzip file, or of a zip archive of one file. Anything else is unchanged."""
    if raw.startswith(b"\x1f\x8b"):
        return _bounded(gzip.GzipFile(fileobj=io.BytesIO(raw)), len(raw))
    if not raw.startswith(b"PK"):
        return raw
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        # macOS adds a hidden twin of each file.
        files = [x for x in archive.namelist() if not re.search(r"(^|/)(\.|$)", x)]
        files = [x for x in files if x.lower().endswith((".stp", ".step", ".p21"))] or files
        if len(files) != 1:
            raise GeometryError(f"It is an archive of {len(files)} files. Unpack it, and load one.")
        with archive.open(files[0]) as stream:
            return _bounded(stream, len(raw))


def _decoded(raw: bytes) -> str:
    """Names should be escaped ASCII, but come in UTF-8 and in Windows' Western code page too."""
    try:
        return decode_text(raw)
    except UnicodeDecodeError:
        is_narrow = marked_encoding(raw) == "utf-8"
        return decode_text(
            raw.decode("cp1252", "replace").encode() if is_narrow else raw, "replace"
        )


class Exchange:
    """A STEP or IGES file that is whole; any other is refused. `text` is for OpenCASCADE."""

    def __init__(self, raw: bytes) -> None:
        raw, self._bare = _unpacked(raw), ""
        # Each line of IGES has 72 columns of data, its section's letter, and its number.
        self.is_iges = re.match(rb"[^\r\n]{72}[SG][ 0]{6}1", raw) is not None
        if self.is_iges:
            self.text = raw
            if not re.search(rb"T[ 0]{6}1", raw[-4096:]):
                raise GeometryError("It is truncated: its last line is missing. Export it again.")
            return
        text = _decoded(raw).strip("\0\x1a \t\n")
        self.text = text.encode()
        # Names stay only if they are one word, as those of units are.
        bare = _TEXT_OR_COMMENT.sub(lambda x: x[0] if x[1] else "", text)
        self._bare = "".join(bare.upper().split())
        if not self._bare.startswith("ISO-10303-21;"):
            raise GeometryError(
                "It is no STEP file, which begins with ISO-10303-21, and no IGES file of text."
            )
        # The end mark is sought in the last 4,096 characters.
        if "END-ISO-10303-21" not in text[-4096:].upper():
            raise GeometryError("It is truncated: END-ISO-10303-21 is missing. Export it again.")

    def count(self, entities: str) -> int:
        """How many STEP entities have a name that matches the pattern `entities`."""
        return len(re.findall(rf"[=()](?:{entities})\(", self._bare))

    def units(self) -> list[str]:
        """A STEP file's units of length, the most used first. An unknown one counts as mm."""
        lengths = dict(re.findall(r"(#\d+)=(\([^;=]*?LENGTH_UNIT\(\)[^;]*);", self._bare))
        contexts = re.findall(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\(\(([^)]*)\)", self._bare)
        uses: Counter[str] = Counter()
        for entity in filter(None, map(lengths.get, ",".join(contexts).split(","))):
            if named := re.search(r"CONVERSION_BASED_UNIT\('(\w+)'", entity):
                uses[unit_named(named[1]) or "mm"] += 1
            else:
                prefix = re.search(r"SI_UNIT\(([^,]*),", entity)
                uses[_PREFIXES.get(prefix[1] if prefix else "", "mm")] += 1
        return [unit for unit, _ in uses.most_common()]
