"""STEP and IGES files of known solids, which OpenCASCADE writes as a test asks for them."""

import re

from OCP.BRepAlgoAPI import BRepAlgoAPI_Cut
from OCP.BRepPrimAPI import (
    BRepPrimAPI_MakeBox,
    BRepPrimAPI_MakeCone,
    BRepPrimAPI_MakeCylinder,
    BRepPrimAPI_MakeSphere,
    BRepPrimAPI_MakeTorus,
)
from OCP.gp import gp_Ax2, gp_Dir, gp_Pnt, gp_Trsf, gp_Vec
from OCP.IGESControl import IGESControl_Writer
from OCP.Quantity import Quantity_Color, Quantity_NOC_RED
from OCP.STEPCAFControl import STEPCAFControl_Writer
from OCP.TCollection import TCollection_ExtendedString
from OCP.TDataStd import TDataStd_Name
from OCP.TDocStd import TDocStd_Document
from OCP.TopAbs import TopAbs_SHELL, TopAbs_SOLID
from OCP.TopLoc import TopLoc_Location
from OCP.XCAFDoc import XCAFDoc_ColorSurf, XCAFDoc_DocumentTool, XCAFDoc_Volume

from geometry_models.readers.cad.opencascade.topology import compound, faces_of, within


def _upright(base):
    return gp_Ax2(gp_Pnt(*base), gp_Dir(0, 0, 1))


def box(lower, upper):
    return BRepPrimAPI_MakeBox(gp_Pnt(*lower), gp_Pnt(*upper)).Solid()


def cylinder(base, radius, height):
    return BRepPrimAPI_MakeCylinder(_upright(base), radius, height).Solid()


def cone(base, radius, top_radius, height):
    return BRepPrimAPI_MakeCone(_upright(base), radius, top_radius, height).Solid()


def sphere(centre, radius):
    return BRepPrimAPI_MakeSphere(gp_Pnt(*centre), radius).Solid()


def torus(centre, major, minor):
    return BRepPrimAPI_MakeTorus(_upright(centre), major, minor).Solid()


def cut(solid, *tools):
    return next(within(BRepAlgoAPI_Cut(solid, compound(tools)).Shape(), TopAbs_SOLID))


def shell(solid):
    return next(within(solid, TopAbs_SHELL))


def plate():
    """40 x 20 x 5, with a hole of radius 3."""
    return cut(box((0, 0, 0), (40, 20, 5)), cylinder((10, 10, 0), 3, 5))


def _text(words):
    return TCollection_ExtendedString(words, True)


def step(path, products, *, hidden=(), hidden_layer=(), red=(), volumes=None):
    """Write an assembly, and return the path.

    products: by name, a shape, a (shape, offset), or such a dict for a subassembly.
    hidden, hidden_layer, red: products or solids, as shapes; the last may be faces too.
    volumes: by the name of a product, the volume that the file declares.
    """
    document = TDocStd_Document(_text("XCAF"))
    shapes = XCAFDoc_DocumentTool.ShapeTool_s(document.Main())
    colours = XCAFDoc_DocumentTool.ColorTool_s(document.Main())
    layers = XCAFDoc_DocumentTool.LayerTool_s(document.Main())
    leaves = []

    def added(name, content):
        if isinstance(content, dict):
            label = shapes.NewShape()
            for key, entry in content.items():
                child, offset = entry if isinstance(entry, tuple) else (entry, (0, 0, 0))
                (motion := gp_Trsf()).SetTranslation(gp_Vec(*offset))
                shapes.AddComponent(label, added(key, child), TopLoc_Location(motion))
        else:
            leaves.append((label := shapes.AddShape(content, False), content))
        TDataStd_Name.Set_s(label, _text(name))
        if name in (volumes or {}):
            XCAFDoc_Volume.Set_s(label, volumes[name])
        return label

    def label_of(shape):
        labels = (x if y.IsSame(shape) else shapes.AddSubShape(x, shape) for x, y in leaves)
        return next(x for x in labels if not x.IsNull())

    added("Assembly", products)
    shapes.UpdateAssemblies()
    for shape in (*red, *hidden):
        colours.SetColor(label_of(shape), Quantity_Color(Quantity_NOC_RED), XCAFDoc_ColorSurf)
    for shape in hidden:
        colours.SetVisibility(label_of(shape), False)
    for shape in hidden_layer:
        layers.SetLayer(label_of(shape), layer := layers.AddLayer(_text("tools")))
        layers.SetVisibility(layer, False)
    writer = STEPCAFControl_Writer()
    writer.Transfer(document)
    writer.Write(str(path))
    return path


def named(path, entity, *names):
    """Give these names to the first entities of a kind."""
    left = iter(names)
    text = re.sub(f"{entity}\\(''", lambda _: f"{entity}('{next(left, '')}'", path.read_text())
    path.write_text(text, "utf-8")
    return path


