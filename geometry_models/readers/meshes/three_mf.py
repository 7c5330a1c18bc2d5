"""3MF: the objects of the build, with their components, beams, booleans and negative parts.

It is read by hand because trimesh reads neither beam lattices nor booleans, and does not check a
file's required extensions. It would give another solid without a word.
"""

import io
import zipfile
from collections import Counter
from functools import partial

import numpy as np
from manifold3d import Manifold, OpType
from numpy.typing import NDArray

from ...meshes.mesh import Mesh
from ...meshes.tessellated import Tessellated
from ...support.errors import GeometryError
from ...support.units import conversion, unit_named
from ...surfaces.booleans import Facets, from_manifold, to_manifold
from ...surfaces.triangles import compacted, joined, placed
from ..text import numbers, whole
from . import beams
from .package import Node, Package
from .polygons import Ragged, triangulated
from .slicers import ADDED, IGNORED, SUBTRACTED, Roles, is_helper

#: Words in the namespaces of the extensions that are read, or that leave the solid as it is.
_KNOWN = ("/core/", "/material/", "/production/", "/beamlattice/", "/boolean", "/trianglesets/")
#: The elements that can give an object its shape.
_SHAPES = {"mesh", "components", "booleanshape"}
#: manifold3d's name for each operation of a <booleanshape>.
_OPERATIONS = {"union": OpType.Add, "difference": OpType.Subtract, "intersection": OpType.Intersect}
#: Objects that are nested more deeply than this are taken to contain themselves.
_DEEPEST = 64
#: The most triangles in one object's components, where each surface counts for 1,000 more.
_MOST_TRIANGLES = 50_000_000


