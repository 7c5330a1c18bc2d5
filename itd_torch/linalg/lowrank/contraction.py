"""Tucker cores against many sets of vectors, which is where PGD spends its time."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_MOST_SCRATCH = 1 << 26


class Contraction:
    """Keeps its one large intermediate: fresh memory costs more than the product that fills it,
    and two axes in a row can use the same one."""

    def __init__(self, cores: Tensor) -> None:
        self.cores = cores  # [B, r0, r1, ...]
        self._scratch = cores.new_empty(0)
        self._made_from: Tensor | None = None

    def __call__(self, vectors: Sequence[Tensor], axis: int) -> Tensor:
        """Against P sets of vectors [B, P, r] on all axes but one: [B, P, r]."""
        cores = self.cores
        if cores.ndim == 3:
            return vectors[0] @ cores if axis else vectors[1] @ cores.mT
        batch, *ranks = cores.shape
        # An outer axis goes first, since that needs no copy of the cores.
        outer, flat = (0, cores.flatten(2)) if axis else (2, cores.flatten(1, 2).mT)
        count, chunk = vectors[outer].shape[1], max(8, _MOST_SCRATCH // (batch * flat.shape[2]))
        parts = []
        for start in range(0, count, chunk):
            first, second = (vectors[a][:, start : start + chunk] for a in (outer, 1 + (axis == 1)))
            partial = self._room(batch, first.shape[1], flat.shape[2])
            if self._made_from is not vectors[outer]:
                torch.bmm(first, flat, out=partial)
            self._made_from = vectors[outer] if count <= chunk else None
            partial = partial.unflatten(2, ranks[1:] if axis else ranks[:2])
            parts.append((second[:, :, None] @ (partial if axis == 2 else partial.mT))[:, :, 0])
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def _room(self, *shape: int) -> Tensor:
        size = math.prod(shape)
        if size > len(self._scratch):
            self._scratch = self.cores.new_empty(0)  # so that the two are not held together
            self._scratch, self._made_from = self.cores.new_empty(size), None
        return self._scratch[:size].view(shape)
