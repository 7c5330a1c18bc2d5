"""The weak form as the paper integrates it: with exact derivatives of Phi, and two Gauss rules.

A boundary cell, which the layer of Phi crosses, gets a fine rule, and any other cell a coarse one.
Along each axis, every cell holds the points of both rules, and those of the other rule get no
weight. The sites thus stay a tensor grid, which is all that the solvers ask.

Phi comes from the geometry itself, and lap(Phi) from autograd. That misses the kinks of a distance
on its medial axis, so beta must be far below the depth of the solid. The boundary value and the
conductivity must be constant.

A member is one of the problems that are solved together.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from scipy.special import roots_legendre
from torch import Tensor
from torch.nn import functional

from geometry_models.solid import Solid
from geometry_models.support.tensors import CHUNK, PointFunction, grid_points

from ....forms.quantities import stacked_numbers, values_at
from ....linalg.lowrank.arrays import Array
from ....settings import Gauss
from ..windows import Window
from .base import Fields, Form, PartialTotals

#: Up to this gamma, the void's stiffness changes nothing. Cells that do not touch the solid then
#: get none, so that the full-order solver leaves their unknowns out.
_NEGLIGIBLE_GAMMA = 1e-9


class _Sites(NamedTuple):
    """The Gauss points of a slab of cells."""

    weights: Tensor  # [n0, n1, ...]
    #: [n0, n1, ...]: Phi, or zero where there is no weight.
    phi: Tensor
    #: The positions at which Phi is positive, [N] for each axis, and their points [N, d].
    inside: tuple[Tensor, ...]
    points: Tensor


@dataclass(eq=False)
class GaussForm(Form):
    """The form of one analytic solid. Its windows are slabs along axis 0."""

    solid: Solid
    #: The user's own Phi, if there is one.
    bff: PointFunction | None
    rule: Gauss

    def __post_init__(self) -> None:
        super().__post_init__()
        box, rule = self.grid.box, self.rule
        rules = [roots_legendre(n) for n in (rule.boundary_points, rule.interior_points)]
        #: [q]: where the points of the fine and then the coarse rule lie in a cell of size 1.
        self.offsets = torch.cat([box.new_tensor((x + 1) / 2) for x, _ in rules])
        lines = torch.block_diag(*(box.new_tensor(weights / 2) for _, weights in rules))
        #: [q, q, ...]: the weights in a boundary cell, and in any other.
        self.fine, self.coarse = (
            reduce(lambda a, b: a[..., None] * b, [line] * self.grid.dim) for line in lines
        )
        corners = [box.new_tensor(range(n + 1)) / n for n in self.grid.cells]
        phi = self._phi(grid_points(self.grid.world_axes(corners))).reshape(*map(len, corners))
        highest, lowest = _box_maxima(phi, 2, 1), -_box_maxima(-phi, 2, 1)
        self.is_boundary = (highest > rule.exterior) & (lowest < rule.interior)

    def _phi(self, points: Tensor) -> Tensor:
        """[N]: the exact Phi at points [N, d]."""
        level = self.solid.level(points)
        if self.bff is not None:
            return self.bff(points) * (level < 0)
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
        """For each axis, the values and exact slopes at the Gauss points of a cell of size 1."""
        return [
            torch.autograd.functional.jvp(line.table, self.offsets, torch.ones_like(self.offsets))
            for line in self.lines
        ]

    def _sites(self, window: Window) -> _Sites:
        box, is_boundary = self.grid.box, self.is_boundary[window].double()
        weights = torch.kron(is_boundary, self.fine) + torch.kron(1 - is_boundary, self.coarse)
        weights *= self.grid.steps(1).prod()
        places = [(box.new_tensor(range(n))[:, None] + self.offsets) / n for n in self.grid.cells]
        axes = self.grid.world_axes([x[c].flatten() for x, c in zip(places, window, strict=True)])
        index = weights.nonzero()
        points = torch.stack(list(map(torch.take, axes, index.T)), 1)
        values = self._phi(points)
        inside = index[values > 0].unbind(1)
        phi = torch.zeros_like(weights).index_put_(inside, values[values > 0])
        return _Sites(weights, phi, inside, points[values > 0])

    def _weighted_source(self, member: int, sites: _Sites) -> Tensor:
        """The source times the weights in the solid, and zero in the void."""
        values = values_at(self.problems[member].source, sites.points, "source") * self.grid.unit**2
        return sites.weights * torch.zeros_like(sites.phi).index_put_(sites.inside, values)

    def fields(self, window: Window, gamma: float = 0.0) -> Fields:
        """The fields with the rule's own constant gamma, and with the solver's `gamma` besides."""
        weights, phi, inside, points = sites = self._sites(window)
        conductivity = stacked_numbers(self.problems[0].conductivity, phi).expand(self.grid.dim)
        void = self.rule.gamma * ((phi == 0) | (not self.rule.void_only)).double()
        if self.rule.gamma <= _NEGLIGIBLE_GAMMA:
            touches_solid = _box_maxima(phi, self.per_cell, self.per_cell) > 0
            void *= torch.kron(touches_solid.double(), torch.ones_like(self.fine))
        mass = torch.zeros_like(phi)
        if len(points):
            curvatures = torch.cat([self._curvatures(part) for part in points.split(CHUNK)])
            mass[inside] = -phi[inside] * (curvatures @ conductivity)
        if gamma:
            void += gamma * (1 - phi) ** 2
            mass += gamma * self.softest * (1 - phi) ** 4 / (4 * (self.ansatzes[0].beta or 1) ** 2)
        stiffness = weights * (phi**2 + void)
        fields = [stiffness * factor for factor in conductivity / self.grid.steps(1) ** 2]
        loads = (phi * self._weighted_source(k, sites) for k in range(len(self.problems)))
        return Fields([*fields, weights * mass], loads)

    def _partial_totals(self, member: int, v: Array) -> Iterator[PartialTotals]:
        for window in self.windows:
            sites = self._sites(window)
            u = sites.phi * self.evaluate(v, window) + self.ansatzes[member].offset
            yield (
                (sites.weights * u)[sites.inside].sum(),
                self._weighted_source(member, sites).sum(),
                u.masked_fill(sites.phi <= 0, -torch.inf).max(),
                sites.weights.expand_as(u)[sites.inside].sum(),
            )


def _box_maxima(values: Tensor, size: int, stride: int) -> Tensor:
    """The largest entry in each box of `size` entries a side, for boxes that lie `stride` apart."""
    pool = functional.max_pool3d if values.ndim == 3 else functional.max_pool2d
    return pool(values[None], size, stride)[0]
