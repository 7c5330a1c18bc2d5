"""An equation from outside the package: Thiele's catalyst pellet, with a first-order reaction."""

import math
from pathlib import Path

import numpy as np
import pytest
import reaction_diffusion
import torch
from helpers import points_in, relative
from reaction_diffusion import Concentration, ReactionDiffusion

import geometry_models as gm
import itd_torch as itd
from itd_torch.forms.quantities import number
from itd_torch.forms.weak_form import (
    BoundaryCondition,
    Datum,
    NullSpace,
    Problem,
    Term,
    WeakForm,
    infinite_stiffness,
)
from itd_torch.solutions import base

BALL = gm.Sphere([0, 0, 0], 1)
POINTS = points_in(BALL)


def pellet(points, modulus):
    radii = np.linalg.norm(points, axis=1)
    return np.sinh(modulus * radii) / (radii * np.sinh(modulus))


def amount(modulus):
    """The integral of c over the ball."""
    return 4 * math.pi * (modulus / torch.as_tensor(modulus).tanh() - 1) / modulus**2


def test_it_is_one_short_file():
    assert len(Path(reaction_diffusion.__file__).read_text().splitlines()) < 60


@pytest.mark.parametrize(("modulus", "tol"), [(1, 1e-2), (3, 3e-3), (8, 1e-2)])
def test_it_is_solved_to_tol(solve, modulus, tol):
    c = solve(ReactionDiffusion(BALL, diffusivity=2, rate=2 * modulus**2), tol=tol)
    assert isinstance(c, Concentration)
    assert relative(c(POINTS), pellet(POINTS, modulus)) < tol
    with torch.device("cpu"):
        expected = 2 * modulus**2 * float(amount(modulus))
    assert float(c.uptake()) == pytest.approx(expected, rel=tol)
    assert c.report.balance["imbalance"] < 1e-3


def test_a_reaction_fixes_the_level_where_no_condition_does():
    def exact(p):
        return 2 + torch.cos(math.pi * p[:, 0]) * torch.cos(math.pi * p[:, 1])

    def rate(p):
        return 1 + 5 * p[:, 0]

    def source(p):
        return 2 * math.pi**2 * (exact(p) - 2) + rate(p) * exact(p)

    square = gm.Box([0, 0], [1, 1])
    c = itd.solve(ReactionDiffusion(square, rate=rate, source=source, surface=None), tol=1e-3)
    points = torch.from_numpy(points_in(square))
    assert relative(c(points), exact(points)) < 1e-3


def test_a_batch_shares_operators_only_where_the_rates_agree():
    cases = [(2, 1), (2, 3), (4, 1)]
    found = itd.solve([ReactionDiffusion(BALL, rate=k**2, surface=level) for k, level in cases])
    for c, (modulus, level) in zip(found, cases, strict=True):
        assert relative(c(POINTS), level * pellet(POINTS, modulus)) < 1e-2
    assert found[0].report.timings == found[1].report.timings != found[2].report.timings


def test_its_gradient():
    modulus, other = (torch.tensor(2.0, dtype=torch.float64, requires_grad=True) for _ in range(2))
    itd.solve(ReactionDiffusion(BALL, rate=modulus**2)).integral().backward()
    amount(other).backward()
    assert float(modulus.grad) == pytest.approx(float(other.grad), rel=1e-2)


def test_its_rate_may_be_a_parameter():
    c = itd.solve(ReactionDiffusion(BALL, rate=itd.Parameter("k", 1, 9))).at(k=4)
    assert isinstance(c, Concentration)
    assert relative(c(POINTS), pellet(POINTS, 2)) < 1e-2
    assert float(c.uptake()) == pytest.approx(4 * float(amount(2.0)), rel=1e-2)


def test_it_is_saved_loaded_and_exported(tmp_path, command, monkeypatch):
    c = itd.solve(ReactionDiffusion(BALL, rate=4), tol=3e-2)
    c.save(tmp_path / "c.itd")
    again = itd.load(tmp_path / "c.itd")
    assert isinstance(again, Concentration) and torch.equal(again(POINTS), c(POINTS))
    assert float(again.uptake()) == float(c.uptake())
    for suffix in (".vtp", ".html", ".nii"):
        again.export(tmp_path / f"c{suffix}")
        assert (tmp_path / f"c{suffix}").stat().st_size > 1000

    monkeypatch.delitem(base._CLASSES, "concentration")
    plain = itd.load(tmp_path / "c.itd")
    assert type(plain) is itd.Solution and "concentration" in plain.report.warnings[-1]
    assert torch.equal(plain(POINTS), c(POINTS))
    assert command("export", tmp_path / "c.itd", "-o", tmp_path / "c.vti")[0] == 0


class Exchange(Problem):
    """Two species that turn into each other. The first is 1 on the boundary, and the second 0."""

    rates = (1, -1), (-1, 1)

    def _weak_form(self):
        one, zero = Datum(number(1), "one"), Datum(number(0), "zero")
        reaction = Term(Datum(number(2), "rate"), torch.tensor(self.rates, dtype=torch.float64))
        wall = BoundaryCondition(None, "wall", infinite_stiffness("wall"), (one, zero))
        terms = [Term.of_gradients(one, 3, components=2), reaction]
        return WeakForm(itd.Solution, terms, (zero, zero), [wall], NullSpace.constants(3, 2))


def test_two_coupled_components_are_solved_and_exported(tmp_path):
    c = itd.solve(Exchange(BALL))
    difference = pellet(POINTS, 2)
    assert relative(c(POINTS), np.stack([1 + difference, 1 - difference], 1) / 2) < 1e-2
    c.save(tmp_path / "c.itd")
    for suffix in (".vtp", ".vti", ".html", ".png"):
        itd.load(tmp_path / "c.itd").export(tmp_path / f"c{suffix}")
    assert b"u_1" in (tmp_path / "c.vtp").read_bytes()


def test_a_tensor_that_is_not_symmetric_is_refused():
    problem = Exchange(BALL)
    problem.rates = (1, 0), (-1, 0)
    with pytest.raises(ValueError, match="not symmetric"):
        itd.solve(problem)


def test_a_tensor_off_the_axes_is_not_taken_for_a_number():
    class Slanted(ReactionDiffusion):
        def _weak_form(self):
            form = super()._weak_form()
            tensor = torch.tensor([[2.0, 1.0], [1.0, 3.0]], dtype=torch.float64)
            form.terms = [Term(self.diffusivity, tensor[None, :, None])]
            return form

    disc = gm.Sphere([0, 0], 1)
    c, points = itd.solve(Slanted(disc, source=10, surface=0)), points_in(disc)
    assert relative(c(points), 1 - (points**2).sum(1)) < 1e-2
