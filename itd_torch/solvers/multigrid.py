"""A V-cycle on hierarchical splines, which smooths each level over the splines in use there."""

import torch
from torch import Tensor

from geometry_models.support.indexing import extremes, take

from ..errors import IndefiniteError
from ..operators.blocks import BlockMatrix
from ..operators.hierarchical import HierarchicalOperator
from ..space.cut.splines import COARSEST, Level
from ..space.members import BySolid
from ..space.sparse import multiply
from .cycles import smoothed

_DEGREE = 3
#: With so many columns, smoothing in float32 is worth a copy of the matrix.
MANY_COLUMNS = 6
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
            if not k or (k <= splines.base and level.most_used * splines.components <= limit)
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
        self._units: list[Tensor] = []
        self._singles: dict[int, tuple[BlockMatrix, Tensor]] = {}
        used = operator.is_used[self.skipped :].split(self.sizes)
        for level, matrix, is_used in zip(self.levels, self.matrices, used, strict=True):
            diagonal = _above_rounding(matrix.diagonal, level).where(is_used, 1)
            if not (diagonal > 0).all():
                raise IndefiniteError
            scale = diagonal.rsqrt() * is_used
            if not self.scales:
                is_small = level.most_used * splines.components <= _LARGEST_DENSE
                self.inverse = _Dense(matrix.inner, scale, level.by_solid) if is_small else None
            self._units.append(scale)
            # Gershgorin's bound, row by row: slivers need far more damping than the rest.
            self.scales.append(scale / matrix.inner.absolute_times(scale).clamp_min(1e-300))

    def _smoothed(self, position: int, residual: Tensor) -> Tensor:
        matrix, scale = self.matrices[position].inner, self.scales[position]
        if residual.shape[1] < MANY_COLUMNS:
            return smoothed(matrix, scale, residual, _DEGREE)
        unit = self._units[position]
        if position not in self._singles:
            damping = (scale / unit.square().clamp_min(1e-300)).float()
            self._singles[position] = matrix.in_single(unit), damping
        residual = residual * unit
        sizes = residual.abs().amax(0).clamp_min(1e-300)
        return (
            smoothed(*self._singles[position], (residual / sizes).float(), _DEGREE) * unit * sizes
        )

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
    """The inverse of a small matrix for each solid, on the splines in use."""

    def __init__(self, matrix: BlockMatrix, scale: Tensor, splines: BySolid) -> None:
        self.used = scale[:, 0].nonzero()[:, 0]
        own = splines.select(self.used // matrix.components)
        self.scale, size, count = scale[self.used], max(own.sizes), own.count
        self.places = own.solids * size + own.ranks
        rows, columns, values = matrix.entries()
        ranks = torch.full_like(scale[:, 0], size, dtype=torch.long).index_copy_(
            0, self.used, own.ranks
        )
        at = (
            take(splines.solids, rows // matrix.components),
            take(ranks, rows),
            take(ranks, columns),
        )
        values = values * take(scale[:, 0], rows) * take(scale[:, 0], columns)
        dense = values.new_zeros(count, size + 1, size + 1).index_put_(at, values, accumulate=True)
        dense = dense[:, :size, :size]
        dense.diagonal(dim1=1, dim2=2).fill_(1 + 1e-11)
        self.factor, failed = torch.linalg.cholesky_ex(dense)
        if failed.any():
            raise IndefiniteError

    def __call__(self, residual: Tensor) -> Tensor:
        given = residual.new_zeros(*self.factor.shape[:2], residual.shape[1])
        given.flatten(0, 1).index_copy_(0, self.places, take(residual, self.used) * self.scale)
        half = torch.linalg.solve_triangular(self.factor, given, upper=False)
        solved = torch.linalg.solve_triangular(self.factor.mT, half, upper=True).flatten(0, 1)
        solved = take(solved, self.places) * self.scale
        return torch.zeros_like(residual).index_copy_(0, self.used, solved)
