"""Batches against loops; and what they ask of a GPU, counted on a stand-in."""

import time
from functools import partial

import geometry_models as gm
import itd_torch as itd
from geometry_models.support.tensors import uniform
from scripts.problems import batch_cases, cases
from scripts.support.pages import table
from scripts.support.stand_in import StandIn
from scripts.support.timing import timed


def _batches():
    riser = gm.load(cases.SHARED / "data/meshes/idler_riser.STL")
    return {
        "64 ellipsoids by PGD": (batch_cases.ellipsoids(), {"solver": itd.PGD()}),
        "64 ellipsoids": (batch_cases.ellipsoids(), {}),
        "64 DeepSDF codes, mixed conditions": (batch_cases.learned_shapes(), {}),
        "the same, `cells=12`": (batch_cases.learned_shapes(), {"cells": 12}),
        "64 forces on idler_riser, `cells=24`": (batch_cases.load_cases(riser), {"cells": 24}),
        "64 forces on a bar": (batch_cases.load_cases(gm.Box([0, 0, 0], [1, 1.5, 4])), {}),
    }


def _difference(first, second):
    lower, upper = first.bounds
    points = lower + (upper - lower) * uniform(4000, 3, seed=0, like=lower)
    points = points[first.contains(points)]
    return float((first(points) - second(points)).norm() / first(points).norm())


def batches(device):
    rows = []
    for name, (problems, options) in _batches().items():
        solve = partial(itd.solve, device=device, **options)
        solve(problems[0])
        loop, one_by_one = timed(partial(lambda f, x: [*map(f, x)], solve, problems), 1)
        batch, together = timed(partial(solve, problems), 1)
        apart = max(map(_difference, loop, batch))
        times = f"{one_by_one:.1f} s", f"{together:.1f} s", f"{one_by_one / together:.1f}"
        rows.append([name, *times, f"{apart:.0e}"])
        print("  ", rows[-1], flush=True)
    return table(["batch", "loop", "batch", "ratio", "largest difference"], rows), None


def _counted(problems, **options):
    with StandIn() as device:
        start = time.perf_counter()
        itd.solve(problems, device="cuda", **options)
        seconds = time.perf_counter() - start - device.overhead
    return device.launches.total(), device.waits.total(), seconds, device.seconds / seconds


def launches(device):
    rows = []
    codes = {
        "64 DeepSDF codes by PGD": (batch_cases.fixed_shapes(), {"solver": itd.PGD()}),
        "by PGD with `cells=12`": (batch_cases.fixed_shapes(), {"solver": itd.PGD(), "cells": 12}),
    }
    for name, (problems, options) in (_batches() | codes).items():
        one, every = _counted(problems[21], **options), _counted(problems, **options)
        ratio = f"{every[0] / one[0]:.1f}"
        rows.append([name, f"{one[0]:,}", f"{every[0]:,}", ratio, f"{one[1]:,}", f"{every[1]:,}"])
        print("  ", rows[-1], flush=True)
    return table(
        ["batch", "launches of one", "of 64", "ratio", "waits of one", "of 64"], rows
    ), None


def on_device(device):
    data, rows = cases.SHARED / "data", []
    solids = {
        "spot, a closed mesh": lambda: gm.load(data / "meshes/spot.obj"),
        "the bone, a mask": lambda: gm.load(data / "volumes/trabecular_bone_seg.mha"),
        "round_cross, a network": lambda: gm.DeepSDF.load(data / "deepsdf/round_cross").shape(2),
    }
    for name, solid in solids.items():
        rows.append([name])
        for boundary, cells in ((0, 108), (0, 162), ([itd.Robin(1, 0)], 54)):
            itd.solve(itd.Poisson(gm.Sphere([0] * 3, 1), source=1, boundary=boundary))  # imports
            problem = itd.Poisson(solid(), source=1, boundary=boundary)
            *_, seconds, share = _counted(problem, cells=cells, memory_gb=10)
            rows[-1].append(f"{share:.0%} of {seconds:.0f} s")
        print("  ", rows[-1], flush=True)
    header = ["solid", "fixed boundary, 108 cells", "162 cells", "cooled, 54 cells"]
    return table(header, rows), None


SECTIONS = batches, launches, on_device
