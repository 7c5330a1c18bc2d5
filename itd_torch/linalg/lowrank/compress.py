"""Tucker compression by the higher-order SVD, with ranks chosen from a tolerance. Each array
[B, n0, n1, ...] is a stack, whose members are compressed side by side."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .arrays import Tucker


class Compressed(NamedTuple):
    """Each member's factors are zero past its own ranks."""

    cores: Tensor  # [B, r0, r1, ...]
    factors: list[Tensor]  # [B, n, r] per axis
    ranks: list[list[int]]
    #: The largest error seen, relative to the member's largest value.
    errors: list[float]

    @staticmethod
    def of(tucker: Tucker, error: float) -> "Compressed":
        factors = [x[None] for x in tucker.factors]
        return Compressed(tucker.core[None], factors, [[*tucker.core.shape]], [error])

    def tuckers(self) -> list[Tucker]:
        members = zip(*(x.unbind() for x in (self.cores, *self.factors)), strict=True)
        return [Tucker(core, factors) for core, *factors in members]


def _around(arrays: Tensor, axis: int) -> Tensor:
    """[B, before, n, after]."""
    return arrays.reshape(
        len(arrays), arrays.shape[1 : axis + 1].numel(), arrays.shape[axis + 1], -1
    )


def _products(arrays: Tensor, matrices: Tensor, axis: int) -> Tensor:
    """Apply each member's matrix [B, new, old] along one axis."""
    own, matrices = _around(arrays, axis), matrices.to(arrays.dtype)
    found = own[..., 0] @ matrices.mT if own.shape[3] == 1 else matrices[:, None] @ own
    return found.reshape(*arrays.shape[: axis + 1], -1, *arrays.shape[axis + 2 :])


def gram(arrays: Tensor, axis: int, share: float = 0.0) -> Tensor:
    """Squares need twice the digits, unless only a large `share` of the trace matters."""
    own = _around(arrays if share > 2e-6 else arrays.double(), axis)
    own = own.transpose(1, 3) if own.shape[3] == 1 else own
    return (own @ own.mT).sum(1).double()


def leading_vectors(grams: Tensor, share: float) -> tuple[Tensor, list[int]]:
    """The fewest eigenvectors that leave out at most `share` of each trace, and how many."""
    values, vectors = torch.linalg.eigh(grams)
    left_out = values.clamp_min(0).cumsum(1)
    is_kept = left_out > share * left_out[:, -1:]
    is_kept[:, -1] = True
    ranks = is_kept.sum(1).tolist()
    return (vectors * is_kept[:, None])[..., -max(ranks) :].flip(2), ranks


def compress_slabs(
    slabs: Iterable[Sequence[Tensor]],
    again: Iterable[Sequence[Tensor]],
    tolerances: Sequence[float],
) -> list[Compressed]:
    """Compress fields that arrive in slabs along n0, each to a relative Frobenius tolerance.

    The same slabs come `again`. Errors are those in a few planes of each.
    """
    grams: list[list[Tensor]] = []
    for fields in slabs:
        dim = fields[0].ndim - 1
        shares = [tol**2 / dim for tol in tolerances]
        found = [
            [gram(f, a, s) for a in range(1, dim)] for f, s in zip(fields, shares, strict=True)
        ]
        for totals, parts in zip(grams, found, strict=False):
            for total, part in zip(totals, parts, strict=True):
                total += part
        grams = grams or found
    bases = [
        [leading_vectors(g, share) for g in gs] for gs, share in zip(grams, shares, strict=True)
    ]

    projected: list[list[Tensor]] = [[] for _ in bases]
    planes: list[list[Tensor]] = [[] for _ in bases]
    rows: list[Tensor] = []
    for fields in again:
        count, start = fields[0].shape[1], sum(x.shape[1] for x in projected[0])
        picked = torch.arange(count // 32, count, 16, device=fields[0].device)
        rows.append(start + picked)
        for field, factors, parts, kept in zip(fields, bases, projected, planes, strict=True):
            kept.append(field[:, picked])
            for axis, (factor, _) in enumerate(factors, 1):
                field = _products(field, factor.mT, axis)
            parts.append(field)

    compressed = []
    for later, parts, kept, share in zip(bases, projected, planes, shares, strict=True):
        partial, exact = torch.cat(parts, 1), torch.cat(kept, 1).flatten(1)
        own, ranks = zip(leading_vectors(gram(partial, 0, share), share), *later, strict=True)
        cores = seen = _products(partial, own[0].mT, 0).double()
        for axis, factor in enumerate([own[0][:, torch.cat(rows)], *own[1:]]):
            seen = _products(seen, factor, axis)
        errors = (seen.flatten(1) - exact).abs().amax(1) / exact.abs().amax(1).clamp_min(1e-30)
        by_member = list(map(list, zip(*ranks, strict=True)))
        compressed.append(Compressed(cores, list(own), by_member, errors.tolist()))
    return compressed


def compress(arrays: Tensor, tolerance: float) -> Compressed:
    return compress_slabs([[arrays]], [[arrays]], [tolerance])[0]