def read_3mf(raw: bytes, notes: list[str], units: str | None) -> Mesh:
    """The file's build as a mesh, in `units` or else in the file's own unit."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        package = Package(archive)
        declared = _Build(package, notes, None).unit(package.root)
    mesh = Tessellated(partial(_tessellated, raw, notes, conversion(declared, units)))
    mesh._units = units or declared
    return mesh


def _tessellated(
    raw: bytes, notes: list[str], scale: float, sides: int | None
) -> tuple[Facets, int | None]:
    """The build's facets times `scale`, and the sides of a beam, or None if there is no beam.

    `sides` asks for so many; None leaves the choice to `beams.sides_for`.
    """
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        build = _Build(Package(archive), notes, sides)
        vertices, faces = build.facets()
        return (scale * vertices, faces), build.sides if build.has_beams else None


def _solid(parts: list[Facets]) -> Manifold:
    """The union of surfaces, repaired and closed as those of a `Mesh` are."""
    return to_manifold(*Mesh(*joined(parts))._closed_in_world) if parts else Manifold()


def _parts(solid: Manifold) -> list[Facets]:
    return [] if solid.is_empty() else [from_manifold(solid)]


class _Build:
    """Resolves the references from the build's items down to meshes.

    An object is a list of surfaces, which may overlap. They are united only where a boolean or a
    beam lattice needs it. A `path` names a model in the archive, and `depth` counts the nesting.
    """

    def __init__(self, package: Package, notes: list[str], sides: int | None) -> None:
        self.package, self.root, self.notes = package, package.root, notes
        self.roles, self.sides, self.has_beams = Roles(package), sides, False
        self.counts: Counter[str] = Counter()
        self._resources: dict[str, dict[str, Node]] = {}
        self._objects: dict[tuple[str, str], list[Facets]] = {}

    def facets(self) -> Facets:
        items = list(self._model(self.root).all("build", "item"))
        # A project may hold objects that are switched off. If all are, they are still meant.
        printed = [x for x in items if x.attributes.get("printable") not in ("0", "false")] or items
        self.counts[IGNORED] += len(items) - len(printed)
        parts = [part for item in printed for part in self._instance(item, self.root, 0)]
        if not parts:
            raise GeometryError("Its build holds no solid object.")
        if count := self.counts[IGNORED]:
            self.notes.append(f"Left out {count} modifiers, supports or objects not to be printed.")
        if count := self.counts[SUBTRACTED]:
            self.notes.append(f"Cut away {count} negative parts.")
        return joined(parts)

    def _model(self, path: str) -> Node:
        model = self.package.part(path)
        for namespace in model["requiredextensions"].split():
            if not any(word in namespace for word in _KNOWN):
                raise GeometryError(
                    f"It requires the 3MF extension {namespace[:100]}, which is not read. Export "
                    "it as a plain mesh."
                )
        return model

    def unit(self, path: str) -> str:
        name = self._model(path).attributes.get("unit", "millimeter")
        if (unit := unit_named(name)) is None:
            raise GeometryError(f"Its unit {name[:40]!r} is none of 3MF's.")
        return unit

    def _instance(self, link: Node, path: str, depth: int) -> list[Facets]:
        """The surfaces of the object that an item, component or operand names, in its place."""
        object_path, matrix = link.attributes.get("path", path), np.eye(4)
        if is_helper(link):
            self.counts[IGNORED] += 1
            return []
        if text := link.attributes.get("transform", "").strip():
            if len(entries := numbers(text, self.notes)) != 12 or not np.isfinite(entries).all():
                raise GeometryError("The file is damaged: a transform must be 12 numbers.")
            matrix[:3] = entries.reshape(4, 3).T
        matrix[:3, :3] *= conversion(self.unit(object_path), self.unit(path))
        return [
            placed(*part, matrix) for part in self._object(object_path, link["objectid"], depth + 1)
        ]

    def _object(self, path: str, number: str, depth: int) -> list[Facets]:
        """The surfaces of the object with the id `number`, which are built only once."""
        if depth > _DEEPEST:
            raise GeometryError("The file is damaged: an object is a part of itself.")
        if path not in self._resources:
            listed = self._model(path).all("resources", "object")
            self._resources[path] = {node["id"]: node for node in listed}
        if number not in self._resources[path]:
            raise GeometryError(f"The file is damaged: it lacks the object {number[:20]}.")
        if (path, number) not in self._objects:
            self._objects[path, number] = self._shape(self._resources[path][number], path, depth)
        return self._objects[path, number]

    def _shape(self, node: Node, path: str, depth: int) -> list[Facets]:
        """The surfaces of an <object>, less its negative parts."""
        if is_helper(node):
            self.counts[IGNORED] += 1
            return []
        kinds = {child.name for child in node.children} - {"metadata", "metadatagroup"}
        if not kinds & _SHAPES or node.attributes.get("meshresolution") == "lowres":
            raise GeometryError(
                f"Object {node['id']} is given as {', '.join(kinds - _SHAPES)[:60] or 'slices'}, "
                "which is not read. Export it as a plain mesh."
            )
        if shape := node.first("booleanshape"):
            operation = _OPERATIONS[shape.attributes.get("operation", "union")]
            solids = [
                _solid(self._instance(x, path, depth)) for x in (shape, *shape.all("boolean"))
            ]
            return _parts(Manifold.batch_boolean(solids, operation))
        key = node["id"] if path == self.root else ""
        by_role: dict[str, list[Facets]] = {ADDED: [], SUBTRACTED: [], IGNORED: []}
        size = 0
        for link in node.all("components", "component"):
            role = self.roles.components.get((key, link["objectid"]), ADDED)
            parts = self._instance(link, path, depth)
            by_role[role] += parts
            self.counts[role] += 1
            # Each part counts as 1,000 more triangles, so that very many tiny ones are refused too.
            if (size := size + sum(len(faces) + 1000 for _, faces in parts)) > _MOST_TRIANGLES:
                raise GeometryError("Its components multiply beyond what memory holds.")
        for mesh in node.all("mesh"):
            vertices, triangles = _rows(mesh, "vertices"), _rows(mesh, "triangles")
            for chosen, role in self.roles.ranges.get(key, [(slice(None), ADDED)]):
                if len(corners := whole(triangles[chosen], "the corners of triangles")):
                    faces = Ragged(corners.ravel(), np.full(len(corners), 3))
                    by_role[role].append(compacted(*triangulated(vertices, faces)))
                    self.counts[role] += 1
            for lattice in mesh.all("beamlattice"):
                by_role[ADDED] = _parts(
                    _solid(by_role[ADDED]) + self._lattice(lattice, vertices, path, depth)
                )
        if by_role[SUBTRACTED]:
            return _parts(_solid(by_role[ADDED]) - _solid(by_role[SUBTRACTED]))
        return by_role[ADDED]

    def _lattice(self, lattice: Node, vertices: NDArray, path: str, depth: int) -> Manifold:
        """The solid of a <beamlattice>, clipped by another object if it asks for that."""
        if not np.isfinite(vertices).all():
            raise GeometryError("The file is damaged: a vertex is NaN or infinite.")
        if self.sides is None:
            lattices = self._model(path).all("resources", "object", "mesh", "beamlattice")
            self.sides = beams.sides_for(sum(1 for x in lattices for _ in x.all("beams", "beam")))
        solid, self.has_beams = beams.lattice_solid(lattice, vertices, self.sides), True
        # The first draft of the extension called it clipping.
        mode = lattice.attributes.get("clippingmode", lattice.attributes.get("clipping", "none"))
        if mode == "none":
            return solid
        clip = _solid(self._object(path, lattice["clippingmesh"], depth + 1))
        operation = {"inside": OpType.Intersect, "outside": OpType.Subtract}[mode]
        return Manifold.batch_boolean([solid, clip], operation)


def _rows(mesh: Node, name: str) -> NDArray:
    """[n, 3]: the "vertices" or the "triangles" of a <mesh>, as floats."""
    node = mesh.first(name)
    return np.array(node.rows if node else ()).reshape(-1, 3)
