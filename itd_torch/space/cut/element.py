"""The basis on one cell, and the Gauss points at which any product of two functions is known."""

import itertools
import math
from collections.abc import Sequence
from functools import cache, cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from geometry_models.support.indexing import cell_keys, take, where

from ...settings import Basis, BSpline
from ..bases import Line, width_of


def powers(places: Tensor, count: int) -> Tensor:
    """[count, ...]: the powers of places in a cell, mapped from [0, 1] to [-1, 1]."""
    found = [torch.ones_like(places), 2 * places - 1]
    while len(found) < count:
        found.append(found[-1] * found[1])
    return torch.stack(found[:count])


def outer(factors: Sequence[Tensor]) -> Tensor:
    """From [a, ...] and [b, ...] to [a b, ...], and so on."""
    return reduce(lambda left, right: (left[:, None] * right).flatten(0, 1), factors)


def nodal_polynomials(places: Tensor, count: int) -> Tensor:
    """[count^d, N]: Lagrange's, for `count` even nodes from 0 to 1, at places [N, d]."""
    if count == 2:
        return outer([torch.stack([1 - x, x]) for x in places.T])
    rows = [[(1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1)] for x in places.T]
    return outer([torch.stack(row) for row in rows])


def along_axes(values: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Apply one matrix [new, old] along each axis of [..., old^d]."""
    if math.prod(matrix.numel() for matrix in matrices) < 1 << 15:
        return values @ reduce(torch.kron, [matrix.T.contiguous() for matrix in matrices])
    for matrix in matrices:
        values = (values.unflatten(-1, (matrix.shape[1], -1)).mT @ matrix.T).flatten(-2)
    return values


def halved(values: Tensor, cells: Tensor, halves: Sequence[Tensor]) -> Tensor:
    """Apply along each axis of [n, ..., k^d] the matrix for the half of its parent that each of the
    cells [n, d] is."""
    corners, found = cell_keys(cells % 2, [2] * cells.shape[1]), torch.empty_like(values)
    for corner, matrices in enumerate(itertools.product(halves, repeat=cells.shape[1])):
        rows = where(corners == corner)
        found.index_copy_(0, rows, along_axes(take(values, rows), matrices))
    return found


class Element:
    """W = width^d functions, and Q = points^d Gauss points, with the last axis running fastest."""

    def __init__(self, basis: Basis, dim: int, device: torch.device) -> None:
        self.basis, self.dim, self.width = basis, dim, width_of(basis)
        #: Whether a coarse function is a sum of finer ones.
        self.subdivides = isinstance(basis, BSpline)
        self.degree = basis.order if self.subdivides else max(basis.order, 3) + 1
        self.is_smooth = self.subdivides and basis.order > 1
        self.points = 2 * self.degree + 1
        nodes, weights = np.polynomial.legendre.leggauss(self.points)
        self.nodes = torch.from_numpy((nodes + 1) / 2).to(device)
        self.weights = torch.from_numpy(weights / 2).to(device)
        #: [points, powers]: the Lagrange polynomials of the nodes.
        self.lagrange = torch.linalg.inv(powers(self.nodes, self.points))
        # A cell in the middle of a long line, whose functions every cell here has.
        fitted = (
            1 - (self.nodes.new_tensor(range(self.degree + 1)) * math.pi / self.degree).cos()
        ) / 2
        values = Line(basis, 2 * self.width).table(fitted)[self.width]
        #: [width, powers]
        self.polynomials = values.T @ torch.linalg.inv(powers(fitted, self.degree + 1))

    def functions(self, places: Tensor, slope: bool = False) -> Tensor:
        """[width, ...]: the functions along one axis, or their slopes in a cell of size 1."""
        return _evaluate(self.polynomials, places, slope)

    def interpolants(self, places: Tensor, slope: bool = False) -> Tensor:
        """[points, ...]: likewise, the Lagrange polynomials of the Gauss points."""
        return _evaluate(self.lagrange, places, slope)

    def tables(self, axis: int | None, steps: Tensor) -> list[Tensor]:
        """Per axis, [points, width]: the functions at the Gauss points, or a derivative."""
        values, slopes = self._at_nodes
        return [slopes / steps[a] if a == axis else values for a in range(self.dim)]

    def table(self, axis: int | None, steps: Tensor) -> Tensor:
        """[Q, W]: their product."""
        return reduce(torch.kron, [x.contiguous() for x in self.tables(axis, steps)])

    def calculus(self, steps: Tensor, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For G nodes, at these `places` along each axis. From coefficients to the gradient there
        [W, d G]; from a flux there to its divergence [d G, G], and to its normal part on the faces
        [d G, 2 d points^(d - 1)]."""
        axes, lagrange = range(self.dim), torch.linalg.inv_ex(powers(places, len(places)))[0]

        def along(axis: int, matrix: Tensor, others: Tensor) -> Tensor:
            return reduce(
                torch.kron, [(matrix if a == axis else others).contiguous() for a in axes]
            )

        def derivatives(polynomials: Tensor) -> list[Tensor]:
            values, slopes = (_evaluate(polynomials, places, slope) for slope in (False, True))
            return [along(a, slopes / steps[a], values) for a in axes]

        ends, spread = (
            _evaluate(lagrange, x, False) for x in (steps.new_tensor([0, 1]), self.nodes)
        )
        faces = [torch.cat([along(a, end[:, None], spread) for end in ends.T], 1) for a in axes]
        return (
            torch.cat(derivatives(self.polynomials), 1),
            torch.cat(derivatives(lagrange)),
            torch.block_diag(*faces),
        )

    @cached_property
    def _at_nodes(self) -> tuple[Tensor, Tensor]:
        return self.functions(self.nodes).T, self.functions(self.nodes, slope=True).T

    @cached_property
    def places(self) -> Tensor:
        """[Q, d]."""
        return torch.cartesian_prod(*[self.nodes] * self.dim)

    @cached_property
    def whole(self) -> Tensor:
        """[Q]: the weights of an uncut cell of size 1."""
        return outer([self.weights] * self.dim)

    @cached_property
    def node_powers(self) -> Tensor:
        """[points, degree + 1]."""
        return powers(self.nodes, self.degree + 1).T

    @cached_property
    def collocation(self) -> tuple[Tensor, Tensor]:
        """The degree + 1 Gauss points; and a polynomial's powers, from its values there."""
        nodes = np.polynomial.legendre.leggauss(self.degree + 1)[0]
        places = torch.from_numpy((nodes + 1) / 2).to(self.nodes)
        return places, torch.linalg.inv(powers(places, self.degree + 1).T)

    def masses(self, weights: Tensor) -> Tensor:
        """[n, G, G], from [n, Q]: of the Lagrange polynomials at the points of `collocation`."""
        line, axes = self.node_powers @ self.collocation[1], range(1, 2 * self.dim + 1)
        pairs = (line[:, :, None] * line[:, None]).flatten(1).T
        found = along_axes(weights, [pairs] * self.dim).view(-1, *[self.degree + 1] * len(axes))
        return found.permute(0, *axes[::2], *axes[1::2]).flatten(1, self.dim).flatten(2)

    @cached_property
    def halves(self) -> list[Tensor]:
        """A polynomial's coefficients on each half of a cell, from those on the whole."""
        fit = torch.linalg.pinv(self.node_powers)
        return [fit @ powers((self.nodes + half) / 2, self.degree + 1).T for half in (0, 1)]

    @cached_property
    def gathering(self) -> list[Tensor]:
        """Weights at a cell's Gauss points, from those on each of its halves."""
        return [self.interpolants((self.nodes + half) / 2) for half in (0, 1)]

    @cached_property
    def subdivision(self) -> Tensor:
        """[2, fine, coarse]: the coefficients on each half of a cell, from those on the whole."""
        mask = [math.comb(self.width, k) / 2**self.degree for k in range(self.width + 1)]
        span = range(self.width)
        shifts = [[[i + half - 2 * j + self.degree for j in span] for i in span] for half in (0, 1)]
        index = torch.tensor(shifts, device=self.nodes.device)
        is_in = (index >= 0) & (index <= self.width)
        return self.nodes.new_tensor(mask)[index.clamp(0, self.width)] * is_in

    def at(self, coefficients: Tensor, places: Tensor, steps: Tensor | None = None) -> Tensor:
        """Coefficients [N, ..., W] at places [d, N]: [..., 1, N], or with the cells' `steps`
        [..., 1 + d, N] for the value and its derivatives."""
        partial = [coefficients.movedim(0, -1).contiguous()]
        for axis, row in enumerate(places):
            blocks = [x.unflatten(-2, (self.width, -1)) for x in partial]
            values = self.functions(row)[:, None]
            partial = [(block * values).sum(-3) for block in blocks]
            if steps is not None:
                slopes = self.functions(row, slope=True) / steps[axis]
                partial.append((blocks[0] * slopes[:, None]).sum(-3))
        return torch.cat(partial, -2)


def polynomials_at(coefficients: Tensor, places: Tensor) -> Tensor:
    """[N, k]: polynomials in powers [N, k, (degree + 1)^d] at places [N, d]."""
    count = round(coefficients.shape[2] ** (1 / places.shape[1]))
    return (coefficients @ outer([powers(row, count) for row in places.T]).T[..., None])[..., 0]


def _evaluate(polynomials: Tensor, places: Tensor, slope: bool) -> Tensor:
    if slope:
        polynomials = 2 * polynomials[:, 1:] * places.new_tensor(range(1, polynomials.shape[1]))
    return torch.tensordot(polynomials, powers(places, polynomials.shape[1]), 1)


@cache
def element_of(basis: Basis, dim: int, device: torch.device) -> Element:
    with torch.inference_mode(False):
        return Element(basis, dim, device)
