"""Homogenises a leaf in which the moduli jump, as a stack of flat layers with the normal n.

The layers of a laminate share the gradient along them and the flux across them. Let C be the tensor
of a layer, A = C n, K = n C n its acoustic tensor, and <.> the mean over the leaf. Then

    effective tensor = <C> - relief,
    relief = <A K^-1 A^T> - <A K^-1> <K^-1>^-1 <K^-1 A^T>.

For heat that is the harmonic mean across the layers, and the arithmetic mean along them.

The tensor is returned in two parts: each modulus at its harmonic mean, and what the laminate adds
to that. `interior` lets the second act on the leaf's mean gradient alone.

A leaf is a connected part of the solid within a cell that is not split further.

Shapes: r leaves with S samples each, J moduli, m components and d dimensions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import take, where

from ....forms.quantities import raw_values
from ....forms.weak_form import Datum
from .cells import Cells
from .coefficients import Samples

#: Smaller components of a layer's unit normal are noise of the samples, and are set to zero.
_OBLIQUE = 0.05


class Laminates(NamedTuple):
    """The leaves that are taken for laminates."""

    #: [r]: the numbers of those leaves.
    rows: Tensor
    #: [r, d]: the unit normals of their layers, or zero where none was found.
    normals: Tensor
    #: [r, J]: each modulus's harmonic mean over its arithmetic mean.
    softening: Tensor
    #: [r, m d, m d]: the effective tensor less that of the harmonic means.
    added: Tensor
    #: [r]: the root mean square of how far u departs from a straight line across the layers,
    #: relative to its rise over the leaf.
    kinks: Tensor


def laminates(data: Sequence[Datum], tensors: Tensor, cells: Cells, samples: Samples) -> Laminates:
    """The laminates among the rough leaves of `samples`, for the moduli `data` with the constant
    `tensors` [J, m d, m d]."""
    values, shares = samples.values.where(samples.shares[:, None] > 0, 1), samples.shares[..., None]
    means, harmonic = (values @ shares)[..., 0], 1 / (1 / values @ shares)[..., 0]
    # A leaf whose harmonic and arithmetic means agree within 1e-4 is of one material.
    layered = where((harmonic / means).amin(1) < 1 - 1e-4)
    rows, points, values, shares, means, harmonic = (
        take(x, layered) for x in (*samples[:2], values, samples.shares, means, harmonic)
    )
    # The modulus that jumps most shows where the layers lie.
    leading = (harmonic / means).argmin(1)[:, None, None]
    logs = values.take_along_dim(leading, 1)[:, 0].log()
    normals = _normals(data, leading, cells, points, logs, shares)
    logs = logs.detach()
    # From layer to layer, u rises in proportion to thickness over modulus.
    order = (points[:, :-1] @ normals[..., None])[..., 0].argsort(1)
    thicknesses, resistances = shares.gather(1, order), (-logs).exp().gather(1, order)
    bends = (
        functional.normalize(thicknesses * resistances, p=1, dim=1, eps=1e-300) - thicknesses
    ).cumsum(1)
    kinks = (thicknesses * bends.square()).sum(1).sqrt()
    added = torch.tensordot(means - harmonic, tensors, 1) - _relief(
        values, shares, tensors, normals
    )
    return Laminates(rows, normals, harmonic / means, added, kinks)


def _relief(values: Tensor, shares: Tensor, tensors: Tensor, normals: Tensor) -> Tensor:
    """[r, m d, m d]: the relief, from the moduli's `values` [r, J, S] and the samples' `shares`
    [r, S] of the volume."""
    dim = normals.shape[1]
    across = torch.einsum("jkeb,rb->rjke", tensors.unflatten(2, (-1, dim)), normals)
    acoustic = torch.einsum("rjcae,ra->rjce", across.unflatten(2, (-1, dim)), normals)
    # Where no normal was found, A is zero. An identity then keeps K invertible.
    acoustic = (
        acoustic
        + (normals == 0).all(1)[:, None, None, None]
        * torch.ones_like(acoustic[..., 0]).diag_embed()
    )
    across, acoustic = (torch.einsum("rjs,rjke->rske", values, x) for x in (across, acoustic))
    compliances = _inverse(acoustic) * shares[..., None, None]
    weighted = across * compliances if across.shape[3] == 1 else across @ compliances
    mean = weighted.sum(1)
    shared = mean @ _inverse(compliances.sum(1)) @ mean.mT
    return torch.einsum("rske,rsle->rkl", weighted, across) - shared


def _inverse(matrices: Tensor) -> Tensor:
    return 1 / matrices if matrices.shape[-1] == 1 else torch.linalg.inv(matrices)


def _normals(
    data: Sequence[Datum],
    leading: Tensor,
    cells: Cells,
    points: Tensor,
    logs: Tensor,
    shares: Tensor,
) -> Tensor:
    """[r, d]: the direction in which the `leading` modulus rises, whose logarithms at the leaves'
    `points` are `logs` [r, S].

    It is the first moment of new samples in a ball about the jump. A leaf's own samples may hold
    just a corner of the jump, and at a high contrast a wrongly slanted normal opens a short
    circuit.
    """
    mean = (shares * logs).sum(1, keepdim=True)
    # The ball is centred on the samples that differ most from the mean: the rarer material.
    weights = functional.normalize(shares * (logs - mean).square(), p=1, dim=1, eps=1e-300)
    ball = torch.cartesian_prod(*[points.new_tensor(range(-5, 6, 2)) / 6] * cells.dim)
    ball = ball[ball.norm(dim=1) < 1]
    ball_points = (weights[:, None] @ points + ball * cells.steps.min()).clamp(*cells.bounds)
    moduli = [
        raw_values(x, ball_points.flatten(0, 1), name).view(ball_points.shape[:2])
        for x, name in data
    ]
    sampled = torch.stack(moduli, 1).take_along_dim(leading, 1)[:, 0]
    is_valid = sampled.isfinite() & (sampled > 0)
    low, high = logs.where(shares > 0, mean).aminmax(dim=1, keepdim=True)
    ball_logs = sampled.where(is_valid, 1).log().where(is_valid, (low + high) / 2).clamp(low, high)
    normals = functional.normalize((ball_logs - mean) @ ball, dim=1, eps=1e-9)
    return functional.normalize(normals * (normals.abs() > _OBLIQUE), dim=1)
