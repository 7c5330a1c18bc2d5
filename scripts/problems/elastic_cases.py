"""Elastic problems with a closed form, a published value or an independent solution."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import trimesh

import geometry_models as gm
import itd_torch as itd
from scripts.problems.cases import SHARED, TURN

UNIT = itd.Material(young=1, poisson=0.3)
STEEL = itd.Material(young=210e9, poisson=0.3, expansion=2.3e-4)
#: The file, and the faces that are fixed and loaded.
PARTS = {"idler_riser": ("ymin", "zmax"), "featuretype": ("xmin", "xmax")}


class Benchmark(NamedTuple):
    problem: itd.Elasticity
    read: Callable[[itd.ElasticSolution], float]
    value: float


def stress_at(point: list[float], axis: int) -> Callable[[itd.ElasticSolution], float]:
    return lambda u: float(u.stress([point])[0, axis, axis])


def part(name: str) -> tuple[itd.Elasticity, dict]:
    fixed, loaded = PARTS[name]
    geometry = gm.load(SHARED / "data" / "meshes" / f"{name}.STL")
    boundary = [itd.Fixed(fixed), itd.Force([0, 0, -1], loaded)]
    reference = dict(np.load(SHARED / "reference" / f"{name}-static.npz"))
    return itd.Elasticity(geometry, UNIT, boundary=boundary), reference


def filleted_arm() -> itd.Elasticity:
    arm = gm.load(SHARED / "data/parts/filleted_arm.step")
    return itd.Elasticity(arm, "steel", boundary=[itd.Fixed("zmin"), itd.Pressure(1, "zmax")])


def stepped_shaft() -> itd.Elasticity:
    shaft = gm.load(SHARED / "data/parts/stepped_shaft.step")
    end, seat, bearing = (shaft.faces[k] for k in (0, 2, 8))
    loads = itd.Force([0, -2000, 0], seat), itd.Moment([50000, 0, 0], seat)
    return itd.Elasticity(shaft, "steel", boundary=[itd.Fixed(end), itd.Sliding(bearing), *loads])


def leg_fork() -> itd.Elasticity:
    fork = gm.load(SHARED / "data/parts/leg_fork.step")
    boundary = [itd.Fixed(fork.faces[22]), itd.Force([0, 0, 25], fork.faces[11].hole)]
    return itd.Elasticity(fork, "abs", boundary=boundary)


def lame(poisson: float = 0.3) -> tuple[itd.Elasticity, Callable]:
    """An eighth of a shell from radius 1 to 2, with a pressure of 1e-3 within."""
    hollow = gm.Sphere([0, 0, 0], 1)
    shell = (gm.Sphere([0, 0, 0], 2) - hollow) & gm.Box([0, 0, 0], [2, 2, 2])
    boundary = [*map(itd.Sliding, ("xmin", "ymin", "zmin")), itd.Pressure(1e-3, hollow)]

    def exact(points):
        radii = np.linalg.norm(points, axis=1, keepdims=True)
        return 1e-3 / 7 * points * (1 - 2 * poisson + 4 * (1 + poisson) / radii**3)

    return itd.Elasticity(shell, itd.Material(young=1, poisson=poisson), boundary=boundary), exact


def hole() -> Benchmark:
    """Kirsch's plate, with the exact tractions on its far sides."""

    def stress(points):
        x, y = points.T
        near, angle = 1 / (x**2 + y**2), y.atan2(x)
        (cos2, cos4), (sin2, sin4) = (
            [f(k * angle) for k in (2, 4)] for f in (torch.cos, torch.sin)
        )
        xx = 1 - near * (1.5 * cos2 + cos4) + 1.5 * near**2 * cos4
        yy = -near * (0.5 * cos2 - cos4) - 1.5 * near**2 * cos4
        xy = -near * (0.5 * sin2 + sin4) + 1.5 * near**2 * sin4
        return torch.stack([xx, xy, xy, yy], 1).view(-1, 2, 2)

    plate = gm.Box([0, 0], [5, 5]) - gm.Sphere([0, 0], 1)
    pulls = [
        itd.Traction(lambda p, k=k: stress(p)[:, k], on) for k, on in enumerate(("xmax", "ymax"))
    ]
    boundary = [itd.Sliding("xmin"), itd.Sliding("ymin"), *pulls]
    material = itd.Material(young=1e3, poisson=0.3)
    return Benchmark(itd.Elasticity(plate, material, boundary=boundary), stress_at([0, 1], 0), 3)


