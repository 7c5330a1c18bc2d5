"""A STEP or IGES file in OpenCASCADE, and all that `kernel` may ask of it.

A "piece" is a solid or a surface, in a frame of its own. An "occurrence" puts one in its place.
"""

from collections.abc import Iterator
from typing import Any

from OCP.collections import Sequence_TDF_Label
from OCP.IFSelect import IFSelect_RetDone
from OCP.IGESCAFControl import IGESCAFControl_Reader
from OCP.Interface import Interface_Static
from OCP.STEPCAFControl import STEPCAFControl_Reader
from OCP.TCollection import TCollection_ExtendedString
from OCP.TDataStd import TDataStd_Name
from OCP.TDF import TDF_Label
from OCP.TDocStd import TDocStd_Document
from OCP.TopAbs import TopAbs_COMPOUND, TopAbs_COMPSOLID, TopAbs_SOLID
from OCP.TopLoc import TopLoc_Location
from OCP.TopoDS import TopoDS_Iterator
from OCP.XCAFDoc import XCAFDoc_ColorTool, XCAFDoc_DocumentTool, XCAFDoc_ShapeTool, XCAFDoc_Volume

from . import topology
from .entities import Entities
from .meshing import triangles_of
from .operators import restate_operators
from .sewing import enclosed
from .topology import Key, Shape, compound, faces_of

#: A TDF_Label, which is a node in the tree of products.
Label = Any
#: The facts that hold for a piece wherever it occurs.
_OF_A_PIECE = "is_solid", "declared_volume"


def _listed(fill: Any, *arguments: Any) -> list[Label]:
    """The labels that a function of OpenCASCADE puts into its last argument."""
    fill(*arguments, labels := Sequence_TDF_Label())
    return [labels.Value(k + 1) for k in range(labels.Length())]


def _attribute(label: Label, kind: Any) -> Any:
    """The value of a label's attribute of this kind, or None."""
    attribute = kind()
    # The bindings crash if they are asked for an attribute that is not there.
    if label.IsAttribute(kind.GetID_s()) and label.FindAttribute(kind.GetID_s(), attribute):
        return attribute.Get()
    return None


def _name(label: Label) -> str:
    name = _attribute(label, TDataStd_Name)
    return "" if name is None else name.ToExtString()


def _members(shape: Shape) -> Iterator[Shape]:
    """The solids, shells and faces that a shape lists, through any compounds."""
    if shape.ShapeType() not in (TopAbs_COMPOUND, TopAbs_COMPSOLID):
        yield shape
        return
    children = TopoDS_Iterator(shape)
    while children.More():
        yield from _members(children.Value())
        children.Next()


