"""Transfers between two levels of splines, read from the table of shares with no matrix."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..subdivision import Subdivision, Transfer
from .compiling import Loop, as_array
from .threads import over_range, summed_over_range


@Loop
def _sources(sources: Any, splines: Any, cells: Any, kinds: Any, places: Any) -> None:
    for i in range(len(cells)):
        for k in range(sources.shape[1]):
            sources[i, k] = splines[cells[i], places[kinds[i], k]]


@Loop
def _prolong(
    first: int, last: int, fine: Any, coarse: Any, sources: Any, kinds: Any, weights: Any
) -> None:
    width = coarse.shape[1]
    for i in range(np.uint64(first), np.uint64(last)):
        for c in range(width - width % 3, width):
            total = 0.0
            for k in range(sources.shape[1]):
                total += weights[kinds[i], k] * coarse[sources[i, k], np.uint64(c)]
            fine[i, np.uint64(c)] = total
        for c in range(width // 3):  # Three sums at once hide each other's latency.
            x = y = z = 0.0
            for k in range(sources.shape[1]):
                weight, j = weights[kinds[i], k], sources[i, k]
                x += weight * coarse[j, 3 * c]
                y += weight * coarse[j, 3 * c + 1]
                z += weight * coarse[j, 3 * c + 2]
            fine[i, 3 * c], fine[i, 3 * c + 1], fine[i, 3 * c + 2] = x, y, z


@Loop
def _restrict(
    first: int, last: int, coarse: Any, fine: Any, sources: Any, kinds: Any, weights: Any
) -> None:
    width = coarse.shape[1]
    for i in range(np.uint64(first), np.uint64(last)):
        for c in range(width - width % 3, width):
            for k in range(sources.shape[1]):
                coarse[sources[i, k], np.uint64(c)] += weights[kinds[i], k] * fine[i, np.uint64(c)]
        for c in range(width // 3):
            x, y, z = fine[i, 3 * c], fine[i, 3 * c + 1], fine[i, 3 * c + 2]
            for k in range(sources.shape[1]):
                weight, j = weights[kinds[i], k], sources[i, k]
                coarse[j, 3 * c] += weight * x
                coarse[j, 3 * c + 1] += weight * y
                coarse[j, 3 * c + 2] += weight * z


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
