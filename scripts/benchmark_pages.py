"""The size of the page of each real input, and the time from a STEP file to its result's page."""

import subprocess
import sys
import tempfile
from pathlib import Path

import cases
from pages import table
from timing import timed

import geometry_models as gm
import itd_torch as itd

SCANS = {
    "trabecular_bone.mha": {"threshold": 3541},
    "nmc_electrode.tiff": {"label": 0},
    "abdomen_ct.nii.gz": {"threshold": 200},
    "abdomen_ct_labels.nii.gz": {"threshold": 0.5},
    "head_phantom_dicom": {"threshold": 300},
    "cell.png": {"threshold": 100},
    "horse.png": {"threshold": 128, "side": "dark"},
}


def _motor_holder():
    file = cases.SHARED / "data/cad/Motor_holder_SO101_Base.step"
    faces = gm.load(file).faces
    top = max((x for x in faces if x.normal and x.normal[2] > 0.99), key=lambda x: x.center[2])
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "u.html")
        command = [sys.executable, "-m", "itd_torch", "stress", file, "--material", "pla"]
        command += ["--fixed", "hole(148,191)", "--force", f"0,0,-10@face({top.index})", "-o", page]
        seconds = timed(lambda: subprocess.run(command, check=True), 1)[1]
        return [f"{seconds:.0f} s", f"{page.stat().st_size / 1e6:.1f} MB"]


def pages(device):
    rows = []
    for folder in ("cad", "nafems", "meshes", "volumes", "images"):
        found = []
        for file in sorted((cases.SHARED / "data" / folder).iterdir()):
            page, seconds = timed(lambda x=file: itd.view(gm.load(x, **SCANS.get(x.name, {}))), 1)
            found.append((seconds, len(page.html.encode()) / 1e6))
            print("  ", file.name, found[-1], flush=True)
        seconds, size = map(max, zip(*found, strict=True))
        rows.append([f"the {len(found)} files of {folder}/", f"{seconds:.1f} s", f"{size:.1f} MB"])
    rows.append(["`itd stress` on Motor_holder, held at two screw holes", *_motor_holder()])
    return table(["page", "longest time", "largest size"], rows), None


SECTIONS = (pages,)
