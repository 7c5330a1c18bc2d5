"""A thin layer of a second material in a solid of size 1, with solutions in closed form.

The solid has the modulus 1, and the layer the modulus `contrast`. The layer is a region or a
function of points. In the form "graded", that function also varies by a millionth across the solid,
so that it is not turned into regions, and laminate cells must resolve it. The layer's place and the
turn of a block follow from a seed.

    axes    a block with a layer that is normal to x
    turned  that block, turned with its layer
    tilted  a block along the axes with a slanted layer, and the exact u on its whole boundary
    round   a ball with a closed coating about its core

    across  the heat or the force passes through the layer
    along   it runs beside the layer. Then u is linear, and the layer shows in the total flux alone
    shear   the layer is sheared, as glue is
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

import geometry_models as gm
import itd_torch as itd

#: Poisson's ratio of the solid, and of the layer unless the load runs along it.
_POISSON, _LAYER_POISSON = 0.3, 0.38
#: The triangles of a box whose corners are numbered with the last axis running fastest.
_TRIANGLES = [
    *([0, 1, 3], [0, 3, 2], [4, 6, 7], [4, 7, 5], [0, 4, 5], [0, 5, 1]),
    *([2, 3, 7], [2, 7, 6], [0, 2, 6], [0, 6, 4], [1, 5, 7], [1, 7, 3]),
]


class Known(NamedTuple):
    """A problem with its solution."""

    problem: Any
    exact: Callable[[Tensor], Tensor]
    #: A place on the boundary, and the size of the total heat or force that passes through it.
    total: tuple[Any, float] | None = None


@dataclass
class Layer:
    """One case. A point has the coordinates p in the world, and s = p @ frame in the layer's."""

    physics: str  # heat or stress
    load: str
    shape: str
    dim: int
    form: str  # region, function or graded
    thickness: float
    contrast: float
    seed: int

    @property
    def exists(self) -> bool:
        if self.shape in ("tilted", "round"):
            return self.load == "across"
        return self.load != "shear" or self.physics == "stress"

    def _random(self, *shape: int) -> Tensor:
        generator = torch.Generator().manual_seed(self.seed)
        return torch.rand(*shape, generator=generator, dtype=torch.float64)

    @cached_property
    def frame(self) -> Tensor:
        """[d, d]: a rotation, whose first column is the layer's normal."""
        spin = 2 * self._random(self.dim, self.dim) * (self.shape in ("turned", "tilted"))
        return torch.linalg.matrix_exp(spin - spin.T)

    @cached_property
    def span(self) -> tuple[float, float]:
        """Where the layer begins and ends, in `_depths`."""
        middle = 0.3 + 0.4 * float(self._random(10)[-1])
        middle = {"round": middle / 2, "tilted": middle - 0.5}.get(self.shape, middle)
        return middle - self.thickness / 2, middle + self.thickness / 2

    def _depths(self, points: Tensor) -> Tensor:
        return points.norm(dim=1) if self.shape == "round" else points @ self.frame[:, 0].to(points)

    def box(self, lower: list[float], upper: list[float]) -> gm.Geometry:
        """A box between these corners in the layer's frame."""
        if self.shape == "axes":
            return gm.Box(lower, upper)
        corners = self.frame.new_tensor([*itertools.product(*zip(lower, upper, strict=True))])
        corners = corners @ self.frame.T
        return gm.Polygon(corners[[0, 2, 3, 1]]) if self.dim == 2 else gm.Mesh(corners, _TRIANGLES)

    def _slab(self, axis: int, low: float, high: float) -> gm.Geometry:
        lower, upper = [-1.5] * self.dim, [1.5] * self.dim
        lower[axis], upper[axis] = low, high
        return self.box(lower, upper)

    @cached_property
    def solid(self) -> gm.Geometry:
        if self.shape == "round":
            return gm.Sphere([0] * self.dim, 0.5)
        if self.shape == "tilted":
            return gm.Box([-0.5] * self.dim, [0.5] * self.dim)
        return self.box([0] * self.dim, [1] * self.dim)

    def _side(self, axis: int, end: int) -> Any:
        if self.shape == "axes":
            return "xyz"[axis] + ("min", "max")[end]
        if self.dim == 2:
            return self._slab(axis, *[(-0.1, 0), (1, 1.1)][end])
        return self.solid.face_at(self.frame.sum(1) / 2 + (end - 0.5) * self.frame[:, axis])

    def by_region(self, inner: Any, outer: Any) -> dict[Any, Any]:
        if self.shape != "round":
            return {self._slab(0, *self.span): inner, None: outer}
        core, coated = (gm.Sphere([0] * self.dim, radius) for radius in self.span)
        return {coated - core: inner, None: outer}

    def _by_function(self, inner: float, outer: float) -> Any:
        def values(points: Tensor) -> Tensor:
            is_in = (self._depths(points) - sum(self.span) / 2).abs() < self.thickness / 2
            grading = 1 + 1e-6 * points.sum(1) if self.form == "graded" else 1
            return torch.where(is_in, inner, points.new_tensor(outer)) * grading

        return outer if inner == outer else values

    def _integral(self, of: Callable[[Tensor], Tensor], depths: Tensor, slope: float) -> Tensor:
        """The function `of`, with its derivative multiplied by `slope` within the layer."""
        within = of(depths.clamp(*self.span)) - of(depths.new_tensor(self.span[0]))
        return of(depths) + (slope - 1) * within

    def _stretched(self, points: Tensor, slope: float) -> Tensor:
        return self._integral(lambda x: x, self._depths(points), slope)

    def known(self) -> Known:
        """With a contrast of 1, the solid is of one material."""
        return self._heat() if self.physics == "heat" else self._stress()

    def _heat(self) -> Known:
        k, frame, dim = self.contrast, self.frame, self.dim
        given = self._by_function if self.form != "region" or k == 1 else self.by_region

        def problem(**data: Any) -> itd.Poisson:
            return itd.Poisson(self.solid, conductivity=given(k, 1), **data)

        if self.shape == "round":

            def dome(radii: Tensor) -> Tensor:
                return -self._integral(torch.square, radii, 1 / k)

            rim = dome(frame.new_tensor(0.5))
            return Known(problem(source=2 * dim), lambda p: dome(self._depths(p)) - rim)
        if self.shape == "tilted":

            def exact(points: Tensor) -> Tensor:
                return self._stretched(points, 1 / k) + 0.5 * points @ frame[:, 1].to(points)

            return Known(problem(boundary=exact), exact)
        axis = int(self.load == "along")
        cold, hot = self._side(axis, 0), self._side(axis, 1)
        held = problem(boundary=[itd.Dirichlet(0, cold), itd.Dirichlet(1, hot)])
        if axis:
            return Known(held, lambda p: p @ frame[:, 1], (cold, 1 + (k - 1) * self.thickness))
        resistance = 1 + (1 / k - 1) * self.thickness
        return Known(held, lambda p: self._stretched(p, 1 / k) / resistance, (cold, 1 / resistance))

    def _lame(self, young: float, poisson: float) -> tuple[float, float]:
        """Lame's two constants; in 2D, those of plane stress."""
        shear = young / (2 + 2 * poisson)
        return 2 * shear * poisson / (1 - (self.dim - 1) * poisson), shear

    def _stress(self) -> Known:
        young, frame, axes = self.contrast, self.frame, range(self.dim)
        poisson = _POISSON if self.load == "along" or young == 1 else _LAYER_POISSON
        if self.form != "region" or young == 1:
            material: Any = itd.Material(
                young=self._by_function(young, 1), poisson=self._by_function(poisson, _POISSON)
            )
        else:
            material = self.by_region(
                itd.Material(young=young, poisson=poisson), itd.Material(young=1, poisson=_POISSON)
            )
        inner, outer = self._lame(young, poisson), self._lame(1, _POISSON)
        # The strain in the layer over that outside it, under one traction across it.
        opening, slip = (outer[0] + 2 * outer[1]) / (inner[0] + 2 * inner[1]), outer[1] / inner[1]

        def known(exact: Any, *boundary: Any, total: Any = None) -> Known:
            return Known(itd.Elasticity(self.solid, material, boundary=boundary), exact, total)

        def held(exact: Any, on: Any) -> itd.Displacement:
            return itd.Displacement(*(lambda p, a=a: exact(p)[:, a] for a in axes), on=on)

        def moved(points: Tensor, slope: float, axis: int) -> Tensor:
            return self._stretched(points, slope)[:, None] * frame[:, axis].to(points)

        def pulled(size: float, direction: int, axis: int, end: int) -> itd.Traction:
            return itd.Traction((size * frame[:, direction]).tolist(), self._side(axis, end))

        if self.shape == "round":
            return known(self._squeezed_ball(inner, outer), itd.Displacement(*_RADIAL[: self.dim]))
        if self.shape == "tilted":

            def both(points: Tensor) -> Tensor:
                return moved(points, opening, 0) + moved(points, slip, 1)

            return known(both, held(both, None))
        if self.load == "across":
            rollers = [itd.Sliding(self._side(a, end)) for a in axes[1:] for end in (0, 1)]
            load = pulled(outer[0] + 2 * outer[1], 0, 0, 1)
            return known(
                lambda p: moved(p, opening, 0), itd.Fixed(self._side(0, 0)), *rollers, load
            )
        if self.load == "shear":
            loads = pulled(outer[1], 1, 0, 1), pulled(outer[1], 0, 1, 1), pulled(-outer[1], 0, 1, 0)
            return known(lambda p: moved(p, slip, 1), itd.Fixed(self._side(0, 0)), *loads)
        strain = (frame * frame.new_tensor([-_POISSON, 1, -_POISSON][: self.dim])) @ frame.T

        def uniform(points: Tensor) -> Tensor:
            return points @ strain.to(points)

        ends = self._side(1, 0), self._side(1, 1)
        total = ends[0], 1 + (young - 1) * self.thickness
        return known(uniform, *(held(uniform, end) for end in ends), total=total)

    def _squeezed_ball(self, inner: tuple[float, float], outer: tuple[float, float]) -> Any:
        """In each shell the radial displacement is a r + b r^(1 - d). On the surface it is r."""
        dim, like = self.dim, self.frame

        def state(lame: tuple[float, float], r: float) -> Tensor:
            """[2, 2]: the displacement and the radial stress, from a and b."""
            stresses = [dim * lame[0] + 2 * lame[1], 2 * (1 - dim) * lame[1] / r**dim]
            return like.new_tensor([[r, r ** (1 - dim)], stresses])

        shells = [like.new_tensor([1, 0])]
        for below, above, r in (outer, inner, self.span[0]), (inner, outer, self.span[1]):
            shells.append(torch.linalg.solve(state(above, r), state(below, r) @ shells[-1]))
        factors = torch.stack(shells) / (shells[-1][0] + shells[-1][1] * 2**dim)

        def exact(points: Tensor) -> Tensor:
            radii = points.norm(dim=1)
            a, b = factors[torch.bucketize(radii, like.new_tensor(self.span))].T
            return points * (a + b / radii**dim)[:, None]

        return exact

    def error(self, known: Known, u: Any) -> float:
        """The relative L2 error of a solution, or that of its total if that is larger."""
        points = self._random(40_000, self.dim)
        if self.shape in ("axes", "turned"):
            points = points @ self.frame.T
        else:
            points = points - 0.5
            points = points[points.norm(dim=1) < 0.498] if self.shape == "round" else points
        exact = known.exact(points)
        error = float((u(points) - exact).norm() / exact.norm())
        if known.total is None:
            return error
        on, total = known.total
        found = u.flux(on) if self.physics == "heat" else u.reaction(on)
        return max(error, abs(float(found.norm()) / total - 1))


#: The components of the displacement u = p.
_RADIAL = [lambda p, a=a: p[:, a] for a in range(3)]
