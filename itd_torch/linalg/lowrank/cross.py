"""Tucker approximation of fields that are never evaluated in full.

Factors come from random fibres, the cores from a small grid of well-chosen rows, and fresh fibres
check the result.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from geometry_models.support.tensors import uniform

from ...errors import HighRankError
from .arrays import Rows, Tucker, mode_products
from .compress import gram, leading_vectors

#: Given nodes per axis: fields on their product or, given an axis, on fibres along that axis.
Evaluate = Callable[[list[Tensor], int | None], list[Tensor]]

_FIBRES, _FRESH = 256, 32
_OVERSAMPLING = 1.4
_ATTEMPTS = 3
_SLACK = 2.5
_BLOCK = 1 << 19


class Cross:
    """`landmarks` [L, 2, d], in box coordinates, hold features that random fibres could miss."""

    def __init__(
        self, evaluate: Evaluate, counts: Sequence[int], landmarks: Tensor, most: int
    ) -> None:
        self.evaluate, self.counts, self.landmarks, self.most = (
            evaluate,
            list(counts),
            landmarks,
            most,
        )
        self.nodes = [torch.arange(n, device=landmarks.device) for n in counts]
        self.weights = [self._row_weights(axis) for axis in range(len(counts))]

    def _row_weights(self, axis: int) -> Tensor:
        """Rows through landmarks together count as much as all rows, however few they are."""
        count = self.counts[axis]
        low, high = (self.landmarks[:, :, axis] * count).T
        nodes = self.nodes[axis][:, None]
        marked = ((nodes >= low - 3) & (nodes <= high + 2)).any(1).double()
        return (1 + marked * count / marked.sum().clamp_min(1)).sqrt()

    def _fibres(self, axis: int, count: int, seed: int) -> tuple[list[Tensor], list[Tensor]]:
        places = uniform(count, len(self.counts), seed=seed, like=self.landmarks)
        if marks := len(self.landmarks):
            extra = max(count // 2, min(marks * count // _FRESH, 4 * count))
            boxes = self.landmarks[torch.arange(extra, device=places.device) % marks]
            within = uniform(extra, len(self.counts), seed=seed + 1000, like=places)
            places = torch.cat([places, boxes[:, 0].lerp(boxes[:, 1], within)])
        nodes = [(p * n).long().clamp(0, n - 1) for p, n in zip(places.T, self.counts, strict=True)]
        parts = []
        for chosen in torch.stack(nodes).split(max(1, _BLOCK // self.counts[axis]), 1):
            parts.append(
                self.evaluate([*chosen[:axis], self.nodes[axis], *chosen[axis + 1 :]], axis)
            )
        nodes[axis] = self.nodes[axis]
        return nodes, [torch.cat(field) for field in zip(*parts, strict=True)]

    def _factor(self, axis: int, count: int, tolerances: Sequence[float], seed: int) -> Tensor:
        """An orthonormal basis for the weighted fibres of all fields, by a random sketch."""
        fibres = self._fibres(axis, count, seed)[1]
        for field, tolerance in zip(fibres, tolerances, strict=True):
            field *= self.weights[axis].to(field)
            field /= field.abs().max().clamp_min(1e-30)
            field /= (tolerance * field.norm()).clamp_min(1e-30)
        stacked = torch.cat(fibres)
        del fibres
        size = min(self.most + 32, *stacked.shape)
        sketch = (uniform(size, len(stacked), seed=seed, like=stacked) - 0.5) @ stacked
        basis = torch.linalg.qr(sketch.T)[0]
        coordinates = stacked @ basis
        missed = stacked.addmm_(coordinates, basis.T, alpha=-1).norm().double().square()
        values, vectors = torch.linalg.eigh(gram(coordinates[None], 1)[0])
        left_out = values.clamp_min(0).cumsum(0) + missed
        rank = max(1, int((left_out > 1 / len(self.counts)).sum()))
        if rank > self.most:
            raise HighRankError(
                f"its Tucker rank along axis {axis} does not level off below {self.most}"
            )
        return basis.double() @ vectors[:, -rank:]

    def _cores(self, factors: list[Tensor]) -> list[Tensor]:
        rows = [_pivots(factor) for factor in factors]
        inverses = [
            torch.linalg.pinv(f[r]) * w[r]
            for f, r, w in zip(factors, rows, self.weights, strict=True)
        ]
        step = max(1, _BLOCK // math.prod(map(len, rows[1:])))
        parts = [self.evaluate([part, *rows[1:]], None) for part in rows[0].split(step)]
        return [
            mode_products(torch.cat(field).double(), inverses) for field in zip(*parts, strict=True)
        ]

    def _trimmed(self, core: Tensor, factors: list[Tensor], tolerance: float) -> Tucker:
        """The fields share their factors, and each needs only some."""
        turns = [
            leading_vectors(gram(core[None], a), tolerance**2 / (2 * core.ndim))[0][0]
            for a in range(core.ndim)
        ]
        kept = [
            f @ turn / w[:, None] for f, turn, w in zip(factors, turns, self.weights, strict=True)
        ]
        return Tucker(mode_products(core, [turn.T for turn in turns]), kept)

    def _errors(self, tuckers: list[Tucker], seed: int) -> tuple[list[float], list[float]]:
        """On fresh fibres: relative root-mean-square errors, and relative largest errors."""
        sums = self.landmarks.new_zeros(len(tuckers), 2)
        peaks = torch.zeros_like(sums)
        for axis, weights in enumerate(self.weights):
            nodes, fields = self._fibres(axis, _FRESH, seed + axis)
            rows = [Rows(n, weights.new_ones(len(n), 1)) for n in nodes]
            for i, (tucker, field) in enumerate(zip(tuckers, fields, strict=True)):
                both = torch.stack([tucker.along(rows, axis) - field, field.double()])
                sums[i] += (both * weights).square().mean((1, 2))
                peaks[i] = torch.maximum(peaks[i], both.abs().amax((1, 2)))
        typical, largest = (x[:, 0] / x[:, 1].clamp_min(1e-300) for x in (sums.sqrt(), peaks))
        return typical.tolist(), largest.tolist()

    def approximate(self, tolerances: Sequence[float]) -> tuple[list[Tucker], list[float]]:
        """Each field to its relative tolerance, and the largest errors seen."""
        for attempt in range(_ATTEMPTS):
            tighter = [tolerance / 1.5**attempt for tolerance in tolerances]
            axes = range(len(self.counts))
            factors = [self._factor(a, _FIBRES << attempt, tighter, 10 * attempt + a) for a in axes]
            cores = self._cores(factors)
            tuckers = [
                self._trimmed(core, factors, tol) for core, tol in zip(cores, tighter, strict=True)
            ]
            typical, largest = self._errors(tuckers, 100 + 10 * attempt)
            if all(error <= _SLACK * tol for error, tol in zip(typical, tolerances, strict=True)):
                return tuckers, largest
        raise HighRankError(f"a low-rank fit of it is off by {max(typical):.1g} at fresh points")


def _pivots(factor: Tensor) -> Tensor:
    """Rows that determine the factor's columns: LU's pivots, then those least well predicted."""
    count, rank = factor.shape
    order = list(range(count))
    for i, swap in enumerate(torch.linalg.lu_factor_ex(factor)[1].tolist()):
        order[i], order[swap - 1] = order[swap - 1], order[i]
    rows = [torch.tensor(order[:rank], device=factor.device)]
    whitened = factor @ torch.linalg.inv(factor[rows[0]])
    solved, leverage = whitened.clone(), whitened.square().sum(1)
    leverage[rows[0]] = -torch.inf
    for _ in range(min(count, math.ceil(_OVERSAMPLING * rank)) - rank):
        best = leverage.argmax(0, keepdim=True)
        direction = solved[best][0]
        overlap, gain = whitened @ direction, 1 / (1 + leverage[best])
        solved.addr_(overlap * gain, direction, alpha=-1)
        leverage -= overlap.square() * gain
        leverage[best] = -torch.inf
        rows.append(best)
    return torch.cat(rows)
