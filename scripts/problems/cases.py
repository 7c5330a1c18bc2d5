"""Problems with known solutions, for the scripts and the tests."""

import copy
import math
import os
from dataclasses import dataclass
from pathlib import Path

import manifold3d
import numpy as np
import torch
import trimesh
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

import geometry_models as gm
import itd_torch as itd

ROOT = Path(__file__).resolve().parents[2]
#: Holds data/ and reference/, which are too large for the repository.
SHARED = Path(os.environ.get("ITD_SHARED", ROOT.parent / "shared"))
TURN = Rotation.from_rotvec([0.3, -0.5, 0.4]).as_matrix()
PARTS = {
    "spot": ("meshes/spot.obj", {}),
    "featuretype": ("meshes/featuretype.STL", {}),
    "idler_riser": ("meshes/idler_riser.STL", {}),
    "arm_base": ("meshes/Base_SO101.stl", {}),
    "camera_mount": ("meshes/Wrist_cam_mount_RealSense_D435.stl", {}),
    "owl_scan": ("meshes/owl_scan.ply", {}),
    "brain_mask": ("volumes/brain_mask.nrrd", {}),
    "liver": ("volumes/abdomen_ct_labels.nii.gz", {"label": 5}),
}


@dataclass
class Case:
    problem: itd.Poisson
    points: np.ndarray
    u: np.ndarray

    def error(self, solution):
        """Relative, in the 2-norm over the points. Takes a solution, or its values."""
        values = solution(self.points).detach().cpu().numpy() if callable(solution) else solution
        return float(np.linalg.norm(values - self.u) / np.linalg.norm(self.u))


def closed_form(problem, exact, count=3000):
    lower, upper = problem.geometry.bounds.detach().numpy()
    points = torch.from_numpy(
        np.random.default_rng(0).uniform(lower, upper, (12 * count, len(lower)))
    )
    points = points[problem.geometry(points) < 0][:count]
    return Case(problem, points.numpy(), exact(points).detach().numpy())


def referenced(name, geometry, **problem):
    reference = np.load(SHARED / "reference" / f"{name}.npz")
    return Case(
        itd.Poisson(geometry, **(problem or {"source": 1})), reference["points"], reference["u"]
    )


def part(name):
    file, options = PARTS[name]
    return referenced(name, gm.load(SHARED / "data" / file, **options))


def heated_featuretype():
    conditions = [itd.Dirichlet(1, "zmin"), itd.Robin(1, 0)]
    return referenced("featuretype-heat", part("featuretype").problem.geometry, boundary=conditions)


def heat_sink():
    chip = gm.Box([-8, -8, -1], [8, 8, 1])
    conditions = [itd.Neumann(20 / 256, chip), itd.Neumann(0, "zmin"), itd.Robin(4e-4, 0)]
    sink = gm.load(SHARED / "data/meshes/heat_sink.stl")
    return referenced("heat_sink-heat", sink, conductivity=0.2, boundary=conditions)


def held_at_an_inner_edge(seed, scale=1.0):
    """A prism on three quarters of a rectangle, of random sizes and turned at random, with
    u = r^(1/3) sin(theta / 3): held on one side of its inner edge, and insulated on the other."""
    random = np.random.default_rng(seed)
    _, (a, b, c, d), height = random.uniform(), random.uniform(0.7, 1.3, 4), random.uniform(0.4, 1)
    axes = torch.from_numpy(Rotation.random(random_state=seed).as_matrix())
    section = manifold3d.CrossSection([[[0, 0], [a, 0], [a, b], [-c, b], [-c, -d], [0, -d]]])
    prism = manifold3d.Manifold.extrude(section, height).to_mesh64()
    part = gm.Mesh(prism.vert_properties[:, :3] @ axes.numpy(), prism.tri_verts.astype(int))

    def exact(points):
        x, y, _ = axes @ points.T
        angle = (y.atan2(x) + math.pi / 4) % math.tau - math.pi / 4
        return scale * x.hypot(y) ** (1 / 3) * (angle / 3).sin()

    middles = axes.new_tensor([[0, -d / 2, height / 2], [-0.3, 0.3, 0], [-0.3, 0.3, height]])
    insulated = itd.Neumann(0, [part.face_at(x) for x in middles @ axes])
    return closed_form(itd.Poisson(part, boundary=[insulated, itd.Dirichlet(exact)]), exact)