def _ellipse(a: float, b: float, turn: float = np.pi / 2, count: int = 400) -> np.ndarray:
    angles = np.linspace(0, turn, count + 1)
    return np.c_[a * np.cos(angles), b * np.sin(angles)].round(12)


def _beyond(a: float, b: float, half_height: float | None = None) -> gm.Geometry:
    """A thin skin about an elliptic wall, or about a band of it."""

    def level(points):
        x, y = points[:, 0] / a, points[:, 1] / b
        slope = ((x / a) ** 2 + (y / b) ** 2).sqrt().clamp_min(1e-9)
        skin = ((x**2 + y**2 - 1) / (2 * slope)).abs() - 1e-3
        return skin if half_height is None else skin.maximum(points[:, 2].abs() - half_height)

    if half_height is None:
        return gm.Implicit(level, [-1, -1], [4, 4])
    return gm.Implicit(level, [-1, -1, -half_height], [4, 4, half_height])


def le1() -> Benchmark:
    plate = gm.Polygon(np.r_[_ellipse(3.25, 2.75), _ellipse(2, 1)[::-1]])
    boundary = [itd.Sliding("xmin"), itd.Sliding("ymin"), itd.Pressure(-10e6, _beyond(3.25, 2.75))]
    return Benchmark(itd.Elasticity(plate, STEEL, boundary=boundary), stress_at([2, 0], 1), 92.7e6)


def le10() -> Benchmark:
    boundary = [
        itd.Sliding("xmin"),
        itd.Sliding("ymin"),
        itd.Pressure(1e6, "zmax"),
        itd.Displacement(x=0, y=0, on=_beyond(3.25, 2.75, 0.4)),
        itd.Displacement(z=0, on=_beyond(3.25, 2.75, 0.01)),
    ]
    plate = gm.load(SHARED / "data" / "nafems" / "le10.stl")
    problem = itd.Elasticity(plate, STEEL, boundary=boundary)
    return Benchmark(problem, stress_at([2, 0, 0.3], 1), -5.38e6)


def le11() -> Benchmark:
    problem = itd.Elasticity(
        gm.load(SHARED / "data" / "nafems" / "le11.stl"),
        STEEL,
        boundary=[*map(itd.Sliding, ("xmin", "ymin", "zmin", "zmax"))],
        temperature=lambda p: p[:, :2].norm(dim=1) + p[:, 2],
    )
    return Benchmark(problem, stress_at([1, 0, 0], 2), -105e6)


def twisted_beam(axis: int) -> Benchmark:
    (file,) = (SHARED / "data").rglob("twisted_beam.stl")
    boundary = [itd.Fixed("xmin"), itd.Force(np.eye(3)[axis], "xmax")]
    problem = itd.Elasticity(
        gm.load(file), itd.Material(young=29e6, poisson=0.22), boundary=boundary
    )
    value = {1: 0.0017532, 2: 0.0054245}[axis]
    return Benchmark(problem, lambda u: float(u([[12, 0, 0]])[0, axis]), value)


def plate(geometry: gm.Geometry | None = None) -> tuple[itd.Elasticity, Callable]:
    """100 times wider than thick, and clamped along one side, under a pressure. With no lateral
    contraction it bends as Timoshenko's beam does."""
    slab = geometry or gm.Box([0, 0, -0.005], [1, 1, 0.005])
    boundary = [itd.Fixed("xmin"), itd.Pressure(1e-9, "zmax")]

    def exact(points):
        x, z, scale = points[:, 0], points[:, 2], 1e-9 / (2 * 0.01**3)
        shear = 1e-9 / (5 / 6 * 0.5 * 0.01) * (x - x**2 / 2)
        along, down = 4 * x * (x**2 - 3 * x + 3) * z, x**2 * (x**2 - 4 * x + 6)
        return np.c_[scale * along, 0 * x, -scale * down - shear]

    return itd.Elasticity(slab, itd.Material(young=1, poisson=0), boundary=boundary), exact


def slender_beam(length: float = 300) -> tuple[itd.Elasticity, np.ndarray, np.ndarray]:
    """A cantilever of a unit square section, turned off the axes and pushed across its tip. With no
    lateral contraction it bends as Timoshenko's beam does. Also points of its axis, and u there."""
    box = trimesh.creation.box(bounds=[[0, -0.5, -0.5], [length, 0.5, 0.5]])
    beam, (along, _, across) = gm.Mesh(box.vertices @ TURN.T, box.faces), TURN.T
    force, x = 1e-3 / length**2, np.linspace(0, length, 101)
    boundary = [
        itd.Fixed(beam.face_at(0 * along)),
        itd.Force(force * across, beam.face_at(length * along)),
    ]
    deflection = force * (2 * x**2 * (3 * length - x) + x / (5 / 6 * 0.5))
    problem = itd.Elasticity(beam, itd.Material(young=1, poisson=0), boundary=boundary)
    return problem, np.outer(x, along), np.outer(deflection, across)


