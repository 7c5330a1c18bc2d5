"""Tessellating a solid, and other forms of the same solid for when that fails."""

from array import array
from collections.abc import Callable
from typing import Any

from OCP.BRep import BRep_Tool
from OCP.BRepBuilderAPI import BRepBuilderAPI_Copy, BRepBuilderAPI_NurbsConvert
from OCP.BRepLib import BRepLib_ToolTriangulatedShape
from OCP.BRepMesh import BRepMesh_IncrementalMesh
from OCP.BRepTools import BRepTools
from OCP.ShapeFix import ShapeFix_Shape
from OCP.ShapeUpgrade import ShapeUpgrade_ShapeDivideClosed
from OCP.TopAbs import TopAbs_REVERSED
from OCP.TopLoc import TopLoc_Location

from .topology import Shape, faces_of, has_surface

#: A changed solid, and for each of the old faces those that it has become.
Changed = tuple[Shape, list[list[Shape]]]


def _in_splines(solid: Shape) -> Changed:
    """The solid with each surface as a spline, whose parameters have no period."""
    changed = BRepBuilderAPI_NurbsConvert(solid, True).Shape()
    return changed, [[face] for face in faces_of(changed)]


def _divided(solid: Shape) -> Changed:
    """The solid with each face that closes on itself, as a whole cylinder does, cut in two."""
    tool = ShapeUpgrade_ShapeDivideClosed(solid)
    tool.Perform()
    return tool.Result(), [faces_of(tool.GetContext().Apply(x)) for x in faces_of(solid)]


def _healed(solid: Shape) -> Changed:
    """The solid after one more pass of OpenCASCADE's repairs."""
    tool = ShapeFix_Shape(solid)
    tool.Perform()
    return tool.Shape(), [faces_of(tool.Context().Apply(x)) for x in faces_of(solid)]


_REMEDIES: dict[str, Callable[[Shape], Changed]] = {
    "splines": _in_splines,
    "divided": _divided,
    "healed": _healed,
}


def triangles_of(solid: Shape, linear: float, angular: float, remedy: str | None) -> dict[str, Any]:
    """The flat arrays of a `kernel.Tessellation`.

    linear, angular: OpenCASCADE's deflections. remedy: a key of `_REMEDIES`, or None.
    """
    if remedy is None:
        groups = [[face] for face in faces_of(solid)]
    else:
        solid, groups = _REMEDIES[remedy](BRepBuilderAPI_Copy(solid).Shape())
    BRepTools.Clean_s(solid)
    BRepMesh_IncrementalMesh(solid, linear, False, angular, False)
    vertices, normals, triangles, labels = array("d"), array("d"), array("q"), array("q")
    for label, face in ((k, face) for k, faces in enumerate(groups) for face in faces):
        mesh = BRep_Tool.Triangulation_s(face, place := TopLoc_Location())
        if mesh is None or not mesh.NbTriangles():
            continue
        if has_surface(face):
            BRepLib_ToolTriangulatedShape.ComputeNormals_s(face, mesh)
        nodes, before = range(1, mesh.NbNodes() + 1), len(vertices) // 3 - 1
        points = list(map(mesh.Node, nodes))
        directions = list(map(mesh.Normal, nodes)) if mesh.HasNormals() else []
        is_reversed = face.Orientation() == TopAbs_REVERSED
        if not place.IsIdentity():
            motion = place.Transformation()
            points, directions = ([x.Transformed(motion) for x in y] for y in (points, directions))
        sign = -1 if is_reversed else 1
        vertices.extend([x for point in points for x in point.Coord()])
        normals.extend([sign * x for y in directions for x in y.Coord()] or [0] * 3 * len(nodes))
        order = (0, 2, 1) if is_reversed != place.Transformation().IsNegative() else (0, 1, 2)
        corners = [mesh.Triangle(k + 1).Get() for k in range(mesh.NbTriangles())]
        if min(map(min, corners)) < 1 or max(map(max, corners)) > len(nodes):
            raise ValueError("a triangle names a vertex that is not there")
        triangles.extend([before + x[k] for x in corners for k in order])
        labels.extend([label] * len(corners))
    return {"vertices": vertices, "normals": normals, "triangles": triangles, "labels": labels}