def squared(points, centre=0.0):
    return (
        (points - torch.as_tensor(centre, dtype=points.dtype, device=points.device)).square().sum(1)
    )


def manufactured(geometry, exact):
    """The problem that has `exact` as its solution, which must vanish on the boundary."""

    def source(points):
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            (slopes,) = torch.autograd.grad(exact(points).sum(), points, create_graph=True)
            second = [
                torch.autograd.grad(s.sum(), points, retain_graph=True)[0][:, a]
                for a, s in enumerate(slopes.T)
            ]
        return -sum(second)

    case = closed_form(itd.Poisson(geometry, source=source), exact)
    case.exact = exact
    return case


def disc():
    return manufactured(gm.Sphere([0, 0], 0.7), lambda p: 0.49 - squared(p))


def annulus():
    geometry = gm.Sphere([0, 0], 0.7) - gm.Sphere([0.15, 0], 0.2)
    return manufactured(geometry, lambda p: (0.49 - squared(p)) * (squared(p, [0.15, 0]) - 0.04))


def shell():
    geometry = gm.Sphere([1, 1, 1], 0.7) - gm.Sphere([1, 1, 1], 0.3)
    return manufactured(geometry, lambda p: (0.49 - squared(p, 1.0)) * (squared(p, 1.0) - 0.09))


def ball(geometry=None, centre=0.0, radius=1.0):
    case = closed_form(
        itd.Poisson(gm.Sphere(np.broadcast_to(centre, 3), radius), source=1),
        lambda p: (radius**2 - squared(p, centre)) / 6,
    )
    return case if geometry is None else Case(itd.Poisson(geometry, source=1), case.points, case.u)


def ball_voxels(radius=20, steps=(1, 1, 1), is_grey=False):
    """The array, and the ball's centre. Grey values are the share of a voxel that it fills."""
    steps = np.array(steps, float)
    shape = np.ceil((2 * radius + 8) / steps).astype(int)
    centre = (shape - 1) * steps / 2 + [0.3, -0.2, 0.1]
    shifts = (np.indices((4, 4, 4)).reshape(3, -1).T - 1.5) / 4 if is_grey else np.zeros((1, 3))
    index = np.moveaxis(np.indices(shape), 0, -1)
    share = np.mean(
        [np.square((index + s) * steps - centre).sum(-1) < radius**2 for s in shifts], 0
    )
    return share.astype(np.float32 if is_grey else np.uint8), centre


def thin_shell(inner=0.96):
    """By default the wall is 1/50 of the diameter."""

    def exact(points):
        r = points.norm(dim=1)
        return (inner**2 + inner + 1 - r**2 - inner * (inner + 1) / r) / 6

    return closed_form(
        itd.Poisson(gm.Sphere([0] * 3, 1) - gm.Sphere([0] * 3, inner), source=1), exact
    )


def harmonic(geometry):
    def exact(p):
        return p[:, 0].exp() * p[:, 1].cos() + p[:, 2] * p[:, 0]

    return closed_form(itd.Poisson(geometry, boundary=exact), exact)


def _with_hole(angles, radii, hole):
    outline = 1 + radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    return gm.Polygon(outline) - gm.Sphere([1, 1], hole)


def starfish():
    angles = 2 * math.pi * np.arange(1400) / 1400
    return referenced("starfish", _with_hole(angles, 0.7 + 0.24 * np.cos(7 * angles), 0.16))


def gear():
    angles = 2 * math.pi * np.arange(80) / 80
    return referenced("gear", _with_hole(angles, np.tile([0.7, 0.9, 0.9, 0.7], 20), 0.5))


def quadric(radii, seed):
    """A, for an ellipsoid x'Ax < 1 that is tilted at random."""
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    return torch.from_numpy(turn @ np.diag(np.asarray(radii) ** -2.0) @ turn.T)


def ellipsoids(k, radii=(0.45, 0.36, 0.28), seed=0):
    """k^3 tilted ellipsoids, one in each unit cube, as a plain function."""
    matrix = quadric(radii, seed)

    def function(points):
        x = points - points.floor() - 0.5
        return ((x @ matrix.to(x)) * x).sum(1) - 1

    problem = itd.Poisson(gm.Implicit(function, [0] * 3, [k] * 3), source=1)
    return closed_form(problem, lambda p: -function(p) / (2 * matrix.trace()))