def iges(path, shapes, unit="MM", as_solids=False):
    """Write trimmed surfaces that are not joined, as most programs do; or else solids."""
    writer = IGESControl_Writer(unit, int(as_solids))
    for shape in shapes if as_solids else faces_of(compound(shapes)):
        writer.AddShape(shape)
    writer.Write(str(path))
    return path


def by_hand(entities, items, representation):
    """The text of a file of one product in millimetres. Its `entities` are numbered from 20."""
    return f"""ISO-10303-21;
HEADER;
FILE_DESCRIPTION((''),'2;1');
FILE_NAME('','',(''),(''),'','','');
FILE_SCHEMA(('AP242_MANAGED_MODEL_BASED_3D_ENGINEERING_MIM_LF'));
ENDSEC;
DATA;
#1=APPLICATION_CONTEXT('design');
#2=(LENGTH_UNIT()NAMED_UNIT(*)SI_UNIT(.MILLI.,.METRE.));
#3=(NAMED_UNIT(*)PLANE_ANGLE_UNIT()SI_UNIT($,.RADIAN.));
#4=(GEOMETRIC_REPRESENTATION_CONTEXT(3)GLOBAL_UNIT_ASSIGNED_CONTEXT((#2,#3))
REPRESENTATION_CONTEXT('','3D'));
#5={representation}('',({items}),#4);
#6=PRODUCT_CONTEXT('',#1,'mechanical');
#7=PRODUCT('part','part','',(#6));
#8=PRODUCT_DEFINITION_FORMATION('','',#7);
#9=PRODUCT_DEFINITION_CONTEXT('part definition',#1,'design');
#10=PRODUCT_DEFINITION('design','',#8,#9);
#11=PRODUCT_DEFINITION_SHAPE('','',#10);
#12=SHAPE_DEFINITION_REPRESENTATION(#11,#5);
{"".join(f"#{k}={x};" for k, x in enumerate(entities, 20))}
ENDSEC;
END-ISO-10303-21;
"""


def tessellated(vertices, triangles):
    """The text of an AP242 solid with a face for each triangle, and no normals."""
    points = ",".join(f"({x:.6f},{y:.6f},{z:.6f})" for x, y, z in vertices)
    faces = [
        f"TRIANGULATED_FACE('',#20,3,(),$,({a + 1},{b + 1},{c + 1}),((1,2,3)))"
        for a, b, c in triangles
    ]
    solid = f"TESSELLATED_SOLID('',({','.join(f'#{22 + k}' for k in range(len(faces)))}),$)"
    entities = [f"COORDINATES_LIST('',{len(vertices)},({points}))", solid, *faces]
    return by_hand(entities, "#21", "TESSELLATED_SHAPE_REPRESENTATION")


def frustum(reference):
    """The text of a cone of height 1 and radii 1 and 2. Its seam lies at +x, and its circles and
    its surface have this reference direction."""
    entities = []

    def add(entity):
        entities.append(entity)
        return f"#{19 + len(entities)}"

    def point(x, z):
        return add(f"CARTESIAN_POINT('',({x}.,0.,{z}.))")

    def loop(*edges):
        uses = ",".join(add(f"ORIENTED_EDGE('',*,*,{x},.{sense}.)") for x, sense in edges)
        return add("FACE_OUTER_BOUND(''," + add(f"EDGE_LOOP('',({uses}))") + ",.T.)")

    def face(bound, surface, sense):
        return add(f"ADVANCED_FACE('',({bound}),{add(surface)},.{sense}.)")

    up, across, slant = (add(f"DIRECTION('',({x}))") for x in ("0.,0.,1.", reference, "1.,0.,1."))
    frames = [add(f"AXIS2_PLACEMENT_3D('',{point(0, z)},{up},{across})") for z in (0, 1)]
    ends = [add(f"VERTEX_POINT('',{point(1 + z, z)})") for z in (0, 1)]
    circles = [add(f"CIRCLE('',{frames[z]},{1 + z}.)") for z in (0, 1)]
    low, high = (add(f"EDGE_CURVE('',{ends[z]},{ends[z]},{circles[z]},.T.)") for z in (0, 1))
    line = add(f"LINE('',{point(1, 0)}," + add(f"VECTOR('',{slant},1.)") + ")")
    seam = add(f"EDGE_CURVE('',{ends[0]},{ends[1]},{line},.T.)")
    mantle = loop((low, "T"), (seam, "T"), (high, "F"), (seam, "F"))
    faces = [
        face(mantle, f"CONICAL_SURFACE('',{frames[0]},1.,0.785398163397448)", "T"),
        face(loop((low, "F")), f"PLANE('',{frames[0]})", "F"),
        face(loop((high, "T")), f"PLANE('',{frames[1]})", "T"),
    ]
    solid = add("MANIFOLD_SOLID_BREP(''," + add(f"CLOSED_SHELL('',({','.join(faces)}))") + ")")
    return by_hand(entities, solid, "ADVANCED_BREP_SHAPE_REPRESENTATION")
