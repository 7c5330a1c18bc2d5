"""Batches of symmetric block-banded systems, by cyclic reduction: log(n) steps, none sequential."""

import math

import torch
from torch import Tensor
from torch.nn import functional

_DENSE = 128
_SMALLEST_BLOCK = 12


def solve_banded(band: Tensor, loads: Tensor, damping: float) -> tuple[Tensor, Tensor, Tensor]:
    """band[b, i, o] is the [m, m] block from i to i + o, halved for o = 0; loads are [B, n, m].

    The diagonal is raised by the share `damping`. Returns the solutions, what was added to the
    diagonal, and which systems are not positive definite [B].
    """
    batch, count, width, modes, _ = band.shape
    group = max(width - 1, count if count * modes <= _DENSE else _SMALLEST_BLOCK // modes)
    blocks = math.ceil(count / group)
    spare, size = blocks * group - count, group * modes
    # Rows one entry too long, read at their true length, shift each by its own position.
    skewed = functional.pad(band, (0, 0, 0, 0, 0, 2 * group + 1 - width, 0, spare))
    skewed = skewed.reshape(batch, blocks, -1, modes, modes)[:, :, : 2 * group**2]
    strips = (
        skewed.unflatten(2, (group, 2 * group)).transpose(3, 4).reshape(batch, blocks, size, -1)
    )
    own, upper = strips.split(size, 3)
    diagonal = own + own.mT
    entries = diagonal.diagonal(dim1=2, dim2=3)
    added = torch.where(entries == 0, 1, damping * entries + 1e-14 * entries.amax((1, 2), True))
    entries += added
    padded = functional.pad(loads, (0, 0, 0, spare)).reshape(batch, blocks, size, 1)
    solution, failed = _reduce(diagonal, upper, padded)
    solution, added = (x.reshape(batch, -1, modes)[:, :count] for x in (solution, added))
    return solution, added, failed


def _reduce(diagonal: Tensor, upper: Tensor, loads: Tensor) -> tuple[Tensor, Tensor]:
    """Eliminate the odd blocks of a block tridiagonal system, and recur on the even ones."""
    count, size = diagonal.shape[1:3]
    if count == 1:
        factor, info = torch.linalg.cholesky_ex(diagonal)
        half = torch.linalg.solve_triangular(factor, loads, upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True), info[:, 0] != 0
    odd = count // 2
    factor, info = torch.linalg.cholesky_ex(diagonal[:, 1::2])
    sides = torch.cat([upper[:, 0 : 2 * odd : 2].mT, upper[:, 1::2], loads[:, 1::2]], 3)
    sides = torch.linalg.solve_triangular(factor, sides, upper=False)
    left, right = (sides[..., :-1].mT @ sides).split(size, 2)
    kept, kept_loads = diagonal[:, 0::2].clone(), loads[:, 0::2].clone()
    even = kept.shape[1]
    kept[:, :odd] -= left[..., :size]
    kept[:, 1:] -= right[:, : even - 1, :, size:-1]
    kept_loads[:, :odd] -= left[..., -1:]
    kept_loads[:, 1:] -= right[:, : even - 1, :, -1:]
    coupling = functional.pad(-left[..., size:-1], (0, 0, 0, 0, 0, even - odd))
    x, failed = _reduce(kept, coupling, kept_loads)
    around = torch.cat([x[:, :odd], functional.pad(x[:, 1:], (0, 0, 0, 0, 0, odd + 1 - even))], 2)
    solution = torch.empty_like(loads)
    solution[:, 0::2] = x
    remainder = sides[..., -1:] - sides[..., :-1] @ around
    solution[:, 1::2] = torch.linalg.solve_triangular(factor.mT, remainder, upper=True)
    return solution, failed | (info != 0).any(1)
