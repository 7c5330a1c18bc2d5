"""Finding the code of a new shape, with the decoder held still."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .samples import clamped_errors

_BATCH = 2048
_MOST_STARTS = 256


def fit_code(
    decode: Callable[[Tensor, Tensor], Tensor], codes: Tensor, rows: Tensor, steps: int
) -> Tensor:
    """`rows` are (x, y, z, distance). The search starts from the training code that fits best."""
    generator = torch.Generator("cpu").manual_seed(0)

    def error(code: Tensor) -> Tensor:
        picked = rows[torch.randint(len(rows), (_BATCH,), generator=generator, device="cpu")]
        return clamped_errors(decode(code, picked[:, :3]), picked[:, 3], 0.1).mean()

    mean, spread = codes.mean(0), float(codes.square().mean().sqrt().clamp_min(1e-2))
    starts = torch.cat([mean[None], codes[:: math.ceil(len(codes) / _MOST_STARTS)]])
    with torch.no_grad():
        code = starts[torch.stack([error(start) for start in starts]).argmin()].clone()
    optimizer = torch.optim.Adam([code.requires_grad_()])
    with torch.enable_grad():
        for step in range(steps):
            optimizer.param_groups[0]["lr"] = (
                0.1 * spread * (1 + math.cos(math.pi * step / steps)) / 2
            )
            # The prior keeps what a partial cloud leaves open near the training shapes.
            loss = error(code) + 1e-4 * ((code - mean) / spread).square().mean()
            (code.grad,) = torch.autograd.grad(loss, code)
            optimizer.step()
    return code.detach()
