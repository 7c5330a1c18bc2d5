"""The sections of the accuracy study on elasticity."""

import math
import time

import numpy as np

import geometry_models as gm
import itd_torch as itd
from scripts.problems import cases, elastic_cases
from scripts.support.pages import table


def _relative(found, expected):
    return float(np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected))


def _points(geometry):
    points = np.random.default_rng(0).uniform(*geometry.bounds.numpy(), (8000, geometry.dim))
    return points[geometry(points).numpy() < 0][:2000]


def elastic_parts():
    rows = []
    for name in elastic_cases.PARTS:
        problem, reference = elastic_cases.part(name)
        for tol in (3e-2, 1e-2):
            u, points = itd.solve(problem, tol=tol), reference["points"]
            numbers = (
                u.report.error_estimate,
                _relative(u(points), reference["u"]),
                u.report.stress_estimate,
                _relative(u.stress(points), reference["stress"]),
                _relative(u.reaction(), [0, 0, 1]),
            )
            rows.append([name, tol, *(f"{x:.1e}" for x in numbers), f"{u.compliance():.1f}"])
    header = ["part", "tol", "estimate", "error", "stress estimate", "stress error"]
    return table([*header, "imbalance", "compliance"], rows)


def _benchmarks():
    known = {
        "hole in a plate, stress": elastic_cases.hole,
        "NAFEMS LE1, stress": elastic_cases.le1,
        "NAFEMS LE10, stress; a band 0.02 wide for its line": elastic_cases.le10,
        "NAFEMS LE11, stress": elastic_cases.le11,
        "twisted beam, tip along y": lambda: elastic_cases.twisted_beam(1),
        "twisted beam, tip along z": lambda: elastic_cases.twisted_beam(2),
    }
    for name, make in known.items():
        problem, read, value = make()
        yield name, f"{read(itd.solve(problem)) / value - 1:+.2%}"
    for name, make in (
        ("NAFEMS FV32", elastic_cases.fv32),
        ("free sphere", elastic_cases.free_sphere),
    ):
        problem, known = make()
        found = itd.vibration_modes(problem, len(known)).frequencies.numpy()
        yield f"{name}, worst of {len(known)} frequencies", f"{np.abs(found / known - 1).max():.2%}"
    for name, (problem, exact) in (
        ("plate 100 times wider than thick", elastic_cases.plate()),
        ("Lamé's sphere, Poisson's ratio 0.49", elastic_cases.lame(0.49)),
    ):
        points = _points(problem.geometry)
        yield f"{name}, displacement", f"{_relative(itd.solve(problem)(points), exact(points)):.1e}"
    problem, exact = elastic_cases.lame()
    points = _points(problem.geometry)
    errors = [
        _relative(itd.solve(problem, cells=n, tol=1e-4)(points), exact(points)) for n in (8, 16)
    ]
    yield "Lamé's sphere, order from 8 to 16 cells", f"{math.log2(errors[0] / errors[1]):.2f}"
    problem, reference = elastic_cases.part("featuretype")
    cracked = gm.load(cases.SHARED / "data/meshes/featuretype.3MF")
    stl, other = (
        itd.solve(x)(reference["points"]).numpy()
        for x in (problem, itd.Elasticity(cracked, problem.material, boundary=problem.boundary))
    )
    yield "featuretype.3MF against the STL, displacement", f"{_relative(other, stl):.1e}"
    yield from _gradients()


def _gradients():
    def holed(radius):
        block = gm.Box([0, 0, 0], [3, 1, 1]) - gm.Sphere([1.5, 0.5, 1], radius)
        return block, [itd.Fixed("xmin"), itd.Force([0, 0, -1], "xmax")]

    model = gm.DeepSDF.load(cases.SHARED / "data/deepsdf/round_cross")

    def learned(step):
        shape = model.shape(model.codes[10] + step)
        ends = gm.Box([-2] * 3, [-0.3, 2, 2]), gm.Box([0.3, -2, -2], [2] * 3)
        return shape, [itd.Fixed(ends[0]), itd.Force([0, 0, -1], ends[1])]

    for name, pose, at in (("a radius", holed, 0.4), ("a latent code", learned, 0.0)):

        def compliance(value, pose=pose):
            geometry, boundary = pose(value)
            problem = itd.Elasticity(geometry, elastic_cases.UNIT, boundary=boundary)
            return itd.solve(problem, cells=24, tol=3e-3).compliance()

        yield (
            f"gradient of compliance by {name}, against differences, on 24 cells",
            f"{cases.gradient_deviation(compliance, at):+.1%}",
        )


def elastic_checks():
    rows, start = [], time.perf_counter()
    for row in _benchmarks():
        rows.append([*row, f"{time.perf_counter() - start:.0f} s"])
        print(rows[-1], flush=True)
        start = time.perf_counter()
    return table(["case", "deviation", "time"], rows)


def buckling():
    rows = []
    for name, (problem, expected) in {
        "column": elastic_cases.buckled_column(is_turned=False),
        "column, turned off the axes": elastic_cases.buckled_column(is_turned=True),
        "plate": elastic_cases.buckled_plate(),
    }.items():
        modes = itd.buckling_modes(problem)
        pairs = zip(modes.factors.tolist(), expected, strict=True)
        found = ", ".join(f"{x:.5g} ({x / known - 1:+.2%})" for x, known in pairs)
        rows.append(
            [name, found, f"{modes.report.error_estimate:.1e}", f"{modes.report.unknowns:,}"]
        )
    return table(["case", "factors, and how far from theory", "estimate", "unknowns"], rows)


SECTIONS = elastic_parts, elastic_checks, buckling