def buckled_column(is_turned: bool) -> tuple[itd.Elasticity, list[float]]:
    """Steel, 1000 x 20 x 20 mm, fixed at one end and pushed by 1 kN. Also Euler's first factors."""
    box, turn = trimesh.creation.box(bounds=[[0, -10, -10], [1000, 10, 10]]), np.eye(3)
    turn = TURN if is_turned else turn
    column, along = gm.Mesh(box.vertices @ turn.T, box.faces), turn[:, 0]
    ends = column.face_at(0 * along), column.face_at(1000 * along)
    boundary = [itd.Fixed(ends[0]), itd.Force(-1000 * along, ends[1])]
    first = np.pi**2 * 210e3 * 20**4 / 12 / 2000**2 / 1000
    material = itd.Material(young=210e3, poisson=0.3)
    return itd.Elasticity(column, material, boundary=boundary), [first, first, 9 * first]


def buckled_plate() -> tuple[itd.Elasticity, list[float]]:
    """Steel, 500 x 500 x 5 mm, simply supported and pushed along x by 1 N/mm. Also the first
    factors of a thin plate. Two small patches on its middle plane keep it from drifting."""
    boundary = [itd.Displacement(z=0, on=edge) for edge in ("xmin", "xmax", "ymin", "ymax")]
    boundary += [itd.Force([500, 0, 0], "xmin"), itd.Force([-500, 0, 0], "xmax")]
    boundary += [
        itd.Displacement(x=0, y=0, on=gm.Box([-1, 249, -0.2], [1, 251, 0.2])),
        itd.Displacement(y=0, on=gm.Box([499, 249, -0.2], [501, 251, 0.2])),
    ]
    plate, material = gm.Box([0, 0, -2.5], [500, 500, 2.5]), itd.Material(young=210e3, poisson=0.3)
    unit = np.pi**2 * 210e3 * 5**3 / (12 * (1 - 0.3**2)) / 500**2
    factors = [unit * (waves + 1 / waves) ** 2 for waves in (1, 2, 3)]
    return itd.Elasticity(plate, material, boundary=boundary), factors


def fv32() -> tuple[itd.Elasticity, list[float]]:
    membrane = gm.Polygon([[0, -2.5], [10, -0.5], [10, 0.5], [0, 2.5]])
    material = itd.Material(young=200e9, poisson=0.3, density=8000)
    problem = itd.Elasticity(membrane, material, boundary=[itd.Fixed("xmin")])
    return problem, [44.623, 130.03, 162.70, 246.05, 379.90, 391.44]


def free_sphere() -> tuple[itd.Elasticity, list[float]]:
    material = itd.Material(young=1e8, poisson=0.3, density=1e4)
    problem = itd.Elasticity(gm.Sphere([0, 0, 0], 0.01), material, boundary=[])
    return problem, [2468.71] * 5 + [2614] * 5


def held_and_pushed(file: str) -> itd.Elasticity:
    """Any mesh: fixed on the first twentieth of its longest side, and pushed across on the last."""
    geometry = gm.load(SHARED / "data" / "meshes" / file)
    lower, upper = geometry.bounds.numpy()
    sides = upper - lower
    inset = (np.arange(3) == sides.argmax()) * 1.95 * sides
    ends = (
        gm.Box(lower - sides, upper + sides - inset),
        gm.Box(lower - sides + inset, upper + sides),
    )
    force = np.eye(3)[sides.argmin()]
    return itd.Elasticity(geometry, STEEL, boundary=[itd.Fixed(ends[0]), itd.Force(force, ends[1])])


def load_cases(problem: itd.Elasticity) -> list[itd.Elasticity]:
    """Twelve: forces and moments along each axis, on the loaded face and on one half of it."""
    fixed, load = problem.boundary
    lower, upper = problem.geometry.bounds.numpy()
    axis = "xyz".index(load.on[0])
    corner = np.where(np.arange(3) == axis, upper, lower - 1)
    corner[axis - 2] = (lower + upper)[axis - 2] / 2
    return [
        itd.Elasticity(problem.geometry, UNIT, boundary=[fixed, kind(total, on)])
        for on in (load.on, gm.Box(corner, upper + 1))
        for kind in (itd.Force, itd.Moment)
        for total in np.eye(3)
    ]