def hollow_sphere(inner=0.4, coefficient=2.0):
    """Held at 1 inside, and cooled outside."""
    core = gm.Sphere([0] * 3, inner)
    conditions = [itd.Dirichlet(1, on=core), itd.Robin(coefficient, 0)]
    strength = 1 / (1 / inner - 1 + 1 / coefficient)
    problem = itd.Poisson(gm.Sphere([0] * 3, 1) - core, boundary=conditions)
    case = closed_form(problem, lambda p: 1 - strength * (1 / inner - 1 / p.norm(dim=1)))
    case.flux = 4 * math.pi * strength
    return case


def half_ball():
    geometry = gm.Sphere([0] * 3, 1) & gm.Box([-1, -1, 0], [1, 1, 1])
    problem = itd.Poisson(geometry, source=1, boundary=[itd.Neumann(0, "zmin"), itd.Dirichlet(0)])
    return closed_form(problem, lambda p: (1 - squared(p)) / 6)


def prescribed_flux(inner=0.4, flux=3.0):
    conditions = [itd.Neumann(flux, on=gm.Sphere([0] * 3, 0.6)), itd.Dirichlet(0)]
    problem = itd.Poisson(gm.Sphere([0] * 3, 1) - gm.Sphere([0] * 3, inner), boundary=conditions)
    return closed_form(problem, lambda p: flux * inner**2 * (1 / p.norm(dim=1) - 1))


def _turned_box(lower, upper):
    box = trimesh.creation.box(bounds=[lower, upper])
    return gm.Mesh(box.vertices @ TURN.T, box.faces)


def read_mesh(path):
    mesh = trimesh.load_mesh(path, process=False)
    return np.array(mesh.vertices), np.array(mesh.faces)


def _turned_part(name, case, regions):
    """The case with its mesh turned off the axes, and a turned box for each of `regions`."""
    vertices, faces = read_mesh(SHARED / "data/meshes" / name)
    conditions = [copy.copy(condition) for condition in case.problem.boundary]
    for condition, box in zip(conditions, regions, strict=False):
        condition.on = _turned_box(*box)
    k = case.problem.conductivity[0]
    problem = itd.Poisson(gm.Mesh(vertices @ TURN.T, faces), conductivity=k, boundary=conditions)
    return Case(problem, case.points @ TURN.T, case.u)


def turned_featuretype():
    return _turned_part("featuretype.STL", heated_featuretype(), [([-3, -2, -1], [3, 2, 0])])


def turned_heat_sink():
    regions = [([-8, -8, -1], [8, 8, 1]), ([-30, -30, -9], [30, 30, 0])]
    return _turned_part("heat_sink.stl", heat_sink(), regions)


def turned_fin(length=4.0, half=(0.5, 0.25), coefficient=1.5, terms=60):
    """A bar, held at 1 on one end and cooled elsewhere: a double series."""

    def roots(a):
        ends = [(k * math.pi, (k + 0.5) * math.pi) for k in range(terms)]
        found = [
            brentq(lambda x: x * math.sin(x) - coefficient * a * math.cos(x), *e) for e in ends
        ]
        x = torch.from_numpy(np.array(found))
        return x / a, 2 * x.sin() / (x + x.sin() * x.cos())

    (p, a), (q, b) = map(roots, half)
    m = (p[:, None] ** 2 + q**2).sqrt()
    back = (m - coefficient) / (m + coefficient)

    def exact(points):
        x, y, z = (points @ torch.from_numpy(TURN)).T[..., None, None]
        along = ((-m * x).exp() + back * (m * (x - 2 * length)).exp()) / (
            1 + back * (-2 * m * length).exp()
        )
        return (along * a[:, None] * (p[:, None] * y).cos() * b * (q * z).cos()).sum((1, 2))

    bar = _turned_box([0, -half[0], -half[1]], [length, *half])
    conditions = [itd.Dirichlet(1, _turned_box([-1, -1, -1], [0, 1, 1])), itd.Robin(coefficient, 0)]
    return closed_form(itd.Poisson(bar, boundary=conditions), exact)


