"""Making solids of surfaces that enclose something, for a file that has no solid."""

from OCP.BRep import BRep_Builder, BRep_Tool
from OCP.BRepBuilderAPI import BRepBuilderAPI_Sewing
from OCP.ShapeFix import ShapeFix_Solid
from OCP.TopAbs import TopAbs_SHELL, TopAbs_SOLID
from OCP.TopoDS import TopoDS, TopoDS_Shell, TopoDS_Solid

from .topology import Key, Shape, compound, diagonal, faces_of, has_surface, within

#: Edges are sewn across gaps of the first of these shares of the size at which all surfaces close.
_GAPS = 1e-6, 1e-5, 1e-4, 1e-3


def _shells(shape: Shape) -> list[Shape]:
    """The shells in a shape. A face on its own, such as a whole sphere, becomes one."""
    shells, builder = list(within(shape, TopAbs_SHELL)), BRep_Builder()
    taken = {Key(face) for shell in shells for face in faces_of(shell)}
    for face in faces_of(shape):
        if Key(face) not in taken:
            builder.MakeShell(shell := TopoDS_Shell())
            builder.Add(shell, face)
            shells.append(shell)
    return shells


def _is_closed(shell: Shape) -> bool:
    """Faces of triangles have no edges to tell by, so whether they close is found out later."""
    return BRep_Tool.IsClosed_s(shell) or not any(map(has_surface, faces_of(shell)))


def _sewn(shells: list[Shape]) -> list[Shape]:
    """The shells, joined along the edges that coincide. Of the gaps, the one that closes most."""
    size, tries = diagonal(compound(shells)), []
    for gap in _GAPS:
        sewing = BRepBuilderAPI_Sewing(gap * size)
        sewing.Add(compound(shells))
        sewing.Perform()
        tries.append(_shells(sewing.SewedShape()))
        if all(map(_is_closed, tries[-1])):
            break
    return min(tries, key=lambda x: sum(len(faces_of(y)) for y in x if not _is_closed(y)))


def enclosed(surfaces: list[Shape]) -> tuple[list[Shape], list[Shape]]:
    """The solids that the surfaces bound, and the shells that stay open.

    A closed shell within another is its cavity.
    """
    shells = _shells(compound(surfaces))
    if loose := [x for x in shells if not _is_closed(x)]:
        shells = [x for x in shells if _is_closed(x)] + _sewn(loose)
    solids, builder = [], BRep_Builder()
    if closed := [x for x in shells if _is_closed(x)]:
        builder.MakeSolid(solid := TopoDS_Solid())
        for shell in closed:
            builder.Add(solid, TopoDS.Shell(shell))
        if all(map(has_surface, faces_of(solid))):
            # This turns each shell the right way, and parts those that lie beside each other.
            fix = ShapeFix_Solid(solid)
            fix.Perform()
            solid = fix.Shape()
        solids = list(within(solid, TopAbs_SOLID))
    return solids, [x for x in shells if not _is_closed(x)]
