"""One level of splines as an array over the grid, which is how PGD must see it.

The operator becomes a stencil: an array that has, along each axis, a spline's index and its offset
to a neighbour. Tucker compression of that array gives a core and banded 1D matrices, which is the
separated form that PGD takes. This needs one component, one spline at each place of the grid, and
terms that are symmetric along each axis on its own. Otherwise `HighRankError` is raised.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import cell_keys, take, totals

from ....errors import HighRankError
from ....linalg.lowrank.compress import compress
from ....linalg.pgd.problem import LOAD_SHARE, PROBES, Load, Operator, Probes, Separable, Separated
from ..space.splines import Level
from .level import LevelOperator
from .matrices import block_entries

#: A second spline at one place is tied to the first if its diagonal is below this times the mean.
_NEGLIGIBLE = 1e-2
#: The most entries of a stencil that is formed and compressed.
_MOST_ENTRIES = 4e7
#: PGD watches its progress at splines whose diagonal is above this share of the median.
_WELL_INSIDE = 0.3


def to_grid(level: Level, vector: Tensor) -> Tensor:
    """From the level's splines [N] to an array over the grid. Splines at one place add up."""
    shape = (level.index.amax(0) + 1).tolist()
    return totals(vector, cell_keys(level.index, shape), math.prod(shape)).view(shape)


def _stencil(operator: LevelOperator, typical: Tensor) -> Tensor:
    """[n0 width, n1 width, ...]: along each axis, entry `i * width + k` couples spline i to spline
    i + k. `typical` is the size of a diagonal entry."""
    level, width = operator.level, operator.element.width
    sizes = (width * (level.index.amax(0) + 1)).tolist()
    if math.prod(sizes) > _MOST_ENTRIES:
        raise HighRankError("its grid is too large to be compressed")
    rows, columns, blocks = block_entries(level, operator.terms, operator.element, 1)
    values = blocks.flatten() * take(level.is_used, rows) * take(level.is_used, columns)
    first, second = take(level.index, rows), take(level.index, columns)
    offsets = (second - first).abs()
    places = cell_keys(first.minimum(second) * width + offsets, sizes)
    # Offsets from zero up stand for all, provided that their mirror images have equal entries.
    stencil = totals(values * (second >= first).all(1), places, math.prod(sizes))
    mean_of_mirrored = totals(values / 2 ** (offsets > 0).sum(1), places, len(stencil))
    if (mean_of_mirrored - stencil).abs().max() > 1e-6 * typical:
        raise HighRankError("its materials meet at a slant")
    return stencil.view(sizes)


def separable(operator: LevelOperator, loads: Tensor) -> Separable:
    """The problem with these `loads` [N, R], as PGD takes it."""
    level, width = operator.level, operator.element.width
    if operator.components > 1:
        raise HighRankError("its field has several components")
    if operator.across is not None:
        raise HighRankError("its pieces have unknowns of their own")
    diagonal = operator.diagonal()[:, 0] * level.is_used
    typical = diagonal.mean()
    matter = level.index[diagonal > _NEGLIGIBLE * typical]
    if len(cell_keys(matter, (matter.amax(0) + 1).tolist()).unique()) < len(matter):
        raise HighRankError("it has gaps that are narrower than a spline")
    stencil = _stencil(operator, typical)
    is_void = to_grid(level, diagonal) == 0

    def separate(gamma: float, tolerance: float) -> list[Separated]:
        # Nothing couples the void to the solid, so its stiffness only keeps the modes definite.
        filled = stencil.clone()
        filled[(slice(None, None, width),) * stencil.ndim] += gamma * typical * is_void
        compressed = compress(filled[None], tolerance)
        (tucker,) = compressed.tuckers()
        bands = [factor.T.unflatten(1, (-1, width)).clone() for factor in tucker.factors]
        for band in bands:
            band[..., 0] /= 2
        banded = Operator([tucker.core], [bands], compressed.ranks, compressed.errors)
        arrays = torch.stack([to_grid(level, x) for x in loads.T])
        return [(banded, Load.each(compress(arrays, LOAD_SHARE * tolerance)))]

    inside = level.index[diagonal > _WELL_INSIDE * diagonal[diagonal > 0].median()]
    index = inside[:: max(1, len(inside) // PROBES)]
    picks = [
        functional.one_hot(x, n).to(loads) for x, n in zip(index.T, is_void.shape, strict=True)
    ]
    weights = loads.new_ones(len(index))
    probes = Probes(picks, weights, [0 * weights] * loads.shape[1])
    # These shares of `tol`, for the last mode and for the compression, are tiny so that the answer
    # matches the full order's.
    return Separable(separate, [probes], gamma_share=1e-4, tucker_share=1e-5)
