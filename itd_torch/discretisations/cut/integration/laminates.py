"""Homogenises a leaf in which the moduli jump, as a stack of flat layers with the normal n.

The layers of a laminate share the gradient along them and the flux across them. Let C be the tensor
of a layer, A = C n, K = n C n its acoustic tensor, and <.> the mean over the leaf. Then

    effective tensor = <C> - relief,
    relief = <A K^-1 A^T> - <A K^-1> <K^-1>^-1 <K^-1 A^T>.

For heat that is the harmonic mean across the layers, and the arithmetic mean along them.

The tensor is returned in two parts: each modulus at its harmonic mean, and what the laminate adds
to that. `interior` lets the second act on the gradient at a single point. Where the jumps were
located, that is the centroid of what is added, so that a thin stiff layer carries its flux along
its true path through the cells.

A leaf is a connected part of the solid within a cell that is not split further.

Shapes: r leaves with S samples each, J moduli, m components and d dimensions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import take, where
from geometry_models.support.tensors import clamped

from ....forms.quantities import raw_values
from ....forms.weak_form import Datum
from .cells import Cells
from .samples import Samples

#: Smaller components of a layer's unit normal are noise of the samples, and are set to zero.
_OBLIQUE = 0.05
#: The same for a normal that was measured at the jumps themselves.
_MEASURED_OBLIQUE = 2e-3
#: The samples of a ball have this many steps along its radius.
_BALL_STEPS = 3
#: A material is a thin layer if its second moment across is below this share of those along it.
_FLAT = 0.25


class Laminates(NamedTuple):
    """The leaves that are taken for laminates."""

    #: [r]: the numbers of those leaves.
    rows: Tensor
    #: [r, d]: the unit normals of their layers.
    normals: Tensor
    #: [r]: whether the jumps were located, and their normal measured.
    are_located: Tensor
    #: [r, d]: the places in the cells, from 0 to 1, at which `added` acts.
    places: Tensor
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
    rows, points, shares, normals, values, means, harmonic = (
        take(x, layered)
        for x in (
            *(samples.rows, samples.points, samples.shares, samples.normals),
            *(values, means, harmonic),
        )
    )
    # The modulus that jumps most shows where the layers lie.
    leading = (harmonic / means).argmin(1)[:, None, None]
    moduli = values.take_along_dim(leading, 1)[:, 0]
    logs, are_located = moduli.detach().log(), normals.any(1)
    normals = functional.normalize(normals * (normals.abs() > _MEASURED_OBLIQUE), dim=1)
    if len(rest := where(~are_located)):
        given = (take(x, rest) for x in (leading, points, logs, shares))
        normals[rest] = _normals(data, cells, *given)
    gains = shares * (moduli - harmonic.take_along_dim(leading[..., 0], 1))
    centroids = (gains[:, None] @ points)[:, 0] / gains.sum(1, keepdim=True)
    places = clamped((centroids - take(cells.lower, rows)) / cells.steps, 0, 1)
    places = places.where(are_located[:, None], 0.5)
    # From layer to layer, u rises in proportion to thickness over modulus.
    order = (points @ normals[..., None])[..., 0].argsort(1)
    thicknesses, resistances = shares.gather(1, order), (-logs).exp().gather(1, order)
    bends = (
        functional.normalize(thicknesses * resistances, p=1, dim=1, eps=1e-300) - thicknesses
    ).cumsum(1)
    kinks = (thicknesses * bends.square()).sum(1).sqrt()
    added = torch.tensordot(means - harmonic, tensors, 1) - _relief(
        values, shares, tensors, normals
    )
    return Laminates(rows, normals, are_located, places, harmonic / means, added, kinks)


def _relief(values: Tensor, shares: Tensor, tensors: Tensor, normals: Tensor) -> Tensor:
    """[r, m d, m d]: the relief, from the moduli's `values` [r, J, S] and the samples' `shares`
    [r, S] of the volume."""
    dim = normals.shape[1]
    across = torch.einsum("jkeb,rb->rjke", tensors.unflatten(2, (-1, dim)), normals)
    acoustic = torch.einsum("rjcae,ra->rjce", across.unflatten(2, (-1, dim)), normals)
    across, acoustic = (torch.einsum("rjs,rjke->rske", values, x) for x in (across, acoustic))
    compliances = _inverse(acoustic) * shares[..., None, None]
    weighted = across * compliances if across.shape[3] == 1 else across @ compliances
    mean = weighted.sum(1)
    shared = mean @ _inverse(compliances.sum(1)) @ mean.mT
    return torch.einsum("rske,rsle->rkl", weighted, across) - shared


def _inverse(matrices: Tensor) -> Tensor:
    return 1 / matrices if matrices.shape[-1] == 1 else torch.linalg.inv(matrices)


@torch.no_grad()
def _normals(
    data: Sequence[Datum],
    cells: Cells,
    leading: Tensor,
    points: Tensor,
    logs: Tensor,
    shares: Tensor,
) -> Tensor:
    """[r, d]: the normals of the jumps in the `leading` modulus, whose logarithms at the leaves'
    `points` are `logs` [r, S].

    They come from new samples in a ball about the rarer material. A leaf's own samples may hold
    just a corner of the jump, and at a high contrast a wrongly slanted normal opens a short
    circuit. The normal of a single jump is the samples' first moment. A thin layer has none, and
    its normal is the axis of its least second moment.
    """
    mean = (shares * logs).sum(1, keepdim=True)
    # The ball is centred on the samples that differ most from the mean. The one of them that is
    # nearest to their centroid is taken, since a curved layer does not hold its own.
    weights = functional.normalize(shares * (logs - mean).square(), p=1, dim=1, eps=1e-300)
    distances = (points - weights[:, None] @ points).norm(dim=2)
    is_rare = weights > 0.5 * weights.amax(1, keepdim=True)
    nearest = distances.where(is_rare, torch.inf).argmin(1, keepdim=True)
    along = points.new_tensor(range(-_BALL_STEPS, _BALL_STEPS + 1)) / _BALL_STEPS
    ball = torch.cartesian_prod(*[along] * cells.dim)
    ball = ball[ball.norm(dim=1) < 1.01]
    centres = points.take_along_dim(nearest[..., None], 1)
    ball_points = (centres + ball * cells.steps.min()).clamp(*cells.bounds)
    moduli = [
        raw_values(x, ball_points.flatten(0, 1), name).view(ball_points.shape[:2])
        for x, name in data
    ]
    sampled = torch.stack(moduli, 1).take_along_dim(leading, 1)[:, 0]
    is_valid = sampled.isfinite() & (sampled > 0)
    low, high = logs.where(shares > 0, mean).aminmax(dim=1, keepdim=True)
    ball_logs = sampled.where(is_valid, 1).log().where(is_valid, (low + high) / 2).clamp(low, high)
    normals = functional.normalize((ball_logs - mean) @ ball, dim=1, eps=1e-9)
    is_alike = (ball_logs - logs.gather(1, nearest)).abs() < 0.4 * (high - low)
    squares = is_alike.to(ball) @ (ball[:, :, None] * ball[:, None]).flatten(1)
    # Half of the ball has half of its second moment, and a thin layer much less.
    is_thin = squares[:, :: cells.dim + 1].sum(1) < 0.4 * ball.square().sum()
    is_lost = normals.norm(dim=1) < 0.5
    thin = where(is_thin | is_lost)
    moments, axes = torch.linalg.eigh(take(squares, thin).view(-1, cells.dim, cells.dim))
    is_flat = (moments[:, 0] < _FLAT * moments[:, 1]) | take(is_lost, thin)
    normals[thin[is_flat]] = axes[is_flat, :, 0]
    return functional.normalize(normals * (normals.abs() > _OBLIQUE), dim=1)
