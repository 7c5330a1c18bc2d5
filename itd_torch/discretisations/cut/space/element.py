"""The basis on one cell, and the Gauss points at which all integrals are taken.

Every cell has the same tensor-product functions, which are polynomials of some degree p along each
axis. It also has the same 2 p + 1 Gauss points along each axis. That is more than a whole cell
needs: it is enough to interpolate any product of two functions exactly. So a cut cell differs from
a whole one in its weights alone (see `integration/weights.py`).

A field by itself is fixed by its values at only p + 1 Gauss points an axis, the collocation points.

A place is a point in a cell's own coordinates, from 0 to 1, and `steps` [d] are the lengths of the
cell's sides. Polynomials "in powers" have coefficients of the powers of 2 place - 1.

Shapes: W functions, Q Gauss points and G collocation points on a cell in d dimensions, each
    numbered with the last axis running fastest; n cells and R load cases.
"""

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
    """[count^d, N]: the Lagrange polynomials of `count` equally spaced nodes an axis, which is 2 or
    3, at places [N, d]."""
    if count == 2:
        return outer([torch.stack([1 - x, x]) for x in places.T])
    rows = [[(1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1)] for x in places.T]
    return outer([torch.stack(row) for row in rows])


def _table(method: Callable[[Any], T]) -> cached_property[T]:
    """A cached property that is made outside inference mode. It is kept for the whole process, and
    a later solve may have to take a derivative through it."""
    return cached_property(torch.inference_mode(False)(method))


