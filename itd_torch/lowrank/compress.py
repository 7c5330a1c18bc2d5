"""Tucker compression by the higher-order SVD, with ranks chosen from a tolerance."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from .arrays import Tucker, mode_product


def gram(array: Tensor, axis: int, share: float = 0.0) -> Tensor:
    """Squares need twice the digits, unless only a large `share` of the trace matters."""
    array = array if share > 2e-6 else array.double()
    if 0 < axis < array.ndim - 1:
        return (array @ array.mT).sum(0).double()
    unfolded = array.flatten(1) if axis == 0 else array.flatten(0, -2).T
    return (unfolded @ unfolded.T).double()


def leading_vectors(gram_matrix: Tensor, share: float) -> Tensor:
    """The fewest eigenvectors that leave out at most `share` of the trace."""
    values, vectors = torch.linalg.eigh(gram_matrix)
    left_out = values.clamp_min(0).cumsum(0)
    rank = max(1, int((left_out > share * left_out[-1]).sum()))
    return vectors[:, -rank:].flip(1)


def compress_slabs(
    slabs: Iterable[Sequence[Tensor]],
    again: Iterable[Sequence[Tensor]],
    tolerances: Sequence[float],
) -> tuple[list[Tucker], list[float]]:
    """Compress fields that arrive in slabs along axis 0, each to a relative Frobenius tolerance.

    The same slabs come `again`. Also returns the largest error in a few planes of each slab,
    relative to the field's largest value there.
    """
    grams: list[list[Tensor]] = []
    for fields in slabs:
        shares = [tol**2 / fields[0].ndim for tol in tolerances]
        found = [
            [gram(f, a, s) for a in range(1, f.ndim)] for f, s in zip(fields, shares, strict=True)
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
        count, start = len(fields[0]), sum(map(len, projected[0]))
        picked = torch.arange(count // 32, count, 16, device=fields[0].device)
        rows.append(start + picked)
        for field, factors, parts, kept in zip(fields, bases, projected, planes, strict=True):
            kept.append(field[picked])
            for axis, factor in enumerate(factors, 1):
                field = mode_product(field, factor.T.to(field.dtype), axis)
            parts.append(field)

    tuckers, errors = [], []
    for factors, parts, kept, share in zip(bases, projected, planes, shares, strict=True):
        partial = torch.cat(parts)
        first = leading_vectors(gram(partial, 0, share), share)
        core = mode_product(partial, first.T.to(partial), 0).double()
        tuckers.append(Tucker(core, [first, *factors]))
        exact = torch.cat(kept)
        error = Tucker(core, [first[torch.cat(rows)], *factors]).full() - exact
        errors.append(float(error.abs().max() / exact.abs().max().clamp_min(1e-30)))
    return tuckers, errors


def compress(array: Tensor, tolerance: float) -> tuple[Tucker, float]:
    tuckers, errors = compress_slabs([[array]], [[array]], [tolerance])
    return tuckers[0], errors[0]
