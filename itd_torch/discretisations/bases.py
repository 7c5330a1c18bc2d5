"""The basis functions along one axis of a uniform grid. Cell c carries c to c + width - 1.

B-splines of degree p have width p + 1. C-HiDeNN functions have width 2 s + 2, for a patch of s
nodes on each side of a node. On the cell between the nodes i and i + 1, at the offset t from i,

    u(t) = (1 - t) W[i](t) + t W[i + 1](t - 1),

where W[i] interpolates the values on the patch of node i by radial kernels plus a polynomial of
degree p. The functions thus interpolate at the nodes, and reproduce polynomials of degree p.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from geometry_models.support.indexing import numbers

from ..linalg.lowrank.arrays import Rows
from ..settings import Basis, BSpline, CHiDeNN


def width_of(basis: Basis) -> int:
    """How many functions a cell carries."""
    return basis.order + 1 if isinstance(basis, BSpline) else 2 * (basis.patch or basis.order) + 2


@dataclass(frozen=True)
class Line:
    """A basis on `cells` equal cells, which span the box coordinates from 0 to 1."""

    basis: Basis
    cells: int
    #: How far the knots are moved up the axis, in cells, as to put them on integration nodes.
    shift: float = 0.0
    #: Whether the C-HiDeNN functions of the two end nodes are dropped, so that u is zero there.
    pinned: bool = False

    @property
    def width(self) -> int:
        return width_of(self.basis)

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.cells + self.width - 1

    def rows(self, places: Tensor) -> Rows:
        """The values of the functions at box coordinates [N]."""
        position = places * self.cells - self.shift
        # Some files of release 1 have one integration node a cell, and none past the last knot.
        last = self.cells - (2 if self.shift == 0.5 else 1)
        cell = position.detach().floor().long().clamp(0, last)
        return Rows(cell, self._values(cell, position - cell))

    def table(self, offsets: Tensor) -> Tensor:
        """[cells, q, width]: the functions of every cell at q offsets from its first knot."""
        cell = numbers(self.cells, offsets).repeat_interleave(len(offsets))
        return self._values(cell, offsets.repeat(self.cells)).unflatten(0, (self.cells, -1))

    def centres(self, like: Tensor) -> Tensor:
        """[size]: the box coordinate of the middle of each function."""
        index = torch.arange(self.size, dtype=like.dtype, device=like.device)
        return (index + 1 - self.width / 2 + self.shift) / self.cells

    def _values(self, cell: Tensor, offset: Tensor) -> Tensor:
        """[N, width]: the functions of each of the cells [N], at an offset into it."""
        if isinstance(self.basis, BSpline):
            return _b_splines(offset, self.basis.order)
        start = self._patch_functions(cell, offset)
        end = self._patch_functions(cell + 1, offset - 1)
        values = pad((1 - offset[:, None]) * start, (0, 1)) + pad(offset[:, None] * end, (1, 0))
        if self.pinned:
            node = Rows(cell + 1 - self.width // 2, values).columns
            values = values * ((node > 0) & (node < self.cells))
        return values

    def _patch_functions(self, node: Tensor, offset: Tensor) -> Tensor:
        """[N, 2 s + 1]: the interpolants of each node's patch, at an offset from that node."""
        inverses = self._patch_inverses.to(offset)
        return (inverses[node] @ self._generators(offset)[..., None])[..., 0]

    def _generators(self, offset: Tensor) -> Tensor:
        """[N, K]: the 2 s + 1 cubic spline kernels of a patch, then the p + 1 monomials."""
        assert isinstance(self.basis, CHiDeNN)
        reach = self.width // 2 - 1
        distance = (offset[:, None] - offset.new_tensor(range(-reach, reach + 1))).abs()
        if self.basis.dilation >= 4 * reach:
            kernel = distance**3  # spans the same space there, and is far better conditioned
        else:
            z = distance / self.basis.dilation
            tail = 4 / 3 * (1 - z).clamp_min(0) ** 3
            kernel = torch.where(z <= 0.5, 2 / 3 - 4 * z**2 + 4 * z**3, tail)
        powers = torch.stack([offset**k for k in range(self.basis.order + 1)], 1)
        return torch.cat([kernel, powers], 1)

    @cached_property
    def _patch_inverses(self) -> Tensor:
        """[cells + 1, 2 s + 1, K]: for each node, the interpolants in terms of the generators.

        They are rows of the inverse moment matrix. Nodes beyond the ends are left out of a patch.
        """
        reach, count = self.width // 2 - 1, self.width - 1
        offsets = torch.arange(-reach, reach + 1, dtype=torch.float64, device="cpu")
        at_nodes = self._generators(offsets)
        size = at_nodes.shape[1]
        moments = at_nodes.new_zeros(size, size)
        moments[:count], moments[count:, :count] = at_nodes, at_nodes[:, count:].T
        nodes = torch.arange(self.cells + 1, device="cpu")[:, None] + offsets
        used = at_nodes.new_ones(self.cells + 1, size)
        used[:, :count] = (nodes >= 0) & (nodes <= self.cells)
        kept = used[:, :, None] * used[:, None]
        return (torch.linalg.inv(moments * kept + torch.diag_embed(1 - used)) * kept)[:, :count]


def _b_splines(offset: Tensor, order: int) -> Tensor:
    """[N, order + 1]: a cell's B-splines at offsets [N], by Cox and de Boor's recursion."""
    x = offset[:, None]
    values = torch.ones_like(x)
    for degree in range(1, order + 1):
        k = torch.arange(degree + 1, dtype=x.dtype, device=x.device)
        values = (
            (x + degree - k) * pad(values, (1, 0)) + (k + 1 - x) * pad(values, (0, 1))
        ) / degree
    return values
