"""Codes of new shapes, fitted to a target or drawn at random. The decoder's weights stay fixed.

In a fit, Adam minimises the mean clamped error of the distances, plus a weak pull towards the mean
training code. Its learning rate falls to zero along a cosine.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from ..support.tensors import uniform
from .samples import clamped_errors

#: The number of samples drawn for each step.
_BATCH = 2048
#: The most training codes that are tried as the starting point.
_MOST_STARTS = 256
#: A drawn code blends this many training codes: a random one and its nearest.
_BLENDED = 4
#: The length of a drawn code's noise, relative to the distance between neighbouring codes.
_NOISE = 0.1


def fit_code(
    decode: Callable[[Tensor, Tensor], Tensor], codes: Tensor, rows: Tensor, steps: int
) -> Tensor:
    """The code [L] that fits the samples best, sought from the best of `codes` or their mean.

    decode: maps a code [L] and points [N, 3] to distances [N].
    codes: [shapes, L], those of the training shapes.
    rows: [N, 4], samples (x, y, z, distance) in the network's coordinates.
    """
    generator = torch.Generator("cpu").manual_seed(0)

    def error(code: Tensor) -> Tensor:
        picked = rows[torch.randint(len(rows), (_BATCH,), generator=generator, device="cpu")]
        # Distances are clamped at 0.1, as in DeepSDF.
        return clamped_errors(decode(code, picked[:, :3]), picked[:, 3], 0.1).mean()

    # The spread is the typical size of a code's entry, and the scale of the search.
    mean, spread = codes.mean(0), float(codes.square().mean().sqrt().clamp_min(1e-2))
    starts = torch.cat([mean[None], codes[:: math.ceil(len(codes) / _MOST_STARTS)]])
    with torch.no_grad():
        code = starts[torch.stack([error(start) for start in starts]).argmin()].clone()
    optimizer = torch.optim.Adam([code.requires_grad_()])
    with torch.enable_grad():
        for step in range(steps):
            # The learning rate falls along a cosine, from a tenth of the spread to zero.
            optimizer.param_groups[0]["lr"] = (
                0.1 * spread * (1 + math.cos(math.pi * step / steps)) / 2
            )
            # The prior keeps what a partial cloud leaves open near the training shapes.
            loss = error(code) + 1e-4 * ((code - mean) / spread).square().mean()
            (code.grad,) = torch.autograd.grad(loss, code)
            optimizer.step()
    return code.detach()


def draw_codes(trained: Tensor, count: int, seed: int) -> Tensor:
    """[count, L]: random codes near the `trained` ones [shapes, L]."""
    (shapes, length), blended = trained.shape, min(len(trained), _BLENDED)
    # A row of random numbers serves one code, so the first codes do not depend on `count`.
    random = uniform(count, 1 + blended + length, seed=seed, like=trained.new_empty(0).double())
    pick, shares, noise = random.split([1, blended, length], 1)
    centres = trained[(pick[:, 0] * shapes).long()]
    distances, nearest = torch.cdist(centres, trained).topk(blended, largest=False)
    # Exponential weights, once normalised, are uniform over the simplex of the blended codes.
    weights = functional.normalize(-(-shares).log1p(), p=1).to(trained)
    # A model of one shape has no neighbour, and the code's own length gives the scale.
    spacing = distances[:, 1:2] if shapes > 1 else centres.norm(dim=1, keepdim=True)
    noise = ((2 * noise - 1) * (3 / length) ** 0.5).to(trained)  # of mean square length 1
    return (weights[:, None] @ trained[nearest])[:, 0] + _NOISE * spacing * noise
