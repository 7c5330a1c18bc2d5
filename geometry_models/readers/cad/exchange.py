"""What the text of a STEP file (ISO 10303-21) says, before any geometry is built."""

import re
from collections import Counter

from ...support.errors import GeometryError
from ...support.files import decode_text
from ...support.units import unit_named

#: The pattern of the entities that are solids.
_SOLIDS = "MANIFOLD_SOLID_BREP|BREP_WITH_VOIDS|FACETED_BREP|TESSELLATED_SOLID"
#: The unit of length for each prefix of the metre; "$" is none.
_PREFIXES = {"$": "m", ".CENTI.": "cm", ".MILLI.": "mm", ".MICRO.": "um", ".NANO.": "nm"}
#: Matches a quoted string or a comment, in which names of entities do not count.
_TEXT_OR_COMMENT = re.compile(r"'[^']*'|/\*.*?\*/", re.DOTALL)


class Exchange:
    """A STEP file that is whole and has a solid; any other is refused. `text` is its content in
    UTF-8."""

    def __init__(self, raw: bytes) -> None:
        text = decode_text(raw, "replace").strip("\0\x1a \t\n")
        self.text = text.encode()
        # Names stay only if they are one word, as those of units are.
        bare = _TEXT_OR_COMMENT.sub(lambda x: x[0] * bool(re.fullmatch("'[a-zA-Z]+'", x[0])), text)
        self._bare = bare = "".join(bare.upper().split())
        if not bare.startswith("ISO-10303-21;"):
            raise GeometryError("It is no STEP file: it does not begin with ISO-10303-21.")
        # The end mark is sought in the last 4,096 characters.
        if "END-ISO-10303-21" not in text[-4096:].upper():
            raise GeometryError("It is truncated: END-ISO-10303-21 is missing. Export it again.")
        if self.count("DOCUMENT_FILE") and not self.count(_SOLIDS):
            raise GeometryError("Its parts are in other files. Export the assembly as one file.")
        if not self.count(_SOLIDS):
            raise GeometryError(
                "It has surfaces or curves, but no solid. In the CAD program, stitch or thicken "
                "them to a solid, and export that."
            )

    def count(self, entities: str) -> int:
        """How many entities have a name that matches the pattern `entities`."""
        return len(re.findall(rf"(?<![A-Z_])(?:{entities})\(", self._bare))

    def units(self) -> list[str]:
        """The file's units of length, the most used first. An unknown one counts as millimetres."""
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