class Element:
    """The tables of one basis on a cell of size 1, in float64. Get one from `element_of`.

    Along each axis there are `width` functions of degree `degree`, and `points` Gauss points at
    `nodes` with `weights`.
    """

    def __init__(self, basis: Basis, dim: int, device: torch.device) -> None:
        self.basis, self.dim, self.width = basis, dim, width_of(basis)
        #: Whether a coarse function is a sum of finer ones, as local refinement needs.
        self.subdivides = isinstance(basis, BSpline)
        self.degree = basis.order if self.subdivides else max(basis.order, 3) + 1
        #: Whether the first derivatives are continuous from cell to cell.
        self.is_smooth = self.subdivides and basis.order > 1
        self.points = 2 * self.degree + 1
        nodes, weights = np.polynomial.legendre.leggauss(self.points)
        self.nodes = torch.from_numpy((nodes + 1) / 2).to(device)
        self.weights = torch.from_numpy(weights / 2).to(device)
        #: [points, powers]: the Lagrange polynomials of the Gauss points along an axis.
        self.lagrange = torch.linalg.inv(powers(self.nodes, self.points))
        # The functions are those of a cell in the middle of a long line, at Chebyshev points.
        samples = (
            1 - (self.nodes.new_tensor(range(self.degree + 1)) * math.pi / self.degree).cos()
        ) / 2
        values = Line(basis, 2 * self.width).table(samples)[self.width]
        #: [width, powers]: the functions along an axis.
        self.polynomials = values.T @ torch.linalg.inv(powers(samples, self.degree + 1))

    def functions(self, places: Tensor, slope: bool = False) -> Tensor:
        """[width, ...]: the functions along one axis at places [...], or their slopes."""
        return line_values(self.polynomials, places, slope)

    def interpolants(self, places: Tensor, slope: bool = False) -> Tensor:
        """[points, ...]: the Gauss points' Lagrange polynomials along one axis, or their slopes."""
        return line_values(self.lagrange, places, slope)

    def tables(self, axis: int | None, steps: Tensor) -> list[Tensor]:
        """For each axis, [points, width]: the factors of the functions at the Gauss points. They
        are those of the derivative along `axis`, unless that is None."""
        values, slopes = self._at_nodes
        return [slopes / steps[a] if a == axis else values for a in range(self.dim)]

    def table(self, axis: int | None, steps: Tensor) -> Tensor:
        """[Q, W]: the functions or a derivative at all Gauss points, the product of `tables`."""
        return kronecker(self.tables(axis, steps))

    def derivative_matrices(self, steps: Tensor, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Three matrices for the G points that have these `places` along each axis.

        - [W, d G] takes coefficients to the gradient at the points.
        - [d G, G] takes a flux at the points to its divergence there.
        - [d G, 2 d points^(d - 1)] takes that flux to its component along each face's axis, at the
          Gauss points of the face.
        """
        axes, lagrange = range(self.dim), torch.linalg.inv_ex(powers(places, len(places)))[0]

        def along(axis: int, matrix: Tensor, others: Tensor) -> Tensor:
            return kronecker([matrix if a == axis else others for a in axes])

        def derivatives(polynomials: Tensor) -> list[Tensor]:
            values, slopes = (line_values(polynomials, places, slope) for slope in (False, True))
            return [along(a, slopes / steps[a], values) for a in axes]

        ends, to_gauss_points = (
            line_values(lagrange, x, False) for x in (steps.new_tensor([0, 1]), self.nodes)
        )
        faces = [
            torch.cat([along(a, end[:, None], to_gauss_points) for end in ends.T], 1) for a in axes
        ]
        return (
            torch.cat(derivatives(self.polynomials), 1),
            torch.cat(derivatives(lagrange)),
            torch.block_diag(*faces),
        )

    @_table
    def _at_nodes(self) -> tuple[Tensor, Tensor]:
        """The values and the slopes [points, width] of the functions along an axis."""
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

    def _along_each_axis(self, matrix: Tensor) -> Tensor:
        same, axes = torch.ones_like(matrix[0]).diag(), range(self.dim)
        return torch.stack([kronecker([matrix if a == k else same for a in axes]) for k in axes])

    @_table
    def legendre_slopes(self) -> Tensor:
        """[d, G, G]: the derivative along each axis, on coefficients of Legendre polynomials."""
        return self._along_each_axis(self.legendre.slopes)

    @_table
    def power_slopes(self) -> Tensor:
        """[d, G, G]: the derivative along each axis, on coefficients of powers."""
        return self._along_each_axis(2 * self.nodes.new_tensor(range(1, self.degree + 1)).diag(1))

    @_table
    def places(self) -> Tensor:
        """[Q, d]: the Gauss points."""
        return torch.cartesian_prod(*[self.nodes] * self.dim)

    @_table
    def whole(self) -> Tensor:
        """[Q]: the weights of an uncut cell of size 1."""
        return outer([self.weights] * self.dim)

    @_table
    def node_powers(self) -> Tensor:
        """[points, degree + 1]: the powers at the Gauss points along an axis."""
        return powers(self.nodes, self.degree + 1).T

    @_table
    def collocation(self) -> tuple[Tensor, Tensor]:
        """The collocation points [degree + 1] along an axis, and the matrix from a polynomial's
        values there to its powers."""
        nodes = np.polynomial.legendre.leggauss(self.degree + 1)[0]
        places = torch.from_numpy((nodes + 1) / 2).to(self.nodes)
        return places, torch.linalg.inv(powers(places, self.degree + 1).T)

    @_table
    def _from_collocation(self) -> tuple[Tensor, Tensor]:
        """Along an axis: the matrix [points, degree + 1] from values at the collocation points to
        those at the Gauss points, and the weights [degree + 1] of the collocation points."""
        line = self.node_powers @ self.collocation[1]
        return line, self.weights @ line

    def integrals(
        self, pairs: Sequence[tuple[Tensor, Tensor]], weights: Tensor, is_cut: Tensor
    ) -> Tensor:
        """[pairs, n, R]: the integral over each cell of the dot product of each pair of fields.

        The fields are [n, R, k, G] at the collocation points, or [n, R, k, Q] at the Gauss points.
        `weights` are [n, Q], and `is_cut` is [n].
        """
        if pairs[0][0].shape[3] < weights.shape[1]:
            return leaf_integrals(pairs, weights, is_cut, *self._from_collocation)
        return torch.stack([((a * b).sum(2) @ weights[..., None])[..., 0] for a, b in pairs])

    def at_nodes(self, coefficients: Tensor) -> Tensor:
        """[..., G]: the values at the collocation points, from coefficients [..., W]."""
        return times_table(coefficients, self._to_collocation)

    @_table
    def _to_collocation(self) -> Tensor:
        return kronecker([self.functions(self.collocation[0])] * self.dim)

    def masses(self, weights: Tensor) -> Tensor:
        """[n, G, G]: the mass matrices of the collocation points' Lagrange polynomials, from
        weights [n, Q]."""
        return mass_matrices(weights, self._from_collocation[0], self.dim)

    @_table
    def to_lower_half(self) -> Tensor:
        """The matrix from values at the collocation points along an axis to values at those of the
        cell's lower half."""
        places, to_powers = self.collocation
        return powers(places / 2, self.degree + 1).T @ to_powers

    @_table
    def from_halves(self) -> list[Tensor]:
        """For the lower and the upper half along an axis, [points, points]: the matrix from the
        half's quadrature weights to equivalent weights at the whole cell's Gauss points."""
        return [self.interpolants((self.nodes + half) / 2) for half in (0, 1)]

    @_table
    def corners(self) -> Tensor:
        """[2^d, Q]: for each child of a cell, the weights at the cell's Gauss points that give the
        mean over that child."""
        line = [matrix @ self.weights for matrix in self.from_halves]
        return torch.stack([outer(x) for x in itertools.product(line, repeat=self.dim)])

    @_table
    def jet_squares(self) -> Tensor:
        """[Q, W, (1 + d)^2]: for each function, the products of its value and derivatives with each
        other. The operator's diagonal is made of these."""
        axes, steps = [None, *range(self.dim)], self.nodes.new_ones(self.dim)
        jets = torch.stack([self.table(axis, steps) for axis in axes], 2)
        return (jets[..., None] * jets[:, :, None]).flatten(2)

    @_table
    def subdivision(self) -> Tensor:
        """[(2 width)^d, W]: the two-scale relation of B-splines, which gives the coefficient of a
        child's spline from the W on its parent. Along each axis, the rows go by the child's half
        and then by the spline's position in the child."""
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
        """Evaluate fields with coefficients [n, ..., W] at places [d, N].

        Returns the values [..., 1, N]. Given the cells' `steps`, [d] or [d, N], it returns the
        values and the derivatives [..., 1 + d, N]. `rows` [N] is the cell of each place; by default
        place k is in cell k.
        """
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
    """[N, k]: the values at places [N, d] of polynomials in powers [n, k, (degree + 1)^d]. `rows`
    are as in `Element.at`."""
    count = round(coefficients.shape[2] ** (1 / places.shape[1]))
    rows = numbers(len(places), places) if rows is None else rows
    return jets_at(coefficients, rows, places, places.new_ones(count).diag(), False)[..., 0]


@cache
def element_of(basis: Basis, dim: int, device: torch.device) -> Element:
    """The one `Element` of this basis, dimension and device."""
    with torch.inference_mode(False):
        return Element(basis, dim, device)
