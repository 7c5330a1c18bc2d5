"""Lattices and samples with a closed form or a published value."""

import math

import numpy as np

import geometry_models as gm
import itd_torch as itd
from scripts.problems.cases import SHARED
from scripts.problems.elastic_cases import UNIT

GYROID = {"k": 0.1668, "C11": 0.1046, "C12": 0.0518, "C44": 0.0434}
BONE = {"reaction": 71.518, "stiffness": 935.12, "failure_load": 50.933}
IRON_K, IRON_K_COLUMN = {87: 129.0, 182: 80.4}, [85.249267, -0.043063, 0.027003]
IRON = {87: itd.Material(young=39.7, poisson=0.2225), 182: itd.Material(young=210, poisson=0.3)}
IRON_COLUMN = [94.196018, 233.161368, 92.879138, -0.777016, 0.227763, -0.215482]


def gyroid(count):
    """The solid on one side of the gyroid, which is 30% of the cell."""

    def level(points):
        angles = math.tau * points
        return (angles.sin() * angles.cos().roll(-1, 1)).sum(1) + 0.6137

    return gm.Tiled(gm.Implicit(level, [0, 0, 0], [1, 1, 1]), count)


def heated(solid, conductivity=1):
    return itd.Poisson(
        solid,
        conductivity=conductivity,
        boundary=[itd.Dirichlet(0, "zmin"), itd.Dirichlet(1, "zmax")],
    )


def sheared(solid, material=UNIT):
    return itd.Elasticity(
        solid, material, boundary=[itd.Fixed("zmin"), itd.Force([1e-4, 0, 0], "zmax")]
    )


def cubic(c11, c12, c44):
    stiffness = np.diag([c11 - c12] * 3 + [c44] * 3)
    stiffness[:3, :3] += c12
    return itd.Material(stiffness=stiffness)


def laminate(smooth):
    """Layers across z: the scan, its materials, and by Backus's averages its stiffness; and its
    conductivity, for 1 and 10."""
    labels = np.ones((4, 5, 11), int)
    labels[..., 3:7] = 2
    young, poisson, shares = np.array([1, 10]), np.array([0.3, 0.2]), np.array([7, 4]) / 11
    shear, lame = young / (2 + 2 * poisson), young * poisson / (1 + poisson) / (1 - 2 * poisson)
    axial = lame + 2 * shear
    c33, ratio = 1 / (shares @ (1 / axial)), shares @ (lame / axial)
    c11, c66 = shares @ (axial - lame**2 / axial) + ratio**2 * c33, shares @ shear
    stiffness = np.diag([c11, c11, c33, *[1 / (shares @ (1 / shear))] * 2, c66])
    stiffness[0, 1] = stiffness[1, 0] = c11 - 2 * c66
    stiffness[2, :2] = stiffness[:2, 2] = ratio * c33
    materials = {k + 1: itd.Material(young=young[k], poisson=poisson[k]) for k in range(2)}
    conductivity = np.diag([shares @ young, shares @ young, 1 / (shares @ (1 / young))])
    return gm.Voxels(labels, label=[1, 2], smooth=smooth), materials, stiffness, conductivity


def bone(file, smooth):
    return gm.load(SHARED / "data/volumes" / file, smooth=smooth), itd.Material(
        young=1e4, poisson=0.3
    )


def cast_iron():
    return gm.load(SHARED / "data/volumes/cast_iron.npz", label=list(IRON), spacing=1, smooth=0)
