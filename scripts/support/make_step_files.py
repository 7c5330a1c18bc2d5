"""Write the STEP files of the demo and of the tests. It needs the extra `peers`."""

import math
import re

from netgen import occ

from scripts.problems import cases


def bracket():
    """An angle with a fillet, a round lug with a pin's hole, and two bolt holes; in millimetres."""
    angle = occ.Box((0, -20, 0), (56, 20, 8)) + occ.Box((0, -20, 0), (8, 20, 32))
    fillet = occ.Box((8, -20, 8), (14, 20, 14)) - occ.Cylinder((14, -21, 14), occ.Y, r=6, h=42)
    body = angle + fillet + occ.Cylinder((0, 0, 32), occ.X, r=20, h=8)
    for y in (-12, 12):
        body -= occ.Cylinder((42, y, -1), occ.Z, r=3.3, h=10)
    return (body - occ.Cylinder((-1, 0, 33), occ.X, r=6, h=10)).UnifySameDomain()


def _round(radius, low, high):
    return occ.Cylinder((0, 0, low), occ.Z, r=radius, h=high - low)


def hot_end():
    """The hot end of a 3D printer, as bodies by name; in millimetres. The fan touches nothing."""
    cartridge = occ.Cylinder((8, -10, 5), occ.Y, r=3, h=20)
    block = occ.Box((-6, -8, 0), (14, 8, 12)) - _round(3, 0, 12) - cartridge
    tip = occ.Cone(occ.gp_Ax2((0, 0, -5.5), occ.Z), 1.2, 3, 2.5, 2 * math.pi)
    nozzle = _round(3, 0, 6) + _round(4, -3, 0) + tip - _round(1, -3, 6) - _round(0.5, -6, -3)
    tube = _round(3, 6, 12) + _round(1.6, 12, 15) + _round(3.5, 15, 27)
    sink = _round(5, 15, 38)
    for height in range(15, 31, 5):
        sink += _round(11, height, height + 1.5)
    bodies = {
        "Heater block": block,
        "Cartridge": cartridge,
        "Nozzle": nozzle,
        "Heat break": tube - _round(1, 6, 27),
        "Heat sink": sink - _round(3.5, 15, 27) - _round(2, 27, 38),
        "Mount": occ.Box((-9, -9, 34), (9, 16, 38)) - _round(5, 34, 38),
        "Fan": occ.Box((-19, -10, 13), (-13, 10, 33)) - occ.Cylinder((-19, 0, 23), occ.X, r=9, h=6),
    }
    solids = {name: body.UnifySameDomain().solids[0] for name, body in bodies.items()}
    for name, solid in solids.items():
        solid.name = name
    return solids


def write(shape, path):
    shape.WriteStep(str(path))
    name = f"FILE_NAME('{path.stem}','',(''),(''),'Open CASCADE','itd-torch','');"
    path.write_text(re.sub(r"FILE_NAME\(.*?\);", name, path.read_text(), count=1, flags=re.DOTALL))


if __name__ == "__main__":
    fixtures = cases.ROOT / "tests/fixtures"
    write(bracket(), cases.ROOT / "itd_torch/cli/bracket.step")
    write(occ.Compound(list(hot_end().values())), cases.ROOT / "itd_torch/cli/hot_end.step")
    tube = occ.Cylinder((0, 0, 0), occ.Z, r=2, h=1) - occ.Cylinder((0, 0, 0), occ.Z, r=1, h=1)
    write(tube, fixtures / "tube.step")
    pair = [occ.Box((0, 0, 0), (1, 1, 1)), occ.Box((1, 0, 0), (3, 1, 1))]
    write(occ.Compound(pair), fixtures / "pair.step")
    write(occ.WorkPlane().Rectangle(2, 1).Face(), fixtures / "sheet.step")
