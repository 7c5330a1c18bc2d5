"""Functions of P parameters: the solution of a small system that is linear in each of them.

Each parameter is scaled to its share of its range, from 0 to 1. With a the shares in the operator
and b those in the loads, each after a leading 1, the K unknowns x solve

    (sum over i of a[i] matrices[i]) x = sum over i and l of a[i] b[l] loads[i, :, l].

The loads depend on a too, since a boundary value acts through the operator.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional


@dataclass
class Ranges:
    """The system above, for I entries of a and L entries of b."""

    names: list[str]
    ends: Tensor  # [P, 2], low and high
    in_operator: Tensor  # [I - 1], positions among the parameters
    in_loads: Tensor  # [L - 1], likewise
    matrices: Tensor  # [I, K, K]
    loads: Tensor  # [I, K, L]

    def shares(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """a [N, I] and b [N, L], for the parameters' values [N, P]."""
        shares = (values - self.ends[:, 0]) / self.ends.diff()[:, 0]
        a, b = (
            functional.pad(shares[:, x], (1, 0), value=1) for x in (self.in_operator, self.in_loads)
        )
        return a, b

    def unknowns(self, shares: Tensor) -> Tensor:
        """[N, K, L]: the part of x that each b[l] multiplies, for the shares a [N, I]."""
        sums = (torch.tensordot(shares, x, 1) for x in (self.matrices, self.loads))
        return torch.linalg.solve(*sums)

    def weights(self, values: Tensor) -> Tensor:
        """[N, I (K + L)]: x and then b, times each a[i], for the parameters' values [N, P].

        These weigh a solution's modes. Fluxes and stresses need the products with a.
        """
        a, b = self.shares(values)
        x = (self.unknowns(a) @ b[..., None])[..., 0]
        return (a[..., None] * torch.cat([x, b], 1)[:, None]).flatten(1)
