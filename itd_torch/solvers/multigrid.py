"""A V-cycle on hierarchical splines, which smooths each level over the splines in use there."""

import torch
from torch import Tensor

from geometry_models.support.indexing import extremes, take

from ..errors import IndefiniteError
from ..operators.blocks import BlockMatrix
from ..operators.hierarchical import HierarchicalOperator
from ..space.cut.splines import COARSEST, Level
from ..space.sparse import multiply
from .cycles import smoothed

_DEGREE = 3
_ROUNDING = 1e-8
_LARGEST_DENSE = 3000


class Multigrid:
    def __init__(self, operator: HierarchicalOperator) -> None:
        splines = operator.splines
        # The cycle ends at the finest level that covers the solid and is small enough to invert.
        limit = COARSEST if splines.element.width <= 3 else _LARGEST_DENSE
        first = max(
            k
            for k, level in enumerate(splines.levels)
            if not k or (k <= splines.base and level.is_used.sum() * splines.components <= limit)
        )
        self.levels, self.sizes, self.skipped = (
            splines.levels[first:],
            splines.sizes[first:],
            sum(splines.sizes[:first]),
        )
        self.prolongations, self.restrictions = (
            splines.prolongations[first:],
            splines.restrictions[first:],
        )
        self.matrices, self.scales = operator.matrices[first:], list[Tensor]()
        used = operator.is_used[self.skipped :].split(self.sizes)
        for level, matrix, is_used in zip(self.levels, self.matrices, used, strict=True):
            diagonal = _above_rounding(matrix.diagonal, level).where(is_used, 1)
            if not (diagonal > 0).all():
                raise IndefiniteError
            scale = diagonal.rsqrt() * is_used
            if not self.scales:
                self.inverse = (
                    _Dense(matrix.inner, scale) if is_used.sum() <= _LARGEST_DENSE else None
                )
            # Gershgorin's bound, row by row: slivers need far more damping than the rest.
            self.scales.append(scale / matrix.inner.absolute_times(scale).clamp_min(1e-300))

    def _smoothed(self, position: int, residual: Tensor) -> Tensor:
        return smoothed(self.matrices[position].inner, self.scales[position], residual, _DEGREE)

    def on_coarsest(self, residual: Tensor) -> Tensor:
        change = torch.zeros_like(residual)
        if self.inverse is not None:
            part = slice(self.skipped, self.skipped + self.sizes[0])
            change[part] = self.inverse(residual[part])
        return change

    def __call__(self, residual: Tensor) -> Tensor:
        left, changes = list(residual[self.skipped :].split(self.sizes)), []
        finer = residual.new_zeros(())
        for position in reversed(range(1, len(self.levels))):
            changes.append(self._smoothed(position, left[position] - finer))
            image = self.matrices[position].of_used(changes[-1]) + finer
            left[position] = left[position] - image
            finer = multiply(self.restrictions[position - 1], image)
        total = (
            self._smoothed(0, left[0] - finer)
            if self.inverse is None
            else self.inverse(left[0] - finer)
        )
        changes = [total, *reversed(changes)]
        for position in range(1, len(self.levels)):
            total = multiply(self.prolongations[position - 1], total)
            remainder = left[position] - self.matrices[position].on_used(total)
            changes[position] += self._smoothed(position, remainder)
            total += changes[position]
        return torch.cat([torch.zeros_like(residual[: self.skipped]), *changes])


def _above_rounding(diagonal: Tensor, level: Level) -> Tensor:
    """[N m, 1]. A coarse spline may touch the solid so little that its energy is only the rounding
    of its neighbours'."""
    diagonal = diagonal.view(level.count, -1)
    largest = (
        take(diagonal.amax(1), level.functions).amax(1, keepdim=True).expand_as(level.functions)
    )
    nearby = extremes(largest.flatten(), level.functions.flatten(), level.count, "amax")
    return (diagonal + _ROUNDING * nearby[:, None]).view(-1, 1)


class _Dense:
    """The inverse of a small matrix, on the splines in use."""

    def __init__(self, matrix: BlockMatrix, scale: Tensor) -> None:
        self.used = scale[:, 0].nonzero()[:, 0]
        self.scale, size = scale[self.used], len(self.used)
        rows, columns, values = matrix.entries()
        places = torch.full_like(scale[:, 0], size, dtype=torch.long)
        places[self.used] = torch.arange(size, device=places.device)
        dense = values.new_zeros(size + 1, size + 1).index_put_(
            (places[rows], places[columns]), values, accumulate=True
        )
        dense = dense[:size, :size] * self.scale * self.scale.T
        dense.diagonal().fill_(1 + 1e-11)
        self.factor, failed = torch.linalg.cholesky_ex(dense)
        if failed:
            raise IndefiniteError

    def __call__(self, residual: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(
            self.factor, residual[self.used] * self.scale, upper=False
        )
        solved = torch.linalg.solve_triangular(self.factor.mT, half, upper=True) * self.scale
        return torch.zeros_like(residual).index_copy_(0, self.used, solved)
