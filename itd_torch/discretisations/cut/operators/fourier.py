"""The inverse of a uniform material's operator on a periodic grid, by the fast Fourier transform.

On a periodic grid of equal linear elements, the operator is a convolution with a stencil of 3^d
blocks. So for each wave vector it is one matrix [m, m], the stencil's Fourier transform. A cell is
symmetric about its centre, which makes that matrix real.

As a preconditioner for a material whose moduli lie between the uniform one's and c times those, it
leaves a condition number of c on any grid. The program FANS works in the same way.

Letters: N nodes, d axes, W = 2^d corners of a cell, m components and R columns.
"""

import math

import torch
from torch import Tensor

from geometry_models.support.indexing import cell_keys, numbers, take, totals

from ..space.voxel_tree import unit_corners


class FourierInverse:
    """It takes loads [N m, R] to the field with no mean that balances them, less their own mean."""

    def __init__(
        self, matrix: Tensor, nodes: Tensor, counts: tuple[int, ...], dtype: torch.dtype
    ) -> None:
        """matrix: [m, m, W, W], the element matrix of every cell.
        nodes: [N, d], the position of each node on the grid, which has `counts` cells. Each
            position must have just one.
        dtype: that of the transforms.
        """
        dim, self._counts, self._dtype = len(counts), counts, dtype
        self._places = cell_keys(nodes % nodes.new_tensor(counts), counts)
        self._nodes = torch.empty_like(self._places)
        self._nodes[self._places] = numbers(len(nodes), nodes)
        self._scale = matrix.abs().max()
        corners = unit_corners(dim, nodes)
        offsets = cell_keys(corners - corners[:, None] + 1, [3] * dim).flatten()
        stencil = totals((matrix / self._scale).flatten(2).permute(2, 0, 1), offsets, 3**dim)
        symbol = stencil.view(*[3] * dim, *matrix.shape[:2]).to(torch.complex128)
        for axis, count in enumerate(counts):
            # A real field's transform needs only half of the waves along the last axis.
            waves = numbers(count // 2 + 1 if axis == dim - 1 else count, nodes).to(matrix)
            angles = waves.outer(matrix.new_tensor([-1, 0, 1])) * (2 * math.pi / count)
            symbol = torch.tensordot(torch.polar(1 + 0 * angles, angles), symbol, ([1], [axis]))
            symbol = symbol.movedim(0, axis)
        blocks = symbol.real.flatten(0, dim - 1).to(dtype)
        del symbol
        # The constant wave has no energy, and is left out.
        blocks[0] = torch.ones_like(blocks[0, 0]).diag()
        inverses = torch.linalg.inv_ex(blocks)[0]
        inverses[0] = 0
        #: [m, m, 2 waves]: each entry twice, for a wave's real and its imaginary part.
        self._inverses = inverses.permute(1, 2, 0).repeat_interleave(2, 2)

    def __call__(self, loads: Tensor) -> Tensor:
        components, columns = len(self._inverses), loads.shape[1]
        axes = tuple(range(2, 2 + len(self._counts)))
        # In the user's units, the loads might leave the range of float32.
        size = torch.stack(loads.aminmax()).abs().max().clamp_min(1e-300)
        rows = (loads / size).to(self._dtype).view(len(self._nodes), -1).T
        grids = torch.stack([take(row.contiguous(), self._nodes) for row in rows])
        waves = torch.fft.rfftn(grids.view(components, columns, *self._counts), dim=axes)
        given = torch.view_as_real(waves.contiguous()).flatten(2)
        solved = self._inverses[:, 0, None] * given[0]
        for c in range(1, components):
            solved.addcmul_(self._inverses[:, c, None], given[c])
        waves = torch.view_as_complex(solved.view(*waves.shape, 2))
        grids = torch.fft.irfftn(waves, self._counts, dim=axes).reshape(len(rows), -1)
        fields = torch.stack([take(grid, self._places) for grid in grids], 1)
        return fields.view(loads.shape).to(loads.dtype).mul_(size / self._scale)
