"""The levels of the multigrid on hierarchical splines, which are the levels of refinement.

Each level has Galerkin's operator, and is smoothed only over the splines in use there (local
smoothing), so a cycle costs in proportion to the unknowns however local the refinement is. The
smoother is scaled by the diagonal and by a Lanczos estimate of the largest eigenvalue, since there
are no matrix entries to bound that by. The coarsest level is solved directly, solid by solid.

Vectors are [N m, R], with the splines of all levels one after another, the coarsest first.

A fragment is a connected part of the solid within one cell.
"""

import itertools
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import take, totals, where
from geometry_models.support.tensors import uniform

from ....errors import IndefiniteError
from ....linalg.dense import DenseSolver
from ....linalg.krylov import Linear, largest_eigenvalue
from ....linalg.multigrid import Level, Scale, cycle, rescaled, smoothed
from ..integration.records import Terms
from ..space.splines import COARSEST
from .hierarchical import HierarchicalOperator
from .level import LevelOperator
from .matrices import unknowns_and_matrices
from .patches import PatchSolver, patched_splines

#: The degree of the Chebyshev smoother.
_DEGREE = 2
#: From this cycle on, all pieces of an assembly are smoothed on patches. That halves the iterations
#: and doubles their cost, so it pays only in a long solve, which it makes more reliable.
_PATIENCE = 10
#: The most levels with a K-cycle. Each doubles the visits to all coarser ones.
_K_LEVELS = 3
#: The number of Lanczos steps that estimate a level's largest eigenvalue.
_LANCZOS_STEPS = 6
#: Safety factor on that estimate, which is too low. The smoother stays stable up to a further 1.25.
_MARGIN = 1.12
#: The most unknowns of one solid that are solved directly. A larger coarsest level is smoothed.
_LARGEST_DENSE = 3000
#: The direct solve raises the diagonal by this share, so that dependent splines do no harm.
_SHIFT = 1e-11
#: The least `tol` for smoothing in float32. Below it, splines that float32 cannot resolve matter.
_SINGLE_PRECISION_TOL = 1e-5
#: By precision: the share of a cell's largest diagonal entry below which another is only rounding.
_ROUNDING = {torch.float32: 1e-5, torch.float64: 1e-8}
#: That share on a level with patches, where fields have far larger coefficients than values.
_PATCH_ROUNDING = 1e-12


