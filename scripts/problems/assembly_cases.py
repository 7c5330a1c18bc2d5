"""Solids of several materials with solutions in closed form. `seed` turns one off the axes."""

import torch

import geometry_models as gm
import itd_torch as itd
from geometry_models.support.tensors import uniform
from scripts.problems.layer_cases import Layer


def _turned(dim, seed):
    """A case whose `frame` and `box` serve for boxes; along the axes if `seed` is None."""
    return Layer("", "", "axes" if seed is None else "turned", dim, "region", 0, 1, seed or 0)


def error_of(u, exact):
    """The relative L2 error in the unit ball."""
    dim = u.bounds.shape[1]
    points = 2 * uniform(30_000, dim, seed=1, like=u.bounds) - 1
    points = points[points.norm(dim=1) < 0.995]
    return float((u(points) - exact(points)).norm() / exact(points).norm())


def coated_sphere(physics, dim=3, radii=(0.45, 0.7, 1.0), moduli=(1.0, 8.0, 2.0)):
    """A core and its coating in a ball of a third material. Returns the problem and the exact u.

    In heat the ball lies in a uniform gradient, and in each shell u = (a + b / r^d) x. Under stress
    it is pulled outwards, and u = (a + b / r^d) times the position.
    """
    balls, poisson = [gm.Sphere([0] * dim, r) for r in radii], 0.3

    def state(modulus, r):
        """[2, 2]: from a and b to u and the radial flux, up to common factors."""
        fluxes = [modulus, (1 - dim) * modulus / r**dim]
        if physics == "stress":
            bulk = (1 + poisson) / (1 - (dim - 1) * poisson)
            fluxes[0] *= bulk
        return torch.tensor([[1, r**-dim], fluxes], dtype=torch.float64)

    shells = [torch.tensor([1.0, 0.0], dtype=torch.float64)]
    for inner, outer, r in zip(moduli, moduli[1:], radii, strict=False):
        shells.append(torch.linalg.solve(state(outer, r), state(inner, r) @ shells[-1]))
    factors = torch.stack(shells) / shells[-1].sum()

    def exact(points):
        distances = points.norm(dim=1)
        a, b = factors.to(points)[torch.bucketize(distances, points.new_tensor(radii[:2]))].T
        scaled = points * (a + b / distances.clamp_min(radii[0] / 2) ** dim)[:, None]
        return scaled if physics == "stress" else scaled[:, 0]

    regions = [*balls[:2], None]
    if physics == "heat":
        conductivity = dict(zip(regions, moduli, strict=True))
        return itd.Poisson(balls[2], conductivity=conductivity, boundary=exact), exact
    materials = [itd.Material(young=x, poisson=poisson) for x in moduli]
    pulled = itd.Displacement(*(lambda p, a=a: exact(p)[:, a] for a in range(dim)))
    material = dict(zip(regions, materials, strict=True))
    return itd.Elasticity(balls[2], material, boundary=[pulled]), exact


def hidden_ball(seed=None, radius=0.3, ball=10.0, matrix=1.0):
    """A good conductor whose contact resistance leaves the field about it undisturbed. Returns the
    problem and u outside the ball."""
    direction, inside = _turned(3, seed).frame[:, 0], gm.Sphere([0] * 3, radius)

    def outside(points):
        return points @ direction.to(points)

    joint = itd.Interface(inside, None, conductance=1 / (radius * (1 / matrix - 1 / ball)))
    cube, walls = gm.Box([-0.6] * 3, [0.6] * 3), [itd.Dirichlet(outside), joint]
    return itd.Poisson(cube, conductivity={inside: ball, None: matrix}, boundary=walls), outside


def bimetal(seed=None, sides=(10, 0.5, 0.1)):
    """Two layers of equal thickness and stiffness, fixed at one end and 100 degrees warmer. Returns
    the problem, its tip, and Timoshenko's deflection there."""
    turned, (length, width, thickness) = _turned(3, seed), sides
    upper = turned.box([-1, -1, thickness / 2], [length + 1, width + 1, thickness + 1])
    layers = [itd.Material(young=1e7, poisson=0, expansion=x) for x in (2.5e-6, 14.5e-6)]
    strip = turned.box([0, 0, 0], list(sides))
    held = (
        "xmin"
        if seed is None
        else strip.face_at(turned.frame[:, 1:] @ turned.frame.new_tensor(sides[1:]) / 2)
    )
    material = {upper: layers[0], None: layers[1]}
    problem = itd.Elasticity(strip, material, boundary=[itd.Fixed(held)], temperature=100)
    tip = turned.frame.new_tensor([[length, width / 2, thickness / 2]]) @ turned.frame.T
    return problem, tip, 0.75 * 12e-6 * 100 * length**2 / thickness


def sandwich(seed=None, dim=3, length=100, skin=0.1, skins=70e3, core=70.0):
    """A cantilever of the thickness 1 and the width 2, under a unit force. Returns the problem, its
    tip, and the deflection there from bending and from the shear of the core."""
    turned, sides = _turned(dim, seed), [length, 1, 2][:dim]
    width, inner, frame = [1, 2][dim - 2], 1 - 2 * skin, turned.frame
    beam = turned.box([0] * dim, sides)
    middle = turned.box([-1, skin, -1][:dim], [length + 1, 1 - skin, 3][:dim])
    ends = frame.new_tensor([[x, 0.5, 1][:dim] for x in (0, length)]) @ frame.T
    root, end = ("xmin", "xmax") if seed is None else map(beam.face_at, ends)
    material = {x: itd.Material(young=y, poisson=0) for x, y in ((middle, core), (None, skins))}
    boundary = [itd.Fixed(root), itd.Force(frame[:, 1].tolist(), end)]
    bending = width * (skins * (1 - inner**3) + core * inner**3) / 12
    shear = width * core / 2 * (1 - skin) ** 2 / inner
    deflection = length**3 / (3 * bending) + length / shear
    return itd.Elasticity(beam, material, boundary=boundary), ends[1:], deflection
