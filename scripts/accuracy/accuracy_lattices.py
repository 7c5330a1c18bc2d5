"""The sections of the accuracy study on lattices and samples."""

import itertools
import math
import time

import numpy as np
from manifold3d import Manifold, OpType

import geometry_models as gm
import itd_torch as itd
from geometry_models.surfaces.booleans import from_manifold
from scripts.problems import cases
from scripts.problems import lattice_cases as lattices
from scripts.problems.elastic_cases import UNIT
from scripts.support.pages import table
from scripts.support.timing import apart

LOWER, UPPER = [0, 0, 0], [6, 6, 6]


def _mesh(solid):
    return gm.Mesh(*from_manifold(solid))


def _holed(count):
    places = itertools.product(np.arange(count) + 0.5, repeat=3)
    return _mesh(
        Manifold.cube([count] * 3) - _united(Manifold.sphere(0.62, 24).translate(x) for x in places)
    )


def _united(parts):
    return Manifold.batch_boolean(list(parts), OpType.Add)


def _octet_mesh(sides=24):
    """Each strut is a prism with the area of the round one."""
    radius = 0.1 * (math.tau / sides / math.sin(math.tau / sides)) ** 0.5
    rod = Manifold.cylinder(20, radius, radius, sides, center=True)
    rods = []
    for axis, sign in itertools.product(range(3), (1, -1)):
        frame = np.roll([[1, 0, 0], [0, sign, 1], [0, -1, sign]], axis, 0) / [1, 2**0.5, 2**0.5]
        for layer, offset in itertools.product(range(13), range(-12, 13)):
            if (layer + offset) % 2 == 0:
                place = np.roll([layer / 2, 3 + offset / 2, 3], axis)
                rods.append(rod.transform(np.c_[frame, place]) ^ Manifold.cube(UPPER))
    return _mesh(_united(rods))


#: The full-order solver would trace these with millions of facets, so it gets them as meshes.
_MESHES = {"octet": _octet_mesh, "tiled mesh": lambda: _holed(6)}


def _blocks():
    gyroid = lattices.gyroid(6)
    return {
        "gyroid": gyroid,
        "octet": gm.StrutLattice(LOWER, UPPER, period=1, thickness=0.2, cell="octet"),
        "tiled mesh": gm.Tiled(_holed(1), 6),
        "face sheets": gyroid | gm.Box(LOWER, [6, 6, 0.25]) | gm.Box([0, 0, 5.75], UPPER),
        "missing cell": gyroid - gm.Box([2, 2, 2], [3, 3, 3]),
        "graded": gm.Gyroid(LOWER, UPPER, period=1, thickness=lambda p: 0.15 + 0.01 * p[:, 2]),
    }


def _block(name, pose):
    solid = _blocks()[name]
    points = np.random.default_rng(0).uniform(LOWER, UPPER, (4000, 3))
    points, whole = points[solid(points).numpy() < 0], _MESHES.get(name, lambda: solid)()
    own = itd.solve(pose(solid), cells=48)(points)
    full = itd.solve(pose(whole), cells=48, memory_gb=8, solver=itd.FullOrder())(points)
    return float((own - full).norm() / full.norm())


def lattice_blocks():
    rows = []
    for name in _blocks():
        rows.append(
            [
                name,
                *(f"{apart(_block, name, x)[0]:.1e}" for x in (lattices.heated, lattices.sheared)),
            ]
        )
        print(rows[-1], flush=True)
    return table(["block", "heat", "elasticity"], rows)


def _iron():
    start, options = time.perf_counter(), {"basis": itd.BSpline(1)}
    scan = lattices.cast_iron()
    heat = itd.effective_conductivity(scan, conductivity=lattices.IRON_K, periodic=True, **options)
    stiffness = itd.effective_stiffness(scan, lattices.IRON, **options)
    pairs = (
        (heat.tensor[:, 0], lattices.IRON_K_COLUMN),
        (stiffness.tensor[:, 1], lattices.IRON_COLUMN),
    )
    return [
        np.abs(x.numpy() - known).max() / max(known) for x, known in pairs
    ], time.perf_counter() - start


def _gradients():
    model = gm.DeepSDF.load(cases.SHARED / "data/deepsdf/round_cross")
    poses = {
        "thickness": (lambda x: (gm.Gyroid(LOWER, [20] * 3, period=1, thickness=x), UNIT), 0.2),
        "Poisson's ratio": (lambda x: (lattices.gyroid(20), itd.Material(young=1, poisson=x)), 0.3),
        "latent code": (lambda x: (gm.Tiled(model.shape(model.codes[10] + x), 20), UNIT), 0.0),
    }
    for name, (pose, at) in poses.items():

        def compliance(value, pose=pose):
            return itd.solve(
                lattices.sheared(*pose(value)), cells=120, tol=3e-3, solver=itd.PGD(modes=6)
            ).compliance()

        yield (
            f"20^3 cells of 6^3, rank 6: gradient of compliance by {name}, against differences",
            f"{cases.gradient_deviation(compliance, at):+.1%}",
        )


def _checks():
    found = itd.effective_stiffness(lattices.gyroid(1), UNIT).tensor
    k = itd.effective_conductivity(lattices.gyroid(1), periodic=True).value
    values = k, found[0, 0], found[0, 1], found[3, 3]
    for (name, known), value in zip(lattices.GYROID.items(), values, strict=True):
        yield f"gyroid, {name}", f"{value / known - 1:+.2%}"
    for name, smooth, options in (
        ("its voxels", 0, {"basis": itd.BSpline(1)}),
        ("cut cells", None, {}),
    ):
        scan, materials, known, _ = lattices.laminate(smooth)
        found = itd.effective_stiffness(scan, materials, **options).tensor.numpy()
        yield (
            f"laminate on {name}, worst entry",
            f"{np.abs(found[known > 0] / known[known > 0] - 1).max():.1e}",
        )
    (errors, seconds), peak = apart(_iron)
    yield (
        f"cast iron, columns of k and C, in {seconds:.0f} s and {peak:.1f} GB",
        ", ".join(f"{x:.1e}" for x in errors),
    )
    yield from _gradients()


def lattice_checks():
    rows = []
    for row in _checks():
        print(row, flush=True)
        rows.append(row)
    return table(["case", "deviation"], rows)


SECTIONS = lattice_blocks, lattice_checks
