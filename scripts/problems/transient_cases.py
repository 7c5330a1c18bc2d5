"""Problems in time, nonlinear ones and ones with parameters, with independent solutions."""

import math

import numpy as np
import torch
from scipy import integrate, optimize

import geometry_models as gm
import itd_torch as itd
from scripts.problems import cases

STEFAN = 5.670374e-8
#: Aluminium, in joules, millimetres and kelvin.
ALUMINIUM = 2.43e-3


def nafems_t3():
    rod = gm.Box([0, 0, 0], [0.1, 0.01, 0.01])
    ends = [
        itd.Dirichlet(0, "xmin"),
        itd.Dirichlet(itd.InTime(lambda t: 100 * torch.sin(math.pi * t / 40)), "xmax"),
    ]
    return itd.Heat(rod, duration=32, capacity=7200 * 440.5, conductivity=35, boundary=ends)


def ball_points(count=2000, dim=3):
    points = np.random.default_rng(0).uniform(-1, 1, (4 * count, dim))
    return points[np.linalg.norm(points, axis=1) < 1][:count]


def quenched_sphere(biot, initial=1.0, ambient=0.0):
    """The problem, and its series as a function of points and the Fourier number."""
    roots = np.array(
        [
            optimize.brentq(
                lambda x: x * np.cos(x) + (biot - 1) * np.sin(x), k * np.pi + 1e-6, (k + 1) * np.pi
            )
            for k in range(80)
        ]
    )
    factors = 4 * (np.sin(roots) - roots * np.cos(roots)) / (2 * roots - np.sin(2 * roots))

    def exact(points, time):
        shapes = np.sinc(np.linalg.norm(points, axis=1)[:, None] * roots / np.pi)
        return ambient + (initial - ambient) * shapes @ (factors * np.exp(-(roots**2) * time))

    ball = gm.Sphere([0, 0, 0], 1)
    return itd.Heat(ball, duration=1, boundary=itd.Robin(biot, ambient), initial=initial), exact


def tenfold_shell(dim=3):
    """k = 1 + 9 u between u = 1 at r = 0.5 and u = 0 at r = 1."""
    inner = gm.Sphere([0] * dim, 0.5)
    walls = [itd.Dirichlet(1, inner), itd.Dirichlet(0)]
    k = itd.OfTemperature(lambda u: 1 + 9 * u)
    problem = itd.Poisson(gm.Sphere([0] * dim, 1) - inner, conductivity=k, boundary=walls)

    def exact(points):
        radii = points.norm(dim=1)
        potential = 5.5 * (1 / radii - 1 if dim == 3 else -radii.log2())
        return ((1 + 18 * potential).sqrt() - 1) / 9

    return cases.closed_form(problem, exact)


def radiating_sphere(dim=3, source=2e6, k=5.0, h=10.0, ambient=300.0, radius=0.05):
    coefficient = 0.8 * STEFAN
    skin = optimize.brentq(
        lambda u: coefficient * (u**4 - ambient**4) + h * (u - ambient) - source * radius / dim,
        0,
        1e5,
    )
    walls = [itd.Robin(h, ambient), itd.Radiation(coefficient, ambient)]
    problem = itd.Poisson(
        gm.Sphere([0] * dim, radius), source=source, conductivity=k, boundary=walls
    )
    return cases.closed_form(
        problem, lambda x: skin + source * (radius**2 - x.square().sum(1)) / (2 * dim * k)
    )


def radial_history(times, dim, conductivity, outflow, initial, source=lambda t: 0.0, count=300):
    """[T, count] at the radii (k + 0.5) / count of a unit ball, by finite volumes and Radau's
    method. `outflow` is a function of the wall's temperature and the time."""
    faces = np.linspace(0, 1, count + 1)

    def rates(time, u):
        k = conductivity(u[-1])
        wall = optimize.brentq(
            lambda w: 2 * count * k * (u[-1] - w) - outflow(w, time), -1e-9, 10 * (1 + u.max())
        )
        inner = -conductivity((u[1:] + u[:-1]) / 2) * np.diff(u) * count
        flows = np.r_[0, inner, outflow(wall, time)] * faces ** (dim - 1)
        return source(time) - np.diff(flows) * dim / np.diff(faces**dim)

    bands = abs(np.arange(count) - np.arange(count)[:, None]) <= 1
    span, start = (0, max(times)), np.full(count, float(initial))
    found = integrate.solve_ivp(
        rates, span, start, "Radau", times, rtol=1e-7, atol=1e-9, jac_sparsity=bands
    )
    return (faces[1:] + faces[:-1]) / 2, found.y.T


def heat_sink(geometry, conductivity=0.2, air=4e-4, flux=20 / 256):
    """The keywords of the reference case."""
    chip = gm.Box([-8, -8, -1], [8, 8, 1])
    conditions = [itd.Neumann(flux, chip), itd.Neumann(0, "zmin"), itd.Robin(air, 0)]
    return {"geometry": geometry, "conductivity": conductivity, "boundary": conditions}


SINK_RANGES = {"conductivity": (0.04, 0.4), "air": (4e-5, 8e-4), "flux": (0.01, 0.2)}
