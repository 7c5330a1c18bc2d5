"""A V-cycle on hierarchical splines, which smooths each level over the splines in use there."""

import itertools

import torch
from torch import Tensor

from geometry_models.support.indexing import take, where
from geometry_models.support.tensors import uniform

from ....errors import IndefiniteError
from ....linalg.krylov import largest_eigenvalue
from ....linalg.multigrid import smoothed
from ..space.splines import COARSEST
from .hierarchical import HierarchicalOperator
from .level import LevelOperator
from .matrices import fragment_matrices

_DEGREE = 2
#: Lanczos steps for a level's largest eigenvalue, and the factor for what they still miss of it.
#: Smoothing of degree 2 stays stable up to a further 1.25.
_LANCZOS_STEPS, _MARGIN = 6, 1.12
_LARGEST_DENSE = 3000
#: For a smaller `tol`, the splines that float32 cannot resolve begin to matter.
_SINGLE_PRECISION_TOL = 1e-5
#: By precision: the share of a cell's largest diagonal entry below which another is rounding.
_ROUNDING = {torch.float32: 1e-5, torch.float64: 1e-8}


class Multigrid:
    def __init__(self, operator: HierarchicalOperator, tol: float) -> None:
        self.splines = splines = operator.splines
        # The cycle ends at the finest level that covers the solid and is small enough to invert.
        limit = COARSEST if splines.element.width <= 3 else _LARGEST_DENSE
        self.first = max(
            k
            for k, level in enumerate(splines.levels)
            if not k or (k <= splines.base and level.most_used * splines.components <= limit)
        )
        self.sizes, self.skipped = splines.sizes[self.first :], sum(splines.sizes[: self.first])
        self.levels, self.scales = list[LevelOperator](), list[Tensor]()
        self.inverse: _Dense | None = None
        dtype = torch.float32 if tol >= _SINGLE_PRECISION_TOL else torch.float64
        for position, terms in itertools.islice(operator.level_terms(), len(self.sizes)):
            own, level = operator.on_level(position, terms, dtype), splines.levels[position]
            is_used = level.is_used.repeat_interleave(splines.components)[:, None]
            is_small = level.most_used * splines.components <= _LARGEST_DENSE
            is_dense = position == self.first and is_small
            diagonal = own.diagonal(_ROUNDING[torch.float64 if is_dense else dtype])
            if not (diagonal > 0).where(is_used, True).all():
                raise IndefiniteError
            inverse = diagonal.reciprocal().where(is_used, 0)
            if is_dense:
                self.inverse = _Dense(own, diagonal, is_used)
            self.levels.insert(0, own)
            self.scales.insert(0, inverse if is_dense else _damped(own, inverse))
        #: Residuals are scaled to this size, so that their corrections fit in float32.
        self._size = diagonal.max()

    def _smoothed(self, position: int, residual: Tensor) -> Tensor:
        return smoothed(self.levels[position], self.scales[position], residual, _DEGREE)

    def on_coarsest(self, residual: Tensor) -> Tensor:
        change = torch.zeros_like(residual)
        if self.inverse is not None:
            part = slice(self.skipped, self.skipped + self.sizes[0])
            change[part] = self.inverse(residual[part])
        return change

    def __call__(self, residual: Tensor) -> Tensor:
        sizes = (residual.abs().amax(0) / self._size).clamp_min(1e-300)
        left, changes = list((residual[self.skipped :] / sizes).split(self.sizes)), []
        finer = residual.new_zeros(())
        for position in reversed(range(1, len(self.levels))):
            changes.append(self._smoothed(position, left[position] - finer))
            image = self.levels[position](changes[-1]).add_(finer)
            left[position] -= image
            finer = self.splines.restricted(self.first + position, image)
        total = (
            self._smoothed(0, left[0] - finer)
            if self.inverse is None
            else self.inverse(left[0] - finer)
        )
        changes = [total, *reversed(changes)]
        for position in range(1, len(self.levels)):
            total = self.splines.prolonged(self.first + position, total)
            changes[position] += self._smoothed(
                position, left[position] - self.levels[position](total)
            )
            total += changes[position]
        return torch.cat([torch.zeros_like(residual[: self.skipped]), *changes]).mul_(sizes)


def _damped(operator: LevelOperator, inverse_diagonal: Tensor) -> Tensor:
    """So that its product with the operator has no eigenvalue above 1."""
    roots = inverse_diagonal.sqrt()
    size = roots.max().clamp_min(1e-300)
    start = (uniform(len(roots), 1, seed=16, like=roots) - 0.5) * (roots > 0)
    left, right = roots * size, roots / size
    largest = largest_eigenvalue(lambda x: operator(right * x).mul_(left), start, _LANCZOS_STEPS)
    return inverse_diagonal / (_MARGIN * largest.clamp_min(1))


class _Dense:
    """The inverse of a small matrix for each solid, on the splines in use."""

    def __init__(self, operator: LevelOperator, diagonal: Tensor, is_used: Tensor) -> None:
        level, components = operator.level, operator.components
        self.used = where(is_used[:, 0])
        own = level.by_solid.select(self.used // components)
        size = max(own.sizes)
        self.places = own.solids * size + own.ranks
        # Splines that are not in use share one more row and column, which are dropped.
        ranks = torch.full_like(diagonal[:, 0], size, dtype=torch.long).index_copy_(
            0, self.used, own.ranks
        )
        dense = diagonal.new_zeros(own.count * (size + 1) ** 2)
        given = operator.terms, operator.element, level.steps, components
        for fragments, matrices in fragment_matrices(*given):
            splines = take(level.functions, fragments)
            columns = take(ranks.view(level.count, -1), splines).mT
            rows = columns + (size + 1) * take(level.by_solid.solids, splines)[:, None]
            places = rows[:, :, None, :, None] * (size + 1) + columns[:, None, :, None]
            dense.scatter_add_(0, places.flatten(), matrices.flatten())
        dense = dense.view(-1, size + 1, size + 1)[:, :size, :size]
        # A solid with fewer splines than the largest is filled up with the identity.
        raised = diagonal.new_ones(own.count * size)
        raised[self.places] = take(diagonal[:, 0], self.used) * (1 + 1e-11)
        dense.diagonal(dim1=1, dim2=2).copy_(raised.view(-1, size))
        self.factor, failed = torch.linalg.cholesky_ex(dense)
        if failed.any():
            raise IndefiniteError

    def __call__(self, residual: Tensor) -> Tensor:
        given = residual.new_zeros(*self.factor.shape[:2], residual.shape[1])
        given.flatten(0, 1).index_copy_(0, self.places, take(residual, self.used))
        half = torch.linalg.solve_triangular(self.factor, given, upper=False)
        solved = torch.linalg.solve_triangular(self.factor.mT, half, upper=True).flatten(0, 1)
        solved = take(solved, self.places)
        return torch.zeros_like(residual).index_copy_(0, self.used, solved)
