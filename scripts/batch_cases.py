"""Batches of 64: shapes by PGD, learned shapes with mixed conditions, and load cases."""

import cases
import numpy as np
import torch

import geometry_models as gm
import itd_torch as itd


def ellipsoids(count=64):
    random = np.random.default_rng(0)
    return [
        cases.ellipsoids(1, random.uniform(0.25, 0.48, 3), seed).problem for seed in range(count)
    ]


def learned_shapes(count=64):
    """Cells of a lattice, from the thinnest to the thickest, held on one face and cooled."""
    model = gm.DeepSDF.load(cases.SHARED / "data/deepsdf/round_cross")
    codes = torch.linspace(float(model.codes.min()), float(model.codes.max()), count)
    walls = [itd.Dirichlet(1, "zmin"), itd.Robin(0.5, 0)]
    return [itd.Poisson(model.shape([code]), boundary=walls) for code in codes.tolist()]


def load_cases(part, count=64):
    """Forces of any direction on the top of a part that is fixed at its foot."""
    steel, forces = itd.Material(young=210e3, poisson=0.3), np.random.default_rng(0)
    return [
        itd.Elasticity(part, steel, boundary=[itd.Fixed("zmin"), itd.Force(force, on="zmax")])
        for force in forces.normal(size=(count, 3)).tolist()
    ]
