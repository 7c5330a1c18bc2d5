"""Write the demo's bracket, and the STEP files of the tests. It needs the extra `peers`."""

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


def write(shape, path):
    shape.WriteStep(str(path))
    name = f"FILE_NAME('{path.stem}','',(''),(''),'Open CASCADE','itd-torch','');"
    path.write_text(re.sub(r"FILE_NAME\(.*?\);", name, path.read_text(), count=1, flags=re.DOTALL))


if __name__ == "__main__":
    fixtures = cases.ROOT / "tests/fixtures"
    write(bracket(), cases.ROOT / "itd_torch/cli/bracket.step")
    tube = occ.Cylinder((0, 0, 0), occ.Z, r=2, h=1) - occ.Cylinder((0, 0, 0), occ.Z, r=1, h=1)
    write(tube, fixtures / "tube.step")
    pair = [occ.Box((0, 0, 0), (1, 1, 1)), occ.Box((1, 0, 0), (3, 1, 1))]
    write(occ.Compound(pair), fixtures / "pair.step")
    write(occ.WorkPlane().Rectangle(2, 1).Face(), fixtures / "sheet.step")
