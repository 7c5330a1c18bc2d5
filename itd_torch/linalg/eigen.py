"""The lowest positive eigenvalues of K x = eigenvalue M x, by LOBPCG (Knyazev, 2001).

K is positive definite, and M may be singular or indefinite. So the method seeks the largest ratios
x.Mx / x.Kx, which are the reciprocals of the eigenvalues, with vectors of unit energy.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import IndefiniteError
from ..kernels.dense import times_table
from ..progress import Progress
from .krylov import Linear, dot

#: Directions with less energy than this, among others of unit energy, are dependent.
_DEPENDENT = 1e-10
#: An eigenvalue may still fall by this many times the square of its mode's estimated error.
_DESCENT = 30
#: A mode that stays this many times above the last wanted one hardly slows it down.
_GAP = 1.2
#: Rows of a block that are multiplied at once.
_SLAB = 512


class Modes(NamedTuple):
    eigenvalues: Tensor  # [k], rising; infinite where a ratio is not positive
    x: Tensor  # [N, k], of unit mass where the eigenvalue is finite
    error: float  # the largest among those wanted, relative, in the energy norm
    iterations: int


#: Vectors [N, k], and their images under the stiffness and the mass.
Block = list[Tensor]


def _mixed(blocks: list[Block], shares: Tensor) -> Block:
    """The sums of all the blocks' columns, which are never copied side by side."""
    first, *rest = zip(blocks, shares.split([x[0].shape[1] for x in blocks]), strict=True)
    found = [times_table(x, first[1]) for x in first[0]]
    for block, own in rest:
        for total, x in zip(found, block, strict=True):
            total.addmm_(x, own)
    return found


def _inner_products(left: Tensor, right: Tensor) -> Tensor:
    """left^T right. BLAS is twice as quick on slabs of rows as on such tall arrays."""
    whole = len(left) - len(left) % _SLAB
    first, second = (x[:whole].unflatten(0, (whole // _SLAB, _SLAB)) for x in (left, right))
    return (first.mT @ second).sum(0) + left[whole:].T @ right[whole:]


def _projected(blocks: list[Block], image: int) -> Tensor:
    """One of the two symmetric matrices, in the basis of the blocks."""
    rows: list[list[Tensor]] = []
    for i, left in enumerate(blocks):
        rows.append(
            [*(row[i].T for row in rows), *(_inner_products(left[0], x[image]) for x in blocks[i:])]
        )
    return torch.cat([torch.cat(row, 1) for row in rows])


def _ritz(blocks: list[Block], count: int) -> tuple[Tensor, Tensor]:
    """The largest ratios within a basis, and the shares of its columns in their modes."""
    stiffness, mass = _projected(blocks, 1), _projected(blocks, 2)
    scale = stiffness.diagonal().abs().clamp_min(1e-300).rsqrt()
    energies, directions = torch.linalg.eigh(stiffness * scale * scale[:, None])
    if energies[0] < -1e-5:
        raise IndefiniteError
    # The stiffness is the safer norm: a sliver may have next to no mass.
    unit = (scale[:, None] * directions * energies.rsqrt())[:, energies > _DEPENDENT]
    masses, mixes = (x.flip(-1)[..., :count] for x in torch.linalg.eigh(unit.T @ mass @ unit))
    if len(masses) < count:
        raise ValueError("The grid has too few unknowns for so many modes. Use more cells.")
    return masses, unit @ mixes


def lowest_modes(
    stiffness: Linear,
    mass: Linear,
    precondition: Linear,
    start: Tensor,
    wanted: int,
    target: float,
    most: int,
    ceiling: float,
    progress: Progress,
) -> Modes:
    """`start` [N, k] has a few more columns than are `wanted`, which speed up the last of those.
    An eigenvalue above the `ceiling` is only resolved well enough to tell that it is."""

    def with_images(x: Tensor) -> Block:
        return [x, stiffness(x), mass(x)]

    count, basis = start.shape[1], [with_images(start)]
    active = torch.arange(count, device=start.device)
    errors = start.new_ones(count)
    for iteration in itertools.count():
        ratios, mixes = _ritz(basis, count)
        # The errors are those before the last step, which is worth taking once it is known.
        if (
            iteration == most
            or not len(active)
            or (iteration > 1 and errors[:wanted].max() <= target)
        ):
            break
        last = [_mixed(basis[1:], mixes[count:, active])] if iteration else []
        modes = _mixed(basis, mixes)
        basis = [modes, *last]
        residuals = torch.addcmul(modes[2], modes[1], ratios, value=-1).index_select(1, active)
        steps = precondition(residuals)
        sizes = ratios.clamp_min(max(1 / ceiling, 1e-300))
        errors[active] = dot(steps, residuals).abs().sqrt() / sizes[active]
        progress.step(f"iteration {iteration}")
        basis.append(with_images(steps))
        # A further column matters only while it might yet fall among the wanted ones.
        share_left = 1 - _DESCENT * errors[active].square()
        is_needed = (active < wanted) | (share_left * sizes[wanted - 1] < _GAP * sizes[active])
        active = active[is_needed & (errors[active] > target * (iteration > 0))]
    (x,) = _mixed([block[:1] for block in basis], mixes * ratios.where(ratios > 0, 1).rsqrt())
    return Modes(1 / ratios.clamp_min(0), x, float(errors[:wanted].max()), iteration)
