"""The basis on one cell, and the Gauss points at which any product of two functions is known."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import numbers

from ....kernels.dense import times_table
from ....kernels.polynomials import jets_at, kronecker, leaf_integrals, line_values, outer, powers
from ....kernels.products import LineTables, mass_matrices
from ....settings import Basis, BSpline
from ...bases import Line, width_of

T = TypeVar("T")


def nodal_polynomials(places: Tensor, count: int) -> Tensor:
    """[count^d, N]: Lagrange's, for `count` even nodes from 0 to 1, at places [N, d]."""
    if count == 2:
        return outer([torch.stack([1 - x, x]) for x in places.T])
    rows = [[(1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1)] for x in places.T]
    return outer([torch.stack(row) for row in rows])


def _table(method: Callable[[Any], T]) -> cached_property[T]:
    """Made on first use and kept for the process, so it must not be a tensor of inference mode,
    which a later solve could take no derivative through."""
    return cached_property(torch.inference_mode(False)(method))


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
        return line_values(self.polynomials, places, slope)

    def interpolants(self, places: Tensor, slope: bool = False) -> Tensor:
        """[points, ...]: likewise, the Lagrange polynomials of the Gauss points."""
        return line_values(self.lagrange, places, slope)

    def tables(self, axis: int | None, steps: Tensor) -> list[Tensor]:
        """Per axis, [points, width]: the functions at the Gauss points, or a derivative."""
        values, slopes = self._at_nodes
        return [slopes / steps[a] if a == axis else values for a in range(self.dim)]

    def table(self, axis: int | None, steps: Tensor) -> Tensor:
        """[Q, W]: their product."""
        return kronecker(self.tables(axis, steps))

    def calculus(self, steps: Tensor, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For G nodes, at these `places` along each axis. From coefficients to the gradient there
        [W, d G]; from a flux there to its divergence [d G, G], and to its normal part on the faces
        [d G, 2 d points^(d - 1)]."""
        axes, lagrange = range(self.dim), torch.linalg.inv_ex(powers(places, len(places)))[0]

        def along(axis: int, matrix: Tensor, others: Tensor) -> Tensor:
            return kronecker([matrix if a == axis else others for a in axes])

        def derivatives(polynomials: Tensor) -> list[Tensor]:
            values, slopes = (line_values(polynomials, places, slope) for slope in (False, True))
            return [along(a, slopes / steps[a], values) for a in axes]

        ends, spread = (
            line_values(lagrange, x, False) for x in (steps.new_tensor([0, 1]), self.nodes)
        )
        faces = [torch.cat([along(a, end[:, None], spread) for end in ends.T], 1) for a in axes]
        return (
            torch.cat(derivatives(self.polynomials), 1),
            torch.cat(derivatives(lagrange)),
            torch.block_diag(*faces),
        )

    @_table
    def _at_nodes(self) -> tuple[Tensor, Tensor]:
        return self.functions(self.nodes).T, self.functions(self.nodes, slope=True).T

    @_table
    def legendre(self) -> LineTables:
        """The functions along one axis, in polynomials that are orthonormal on the cell."""
        root = self.weights.sqrt()[:, None]
        values, factor = torch.linalg.qr(self.node_powers * root)
        values = values * factor.diagonal().sign() / root
        project = values.T * self.weights
        slopes = project @ self.interpolants(self.nodes, slope=True).T @ values
        return LineTables(project @ self._at_nodes[0], slopes.triu(1), values)

    @_table
    def places(self) -> Tensor:
        """[Q, d]."""
        return torch.cartesian_prod(*[self.nodes] * self.dim)

    @_table
    def whole(self) -> Tensor:
        """[Q]: the weights of an uncut cell of size 1."""
        return outer([self.weights] * self.dim)

    @_table
    def node_powers(self) -> Tensor:
        """[points, degree + 1]."""
        return powers(self.nodes, self.degree + 1).T

    @_table
    def collocation(self) -> tuple[Tensor, Tensor]:
        """The degree + 1 Gauss points; and a polynomial's powers, from its values there."""
        nodes = np.polynomial.legendre.leggauss(self.degree + 1)[0]
        places = torch.from_numpy((nodes + 1) / 2).to(self.nodes)
        return places, torch.linalg.inv(powers(places, self.degree + 1).T)

    @_table
    def _from_collocation(self) -> tuple[Tensor, Tensor]:
        """[points, degree + 1], to the Gauss points along an axis; and its own rule's weights."""
        line = self.node_powers @ self.collocation[1]
        return line, self.weights @ line

    def integrals(
        self, pairs: Sequence[tuple[Tensor, Tensor]], weights: Tensor, is_cut: Tensor
    ) -> Tensor:
        """[pairs, n, R]: over each leaf, of the dot product of two fields [n, R, k, G]. They are
        given at the points of `collocation`, or at those of the `weights` [n, Q]."""
        if pairs[0][0].shape[3] < weights.shape[1]:
            return leaf_integrals(pairs, weights, is_cut, *self._from_collocation)
        return torch.stack([((a * b).sum(2) @ weights[..., None])[..., 0] for a, b in pairs])

    def at_nodes(self, coefficients: Tensor) -> Tensor:
        """From [..., W] to the points of `collocation`."""
        return times_table(coefficients, self._to_collocation)

    @_table
    def _to_collocation(self) -> Tensor:
        return kronecker([self.functions(self.collocation[0])] * self.dim)

    def masses(self, weights: Tensor) -> Tensor:
        """[n, G, G], from [n, Q]: of the Lagrange polynomials at the points of `collocation`."""
        return mass_matrices(weights, self._from_collocation[0], self.dim)

    @_table
    def to_lower_half(self) -> Tensor:
        """Along an axis, from the points of `collocation` to those of the cell's lower half."""
        places, to_powers = self.collocation
        return powers(places / 2, self.degree + 1).T @ to_powers

    @_table
    def gathering(self) -> list[Tensor]:
        """Weights at a cell's Gauss points, from those on each of its halves."""
        return [self.interpolants((self.nodes + half) / 2) for half in (0, 1)]

    @_table
    def corners(self) -> Tensor:
        """[2^d, Q]: the weights of each of a cell's children, whole and with a sum of 1."""
        line = [matrix @ self.weights for matrix in self.gathering]
        return torch.stack([outer(x) for x in itertools.product(line, repeat=self.dim)])

    @_table
    def jet_squares(self) -> Tensor:
        """[Q, W, (1 + d)^2]: the products of each function's own value and derivatives."""
        axes, steps = [None, *range(self.dim)], self.nodes.new_ones(self.dim)
        jets = torch.stack([self.table(axis, steps) for axis in axes], 2)
        return (jets[..., None] * jets[:, :, None]).flatten(2)

    @_table
    def subdivision(self) -> Tensor:
        """[(2 width)^d, W]: the shares of a cell's splines in a spline of one of its children,
        which is counted along each axis by the child's half and then by its place there."""
        mask = [math.comb(self.width, k) / 2**self.degree for k in range(self.width + 1)]
        span = range(self.width)
        shifts = [[[i + half - 2 * j + self.degree for j in span] for i in span] for half in (0, 1)]
        index = torch.tensor(shifts, device=self.nodes.device)
        is_in = (index >= 0) & (index <= self.width)
        line = self.nodes.new_tensor(mask)[index.clamp(0, self.width)] * is_in
        return kronecker([line.flatten(0, 1)] * self.dim)

    def at(
        self,
        coefficients: Tensor,
        places: Tensor,
        steps: Tensor | None = None,
        rows: Tensor | None = None,
    ) -> Tensor:
        """Coefficients [N, ..., W] at places [d, N]: [..., 1, N], or with the cells' `steps`
        [..., 1 + d, N] for the value and its derivatives. `rows` [N] say whose coefficients each
        place has, if not its own."""
        rows = numbers(places.shape[1], places) if rows is None else rows
        flat = coefficients.reshape(
            len(coefficients), math.prod(coefficients.shape[1:-1]), coefficients.shape[-1]
        )
        jets = jets_at(flat, rows, places.T, self.polynomials, steps is not None)
        jets = jets.view(len(rows), *coefficients.shape[1:-1], jets.shape[2]).movedim(0, -1)
        if steps is None:
            return jets
        return jets / functional.pad(steps.view(self.dim, -1), (0, 0, 1, 0), value=1)


def polynomials_at(coefficients: Tensor, places: Tensor, rows: Tensor | None = None) -> Tensor:
    """[N, k]: polynomials in powers [N, k, (degree + 1)^d] at places [N, d]. `rows` are as in
    `Element.at`."""
    count = round(coefficients.shape[2] ** (1 / places.shape[1]))
    rows = numbers(len(places), places) if rows is None else rows
    return jets_at(coefficients, rows, places, places.new_ones(count).diag(), False)[..., 0]


@cache
def element_of(basis: Basis, dim: int, device: torch.device) -> Element:
    with torch.inference_mode(False):
        return Element(basis, dim, device)
