"""Cross approximation: the Tucker form of fields on a grid too large to evaluate them on.

A fibre is a line of nodes along one axis. The method has four steps.

1. For each axis, random fibres of all fields give one factor, which the fields share.
2. Each core is fitted by least squares on a small tensor grid of nodes, chosen by pivoting.
3. Each field keeps only the combinations of the factors' columns that it needs.
4. Fresh fibres check the result. If they disagree, all is repeated with more fibres.

Random fibres can miss a small feature. The caller therefore names landmarks, boxes that hold such
features. Further fibres pass through them, and the nodes within them get more weight.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers
from geometry_models.support.tensors import along, uniform

from ...errors import HighRankError
from .arrays import Rows, Tucker, mode_products
from .compress import gram, leading_vectors

#: Gives all fields at some nodes, from node numbers for each axis that broadcast together. With an
#: axis, they form F fibres along it, [F, n]. With None, they form a tensor grid, [n0, n1, ...].
Evaluate = Callable[[list[Tensor], int | None], list[Tensor]]

#: The number of random fibres along each axis in the first attempt. Each further one doubles it.
_FIBRES = 256
#: The number of fresh fibres along each axis on which the result is checked.
_CHECKED_FIBRES = 32
#: A core is fitted on this many nodes of an axis for each column of its factor.
_OVERSAMPLING = 1.4
#: After this many attempts the fields are taken to have no low rank.
_ATTEMPTS = 3
#: The error on the fresh fibres may be this many times the tolerance.
_ERROR_SLACK = 2.5
#: The most nodes at which the fields are evaluated at once.
_NODES_AT_ONCE = 1 << 19


class Cross:
    """The cross approximation of some fields on a grid with `counts` nodes along its axes.

    `landmarks` [L, 2, d] are lower and upper corners, in coordinates that run from 0 to 1.
    """

    def __init__(
        self, evaluate: Evaluate, counts: Sequence[int], landmarks: Tensor, max_rank: int
    ) -> None:
        self.evaluate, self.counts = evaluate, counts
        self.landmarks, self.max_rank = landmarks, max_rank
        self.weights = [self._node_weights(axis) for axis in range(len(counts))]

    def approximate(self, tolerances: Sequence[float]) -> tuple[list[Tucker], list[float]]:
        """Each field to its relative tolerance, and its largest error seen, relative to its largest
        value. Raises `HighRankError` if the fields have no such form within the highest rank."""
        for attempt in range(_ATTEMPTS):
            # Each attempt is 1.5 times as strict, with twice the fibres and new random seeds.
            tighter = [tolerance / 1.5**attempt for tolerance in tolerances]
            axes = range(len(self.counts))
            factors = [self._factor(a, _FIBRES << attempt, tighter, 10 * attempt + a) for a in axes]
            tuckers = [
                self._truncated(core, factors, tolerance)
                for core, tolerance in zip(self._cores(factors), tighter, strict=True)
            ]
            # The last argument is a seed that no fibre has used.
            rms, largest = self._errors(tuckers, 100 + 10 * attempt)
            if all(error <= _ERROR_SLACK * tol for error, tol in zip(rms, tolerances, strict=True)):
                return tuckers, largest
        raise HighRankError(f"a low-rank fit of it is off by {max(rms):.1g} at fresh points")

    def _node_weights(self, axis: int) -> Tensor:
        """[n]: weights by which the nodes in landmarks, however few, count as much as all nodes."""
        count = self.counts[axis]
        low, high = (self.landmarks[:, :, axis] * count).T
        nodes = numbers(count, low)[:, None]
        marked = ((nodes >= low - 3) & (nodes <= high + 2)).any(1).double()
        return (1 + marked * count / marked.sum().clamp_min(1)).sqrt()

    def _fibres(self, axis: int, count: int, seed: int) -> tuple[list[Tensor], list[Tensor]]:
        """Evaluate `count` random fibres along an axis, and some more through the landmarks.

        Returns their node numbers, [n] along `axis` and [F] along the others, and fields [F, n].
        """
        places = uniform(count, len(self.counts), seed=seed, like=self.landmarks)
        if marks := len(self.landmarks):
            extra = max(count // 2, min(marks * count // _CHECKED_FIBRES, 4 * count))
            boxes = self.landmarks[numbers(extra, places) % marks]
            within = uniform(extra, len(self.counts), seed=seed + 1000, like=places)
            places = torch.cat([places, boxes[:, 0].lerp(boxes[:, 1], within)])
        nodes = [(p * n).long().clamp(0, n - 1) for p, n in zip(places.T, self.counts, strict=True)]
        line = numbers(self.counts[axis], places)
        chunks = torch.stack(nodes)[..., None].split(max(1, _NODES_AT_ONCE // len(line)), 1)
        parts = [self.evaluate([*x[:axis], line, *x[axis + 1 :]], axis) for x in chunks]
        nodes[axis] = line
        return nodes, [torch.cat(field) for field in zip(*parts, strict=True)]

    def _factor(self, axis: int, count: int, tolerances: Sequence[float], seed: int) -> Tensor:
        """[n, r]: an orthonormal basis of the weighted fibres of all fields, by randomised SVD."""
        fibres = self._fibres(axis, count, seed)[1]
        # Each field is scaled so that the error that it may have is 1.
        for field, tolerance in zip(fibres, tolerances, strict=True):
            field *= self.weights[axis].to(field)
            field /= field.abs().max().clamp_min(1e-30)
            field /= (tolerance * field.norm()).clamp_min(1e-30)
        stacked = torch.cat(fibres)
        del fibres
        # A randomised range finder, with 32 vectors more than the highest rank.
        size = min(self.max_rank + 32, *stacked.shape)
        sketch = (uniform(size, len(stacked), seed=seed, like=stacked) - 0.5) @ stacked
        basis = torch.linalg.qr(sketch.T)[0]
        coordinates = stacked @ basis
        outside_basis = stacked.addmm_(coordinates, basis.T, alpha=-1).norm().double().square()
        values, vectors = torch.linalg.eigh(gram(coordinates[None], 1)[0])
        left_out = values.clamp_min(0).cumsum(0) + outside_basis
        rank = max(1, int((left_out > 1 / len(self.counts)).sum()))
        if rank > self.max_rank:
            raise HighRankError(
                f"its Tucker rank along axis {axis} does not level off below {self.max_rank}"
            )
        return basis.double() @ vectors[:, -rank:]

    def _cores(self, factors: list[Tensor]) -> list[Tensor]:
        """The core of each weighted field, fitted on the tensor grid of the factors' pivots."""
        pivots = [_pivots(factor) for factor in factors]
        inverses = [
            torch.linalg.pinv(factor[rows]) * weights[rows]
            for factor, rows, weights in zip(factors, pivots, self.weights, strict=True)
        ]
        first, *rest = (along(rows, axis, len(pivots)) for axis, rows in enumerate(pivots))
        step = max(1, _NODES_AT_ONCE // math.prod(map(len, rest)))
        parts = [self.evaluate([slab, *rest], None) for slab in first.split(step)]
        return [
            mode_products(torch.cat(field).double(), inverses) for field in zip(*parts, strict=True)
        ]

    def _truncated(self, core: Tensor, factors: list[Tensor], tolerance: float) -> Tucker:
        """One field at its own ranks, by the higher-order SVD of its core, without the weights."""
        share = tolerance**2 / (2 * core.ndim)
        bases = [leading_vectors(gram(core[None], axis), share)[0][0] for axis in range(core.ndim)]
        kept = [
            factor @ basis / weights[:, None]
            for factor, basis, weights in zip(factors, bases, self.weights, strict=True)
        ]
        return Tucker(mode_products(core, [basis.T for basis in bases]), kept)

    def _errors(self, tuckers: list[Tucker], seed: int) -> tuple[list[float], list[float]]:
        """Each field's relative errors on fresh fibres: the root mean square, and the largest."""
        squares = self.landmarks.new_zeros(len(tuckers), 2)
        peaks = torch.zeros_like(squares)
        for axis, weights in enumerate(self.weights):
            nodes, fields = self._fibres(axis, _CHECKED_FIBRES, seed + axis)
            rows = [Rows(index, weights.new_ones(len(index), 1)) for index in nodes]
            for k, (tucker, field) in enumerate(zip(tuckers, fields, strict=True)):
                error_and_field = torch.stack([tucker.along(rows, axis) - field, field.double()])
                squares[k] += (error_and_field * weights).square().mean((1, 2))
                peaks[k] = torch.maximum(peaks[k], error_and_field.abs().amax((1, 2)))
        rms, largest = (x[:, 0] / x[:, 1].clamp_min(1e-300) for x in (squares.sqrt(), peaks))
        return rms.tolist(), largest.tolist()


def _pivots(factor: Tensor) -> Tensor:
    """The rows of a factor [n, r] on which to fit: the r pivots of its LU factorisation, and then,
    one at a time, the row that those chosen so far predict least well."""
    count, rank = factor.shape
    order = list(range(count))
    for i, swap in enumerate(torch.linalg.lu_factor_ex(factor)[1].tolist()):
        order[i], order[swap - 1] = order[swap - 1], order[i]
    rows = [torch.tensor(order[:rank], device=factor.device)]
    # With W the factor in terms of its pivot rows, and G the Gram matrix of the chosen rows of W,
    # `solved` is W G^-1 and `leverage` the diagonal of W G^-1 W^T. Sherman-Morrison updates both.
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
