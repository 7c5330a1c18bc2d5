"""Tucker cores contracted with many sets of vectors, which is where PGD spends its time.

For the x axis of a 3D core H, and for each of P sets of vectors y and z, the result is

    sum over q, s of H[p, q, s] y[q] z[s].
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

#: The most entries of the intermediate product. More sets of vectors than fit are taken in chunks.
_MOST_SCRATCH = 1 << 26


class Contraction:
    """Contracts a batch of cores [B, r0, r1] or [B, r0, r1, r2].

    In 3D it keeps the product of the cores with the first vectors. Fresh memory for that costs more
    than the arithmetic, and the axes 1 and 2 can both use the product with the vectors of axis 0.
    """

    def __init__(self, cores: Tensor) -> None:
        self.cores = cores
        self._scratch = cores.new_empty(0)
        #: The vectors whose whole product with the cores is in the scratch memory, if any.
        self._made_from: Tensor | None = None

    def __call__(self, vectors: Sequence[Tensor], axis: int) -> Tensor:
        """[B, P, r]: the cores against vectors [B, P, r] on each axis other than `axis`."""
        cores = self.cores
        if cores.ndim == 3:
            return vectors[0] @ cores if axis else vectors[1] @ cores.mT
        batch, *ranks = cores.shape
        # The first or last axis goes first, since that needs no copy of the cores.
        outer, flat = (0, cores.flatten(2)) if axis else (2, cores.flatten(1, 2).mT)
        count, chunk = vectors[outer].shape[1], max(8, _MOST_SCRATCH // (batch * flat.shape[2]))
        parts = []
        for start in range(0, count, chunk):
            first, second = (vectors[a][:, start : start + chunk] for a in (outer, 1 + (axis == 1)))
            product = self._scratch_of(batch, first.shape[1], flat.shape[2])
            if self._made_from is not vectors[outer]:
                torch.bmm(first, flat, out=product)
            self._made_from = vectors[outer] if count <= chunk else None
            product = product.unflatten(2, ranks[1:] if axis else ranks[:2])
            parts.append((second[:, :, None] @ (product if axis == 2 else product.mT))[:, :, 0])
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def _scratch_of(self, *shape: int) -> Tensor:
        """A view of the scratch memory, which grows as needed."""
        size = math.prod(shape)
        if size > len(self._scratch):
            self._scratch = self.cores.new_empty(
                0
            )  # so that the old and the new are not held together
            self._scratch, self._made_from = self.cores.new_empty(size), None
        return self._scratch[:size].view(shape)
