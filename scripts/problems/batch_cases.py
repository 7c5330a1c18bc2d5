"""Batches of 64: shapes by PGD, learned shapes with mixed conditions, and load cases."""

import numpy as np
import torch

import geometry_models as gm
import itd_torch as itd
from scripts.problems import cases

ROUND_CROSS = cases.SHARED / "data/deepsdf/round_cross"


def ellipsoids(count=64):
    random = np.random.default_rng(0)
    return [
        cases.ellipsoids(1, random.uniform(0.25, 0.48, 3), seed).problem for seed in range(count)
    ]


def _between_codes(count, folder):
    model = gm.DeepSDF.load(folder)
    first, last = model.codes[model.codes[:, 0].argmin()], model.codes[model.codes[:, 0].argmax()]
    return [model.interpolate(first, last, x) for x in torch.linspace(0, 1, count)]


def learned_shapes(count=64, folder=ROUND_CROSS):
    """Between two of a model's codes, held at their foot and cooled elsewhere."""
    shapes = _between_codes(count, folder)
    lower, upper = shapes[0].bounds
    foot = gm.Box(lower - 1, [*(upper[:2] + 1), 0.6 * lower[2] + 0.4 * upper[2]])
    walls = [itd.Dirichlet(1, foot), itd.Robin(0.5, 0)]
    return [itd.Poisson(shape, boundary=walls) for shape in shapes]


def stressed_shapes(count=64, folder=ROUND_CROSS):
    """The same shapes, fixed below, and pushed down and sideways on top."""
    unit = itd.Material(young=1, poisson=0.3)
    boundary = [itd.Fixed("zmin"), itd.Force([3e-7, 0, -1e-6], "zmax")]
    return [itd.Elasticity(x, unit, boundary=boundary) for x in _between_codes(count, folder)]


def fixed_shapes(count=64, folder=ROUND_CROSS):
    """The same shapes, heated within and held at zero on all of their boundary."""
    return [itd.Poisson(shape, source=1) for shape in _between_codes(count, folder)]


def load_cases(part, count=64):
    """Forces of any direction on the top of a part that is fixed at its foot."""
    steel, forces = itd.Material(young=210e3, poisson=0.3), np.random.default_rng(0)
    return [
        itd.Elasticity(part, steel, boundary=[itd.Fixed("zmin"), itd.Force(force, on="zmax")])
        for force in forces.normal(size=(count, 3)).tolist()
    ]
