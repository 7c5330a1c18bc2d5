"""A leaf in which the moduli jump is taken for a stack of flat layers."""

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

#: A smaller component of an interface's normal is the noise of the samples.
_OBLIQUE = 0.05


class Laminates(NamedTuple):
    rows: Tensor  # [r], among the leaves
    normals: Tensor  # [r, d]
    softening: Tensor  # [r, J]: each modulus's harmonic mean over its plain one
    #: [r, m d, m d]: how much stiffer the stack is than those harmonic means.
    added: Tensor
    #: [r]: how far u lies from a straight line across the layers, relative to its rise there.
    kinks: Tensor


def laminates(data: Sequence[Datum], tensors: Tensor, cells: Cells, samples: Samples) -> Laminates:
    """Of moduli with these `tensors` [J, m d, m d]."""
    values, shares = samples.values.where(samples.shares[:, None] > 0, 1), samples.shares[..., None]
    means, harmonic = (values @ shares)[..., 0], 1 / (1 / values @ shares)[..., 0]
    layered = where((harmonic / means).amin(1) < 1 - 1e-4)
    rows, points, values, shares, means, harmonic = (
        take(x, layered) for x in (*samples[:2], values, samples.shares, means, harmonic)
    )
    # The modulus that jumps most shows where the layers lie.
    telling = (harmonic / means).argmin(1)[:, None, None]
    logs = values.detach().take_along_dim(telling, 1)[:, 0].log()
    normals = _normals(data, telling, cells, points, logs, shares)
    order = (points[:, :-1] @ normals[..., None])[..., 0].argsort(1)
    ranked, resistances = shares.gather(1, order), (-logs).exp().gather(1, order)
    bends = (functional.normalize(ranked * resistances, p=1, dim=1, eps=1e-300) - ranked).cumsum(1)
    kinks = (ranked * bends.square()).sum(1).sqrt()
    added = torch.tensordot(means - harmonic, tensors, 1) - _relief(
        values, shares, tensors, normals
    )
    return Laminates(rows, normals, harmonic / means, added, kinks)


def _relief(values: Tensor, shares: Tensor, tensors: Tensor, normals: Tensor) -> Tensor:
    """[r, m d, m d]: what the mean tensor loses when each layer takes its own slope across the
    stack, so that the flux through all of them is the same."""
    dim = normals.shape[1]
    across = torch.einsum("jkeb,rb->rjke", tensors.unflatten(2, (-1, dim)), normals)
    acoustic = torch.einsum("rjcae,ra->rjce", across.unflatten(2, (-1, dim)), normals)
    # Where no normal was found, nothing is relieved.
    acoustic = (
        acoustic
        + (normals == 0).all(1)[:, None, None, None]
        * torch.ones_like(acoustic[..., 0]).diag_embed()
    )
    across, acoustic = (torch.einsum("rjs,rjke->rske", values, x) for x in (across, acoustic))
    compliances = _inverse(acoustic) * shares[..., None, None]
    pulls = across * compliances if across.shape[3] == 1 else across @ compliances
    mean = pulls.sum(1)
    shared = mean @ _inverse(compliances.sum(1)) @ mean.mT
    return torch.einsum("rske,rsle->rkl", pulls, across) - shared


def _inverse(matrices: Tensor) -> Tensor:
    return 1 / matrices if matrices.shape[-1] == 1 else torch.linalg.inv(matrices)


@torch.no_grad()
def _normals(
    data: Sequence[Datum],
    telling: Tensor,
    cells: Cells,
    points: Tensor,
    logs: Tensor,
    shares: Tensor,
) -> Tensor:
    """[r, d], from a ball of samples about the jump. A leaf's own may hold just a corner of it, and
    at a high contrast a slanted normal opens a short circuit."""
    mean = (shares * logs).sum(1, keepdim=True)
    rarity = functional.normalize(shares * (logs - mean).square(), p=1, dim=1, eps=1e-300)
    ball = torch.cartesian_prod(*[points.new_tensor(range(-5, 6, 2)) / 6] * cells.dim)
    ball = ball[ball.norm(dim=1) < 1]
    asked = (rarity[:, None] @ points + ball * cells.steps.min()).clamp(*cells.bounds)
    every = [raw_values(x, asked.flatten(0, 1), name).view(asked.shape[:2]) for x, name in data]
    found = torch.stack(every, 1).take_along_dim(telling, 1)[:, 0].log()
    low, high = logs.where(shares > 0, mean).aminmax(dim=1, keepdim=True)
    found = found.where(found.isfinite(), (low + high) / 2).clamp(low, high)
    normals = functional.normalize((found - mean) @ ball, dim=1, eps=1e-9)
    return functional.normalize(normals * (normals.abs() > _OBLIQUE), dim=1)
