"""The benchmark on scans: porous rock, bone and cast iron, beside other programs.

`python -m scripts.benchmarks.benchmark_scans NAME` times one task, and prints its figures as JSON.
The tasks use only what every release offers, so an older tree can run them through PYTHONPATH.
"""

import json
import sys
import time
import warnings
from functools import partial

import numpy as np
from scipy import ndimage, spatial

import geometry_models as gm
import itd_torch as itd
from scripts.peers import periodic_peers
from scripts.problems import cases
from scripts.problems import lattice_cases as lattices
from scripts.support.pages import table
from scripts.support.timing import apart, peak_gb

VOLUMES = cases.SHARED / "data/volumes"
#: The conductivity of `ball_pack`'s true pores, by finite volumes on a grid four times finer.
BALL_PACK = 0.0557
#: With this tolerance on its residual, FANS's matrix is about as accurate as ours.
_FANS_TOL = 5e-3


def ball_pack():
    """The 48^3 mask of the pores between 430 overlapping balls."""
    centres = np.random.default_rng(0).uniform(-8, 56, (430, 3))
    return spatial.KDTree(centres).query(np.moveaxis(np.indices([48] * 3), 0, 3) + 0.5)[0] > 6


def berea(count=200):
    """The Berea scan: cropped, or mirrored at its ends, to `count` voxels a side."""
    mask = np.load(VOLUMES / "berea_100_to_300.npz")["im"]
    return np.pad(mask, (0, max(0, count - len(mask))), "symmetric")[:count, :count, :count]


def _figures(value, report):
    return {"value": float(value), "estimate": max([report.error_estimate, *report.flux_estimates])}


def conductivity(mask, device=None):
    test = itd.effective_conductivity(gm.Voxels(mask()), device=device)
    return _figures(test.value, test.report)


def bone(crop=None, device=None):
    scan = gm.load(VOLUMES / "trabecular_bone_seg.mha", smooth=0, crop=crop)
    material = itd.Material(young=1e4, poisson=0.3)
    test = itd.compression_test(scan, material, basis=itd.BSpline(1), device=device)
    return _figures(test.reaction, test.solution.report)


def _iron(count=100):
    """Its phases, numbered from 0 in the order of `lattices.IRON`."""
    labels = np.load(VOLUMES / "cast_iron.npz")["labels"]
    return ndimage.zoom((labels == max(lattices.IRON)).astype(np.uint8), count / 100, order=0)


def cast_iron(count=100, device=None):
    scan = gm.Voxels(_iron(count), label=[0, 1], smooth=0)
    phases = dict(enumerate(lattices.IRON.values()))
    found = itd.effective_stiffness(scan, phases, basis=itd.BSpline(1), device=device)
    return _figures(found.tensor[1, 1], found.report)


#: Each task, after a small one of its kind that loads the same kernels.
_SMALL_ROCK = partial(conductivity, partial(berea, 100))
TASKS = {
    "berea": (_SMALL_ROCK, partial(conductivity, berea)),
    "berea_400": (_SMALL_ROCK, partial(conductivity, partial(berea, 400))),
    "ball_pack": (partial(conductivity, ball_pack),) * 2,
    "bone": (partial(bone, [(30, 70)] * 3), bone),
    "cast_iron": (partial(cast_iron, 20), cast_iron),
}


def measured(name, device=None):
    """A task's figures, with its CPU seconds and the peak memory of this process."""
    warnings.simplefilter("ignore", gm.GeometryWarning)
    warm_up, task = TASKS[name]
    warm_up(device=device)
    clock = time.process_time if device in (None, "cpu") else time.perf_counter
    start, figures = clock(), task(device=device)
    return {"seconds": clock() - start, "peak_gb": peak_gb()} | figures


def _finite_volumes():
    from scripts.peers import heat_peers

    start, value = time.process_time(), heat_peers.one_volume_a_voxel(berea(), tol=1e-4)
    return {"seconds": time.process_time() - start, "peak_gb": peak_gb(), "value": value}


def _fans():
    moduli = [
        [float(getattr(x, name)) for x in lattices.IRON.values()] for name in ("young", "poisson")
    ]
    matrix, seconds, peak = periodic_peers.fans(_iron(), *moduli, _FANS_TOL)
    return {"seconds": seconds, "peak_gb": peak, "value": matrix[1, 1]}


def scans(device):
    runs = [
        ("Berea, 200^3: conductivity", "itd-torch", partial(measured, "berea", device)),
        ("", "one finite volume a voxel + PyAMG", _finite_volumes),
        ("the same, mirrored to 400^3", "itd-torch", partial(measured, "berea_400", device)),
        ("bone: reaction, N", "itd-torch", partial(measured, "bone", device)),
        ("cast iron, 100^3: C22, GPa", "itd-torch", partial(measured, "cast_iron", device)),
        *[("", "FANS", _fans)] * bool(periodic_peers.fans_program()),
    ]
    rows = []
    for case, method, run in runs:
        found, _ = apart(run)
        costs = f"{found['seconds']:.1f} s", f"{found['peak_gb']:.1f} GB"
        rows.append([case, method, f"{found['value']:.6g}", *costs])
        print(rows[-1], flush=True)
    return table(["scan", "method", "value", "time", "peak memory"], rows), None


SECTIONS = (scans,)

if __name__ == "__main__":
    print(json.dumps(measured(sys.argv[1])))
