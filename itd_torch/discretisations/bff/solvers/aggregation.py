"""The levels of an aggregation multigrid with a K-cycle (Notay, 2010), from the stencil alone.

A coarse unknown is the sum of a block of 2^d fine ones, so the prolongation is piecewise constant
and Galerkin's coarse operator is again a stencil. Such coarse levels are cheap but weak, and the
K-cycle makes up for that. The smoother is one step of Jacobi's method.

An offset is the difference between the grid indices of two coupled unknowns.
"""

from functools import partial

import torch
from torch import Tensor

from geometry_models.support.indexing import cell_keys, numbers, totals, where

from ....kernels.sparse import multiply
from ....linalg.dense import DenseSolver
from ....linalg.krylov import Linear
from ....linalg.multigrid import Level, cycle
from .stencil import Numbering, System, cube_offsets, to_matrix

#: A level with at most this many unknowns is solved directly.
_COARSEST = 400
#: The shifts that the direct solve tries, in units of the stencil's rounding.
_SHIFTS = 1e2, 1e4, 1e6
#: A level gets a K-cycle only above this many unknowns. On fewer, one cycle is good enough, and a
#: second would cost as many calls as on a large level.
_FEWEST_FOR_K_CYCLE = 2500
#: It must also be this many times smaller than the finer level. Two cycles a level cost too much
#: where coarsening is slow, as it is along a thin strut.
_LEAST_COARSENING = 2.5
#: Jacobi's weight is this over the sum of a row's absolute values. It is stable below 2.
_DAMPING = 1.7


def coarsen(system: System) -> tuple[System, Tensor]:
    """Join blocks of 2^d unknowns. Returns the Galerkin system, and each unknown's block [N]."""
    index, offsets = system.index, system.offsets
    dim, blocks = index.shape[1], index // 2
    occupied = index.new_zeros((blocks.amax(0) + 1).tolist(), dtype=torch.int32)
    places = cell_keys(blocks, occupied.shape)
    occupied.view(-1)[places] = 1
    parents = (occupied.flatten().cumsum(0) - 1)[places]
    coarse_index = occupied.nonzero()

    coarse_offsets = cube_offsets((int(offsets.max()) + 1) // 2, dim, index.device)
    stencil = system.stencil.new_zeros(len(coarse_index), len(coarse_offsets))
    corner_of = cell_keys(index % 2, [2] * dim)
    for number, corner in enumerate(torch.cartesian_prod(*[numbers(2, index)] * dim)):
        rows = where(corner_of == number)
        # From this corner of a block, the coarse offset that each fine offset leads to.
        leads_to = ((corner + offsets)[:, None] // 2 == coarse_offsets).all(2).to(stencil.dtype)
        stencil.index_add_(0, parents[rows], system.stencil[rows] @ leads_to)
    return System(coarse_index, stencil, coarse_offsets), parents


def _restricted(parents: Tensor, count: int, fine: Tensor) -> Tensor:
    """The sums [count, R] over each block. One column is squeezed, for a much quicker kernel."""
    return totals(fine.squeeze(1), parents, count).view(count, -1)


def _prolonged(parents: Tensor, coarse: Tensor) -> Tensor:
    """The transpose of `_restricted`."""
    return coarse.squeeze(1).index_select(0, parents).view(-1, coarse.shape[1])


def aggregation_cycle(system: System, matrix: Tensor) -> Linear:
    """A preconditioner for the system, whose sparse `matrix` is given too. It is not linear."""
    levels, is_k_cycle = [], False
    while (size := len(system.index)) > _COARSEST:
        # A wide stencil costs so much more than the coarse levels that it is applied only by CG.
        is_additive = len(system.offsets) > 3 ** system.index.shape[1]
        diagonal = system.stencil[:, len(system.offsets) // 2, None]
        divisor = diagonal if is_additive else system.stencil.abs().sum(1, keepdim=True) / _DAMPING
        system, parents = coarsen(system)
        coarse_size = len(system.index)
        levels.append(
            Level(
                partial(multiply, matrix),
                scale=1 / divisor,
                degree=1,
                restrict=partial(_restricted, parents, coarse_size),
                prolong=partial(_prolonged, parents),
                is_additive=is_additive,
                is_k_cycle=is_k_cycle,
            )
        )
        is_k_cycle = _FEWEST_FOR_K_CYCLE < coarse_size < size / _LEAST_COARSENING
        matrix = to_matrix(system, Numbering(system))
    shifts = [shift * torch.finfo(matrix.dtype).eps for shift in _SHIFTS]
    inverse = DenseSolver(matrix.to_dense().double(), shifts).inverse(torch.float64)
    return partial(cycle, levels, inverse.to(matrix.dtype).matmul)
