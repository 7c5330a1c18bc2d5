"""A banded Cholesky factorisation, for small systems too ill-conditioned for multigrid.

Cut into blocks as wide as its band, the matrix is block tridiagonal, with diagonal blocks A_k and
blocks B_k above them. It is scaled to a unit diagonal, and factorised with dense blocks alone:

    C_k = L_k^-1 B_k,    L_(k+1) L_(k+1)^T = A_(k+1) - C_k^T C_k.
"""

import torch
from torch import Tensor

from ....kernels.sparse import entries
from .stencil import System

#: The most entries within the band (unknowns times bandwidth) of a matrix that is factorised.
_MOST_ENTRIES = 7e7
#: The most work for a factorisation, counted as unknowns times bandwidth squared.
_MOST_OPERATIONS = 1.5e11


def is_affordable(system: System) -> bool:
    """Whether the system is in float64, and small enough to factorise."""
    band = int(system.offsets.max() * system.index[:, 0].bincount().max())
    in_band = band * len(system.index)
    is_precise = system.stencil.dtype == torch.float64
    return is_precise and in_band < _MOST_ENTRIES and in_band * band < _MOST_OPERATIONS


def _bandwidth(matrix: Tensor) -> int:
    """The furthest that an entry lies above the diagonal; at least 64, to keep the blocks few."""
    last = matrix.col_indices()[matrix.crow_indices()[1:].long() - 1]
    return int((last - torch.arange(len(last), device=last.device)).max().clamp_min(64))


class BandedCholesky:
    """The factors of a sparse matrix [N, N]. Calling it solves for a residual [N, R]."""

    def __init__(self, matrix: Tensor) -> None:
        self.size, count = _bandwidth(matrix), matrix.shape[0]
        rows, columns, values = entries(matrix)
        self.scale = values[rows == columns].double().rsqrt()
        ends = [*matrix.crow_indices()[: count : self.size].tolist(), len(values)]
        self.factors: list[Tensor] = []
        self.couplings: list[Tensor] = []
        for block, first in enumerate(range(0, count, self.size)):
            part = slice(ends[block], ends[block + 1])
            i, j, height = rows[part].long(), columns[part].long(), min(self.size, count - first)
            # This block's rows, in the columns of the block before, its own, and the next.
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
