"""Walking through OpenCASCADE's shapes, and measuring them."""

import math
from collections.abc import Iterator
from typing import Any

from OCP.Bnd import Bnd_Box
from OCP.BRep import BRep_Builder, BRep_Tool
from OCP.BRepAdaptor import BRepAdaptor_Surface
from OCP.BRepBndLib import BRepBndLib
from OCP.BRepGProp import BRepGProp
from OCP.BRepTools import BRepTools
from OCP.GeomAbs import GeomAbs_SurfaceType
from OCP.GeomAdaptor import GeomAdaptor_Surface
from OCP.GeomConvert import GeomConvert_SurfToAnaSurf
from OCP.GProp import GProp_GProps
from OCP.Standard import Standard_OutOfRange
from OCP.TopAbs import TopAbs_FACE
from OCP.TopExp import TopExp_Explorer
from OCP.TopLoc import TopLoc_Location
from OCP.TopoDS import TopoDS, TopoDS_Compound

#: A TopoDS_Shape. The bindings come without types.
Shape = Any
#: A face lies on a simple surface if it is within this share of its size from it.
_SAME_SURFACE = 1e-5


class Key:
    """A shape as the key of a dict. It is equal for the same shape in any place and orientation."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape.Located(TopLoc_Location())

    def __hash__(self) -> int:
        return hash(self.shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self.shape.IsSame(other.shape)


def within(shape: Shape, kind: Any) -> Iterator[Shape]:
    """The shapes of one kind within a shape, in OpenCASCADE's order."""
    explorer = TopExp_Explorer(shape, kind)
    while explorer.More():
        yield explorer.Current()
        explorer.Next()


def faces_of(shape: Shape) -> list[Shape]:
    return [TopoDS.Face(x) for x in within(shape, TopAbs_FACE)]


def compound(shapes: list[Shape]) -> Shape:
    whole, builder = TopoDS_Compound(), BRep_Builder()
    builder.MakeCompound(whole)
    for shape in shapes:
        builder.Add(whole, shape)
    return whole


def has_surface(face: Shape) -> bool:
    """False for a face that the file gives as triangles only."""
    return BRep_Tool.IsGeometric_s(face)


def diagonal(shape: Shape) -> float:
    """The length of the diagonal of the box around a shape's faces."""
    box = Bnd_Box()
    for face in faces_of(shape):
        try:
            BRepBndLib.AddOptimal_s(face, box, not has_surface(face), False)
        except Standard_OutOfRange:  # The search fails on some splines. Their poles bound them too.
            BRepBndLib.Add_s(face, box)
    return math.sqrt(box.SquareExtent())


def area(shape: Shape) -> float:
    properties = GProp_GProps()
    BRepGProp.SurfaceProperties_s(shape, properties)
    return properties.Mass()


def volume(shape: Shape, tolerance: float | None = None) -> float:
    """The volume within the true surfaces, negative if they face inward.

    With a relative `tolerance` the quadrature is adaptive. Without, it is quick, but may be off by
    a few percent on splines.
    """
    properties = GProp_GProps()
    if tolerance is None:
        BRepGProp.VolumeProperties_s(shape, properties)
    else:
        BRepGProp.VolumePropertiesGK_s(shape, properties, tolerance, False, True)
    return properties.Mass()


def _simplest(face: Shape) -> Any:
    """The plane, cylinder, cone, sphere or torus that a face lies on in effect, or None."""
    tolerance, bounds = _SAME_SURFACE * diagonal(face), BRepTools.UVBounds_s(face)
    convert = GeomConvert_SurfToAnaSurf(BRep_Tool.Surface_s(face)).ConvertToAnalytical
    try:
        surface = convert(tolerance) or convert(tolerance, *bounds)
    except Exception:  # It fails on some free forms, which are then just that.
        return None
    return surface and GeomAdaptor_Surface(surface)


def surface_of(face: Shape, may_be_disguised: bool) -> dict[str, Any]:
    """A face's `kind`, with the `point`, the `axis` and the `sizes` that this kind has.

    may_be_disguised: True if simple surfaces are written as splines or sweeps, as in IGES.
    """
    if not has_surface(face):
        return {"kind": "facets"}
    surface, kinds = BRepAdaptor_Surface(face, False), GeomAbs_SurfaceType
    if may_be_disguised and surface.GetType().value > kinds.GeomAbs_Torus.value:
        surface = _simplest(face) or surface

    def described(kind: str, form: Any, point: Any = None, **sizes: float) -> dict[str, Any]:
        point, axis = point or form.Location(), form.Position().Direction()
        return {"kind": kind, "point": point.Coord(), "axis": axis.Coord(), "sizes": sizes}

    match surface.GetType():
        case kinds.GeomAbs_Plane:
            return described("plane", surface.Plane())
        case kinds.GeomAbs_Cylinder:
            return described("cylinder", form := surface.Cylinder(), radius=form.Radius())
        case kinds.GeomAbs_Cone:
            form = surface.Cone()
            return described("cone", form, form.Apex(), half_angle=abs(form.SemiAngle()))
        case kinds.GeomAbs_Sphere:
            return described("sphere", form := surface.Sphere(), radius=form.Radius())
        case kinds.GeomAbs_Torus:
            form = surface.Torus()
            major, minor = form.MajorRadius(), form.MinorRadius()
            return described("torus", form, major_radius=major, minor_radius=minor)
    return {"kind": "other"}
