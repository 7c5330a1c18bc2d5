"""A banded Cholesky factorisation, for small systems too ill-conditioned for multigrid."""

import torch
from torch import Tensor

from .stencil import System

_MOST_ENTRIES, _MOST_OPERATIONS = 7e7, 1.5e11


def is_affordable(system: System) -> bool:
    band = int(system.offsets.max() * system.index[:, 0].bincount().max())
    entries = band * len(system.index)
    is_precise = system.stencil.dtype == torch.float64
    return is_precise and entries < _MOST_ENTRIES and entries * band < _MOST_OPERATIONS


def _bandwidth(matrix: Tensor) -> int:
    last = matrix.col_indices()[matrix.crow_indices()[1:].long() - 1]
    return int((last - torch.arange(len(last), device=last.device)).max().clamp_min(64))


class BandedCholesky:
    """Blocks as wide as the band make the matrix block tridiagonal."""

    def __init__(self, matrix: Tensor) -> None:
        self.size, count = _bandwidth(matrix), matrix.shape[0]
        starts, columns, values = matrix.crow_indices(), matrix.col_indices(), matrix.values()
        rows = torch.arange(count, device=values.device).repeat_interleave(starts.diff())
        self.scale = values[rows == columns].double().rsqrt()
        ends = [*starts[: count : self.size].tolist(), len(values)]
        self.factors: list[Tensor] = []
        self.couplings: list[Tensor] = []
        for block, first in enumerate(range(0, count, self.size)):
            part = slice(ends[block], ends[block + 1])
            i, j, height = rows[part], columns[part].long(), min(self.size, count - first)
            strip = self.scale.new_zeros(height, 3 * self.size)
            strip[i - first, j - first + self.size] = values[part] * self.scale[i] * self.scale[j]
            diagonal = strip[:, self.size : self.size + height]
            # The shift guards against rounding. CG, which this preconditions, removes its effect.
            diagonal.diagonal().add_(1e3 * torch.finfo(values.dtype).eps)
            if block:
                left = strip[:, : self.size].T
                coupling = torch.linalg.solve_triangular(self.factors[-1], left, upper=False)
                self.couplings.append(coupling)
                diagonal = diagonal - coupling.T @ coupling
            self.factors.append(torch.linalg.cholesky(diagonal))

    def __call__(self, residual: Tensor) -> Tensor:
        solve = torch.linalg.solve_triangular
        parts = list((residual * self.scale[:, None]).split(self.size))
        for k, factor in enumerate(self.factors):
            known = self.couplings[k - 1].T @ parts[k - 1] if k else 0
            parts[k] = solve(factor, parts[k] - known, upper=False)
        for k in reversed(range(len(parts))):
            known = self.couplings[k] @ parts[k + 1] if k < len(self.couplings) else 0
            parts[k] = solve(self.factors[k].T, parts[k] - known, upper=True)
        return (torch.cat(parts) * self.scale[:, None]).to(residual.dtype)
