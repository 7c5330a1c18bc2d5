"""Batches of 64: shapes by PGD, learned shapes with mixed conditions, and load cases."""

import numpy as np
import torch

import geometry_models as gm
import itd_torch as itd
from scripts.problems import cases


def ellipsoids(count=64):
    random = np.random.default_rng(0)
    return [
        cases.ellipsoids(1, random.uniform(0.25, 0.48, 3), seed).problem for seed in range(count)
    ]


def learned_shapes(count=64, folder=cases.SHARED / "data/deepsdf/round_cross"):
    """Between two of a model's codes, held at their foot and cooled elsewhere."""
    model = gm.DeepSDF.load(folder)
    first, last = model.codes[model.codes[:, 0].argmin()], model.codes[model.codes[:, 0].argmax()]
    lower, upper = model.shape(first).bounds
    foot = gm.Box(lower - 1, [*(upper[:2] + 1), 0.6 * lower[2] + 0.4 * upper[2]])
    walls = [itd.Dirichlet(1, foot), itd.Robin(0.5, 0)]
    shares = torch.linspace(0, 1, count)
    return [itd.Poisson(model.interpolate(first, last, x), boundary=walls) for x in shares]


def load_cases(part, count=64):
    """Forces of any direction on the top of a part that is fixed at its foot."""
    steel, forces = itd.Material(young=210e3, poisson=0.3), np.random.default_rng(0)
    return [
        itd.Elasticity(part, steel, boundary=[itd.Fixed("zmin"), itd.Force(force, on="zmax")])
        for force in forces.normal(size=(count, 3)).tolist()
    ]
