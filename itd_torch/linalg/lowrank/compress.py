"""Tucker compression by the higher-order SVD, with the ranks chosen from a tolerance.

The factor of an axis holds the leading eigenvectors of the Gram matrix of the array's fibres along
that axis, and the core is the array projected onto all factors. If each of the d axes leaves out at
most tolerance^2 / d of the trace, the relative Frobenius error is at most the tolerance.

An array too large to hold may arrive in slabs along axis 0. A first pass over the slabs sums the
Gram matrices of the other axes, and a second projects each slab onto their factors. What is left is
small, and gives the factor of axis 0.

Every array is a stack [B, n0, n1, ...], whose members are compressed side by side.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers

from .arrays import Tucker, mode_product, mode_products

#: A Gram matrix in float32 cannot resolve a smaller share of its trace than this.
_FLOAT32_SHARE = 2e-6
#: The error of compression is measured on one in so many planes across axis 0.
_PLANE_SPACING = 16


class Compressed(NamedTuple):
    """A stack in Tucker form. Each member's factors are zero past its own ranks."""

    cores: Tensor  # [B, r0, r1, ...]
    factors: list[Tensor]  # [B, n, r] for each axis
    #: For each member, its rank along each axis.
    ranks: list[list[int]]
    #: For each member, the largest error seen, relative to its largest value.
    errors: list[float]

    @staticmethod
    def of(tucker: Tucker, error: float) -> "Compressed":
        """A stack of one."""
        factors = [x[None] for x in tucker.factors]
        return Compressed(tucker.core[None], factors, [[*tucker.core.shape]], [error])

    def tuckers(self) -> list[Tucker]:
        """The members, which keep their padding."""
        members = zip(*(x.unbind() for x in (self.cores, *self.factors)), strict=True)
        return [Tucker(core, factors) for core, *factors in members]


def gram(arrays: Tensor, axis: int, share: float = 0.0) -> Tensor:
    """[B, n, n] in float64: the Gram matrix of each member's fibres along its own `axis`.

    `share` is the part of the trace that truncation may leave out, and decides the precision.
    """
    size, after = arrays.shape[axis + 1], arrays.shape[axis + 2 :].numel()
    arrays = arrays if share > _FLOAT32_SHARE else arrays.double()
    slices = arrays.reshape(len(arrays), -1, size, after)
    slices = slices.transpose(1, 3) if after == 1 else slices
    return (slices @ slices.mT).sum(1).double()


def leading_vectors(grams: Tensor, share: float) -> tuple[Tensor, list[int]]:
    """The fewest eigenvectors [B, n, r] that leave out at most `share` of each member's trace, and
    how many that is for each member. Columns past that number are zero."""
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
    """Compress several fields, each to its own relative Frobenius tolerance.

    Each item of `slabs` has a part [B, planes, n1, ...] of every field. `again` repeats `slabs`.
    """
    grams: list[dict[int, Any]] = [defaultdict(int) for _ in tolerances]
    for fields in slabs:
        dim = fields[0].ndim - 1
        shares = [tolerance**2 / dim for tolerance in tolerances]
        for field, by_axis, share in zip(fields, grams, shares, strict=True):
            for axis in range(1, dim):
                by_axis[axis] += gram(field, axis, share)
    bases = [
        [leading_vectors(matrix, share) for matrix in by_axis.values()]
        for by_axis, share in zip(grams, shares, strict=True)
    ]

    projected: list[list[Tensor]] = [[] for _ in bases]
    planes: list[list[Tensor]] = [[] for _ in bases]
    positions = []
    for fields in again:
        count, start = fields[0].shape[1], sum(x.shape[1] for x in projected[0])
        picked = numbers(count, fields[0])[count // (2 * _PLANE_SPACING) :: _PLANE_SPACING]
        positions.append(start + picked)
        for k, field in enumerate(fields):
            planes[k].append(field[:, picked])
            projected[k].append(mode_products(field, [factor.mT for factor, _ in bases[k]]))

    return [
        _completed(torch.cat(parts, 1), basis, share, torch.cat(positions), torch.cat(exact, 1))
        for parts, basis, share, exact in zip(projected, bases, shares, planes, strict=True)
    ]


def _completed(
    projected: Tensor,
    bases: list[tuple[Tensor, list[int]]],
    share: float,
    positions: Tensor,
    planes: Tensor,
) -> Compressed:
    """Compress axis 0 of a field [B, n0, r1, ...] that is projected onto the `bases` of the other
    axes. The error is measured on the field's exact `planes` at some `positions` along axis 0."""
    factors, ranks = zip(leading_vectors(gram(projected, 0, share), share), *bases, strict=True)
    cores = mode_product(projected, factors[0].mT, 1).double()
    approximated = mode_products(cores, [factors[0][:, positions], *factors[1:]])
    error, size = (x.flatten(1).abs().amax(1) for x in (approximated - planes, planes))
    by_member = list(map(list, zip(*ranks, strict=True)))
    return Compressed(cores, list(factors), by_member, (error / size.clamp_min(1e-30)).tolist())


def compress(arrays: Tensor, tolerance: float) -> Compressed:
    """Compress a stack [B, n0, n1, ...] that is held whole, to a relative Frobenius tolerance."""
    return compress_slabs([[arrays]], [[arrays]], [tolerance])[0]
