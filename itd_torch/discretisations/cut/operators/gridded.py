"""One level of splines as an array over the grid, which is how a separated solver must see it."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import cell_keys, extremes, take, where

from ....errors import HighRankError
from ....linalg.lowrank.compress import compress
from ....linalg.pgd.problem import LOAD_SHARE, PROBES, Load, Operator, Probes, Separable, Separated
from .level import LevelOperator
from .matrices import block_entries

#: A second spline at one place may be tied to the first if it is this much weaker than most.
_NEGLIGIBLE = 1e-2
_MOST_ENTRIES = 4e7


class Gridded:
    """Raises `HighRankError` where products of 1D functions cannot stand for the operator."""

    def __init__(self, operator: LevelOperator) -> None:
        level, width = operator.level, operator.element.width
        self.level, self.width = level, width
        self.shape = (level.index.amax(0) + 1).tolist()
        self.keys, dim = cell_keys(level.index, self.shape), len(self.shape)
        if math.prod(self.shape) * width**dim > _MOST_ENTRIES:
            raise HighRankError("its grid is too large to be compressed")
        if operator.components > 1:
            raise HighRankError("its field has several components")
        rows, columns, blocks = block_entries(level, operator.terms, operator.element, 1)
        values = blocks.flatten() * take(level.is_used, rows) * take(level.is_used, columns)
        self.diagonal = operator.diagonal()[:, 0] * level.is_used
        strongest = extremes(self.diagonal, self.keys, math.prod(self.shape), "amax")
        self.typical, self.is_void = self.diagonal.mean(), strongest.view(self.shape) == 0
        matter = self.keys[self.diagonal > _NEGLIGIBLE * self.typical]
        if len(matter.unique()) < len(matter):
            raise HighRankError("it has gaps that are narrower than a spline")
        # Each term is symmetric along each axis, so the offsets from zero up tell all.
        first, second = take(level.index, rows), take(level.index, columns)
        offsets = (second - first).abs()
        places = cell_keys(first.minimum(second) * width + offsets, [n * width for n in self.shape])
        rising = values * (second >= first).all(1)
        stencil = values.new_zeros(math.prod(self.shape) * width**dim)
        self.stencil = stencil.index_add(0, places, rising)
        mean = stencil.index_add(0, places, values / 2 ** (offsets > 0).sum(1))
        if (mean - self.stencil).abs().max() > 1e-6 * self.typical:
            raise HighRankError("its materials meet at a slant")

    def to_grid(self, vector: Tensor) -> Tensor:
        return (
            vector.new_zeros(math.prod(self.shape))
            .index_add_(0, self.keys, vector)
            .view(self.shape)
        )

    def from_grid(self, array: Tensor) -> Tensor:
        return array.take(self.keys) * self.level.is_used

    def separable(self, loads: Tensor) -> Separable:
        """For loads [N, R]."""
        width = self.width

        def separate(gamma: float, tolerance: float) -> list[Separated]:
            stencil = self.stencil.view([n * width for n in self.shape]).clone()
            # Nothing couples the void to the solid, so its stiffness only keeps the modes definite.
            stencil[(slice(None, None, width),) * len(self.shape)] += (
                gamma * self.typical * self.is_void
            )
            compressed = compress(stencil[None], tolerance)
            (tucker,) = compressed.tuckers()
            bands = [factor.T.unflatten(1, (-1, width)).clone() for factor in tucker.factors]
            for band in bands:
                band[..., 0] /= 2
            given = torch.stack([self.to_grid(x) for x in loads.T])
            operator = Operator([tucker.core], [bands], compressed.ranks, compressed.errors)
            return [(operator, Load.each(compress(given, LOAD_SHARE * tolerance)))]

        strong = where(self.diagonal > 0.3 * self.diagonal[self.diagonal > 0].median())
        index = take(self.level.index, strong[:: max(1, len(strong) // PROBES)])
        picks = [
            functional.one_hot(x, n).to(loads) for x, n in zip(index.T, self.shape, strict=True)
        ]
        weights = loads.new_ones(len(index))
        return Separable(
            separate, [Probes(picks, weights, [0 * weights] * loads.shape[1])], 1e-4, 1e-5
        )
