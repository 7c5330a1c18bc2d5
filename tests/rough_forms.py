"""A body-fitted form with random coefficients, for tests of the solvers."""

import torch

import itd_torch as itd
from itd_torch.discretisations.bases import Line
from itd_torch.discretisations.bff.ansatz import Ansatz
from itd_torch.discretisations.bff.forms.base import DirichletProblem
from itd_torch.discretisations.bff.forms.sampled import SampledForm
from itd_torch.fields.grid import Grid, Sampled
from itd_torch.linalg.lowrank.arrays import Dense


def normal(seed, *shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def rough_form(seed, cells):
    """A level set that is nothing but noise."""
    dim = len(cells)
    grid = Grid(torch.tensor([[0.0] * dim, cells], dtype=torch.float64), cells)
    shape = tuple(2 * n for n in cells)
    ansatz = Ansatz(
        grid,
        [Line(itd.BSpline(2), n, 1 / 6) for n in cells],
        Sampled(Dense(normal(seed, *shape) - 0.5), shape),
        0.4,
    )
    one = grid.box.new_ones(())
    return SampledForm([DirichletProblem((one,), one, 0 * one)], [ansatz], 3, torch.float64)
