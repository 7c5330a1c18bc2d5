"""The XML parts of a 3MF archive, parsed as a stream. Vertices and triangles go straight into
arrays."""

import zipfile
from array import array
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from urllib.parse import unquote

from ...support.errors import GeometryError

#: The elements that become a row of numbers instead of a `Node`, with the attributes that they
#: give.
_ROWS = {"vertex": ("x", "y", "z"), "triangle": ("v1", "v2", "v3")}


@dataclass
class Node:
    """An XML element. Its name and those of its attributes have lost their namespace."""

    name: str
    attributes: dict[str, str]
    children: list["Node"] = field(default_factory=list)
    text: str = ""
    #: The numbers of its vertices or triangles.
    rows: array = field(default_factory=lambda: array("d"))

    def all(self, *path: str) -> Iterator["Node"]:
        """All descendants that are reached through children with these names in turn."""
        for child in self.children:
            if child.name == path[0]:
                yield from child.all(*path[1:]) if path[1:] else [child]

    def first(self, *path: str) -> "Node | None":
        return next(self.all(*path), None)

    def __getitem__(self, attribute: str) -> str:
        if attribute not in self.attributes:
            raise GeometryError(f"The file is damaged: a <{self.name}> has no {attribute}.")
        return self.attributes[attribute]


def number(text: str) -> float:
    """The number in an attribute. It holds only one, so a comma can only be a decimal point."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise GeometryError(f"The file is damaged: {text[:40]!r} is not a number.") from None


class _Builder:
    """The target of lxml's parser, which calls these methods. `open` stacks the open elements."""

    def __init__(self) -> None:
        self.open = [Node("", {})]
        self.namespaces: dict[str, str] = defaultdict(str)

    def doctype(self, *_: str) -> None:
        raise GeometryError("It has a DTD, which 3MF forbids.")

    def start_ns(self, prefix: str, uri: str) -> None:
        self.namespaces.setdefault(prefix, uri)

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name, parent = tag.rpartition("}")[2], self.open[-1]
        if name in _ROWS and parent.name in ("vertices", "triangles"):
            parent.rows.extend([number(attributes.get(key, "")) for key in _ROWS[name]])
            self.open.append(parent)
            return
        node = Node(name, {key.rpartition("}")[2]: value for key, value in attributes.items()})
        parent.children.append(node)
        self.open.append(node)

    def data(self, text: str) -> None:
        if self.open[-1].name == "metadata":
            self.open[-1].text += text

    def end(self, _: str) -> None:
        self.open.pop()

    def close(self) -> None:
        pass


class Package:
    """A 3MF archive, whose parts are found whatever their letter case, and parsed once."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._members = {_key(name): name for name in archive.namelist()}
        self._parsed: dict[str, Node] = {}

    def __contains__(self, name: str) -> bool:
        return _key(name) in self._members

    @property
    def root(self) -> str:
        """The name of the main model."""
        links = self.part("_rels/.rels").all("Relationship") if "_rels/.rels" in self else ()
        targets = (x["Target"] for x in links if x["Type"].lower().endswith("/3dmodel"))
        return _key(next(targets, "3D/3dmodel.model"))

    def part(self, name: str) -> Node:
        """The root element of a part, with namespaces for the prefixes in `requiredextensions`."""
        from lxml import etree

        if name not in self:
            raise GeometryError(f"It lacks its part {name}; it is damaged, or no 3MF file.")
        if _key(name) not in self._parsed:
            builder = _Builder()
            parser = etree.XMLParser(target=builder, resolve_entities=False, huge_tree=True)
            with self._archive.open(self._members[_key(name)]) as stream:
                # XML allows no blanks before its declaration. The rest is read a megabyte at a
                # time.
                parser.feed(stream.read(64).lstrip(b" \t\r\n"))
                while block := stream.read(1 << 20):
                    parser.feed(block)
            parser.close()
            node = builder.open[0].children[0]
            prefixes = node.attributes.get("requiredextensions", "").split()
            node.attributes["requiredextensions"] = " ".join(
                builder.namespaces[prefix] or prefix for prefix in prefixes
            )
            self._parsed[_key(name)] = node
        return self._parsed[_key(name)]


def _key(name: str) -> str:
    """A part's name in the one form by which it is looked up."""
    return unquote(name).replace("\\", "/").lstrip("/").lower()
