"""The direct solve of small, dense, symmetric systems, as on the coarsest level of a multigrid.

A matrix A with the diagonal D is scaled to a unit diagonal, shifted and factorised by Cholesky:

    D^(-1/2) A D^(-1/2) + shift I = L L^T.

So the shift is relative to each unknown's own stiffness, however little of the solid its function
touches. It makes a singular matrix definite. The outer iteration removes the error that it causes.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..errors import IndefiniteError


class DenseSolver:
    """The factors of a matrix [n, n], or of a batch [..., n, n]. The matrices are overwritten.

    The `shifts` are tried in turn, and `IndefiniteError` is raised if none makes all matrices
    definite. An unknown whose diagonal entry is at most `negligible` times its matrix's largest is
    left out, and is zero in every solution. So matrices of several sizes may be padded with zeros.
    """

    def __init__(self, matrices: Tensor, shifts: Sequence[float], negligible: float = 0.0) -> None:
        diagonals = matrices.diagonal(dim1=-2, dim2=-1)
        is_kept = diagonals > negligible * diagonals.amax(-1, keepdim=True)
        self._scale = diagonals.rsqrt().where(is_kept, 0)[..., None]
        matrices.mul_(self._scale).mul_(self._scale.mT)
        for shift in shifts:
            diagonals.fill_(1 + shift)
            self._factor, failed = torch.linalg.cholesky_ex(matrices)
            if not failed.any():
                return
        raise IndefiniteError

    def __call__(self, loads: Tensor) -> Tensor:
        """The solutions for `loads` [..., n, R], in the dtype of the loads."""
        # Two triangular solves are quicker than `torch.cholesky_solve`, which copies the factor.
        half = torch.linalg.solve_triangular(self._factor, loads * self._scale, upper=False)
        scaled = torch.linalg.solve_triangular(self._factor.mT, half, upper=True)
        return (scaled * self._scale).to(loads.dtype)

    def inverse(self, dtype: torch.dtype) -> Tensor:
        """[..., n, n], computed in `dtype`. A product with it is quicker than a solve."""
        return torch.cholesky_inverse(self._factor.to(dtype)).mul_(self._scale).mul_(self._scale.mT)
