"""Loads every STEP and IGES file below a folder, and compares its volume with Gmsh's.

    python -m scripts.accuracy.accuracy_step_files FOLDER [--python PYTHON_WITH_GMSH]

The sum of the bodies' volumes is compared with that of Gmsh's solids. Where the part's own volume
is less, since bodies overlap, Gmsh also unites its solids. Its quadrature may be off by a percent
on splines, so where the sums differ, its mesh of the surface decides. It needs the extra `peers`.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import geometry_models as gm
from geometry_models.inspection import _volume
from geometry_models.readers.load import STEP
from geometry_models.support.units import conversion

#: A volume agrees if it is within this share of the reference.
TOLERANCE = 5e-3
#: Gmsh gets this many seconds for a file.
SECONDS = 90
#: Prints the volume in mm^3 of each solid of a file, of their union, or within their fine mesh.
GMSH = """
import sys, gmsh, numpy as np
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.option.setString("Geometry.OCCTargetUnit", "MM")
occ = gmsh.model.occ
solids = [x for x in occ.importShapes(sys.argv[1]) if x[0] == 3]
if sys.argv[2] == "union":
    solids = occ.fuse(solids[:1], solids[1:])[0]
volumes = [abs(occ.getMass(*x)) for x in solids]
if sys.argv[2] == "mesh":
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", sum(volumes) ** (1 / 3) / 50)
    gmsh.model.mesh.generate(2)
    tags, places, _ = gmsh.model.mesh.getNodes()
    nodes = np.zeros((int(tags.max()) + 1, 3))
    nodes[tags] = places.reshape(-1, 3)
    corners = nodes[gmsh.model.mesh.getElementsByType(2)[1].reshape(-1, 3)]
    volumes = [abs(float(np.linalg.det(corners).sum())) / 6]
print("\\n", volumes)
"""
#: A pattern in a file's header for each CAD system. The first that matches counts.
SYSTEMS = {
    "SolidWorks": "solidworks|swstep",
    "Inventor": "inventor",
    "Fusion": "autodesk",
    "CATIA": "catia|3dexperience",
    "Creo": "creo|pro/engineer",
    "NX": "siemens|unigraphics|ugs",
    "Solid Edge": "solid edge",
    "Onshape": "onshape",
    "Rhino": "rhino",
    "SpaceClaim": "spaceclaim",
    "I-DEAS": "i-deas",
    "FreeCAD": "freecad|kicad ?stepup",
    "OpenCASCADE": "open ?cascade",
}


def system_of(path):
    header = path.read_bytes()[:3000].decode(errors="replace").split("ENDSEC")[0].lower()
    return next((name for name, words in SYSTEMS.items() if re.search(words, header)), "other")


def reference(path, python, mode, known):
    """Gmsh's volume, 0 if it finds no solid, or None if it fails. `known` keeps earlier results."""
    key = f"{mode} {path.parent.name}/{path.name} {path.stat().st_size}"
    if key not in known:
        try:
            command = [python, "-c", GMSH, path, mode]
            run = subprocess.run(command, capture_output=True, timeout=SECONDS, check=True)
            known[key] = sum(json.loads(run.stdout.splitlines()[-1]))
        except subprocess.SubprocessError:
            known[key] = None
    return known[key]


def judged(path, python, known):
    """The verdict on one file, and the details."""
    expected, start = reference(path, python, "sum", known), time.perf_counter()
    try:
        part = gm.load(path)
    except gm.GeometryError as error:
        return "no solid" if expected == 0 else "refused", str(error).removeprefix(f"{path}: ")
    seconds, cube = time.perf_counter() - start, conversion(part.units, "mm") ** 3
    total, united = cube * sum(map(_volume, part.bodies)), cube * _volume(part)
    notes = [x for x in part._notes if not x.startswith("Mesh repaired")]
    details = f"{len(part.faces)} faces, {len(part.bodies)} bodies, {seconds:.1f} s"
    if not expected:
        return "no reference", f"{details}, {united:.6g} mm^3 {notes}"
    if abs(total / expected - 1) > TOLERANCE and (meshed := reference(path, python, "mesh", known)):
        details += f", {total / expected - 1:+.3%} by quadrature, and by the mesh"
        expected = meshed
    errors = [total / expected - 1, united / expected - 1]
    if abs(errors[0]) < TOLERANCE < abs(errors[1]):
        if not (expected := reference(path, python, "union", known)):
            return "bodies agree", f"{details}, {errors[0]:+.3%}; Gmsh cannot unite them {notes}"
        errors[1] = united / expected - 1
    worst = max(errors, key=abs)
    verdict = "agrees" if abs(worst) < TOLERANCE else "differs, warned" if notes else "DIFFERS"
    return verdict, f"{details}, {worst:+.3%} {notes or ''}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--python", default=sys.executable, help="an interpreter that has gmsh")
    parser.add_argument("--keep", type=Path, default=os.devnull, help="a file for Gmsh's volumes")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gm.GeometryWarning)
    known = json.loads(arguments.keep.read_text()) if arguments.keep.is_file() else {}
    verdicts, systems = Counter(), Counter()
    for path in sorted(arguments.folder.rglob("*")):
        if path.is_file() and path.name.lower().endswith(STEP):
            verdict, details = judged(path, arguments.python, known)
            arguments.keep.write_text(json.dumps(known))
            verdicts[verdict] += 1
            systems[system := system_of(path)] += 1
            print(
                verdict, path.relative_to(arguments.folder), system, details, sep=" | ", flush=True
            )
    print(dict(verdicts), dict(systems), sep="\n")


if __name__ == "__main__":
    main()