class Document:
    """Holds the file that was opened last."""

    def open(self, path: str, is_iges: bool) -> dict[str, Any]:
        """Read a file, and return the fields of a `kernel.Outline`."""
        self._document = TDocStd_Document(TCollection_ExtendedString("XCAF"))
        unit, self._entities = self._read_iges(path) if is_iges else self._read_step(path)
        self._is_iges = is_iges
        self._layers = XCAFDoc_DocumentTool.LayerTool_s(self._document.Main())
        self._shapes: list[Shape] = []
        self._pieces: list[dict[str, Any]] = []
        self._numbers: dict[Key, int] = {}
        self._products: dict[Key, list[tuple[Shape, dict[str, Any]]]] = {}
        tool = XCAFDoc_DocumentTool.ShapeTool_s(self._document.Main())
        roots = _listed(tool.GetFreeShapes)
        placed = [x for root in roots for x in self._walk(root, TopLoc_Location(), (), False)]
        sizes = [topology.diagonal(product.shape) for product in self._products]
        open_share = None
        if placed and not any(facts["is_solid"] for _, facts in placed):
            placed, open_share = self._enclosed(placed)
            sizes += [topology.diagonal(shape) for shape, _ in placed]
        return {
            "occurrences": [self._occurrence(*x) for x in placed],
            "pieces": self._pieces,
            "extent": max(sizes, default=0),
            "failed": self._entities.failed,
            "used_solids": self._entities.solids,
            "open_share": open_share,
            "unit": unit,
        }

    def triangles(self, piece: int, linear: float, angular: float, remedy: str | None) -> Any:
        """See `meshing.triangles_of`."""
        return triangles_of(self._shapes[piece], linear, angular, remedy)

    def volume(self, piece: int, tolerance: float | None) -> float:
        """See `topology.volume`."""
        return abs(topology.volume(self._shapes[piece], tolerance))

    def _read_step(self, path: str) -> tuple[None, Entities]:
        reader = STEPCAFControl_Reader()
        for switch in (reader.SetGDTMode, reader.SetViewMode, reader.SetMatMode):
            switch(False)
        # A solid that is given both by surfaces and by triangles must count once.
        Interface_Static.SetCVal_s("read.step.tessellated", "OnNoBRep")
        if reader.ReadFile(path) != IFSelect_RetDone:
            raise ValueError("its syntax is wrong")
        restate_operators(reader.Reader().StepModel())
        reader.Transfer(self._document)
        return None, Entities(reader.Reader().WS().TransferReader().TransientProcess())

    def _read_iges(self, path: str) -> tuple[float, Entities]:
        reader = IGESCAFControl_Reader()
        reader.SetReadVisible(True)  # Hidden entities are mostly surfaces of construction.
        if reader.ReadFile(path) != IFSelect_RetDone:
            raise ValueError("its syntax is wrong")
        reader.Transfer(self._document)
        return reader.IGESModel().GlobalSection().UnitValue(), Entities()

    def _is_hidden(self, label: Label) -> bool:
        """Whether it is marked invisible, or lies on hidden layers only."""
        layers = _listed(self._layers.GetLayers, label)
        is_shown = not layers or any(map(self._layers.IsVisible, layers))
        return not (is_shown and XCAFDoc_ColorTool.IsVisible_s(label))

    def _walk(
        self, label: Label, place: Any, path: tuple[tuple[str, str], ...], is_hidden: bool
    ) -> Iterator[tuple[Shape, dict[str, Any]]]:
        """Each solid and surface below a label, in its place in the world, and the facts about it.

        path: the names of the instance and of the product, for each assembly above.
        """
        product = TDF_Label()
        if XCAFDoc_ShapeTool.GetReferredShape_s(label, product):
            place = place.Multiplied(XCAFDoc_ShapeTool.GetLocation_s(label))
        else:
            product = label
        path = (*path, (_name(label), _name(product)))
        is_hidden = is_hidden or self._is_hidden(label) or self._is_hidden(product)
        if XCAFDoc_ShapeTool.IsAssembly_s(product):
            for component in _listed(XCAFDoc_ShapeTool.GetComponents_s, product):
                yield from self._walk(component, place, path, is_hidden)
            return
        whole = XCAFDoc_ShapeTool.GetShape_s(product)
        if whole.IsNull():
            return
        if Key(whole) not in self._products:
            self._products[Key(whole)] = self._contents(product, Key(whole).shape)
        place = place.Multiplied(whole.Location())
        for shape, facts in self._products[Key(whole)]:
            hidden = is_hidden or facts["is_hidden"]
            yield shape.Moved(place), {**facts, "path": path, "is_hidden": hidden}

    def _contents(self, product: Label, whole: Shape) -> list[tuple[Shape, dict[str, Any]]]:
        """The solids and surfaces of one product, and the facts about each."""
        # What is a solid in the file may have come out as loose shells. They are kept together.
        groups: list[tuple[Any, list[Shape]]] = []
        for shape in _members(whole):
            if faces := faces_of(shape):
                owner = self._entities.owners.get(Key(faces[0]))
                is_loose = owner is not None and shape.ShapeType() != TopAbs_SOLID
                if is_loose and groups and groups[-1][0] == owner:
                    groups[-1][1].append(shape)
                else:
                    groups.append((owner, [shape]))
        hidden: set[Key] = set()
        declared = {}
        for label in _listed(XCAFDoc_ShapeTool.GetSubShapes_s, product):
            shape = XCAFDoc_ShapeTool.GetShape_s(label)
            declared[Key(shape)] = _attribute(label, XCAFDoc_Volume)
            if self._is_hidden(label):
                hidden.update(map(Key, faces_of(shape)))
        are_solids = [bool(owner) or x[0].ShapeType() == TopAbs_SOLID for owner, x in groups]
        contents = []
        for (owner, shapes), is_solid in zip(groups, are_solids, strict=True):
            shape = shapes[0] if len(shapes) == 1 else compound(shapes)
            of_product = _attribute(product, XCAFDoc_Volume) if sum(are_solids) == 1 else None
            facts = {
                "is_solid": is_solid,
                "name": owner[1] if owner else "",
                "is_alone": sum(are_solids) <= 1,
                "is_hidden": bool(hidden) and all(Key(x) in hidden for x in faces_of(shape)),
                "declared_volume": declared.get(Key(shape)) or of_product,
            }
            contents.append((shape, facts))
        return contents

    def _enclosed(
        self, placed: list[tuple[Shape, dict[str, Any]]]
    ) -> tuple[list[tuple[Shape, dict[str, Any]]], float]:
        """The solids that surfaces enclose, and the share of the area that stays open."""
        shown = [x for x in placed if not x[1]["is_hidden"]] or placed
        solids, shells = enclosed([shape for shape, _ in shown])
        # A solid takes the names of the surface that its first face comes from, if it can be told.
        sources = {Key(face): facts for shape, facts in shown for face in faces_of(shape)}
        unknown = {**shown[0][1], "path": shown[0][1]["path"][:1]}
        made = []
        for shape in (*solids, *shells):
            facts = sources.get(Key(faces_of(shape)[0]), unknown)
            is_solid = shape.ShapeType() == TopAbs_SOLID
            made.append((shape, {**facts, "is_solid": is_solid, "declared_volume": None}))
        areas = [topology.area(compound(x)) for x in (shells, solids)]
        return made, areas[0] / sum(areas) if sum(areas) > 0 else 0.0

    def _occurrence(self, shape: Shape, facts: dict[str, Any]) -> dict[str, Any]:
        """The fields of a `kernel.Occurrence`. Its piece is added if it is new."""
        if (key := Key(shape)) not in self._numbers:
            self._numbers[key] = len(self._shapes)
            self._shapes.append(key.shape)
            names = self._entities.face_names
            faces = faces_of(key.shape)
            surfaces = [
                {**topology.surface_of(x, self._is_iges), "name": names.get(Key(x), "")}
                for x in faces
            ]
            self._pieces.append({"surfaces": surfaces, **{k: facts[k] for k in _OF_A_PIECE}})
        motion = shape.Location().Transformation()
        matrix = [[motion.Value(row, column) for column in (1, 2, 3, 4)] for row in (1, 2, 3)]
        return {
            "piece": self._numbers[key],
            "matrix": [*matrix, [0, 0, 0, 1]],
            **{k: x for k, x in facts.items() if k not in _OF_A_PIECE},
        }
