"""Transfers between two levels of splines, read from the table of shares with no matrix."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..subdivision import Subdivision, Transfer
from .compiling import Loop, as_array, inlined
from .lanes import RUN, load_run, store_run
from .threads import over_range, summed_over_range
from .vectors import get, splat


@Loop
def _sources(sources: Any, splines: Any, cells: Any, kinds: Any, places: Any) -> None:
    for i in range(len(cells)):
        for k in range(sources.shape[1]):
            sources[i, k] = splines[cells[i], places[kinds[i], k]]


#: The three components of a displacement, as a run of `lanes`.
_THREE = (0,) * 3


@inlined
def _prolong_run(fine: Any, coarse: Any, tables: Any, i: int, c: int, run: Any) -> None:
    sources, kinds, weights = tables
    count, width, total = sources.shape[1], fine.shape[1], splat(fine, 0)
    for k in range(count):
        weight = splat(fine, get(weights, get(kinds, i) * count + k))
        total += weight * load_run(coarse, get(sources, i * count + k) * width + c, run)
    store_run(fine, i * width + c, run, total)


@inlined
def _restrict_run(coarse: Any, fine: Any, tables: Any, i: int, c: int, run: Any) -> None:
    sources, kinds, weights = tables
    count, width = sources.shape[1], fine.shape[1]
    values, row = load_run(fine, i * width + c, run), get(kinds, i) * count
    for k in range(count):
        start = get(sources, i * count + k) * width + c
        share = splat(fine, get(weights, row + k)) * values
        store_run(coarse, start, run, load_run(coarse, start, run) + share)


@inlined
def _ends_of_runs(width: int) -> tuple[int, int]:
    """Of so many columns, where the runs of four end, and then those of three."""
    threes = -width % len(RUN)
    if len(_THREE) * threes > width:
        return width - width % len(RUN), width - width % len(RUN)
    return width - len(_THREE) * threes, width


@Loop
def _prolong(
    first: int, last: int, fine: Any, coarse: Any, sources: Any, kinds: Any, weights: Any
) -> None:
    tables, (fours, threes) = (sources, kinds, weights), _ends_of_runs(fine.shape[1])
    for i in range(first, last):
        for c in range(0, fours, len(RUN)):
            _prolong_run(fine, coarse, tables, i, c, RUN)
        for c in range(fours, threes, len(_THREE)):
            _prolong_run(fine, coarse, tables, i, c, _THREE)
        for c in range(threes, fine.shape[1]):
            _prolong_run(fine, coarse, tables, i, c, (0,))


@Loop
def _restrict(
    first: int, last: int, coarse: Any, fine: Any, sources: Any, kinds: Any, weights: Any
) -> None:
    tables, (fours, threes) = (sources, kinds, weights), _ends_of_runs(fine.shape[1])
    for i in range(first, last):
        for c in range(0, fours, len(RUN)):
            _restrict_run(coarse, fine, tables, i, c, RUN)
        for c in range(fours, threes, len(_THREE)):
            _restrict_run(coarse, fine, tables, i, c, _THREE)
        for c in range(threes, fine.shape[1]):
            _restrict_run(coarse, fine, tables, i, c, (0,))


def _prolonged(tables: tuple, coarse: Tensor) -> Tensor:
    fine = np.empty((len(tables[0]), coarse.shape[1]))
    over_range(_prolong, len(fine), 5e-3 * fine.size, fine, as_array(coarse), *tables)
    return torch.from_numpy(fine)


def _restricted(tables: tuple, count: int, fine: Tensor) -> Tensor:
    work = len(fine), 7e-3 * fine.numel(), (count, fine.shape[1])
    return torch.from_numpy(summed_over_range(_restrict, *work, as_array(fine), *tables))


def transfers(subdivision: Subdivision) -> tuple[Transfer, Transfer]:
    splines, count, *rest = subdivision
    cells, kinds, shares = map(as_array, rest)
    # Of a cell's splines, few have a share in any one fine spline.
    places = (shares == 0).argsort(1, kind="stable")[:, : np.count_nonzero(shares, 1).max()].copy()
    sources = np.empty((len(cells), places.shape[1]), np.uint32)
    _sources(sources, as_array(splines), cells, kinds, places)
    weights = np.take_along_axis(shares, places, 1)
    tables = sources, kinds.astype(np.uint32), weights
    return partial(_prolonged, tables), partial(_restricted, tables, count)
