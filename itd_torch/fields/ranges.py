"""Functions of parameters, which solve a small system that is linear in each."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional


@dataclass
class Ranges:
    """An operator is the first of I plus each other times a parameter's share of its range, and a
    load likewise of L. Its functions are the K unknowns and the L shares, times each of the I."""

    names: list[str]
    ends: Tensor  # [P, 2]
    in_operator: Tensor  # [I - 1], positions among the parameters
    in_loads: Tensor  # [L - 1]
    matrices: Tensor  # [I, K, K]
    loads: Tensor  # [I, K, L]

    def shares(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """[N, I] and [N, L], for values [N, P]."""
        found = (values - self.ends[:, 0]) / self.ends.diff()[:, 0]
        first, second = (found[:, x] for x in (self.in_operator, self.in_loads))
        return functional.pad(first, (1, 0), value=1), functional.pad(second, (1, 0), value=1)

    def unknowns(self, shares: Tensor) -> Tensor:
        """[N, K, L], for the operator's shares [N, I]."""
        sums = (torch.tensordot(shares, x, 1) for x in (self.matrices, self.loads))
        return torch.linalg.solve(*sums)

    def weights(self, values: Tensor) -> Tensor:
        """[N, I (K + L)]."""
        first, second = self.shares(values)
        own = torch.cat([(self.unknowns(first) @ second[..., None])[..., 0], second], 1)
        return (first[..., None] * own[:, None]).flatten(1)
