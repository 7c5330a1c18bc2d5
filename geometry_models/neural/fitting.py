"""Finding the code of a new shape, with the decoder's weights held fixed.

Adam minimises the mean clamped error of the distances, plus a weak pull towards the mean training
code. Its learning rate falls to zero along a cosine.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .samples import clamped_errors

#: The number of samples drawn for each step.
_BATCH = 2048
#: The most training codes that are tried as the starting point.
_MOST_STARTS = 256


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