class Multigrid:
    """One cycle, as a preconditioner for an operator that is to be solved to about `tol`.

    The smoothers are set up by the first cycle, so `on_coarsest` alone does not pay for them. A
    diagonal or a coarsest matrix that is not positive definite raises `IndefiniteError`.
    """

    def __init__(self, operator: HierarchicalOperator, tol: float) -> None:
        self._splines = splines = operator.splines
        # The cycle ends at the finest level that covers the solid and is small enough to invert.
        # Coarse levels lock an assembly's soft modes, so its direct solve is as large as can be.
        is_plain = splines.element.width <= 3 and splines.levels[0].pieces is None
        limit = COARSEST if is_plain else _LARGEST_DENSE
        self._first = first = max(
            k
            for k, level in enumerate(splines.levels)
            if not k or (k <= splines.base and level.most_used * splines.components <= limit)
        )
        #: The number of a vector's first rows that belong to still coarser levels.
        self.skipped = sum(splines.sizes[:first])
        self._dtype = torch.float32 if tol >= _SINGLE_PRECISION_TOL else torch.float64
        terms = itertools.islice(operator.level_terms(), len(splines.levels) - first)
        self._use([x for _, x in terms][::-1], on_all_pieces=False)
        #: The number of cycles so far.
        self._cycles = 0
        is_small = splines.levels[first].most_used * splines.components <= _LARGEST_DENSE
        coarsest, has_patches = self._operators[0], self._patched[0] is not None
        self._diagonal = _diagonal(
            coarsest, torch.float64 if is_small else coarsest.dtype, has_patches
        )
        #: Residuals are scaled to this size, so that their corrections fit in float32.
        self._size = self._diagonal.max()
        self._direct = operator.spare_solvers.pop(first, None)
        if is_small and self._direct is None:
            self._direct = _direct_solver(self._operators[0], self._diagonal)
        if operator.is_below_grid:
            operator.spare_solvers[first] = self._direct

    def _use(self, terms: list[Terms], on_all_pieces: bool) -> None:
        """Make the operators of the levels that have these terms, the coarsest first."""
        splines, levels = self._splines, self._splines.levels[self._first :]
        self._patched = [
            patched_splines(*x, on_all_pieces) for x in zip(levels, terms, strict=True)
        ]
        # Float32 cannot tell the nearly dependent splines of patches apart.
        dtypes = [self._dtype if x is None else torch.float64 for x in self._patched]
        self._operators = [
            LevelOperator(level, own, splines.element, splines.components, dtype)
            for level, own, dtype in zip(levels, terms, dtypes, strict=True)
        ]
        for name in ("diagonals", "_scales"):
            vars(self).pop(name, None)

    @cached_property
    def diagonals(self) -> list[Tensor]:
        """Those [n m, 1] of the levels, the coarsest first; zero on splines that are not in use."""
        finer = zip(self._operators[1:], self._patched[1:], strict=True)
        return [self._diagonal, *(_diagonal(x, x.dtype, y is not None) for x, y in finer)]

    @cached_property
    def _scales(self) -> list[Scale]:
        """The damped approximate inverse of each level that is smoothed, the coarsest first."""
        levels = [*zip(self._operators, self.diagonals, self._patched, strict=True)]
        return [*itertools.starmap(_damped, levels[1 if self._direct else 0 :])]

    @property
    def has_direct_solve(self) -> bool:
        """False if even the coarsest level is only smoothed, as with a basis that has no levels."""
        return self._direct is not None

    @property
    def is_direct(self) -> bool:
        """Whether the direct solve is all of the cycle."""
        return self.has_direct_solve and len(self._operators) == 1

    def on_coarsest(self, residual: Tensor) -> Tensor:
        """The exact correction within the coarsest level, or zero if that has no direct solve."""
        correction = torch.zeros_like(residual)
        if self._direct:
            rows = slice(self.skipped, self.skipped + len(self._diagonal))
            correction[rows] = self._direct(residual[rows])
        return correction

    def _cycle(self, residual: Tensor) -> Tensor:
        splines, covering = self._splines, self._splines.covering
        self._cycles += 1
        if self._cycles == _PATIENCE and splines.levels[0].pieces is not None:
            self._use([x.terms for x in self._operators], on_all_pieces=True)
        # Linear splines lock in bending, and more so on each coarser level. A K-cycle makes up for
        # that level by level. It is not linear, which flexible CG does not mind.
        locks = splines.element.degree == 1 and splines.components > 1
        finer = self._operators[1:]
        scales = self._scales[len(self._scales) - len(finer) :]
        pairs = enumerate(zip(finer, scales, strict=True), self._first + 1)
        levels = [
            Level(
                x,
                scale,
                _DEGREE,
                partial(splines.restricted, k),
                partial(splines.prolonged, k),
                is_k_cycle=locks and covering - _K_LEVELS <= k < covering,
            )
            for k, (x, scale) in pairs
        ][::-1]
        coarsest = self._direct or partial(smoothed, self._operators[0], self._scales[0], _DEGREE)
        local = len(splines.levels) - 1 - covering
        parts = list(residual.split(splines.sizes[covering:]))
        cycle(levels[:local], partial(cycle, levels[local:], coarsest), parts[-1], parts)
        return torch.cat(parts) if local else parts[0]

    def from_covering(self, residual: Tensor) -> Tensor:
        """The cycle on vectors that have only the rows from the level `Splines.covering` on."""
        return rescaled(self._cycle, residual, residual.dtype, self._size)

    def __call__(self, residual: Tensor) -> Tensor:
        below = sum(self._splines.sizes[: self._splines.covering])
        return functional.pad(self.from_covering(residual[below:]), (0, 0, below, 0))


