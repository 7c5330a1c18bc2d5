"""The paper's own weak form: exact derivatives of Phi, and two Gauss rules.

Every cell holds the points of both rules, and its class gives weight to one of them. The points
thus stay a tensor grid, which is all that solvers ask.
"""

from functools import cached_property

import torch
from scipy.special import roots_legendre
from torch import Tensor

from geometry_models.solid import Solid
from geometry_models.support.tensors import CHUNK, along, call_on_points, grid_points

from ....fields.sums import Totals
from ....forms.quantities import values_at
from ....linalg.lowrank.arrays import Array
from ....settings import Bff, CustomBFF, Gauss
from ..ansatz import Ansatz
from ..windows import Window
from .base import DirichletProblem, Fields, Form

# Below this, the void's stiffness changes nothing, and its unknowns are left out.
_NEGLIGIBLE = 1e-9


class GaussForm(Form):
    def __init__(
        self,
        problems: list[DirichletProblem],
        ansatzes: list[Ansatz],
        solid: Solid,
        bff: Bff | None,
        rule: Gauss,
    ) -> None:
        super().__init__(
            problems, ansatzes, rule.boundary_points + rule.interior_points, torch.float64
        )
        self.solid, self.bff, self.rule = solid, bff, rule
        box = self.grid.box
        rules = [roots_legendre(n) for n in (rule.boundary_points, rule.interior_points)]
        self.offsets = torch.cat([box.new_tensor((x + 1) / 2) for x, _ in rules])
        self.weights = torch.cat([box.new_tensor(w / 2) for _, w in rules])
        corners = [box.new_tensor(range(n + 1)) / n for n in self.grid.cells]
        phi = self._phi(grid_points(self.grid.world_axes(corners))).reshape(1, *map(len, corners))
        pool = (
            torch.nn.functional.max_pool3d if self.grid.dim == 3 else torch.nn.functional.max_pool2d
        )
        highest, negated = pool(torch.cat([phi, -phi]), 2, 1)
        self.is_boundary = (highest > rule.exterior) & (-negated < rule.interior)

    def _phi(self, points: Tensor) -> Tensor:
        level = self.solid.level(points)
        if isinstance(self.bff, CustomBFF):
            return call_on_points(self.bff.function, points, "The BFF") * (level < 0)
        return -torch.expm1(level.clamp_max(0) / ((self.ansatzes[0].beta or 1) * self.grid.unit))

    def _curvatures(self, points: Tensor) -> Tensor:
        """[N, d]: the second derivative of Phi along each axis, in the grid's units."""
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            (slopes,) = torch.autograd.grad(self._phi(points).sum(), points, create_graph=True)
            columns = [
                torch.autograd.grad(slope.sum(), points, retain_graph=True)[0][:, axis]
                for axis, slope in enumerate(slopes.T)
            ]
        return torch.stack(columns, 1).nan_to_num(0) * self.grid.unit**2

    @cached_property
    def _tables(self) -> list[tuple[Tensor, Tensor]]:
        return [
            torch.autograd.functional.jvp(line.table, self.offsets, torch.ones_like(self.offsets))
            for line in self.lines
        ]

    def _quadrature(self, cells: slice) -> tuple[Tensor, Tensor, tuple[Tensor, ...], Tensor]:
        """The weights and Phi at all sites; where Phi counts, and the points there."""
        dim, count, box = self.grid.dim, self.per_cell, self.grid.box
        is_boundary = self.is_boundary[cells]
        is_fine = torch.arange(count, device=box.device) < self.rule.boundary_points
        fine, coarse = box.new_ones(()), box.new_ones(())
        for axis in range(dim):
            fine = fine * along(self.weights * is_fine, 2 * axis + 1, 2 * dim)
            coarse = coarse * along(self.weights * ~is_fine, 2 * axis + 1, 2 * dim)
        spaced = is_boundary.reshape([size for n in is_boundary.shape for size in (n, 1)])
        weights = torch.where(spaced, fine, coarse).reshape([n * count for n in is_boundary.shape])
        weights *= self.grid.steps(1).prod()
        places = [(box.new_tensor(range(n))[:, None] + self.offsets) / n for n in self.grid.cells]
        axes = self.grid.world_axes([x.flatten() for x in (places[0][cells], *places[1:])])
        index = weights.nonzero()
        points = torch.stack([axis[i] for axis, i in zip(axes, index.T, strict=True)], 1)
        values = self._phi(points)
        at = index[values > 0].unbind(1)
        return (
            weights,
            torch.zeros_like(weights).index_put_(at, values[values > 0]),
            at,
            points[values > 0],
        )

    def _source(self, member: int, like: Tensor, at: tuple[Tensor, ...], points: Tensor) -> Tensor:
        values = values_at(self.problems[member].source, points, "source") * self.grid.unit**2
        return torch.zeros_like(like).index_put_(at, values)

    def fields(self, window: Window, gamma: float = 0.0) -> Fields:
        weights, phi, at, points = self._quadrature(window[0])
        given = [
            values_at(k, self.grid.box[:1], "conductivity") for k in self.problems[0].conductivity
        ]
        k = torch.cat(given).expand(self.grid.dim)
        void = self.rule.gamma * (
            (phi == 0).double() if self.rule.void_only else torch.ones_like(phi)
        )
        if self.rule.gamma <= _NEGLIGIBLE:
            by_cell = phi.reshape(
                [size for n in phi.shape for size in (n // self.per_cell, self.per_cell)]
            )
            touches = by_cell.amax(tuple(range(1, by_cell.ndim, 2)), keepdim=True) > 0
            void *= touches.expand_as(by_cell).reshape(phi.shape)
        mass = torch.zeros_like(phi)
        if len(points):
            mass[at] = -phi[at] * (
                torch.cat([self._curvatures(part) for part in points.split(CHUNK)]) @ k
            )
        if gamma:
            void += gamma * (1 - phi) ** 2
            mass += gamma * self.softest * (1 - phi) ** 4 / (4 * (self.ansatzes[0].beta or 1) ** 2)
        stiffness = weights * (phi**2 + void)
        fields = [stiffness * factor for factor in k / self.grid.steps(1) ** 2]
        loads = (
            weights * phi * self._source(i, phi, at, points) for i in range(len(self.problems))
        )
        return Fields([*fields, weights * mass], loads)

    def totals(self, member: int, v: Array) -> Totals:
        parts, offset = [], self.ansatzes[member].offset
        for window in self.windows:
            weights, phi, at, points = self._quadrature(window[0])
            u = (phi * self.evaluate(v, window) + offset) * (phi > 0)
            source = self._source(member, phi, at, points)
            largest = u.masked_fill(phi <= 0, -torch.inf).max()
            parts.append(torch.stack([(weights * u).sum(), (weights * source).sum(), largest]))
        integral, source, largest = torch.stack(parts).T
        unit, dim = self.grid.unit, self.grid.dim
        return Totals(integral.sum() * unit**dim, source.sum() * unit ** (dim - 2), largest.max())

    def outflow(self, member: int, v: Array) -> None:
        return None