def _wedge(corners, power, free):
    """r^power cos(power angle) about the origin, turned by 0.3; insulated on the sides `free`."""
    turn = torch.tensor(
        [[math.cos(0.3), math.sin(0.3)], [-math.sin(0.3), math.cos(0.3)]],
        dtype=torch.float64,
        device="cpu",
    )

    def exact(points):
        x, y = (points @ turn.to(points).T).T
        angle = (torch.atan2(y, x) + 0.1).remainder(2 * math.pi) - 0.1
        return (x**2 + y**2) ** (power / 2) * (power * angle).cos()

    solid, region = (gm.Polygon(turn.new_tensor(x) @ turn) for x in (corners, free))
    return closed_form(
        itd.Poisson(solid, boundary=[itd.Neumann(0, region), itd.Dirichlet(exact)]), exact
    )


def inner_corner():
    corners = [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]]
    return _wedge(corners, 2 / 3, [[0, 0], [2, 0], [2, -2], [0, -2]])


def half_held_side():
    """A straight side is held up to a point, and insulated from there on."""
    return _wedge([[-1, 0], [1, 0], [1, 1], [-1, 1]], 1 / 2, [[0, 0], [2, 0], [2, -1], [0, -1]])


def cooled_shell(inner=0.96, coefficient=20.0):
    """A wall of 1/50 of the diameter with a source, cooled on both sides."""
    rows = [[1 / inner**2 + coefficient / inner, coefficient], [coefficient - 1, coefficient]]
    a, b = np.linalg.solve(rows, [coefficient * inner**2 / 6 - inner / 3, coefficient / 6 + 1 / 3])
    problem = itd.Poisson(
        thin_shell(inner).problem.geometry, source=1, boundary=[itd.Robin(coefficient, 0)]
    )
    return closed_form(problem, lambda p: a / p.norm(dim=1) + b - squared(p) / 6)


def soft_core(radius=0.55, k=0.1):
    """A ball with a source and a core of another material, cooled outside."""
    problem = itd.Poisson(
        gm.Sphere([0] * 3, 1),
        source=6,
        conductivity=lambda p: 1 + (k - 1) * (squared(p) < radius**2),
        boundary=[itd.Robin(4, 0)],
    )
    return closed_form(
        problem, lambda p: 1.5 - squared(p) + (1 / k - 1) * (radius**2 - squared(p)).clamp_min(0)
    )


def nafems_t4():
    """u(0.6, 0.2) is 18.254."""
    conditions = [itd.Dirichlet(100, "ymin"), itd.Neumann(0, "xmin"), itd.Robin(750, 0)]
    return itd.Poisson(gm.Box([0, 0], [0.6, 1]), conductivity=52, boundary=conditions)


def u_shape(slit):
    """The arms' ends are held at 1 and 0."""
    solid = gm.Box([0, 0, 0], [1, 1, 0.3]) - gm.Box(
        [0.2, 0.513 - slit / 2, -1], [2, 0.513 + slit / 2, 1]
    )
    return itd.Poisson(solid, boundary=[itd.Dirichlet(lambda p: (p[:, 1] > 0.513) * 1.0, "xmax")])


def two_layers(interface=0.437, contrast=100.0):
    def resistance(x):
        return x.clamp_max(interface) + (x - interface).clamp_min(0) / contrast

    problem = itd.Poisson(
        gm.Box([0] * 3, [1] * 3),
        conductivity=lambda p: 1 + (contrast - 1) * (p[:, 0] > interface),
        boundary=[itd.Dirichlet(0, "xmin"), itd.Dirichlet(1, "xmax")],
    )
    return closed_form(
        problem, lambda p: resistance(p[:, 0]) / (interface + (1 - interface) / contrast)
    )


def sphere_array():
    """One cell of a cubic array of insulating spheres at volume fraction 0.3: 0.60566."""
    return gm.Box([0] * 3, [1] * 3) - gm.Sphere([0.5] * 3, (0.9 / (4 * math.pi)) ** (1 / 3))


def gradient_deviation(function, at):
    """Of autograd's slope from a central difference, relative to that."""
    value = torch.tensor(at, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(function(value), value)
    with torch.no_grad():
        central = (function(at + 0.01) - function(at - 0.01)) / 0.02
    return float(slope / central - 1)
