"""Small sources and loads that are given as functions of points, whose totals are known.

A spot has the total 1, in a solid of size 1. Its place and its turn follow from a seed.

    cube, turned, ball   constant within that shape, and zero outside it
    peak                 a Gaussian whose width at half height is the spot's size
    raised               a turned cube on a uniform background, each with half of the total

    fixed      a heat source in a cube with a fixed boundary, where u is known too
    cooled     a heat source in a ball with a Robin wall
    force      a body force on a clamped cube
    flux       a heat flux on one face of a cube
    traction   a load on that face
    capacity   a spot of capacity in an insulated cube, which is heated evenly
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

import geometry_models as gm
import itd_torch as itd

SHAPES = "cube", "turned", "ball", "peak", "raised"
ROLES = "fixed", "cooled", "force", "flux", "traction", "capacity"
#: The number of sines along each axis in the series for u.
_SINES = {2: 400, 3: 80}


@dataclass
class Spot:
    """One case."""

    role: str
    shape: str
    dim: int
    size: float
    seed: int

    def _random(self, *shape: int) -> Tensor:
        generator = torch.Generator().manual_seed(self.seed)
        return torch.rand(*shape, generator=generator, dtype=torch.float64)

    @property
    def _axes(self) -> int:
        """The number of coordinates that the spot depends on. On a face it ignores the last."""
        return self.dim - (self.role in ("flux", "traction"))

    @cached_property
    def centre(self) -> Tensor:
        return 0.3 + 0.4 * self._random(self._axes)

    @cached_property
    def _turn(self) -> Tensor:
        spin = 2 * self._random(self._axes, self._axes) * (self.shape != "cube")
        return torch.linalg.matrix_exp(spin - spin.T)

    @cached_property
    def solid(self) -> gm.Geometry:
        if self.role == "cooled":
            return gm.Sphere([0.5] * self.dim, 0.5)
        return gm.Box([0] * self.dim, [1] * self.dim)

    def __call__(self, points: Tensor) -> Tensor:
        axes = self._axes
        arms = (points[:, :axes] - self.centre.to(points)) @ self._turn.to(points) / self.size
        ball = (1, math.pi / 4, math.pi / 6)
        if self.shape == "peak":
            rate = 4 * math.log(2)
            return (-rate * arms.square().sum(1)).exp() * (rate / math.pi / self.size**2) ** (
                axes / 2
            )
        if self.shape == "ball":
            return (arms.norm(dim=1) < 0.5).to(points) / (ball[axes - 1] * self.size**axes)
        cube = (arms.abs().amax(1) < 0.5).to(points) / self.size**axes
        volume = ball[axes - 1] if self.role == "cooled" else 1
        return (cube + 1 / volume) / 2 if self.shape == "raised" else cube

    def problem(self) -> Any:
        solid, top, rest = self.solid, "xyz"[self.dim - 1] + "max", [0] * (self.dim - 1)
        base, material = top.replace("max", "min"), itd.Material(young=1, poisson=0.3)
        if self.role == "force":
            return itd.Elasticity(
                solid, material, boundary=itd.Fixed(base), body_force=[*rest, self]
            )
        if self.role == "traction":
            loads = itd.Fixed(base), itd.Traction([*rest, self], top)
            return itd.Elasticity(solid, material, boundary=loads)
        if self.role == "flux":
            return itd.Poisson(solid, boundary=[itd.Dirichlet(0, base), itd.Neumann(self, top)])
        if self.role == "capacity":
            return itd.Heat(
                solid, duration=2e5, capacity=lambda p: 1 + self(p), source=1e-5, boundary=[]
            )
        return itd.Poisson(
            solid, source=self, boundary=itd.Robin(5, 0) if self.role == "cooled" else 0
        )

    def total(self, u: Any) -> float:
        """The spot's total, as the solution has it."""
        if self.role == "capacity":  # Two units of heat have gone in, and have spread evenly.
            return 2 / float(u.at(time=2e5).integral()) - 1
        if self.role in ("force", "traction"):
            return -float(u.reaction()[-1])
        return float(u.flux("xyz"[self.dim - 1] + "min") if self.role == "flux" else u.flux())

    def field_error(self, u: Any) -> float | None:
        """The relative L2 error of u, where a series of sines gives it."""
        if self.role != "fixed" or self.shape not in ("cube", "peak"):
            return None
        waves = math.pi * torch.arange(1, _SINES[self.dim] + 1, dtype=torch.float64)
        spectrum = (
            (waves * self.size / (2 * math.pi)).sinc()
            if self.shape == "cube"
            else (-((waves * self.size) ** 2) / (16 * math.log(2))).exp()
        )
        grids = torch.meshgrid(*[waves] * self.dim, indexing="ij")
        exact = 1 / sum(x.square() for x in grids)
        places = (torch.arange(60, dtype=torch.float64) + 0.5) / 60
        for centre in self.centre:
            table = 2 * ((waves * centre).sin() * spectrum)[:, None] * waves.outer(places).sin()
            exact = torch.tensordot(exact, table, ([0], [0]))
        found = u(torch.cartesian_prod(*[places] * self.dim))
        return float((found - exact.flatten()).norm() / exact.norm())
