"""The size of the page of each real input."""

import geometry_models as gm
import itd_torch as itd
from scripts.problems import cases
from scripts.support.pages import table
from scripts.support.timing import timed

SCANS = {
    "trabecular_bone.mha": {"threshold": 3541},
    "nmc_electrode.tiff": {"label": 0},
    "abdomen_ct.nii.gz": {"threshold": 200},
    "abdomen_ct_labels.nii.gz": {"threshold": 0.5},
    "head_phantom_dicom": {"threshold": 300},
    "cell.png": {"threshold": 100},
    "horse.png": {"threshold": 128, "side": "dark"},
}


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
    return table(["page", "longest time", "largest size"], rows), None


SECTIONS = (pages,)
