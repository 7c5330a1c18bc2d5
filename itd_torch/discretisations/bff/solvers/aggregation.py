"""Aggregation multigrid with a K-cycle (Notay, 2010), which needs only the stencil."""

import torch
from torch import Tensor

from ....kernels.sparse import multiply
from ....linalg.krylov import dot, ratio
from .stencil import Numbering, System, cube_offsets, to_matrix

_COARSEST = 400
#: On fewer unknowns than this, one cycle is good enough and a second costs as much as on many.
_FEW = 2500


def coarsen(system: System) -> tuple[System, Tensor]:
    """Join blocks of 2^d unknowns. Returns the Galerkin system, and each unknown's block."""
    index, offsets = system.index, system.offsets
    dim, blocks = index.shape[1], index // 2
    occupied = index.new_zeros((blocks.amax(0) + 1).tolist(), dtype=torch.int32)
    places = (blocks * index.new_tensor(occupied.stride())).sum(1)
    occupied.view(-1)[places] = 1
    owner = (occupied.flatten().cumsum(0) - 1)[places]
    coarse_index = occupied.nonzero()

    coarse_offsets = cube_offsets((int(offsets.max()) + 1) // 2, dim, index.device)
    stencil = system.stencil.new_zeros(len(coarse_index), len(coarse_offsets))
    corners = cube_offsets(1, dim, index.device)
    corners = corners[(corners >= 0).all(1)]
    corner_of = (index % 2 * index.new_tensor([4, 2, 1][-dim:])).sum(1)
    for number, corner in enumerate(corners):
        rows = (corner_of == number).nonzero()[:, 0]
        lands = ((corner + offsets)[:, None] // 2 == coarse_offsets).all(2).to(stencil.dtype)
        stencil.index_add_(0, owner[rows], system.stencil[rows] @ lands)
    return System(coarse_index, stencil, coarse_offsets), owner


class Aggregation:
    """An approximate inverse. It is not linear, so it needs a flexible Krylov method."""

    def __init__(self, system: System, matrix: Tensor) -> None:
        self.matrix = matrix
        diagonal = system.stencil[:, len(system.offsets) // 2, None]
        self.inverse: Tensor | None = None
        if len(diagonal) <= _COARSEST:
            scale = diagonal.double().rsqrt()
            scaled = matrix.to_dense().double() * scale * scale.T
            scaled.diagonal().add_(100 * torch.finfo(matrix.dtype).eps)
            self.inverse = (torch.linalg.inv_ex(scaled)[0] * scale * scale.T).to(matrix.dtype)
            return
        # A wide stencil costs so much more than the coarse levels that it is applied only by CG.
        self.is_additive = len(system.offsets) > 3 ** system.index.shape[1]
        bound = diagonal if self.is_additive else system.stencil.abs().sum(1, keepdim=True) / 1.7
        self.smoother = 1 / bound
        coarse, self.owner = coarsen(system)
        self.count = len(coarse.index)
        # Two steps a level cost too much where coarsening is slow, as it is along a thin strut.
        self.is_accelerated = 2.5 * self.count < len(diagonal) and self.count > _FEW
        self.coarse = Aggregation(coarse, to_matrix(coarse, Numbering(coarse)))

    def __call__(self, residual: Tensor) -> Tensor:
        if self.inverse is not None:
            return self.inverse @ residual
        x = self.smoother * residual
        if self.is_additive:
            return x + self._correction(residual)
        x += self._correction(residual - multiply(self.matrix, x))
        return x.addcmul_(self.smoother, residual - multiply(self.matrix, x))

    def _correction(self, residual: Tensor) -> Tensor:
        count, columns = self.count, residual.shape[1]
        # Flat vectors take much quicker kernels than single columns do.
        flat = residual.squeeze(1)
        restricted = flat.new_zeros(count, *flat.shape[1:]).index_add_(0, self.owner, flat)
        restricted = restricted.view(count, columns)
        solve = self.coarse._two_steps if self.is_accelerated else self.coarse
        return solve(restricted).squeeze(1).index_select(0, self.owner).view_as(residual)

    def _two_steps(self, residual: Tensor) -> Tensor:
        """Two steps of flexible CG."""
        first = self(residual)
        if self.inverse is not None:
            return first
        image = multiply(self.matrix, first)
        curvature = dot(first, image)
        step = ratio(dot(first, residual), curvature)
        residual = residual - step * image
        second = self(residual)
        second = second - ratio(dot(second, image), curvature) * first
        other = ratio(dot(second, residual), dot(second, multiply(self.matrix, second)))
        return step * first + other * second
