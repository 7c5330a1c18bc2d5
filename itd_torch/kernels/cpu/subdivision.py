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
def _entries(splines: Any, cells: Any, kinds: Any, shares: Any) -> Any:
    """The coarse splines that have a share in each fine one, and those shares by kind."""
    lengths, places = np.zeros(len(shares), np.uint32), np.zeros(shares.shape, np.uint32)
    for kind in range(len(shares)):
        for k in range(shares.shape[1]):
            if shares[kind, k] != 0:
                places[kind, lengths[kind]] = k
                lengths[kind] += 1
    sources = np.empty((len(cells), lengths.max()), np.uint32)
    weights = np.zeros((len(shares), lengths.max()))
    for kind in range(len(shares)):
        for k in range(lengths[kind]):
            weights[kind, k] = shares[kind, places[kind, k]]
    for i in range(len(cells)):
        for k in range(sources.shape[1]):
            sources[i, k] = splines[cells[i], places[kinds[i], k]]
    return sources, weights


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
    sources, weights = _entries(as_array(splines), cells, kinds, shares)
    tables = sources, kinds.astype(np.uint32), weights
    return partial(_prolonged, tables), partial(_restricted, tables, count)
