"""Batches of symmetric block-banded systems, solved by cyclic reduction.

Rows are grouped into blocks at least as wide as the band, which makes the matrix block tridiagonal.
The odd blocks then do not couple to each other, so all are eliminated at once. That leaves a block
tridiagonal system of half the size. It takes log(n) batched steps, where a banded Cholesky
factorisation would take n small ones.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

#: A system with at most this many unknowns is factorised as one dense block.
_DENSE = 128
#: Rows are grouped into blocks of about this many unknowns, even if the band is narrower.
_SMALLEST_BLOCK = 12


def solve_banded(band: Tensor, loads: Tensor, damping: float) -> tuple[Tensor, Tensor, Tensor]:
    """Solve B systems of n rows, with m unknowns a row, for `loads` [B, n, m].

    `band` [B, n, w, m, m] holds at [b, i, o] the coupling of row i to row i + o, halved for o = 0.
    The diagonal is raised by the share `damping`, and set to 1 where it is zero, as in padding.
    Returns the solutions [B, n, m], what was added to the diagonal [B, n, m], and which systems
    are not positive definite [B].
    """
    batch, count, width, modes, _ = band.shape
    group = max(width - 1, count if count * modes <= _DENSE else _SMALLEST_BLOCK // modes)
    blocks = math.ceil(count / group)
    padding, size = blocks * group - count, group * modes
    # Rows one entry too long, read at their true length, shift each by its own position.
    skewed = functional.pad(band, (0, 0, 0, 0, 0, 2 * group + 1 - width, 0, padding))
    skewed = skewed.reshape(batch, blocks, -1, modes, modes)[:, :, : 2 * group**2]
    strips = (
        skewed.unflatten(2, (group, 2 * group)).transpose(3, 4).reshape(batch, blocks, size, -1)
    )
    half, upper = strips.split(size, 3)
    diagonal = half + half.mT
    entries = diagonal.diagonal(dim1=2, dim2=3)
    # An empty row gets a unit diagonal. The others are damped, by no less than rounding.
    added = torch.where(entries == 0, 1, damping * entries + 1e-14 * entries.amax((1, 2), True))
    entries += added
    padded = functional.pad(loads, (0, 0, 0, padding)).reshape(batch, blocks, size, 1)
    solution, is_indefinite = _reduce(diagonal, upper, padded)
    solution, added = (x.reshape(batch, -1, modes)[:, :count] for x in (solution, added))
    return solution, added, is_indefinite


def _reduce(diagonal: Tensor, upper: Tensor, loads: Tensor) -> tuple[Tensor, Tensor]:
    """Solve a block tridiagonal system: eliminate the odd blocks, and recur on the even ones.

    `diagonal` and `upper` [B, blocks, s, s] couple each block to itself and to the next, and
    `loads` are [B, blocks, s, 1]. Returns the solutions, and which systems are not definite.
    """
    count, size = diagonal.shape[1:3]
    if count == 1:
        factor, info = torch.linalg.cholesky_ex(diagonal)
        half = torch.linalg.solve_triangular(factor, loads, upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True), info[:, 0] != 0
    odd = count // 2
    factor, info = torch.linalg.cholesky_ex(diagonal[:, 1::2])
    # Each odd block's couplings to the even blocks on its left and right, and its load.
    sides = torch.cat([upper[:, 0 : 2 * odd : 2].mT, upper[:, 1::2], loads[:, 1::2]], 3)
    sides = torch.linalg.solve_triangular(factor, sides, upper=False)
    left, right = (sides[..., :-1].mT @ sides).split(size, 2)
    # The Schur complement on the even blocks.
    kept, kept_loads = diagonal[:, 0::2].clone(), loads[:, 0::2].clone()
    even = kept.shape[1]
    kept[:, :odd] -= left[..., :size]
    kept[:, 1:] -= right[:, : even - 1, :, size:-1]
    kept_loads[:, :odd] -= left[..., -1:]
    kept_loads[:, 1:] -= right[:, : even - 1, :, -1:]
    coupling = functional.pad(-left[..., size:-1], (0, 0, 0, 0, 0, even - odd))
    x, is_indefinite = _reduce(kept, coupling, kept_loads)
    # Each odd block follows from its two neighbours.
    around = torch.cat([x[:, :odd], functional.pad(x[:, 1:], (0, 0, 0, 0, 0, odd + 1 - even))], 2)
    solution = torch.empty_like(loads)
    solution[:, 0::2] = x
    remainder = sides[..., -1:] - sides[..., :-1] @ around
    solution[:, 1::2] = torch.linalg.solve_triangular(factor.mT, remainder, upper=True)
    return solution, is_indefinite | (info != 0).any(1)