def _diagonal(operator: LevelOperator, dtype: torch.dtype, has_patches: bool) -> Tensor:
    """[n m, 1]: the diagonal, raised above the rounding of `dtype`; zero on splines not in use."""
    diagonal = operator.diagonal(_PATCH_ROUNDING if has_patches else _ROUNDING[dtype])
    is_used = operator.level.is_used.repeat_interleave(operator.components)[:, None]
    if not (diagonal > 0).where(is_used, True).all():
        raise IndefiniteError
    return diagonal.where(is_used, 0)


def _damped(operator: LevelOperator, diagonal: Tensor, is_patched: Tensor | None) -> Scale:
    """The inverse diagonal, or where there are patches the inverses on those; scaled down until its
    product with the operator has no eigenvalue above 1."""
    inverse = diagonal.reciprocal().where(diagonal > 0, 0)
    # The operator rounds its argument, which this factor keeps within float32.
    size, patches = inverse.max().sqrt().clamp_min(1e-300), None
    if is_patched is not None:
        patches = PatchSolver(operator, is_patched, diagonal)
        inverse = inverse * ~is_patched.repeat_interleave(operator.components)[:, None]

    def scale(residual: Tensor) -> Tensor:
        if patches is None:
            return inverse * residual
        return patches(residual).addcmul_(inverse, residual)

    start = (uniform(len(inverse), 1, seed=16, like=inverse) - 0.5) * diagonal.sqrt()
    if patches is not None:
        # Patches magnify the weakest modes of a random residual, which would hide the strongest.
        start = operator(start * diagonal.reciprocal().where(diagonal > 0, 0)) * (diagonal > 0)
    largest = largest_eigenvalue(
        lambda x: operator(x / size).mul_(size), scale, start, _LANCZOS_STEPS
    )
    damping = 1 / (_MARGIN * largest.clamp_min(1))
    return damping * inverse if patches is None else lambda residual: scale(residual).mul_(damping)


def _direct_solver(operator: LevelOperator, diagonal: Tensor) -> Linear:
    """The inverse of a level's operator on the splines in use, with this `diagonal` in place of
    its own. Each solid has a dense matrix, which is padded with zeros to the largest."""
    level, components = operator.level, operator.components
    used = where(diagonal[:, 0] > 0)
    by_solid = level.by_solid.select(used // components)
    size = max(by_solid.sizes)
    # Unknowns that are not in use share one more row and column, which are dropped.
    ranks = used.new_full((len(diagonal),), size).index_copy_(0, used, by_solid.ranks)
    dense = diagonal.new_zeros(by_solid.count, size + 1, size + 1)
    for unknowns, matrices in unknowns_and_matrices(operator):
        columns = take(ranks, unknowns)
        rows = columns + (size + 1) * take(level.by_solid.solids, unknowns // components)
        places = rows[:, :, None, :, None] * (size + 1) + columns[:, None, :, None]
        dense.view(-1).scatter_add_(0, places.flatten(), matrices.flatten())
    # A spline that ties put twice on one cell has terms with itself, which `diagonal` lacks.
    own = by_solid.solids, by_solid.ranks, by_solid.ranks
    dense[own] = take(diagonal[:, 0], used).maximum(dense[own])
    solver = DenseSolver(dense[:, :size, :size], [_SHIFT])
    # [solids, size]. The padding points at unknown 0, and the solver returns zero for it.
    unknowns = take(functional.pad(used, (0, 1)), by_solid.rows)
    return lambda residual: totals(
        solver(take(residual, unknowns)).flatten(0, 1), unknowns.flatten(), len(residual)
    )
