"""The lowest positive eigenvalues of K x = eigenvalue M x, by LOBPCG (Knyazev, 2001).

K is positive definite, and M may be singular or indefinite. So the method seeks the largest ratios
x.Mx / x.Kx, which are the reciprocals of the eigenvalues, with vectors of unit energy.

Each iteration takes the best k vectors (Rayleigh-Ritz) within the span of three blocks: the current
modes, their last change, and their preconditioned residuals. Every block is kept with its images
under K and M, so only the new block costs products. A mode that has converged stays in the basis,
but gets no further residuals.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import IndefiniteError
from ..kernels.dense import times_table
from ..progress import Progress
from .krylov import Linear, dot

#: A unit combination of vectors of unit energy is dropped as dependent below this energy.
_DEPENDENT = 1e-10
#: An eigenvalue may still fall by this many times the square of its mode's estimated error.
_DESCENT = 30
#: A spare mode is no longer improved once its eigenvalue is sure to stay this many times above the
#: last wanted one, since it then hardly slows that one down.
_GAP = 1.2
#: The residual of a mode above the ceiling may be this many times larger than one at it.
_SLACK = 5
#: The number of rows in each of the slabs that `_inner_products` cuts its arrays into.
_SLAB = 512


class Modes(NamedTuple):
    """The k eigenpairs at which the iteration stopped, the spare ones included."""

    eigenvalues: Tensor  # [k], rising; infinite where a ratio is not positive
    x: Tensor  # [N, k], of unit mass where the eigenvalue is finite
    error: float  # the largest among those wanted, relative, in the energy norm
    iterations: int
    is_converged: bool
    #: For each iteration, the largest relative fall of a wanted eigenvalue.
    falls: list[float]


#: Three arrays [N, k]: some vectors, their images under K, and their images under M.
Block = list[Tensor]


def _combined(blocks: list[Block], coefficients: Tensor) -> Block:
    """The blocks side by side, times `coefficients` [all their columns, k], without that copy."""
    parts = coefficients.split([block[0].shape[1] for block in blocks])
    sums = [times_table(x, parts[0]) for x in blocks[0]]
    for block, part in zip(blocks[1:], parts[1:], strict=True):
        for total, x in zip(sums, block, strict=True):
            total.addmm_(x, part)
    return sums


def _inner_products(left: Tensor, right: Tensor) -> Tensor:
    """left^T right. BLAS is twice as quick on slabs of rows as on such tall arrays."""
    whole = len(left) - len(left) % _SLAB
    first, second = (x[:whole].unflatten(0, (whole // _SLAB, _SLAB)) for x in (left, right))
    return (first.mT @ second).sum(0) + left[whole:].T @ right[whole:]


def _projected(blocks: list[Block], image: int) -> Tensor:
    """K (`image` 1) or M (`image` 2) in the basis of the blocks' columns."""
    rows: list[list[Tensor]] = []
    for i, left in enumerate(blocks):
        rows.append(
            [*(row[i].T for row in rows), *(_inner_products(left[0], x[image]) for x in blocks[i:])]
        )
    return torch.cat([torch.cat(row, 1) for row in rows])


def _ritz(blocks: list[Block], count: int) -> tuple[Tensor, Tensor]:
    """The `count` largest ratios x.Mx / x.Kx within the blocks' span, and the coefficients
    [columns, count] of those x, which have unit energy."""
    stiffness, mass = _projected(blocks, 1), _projected(blocks, 2)
    scale = stiffness.diagonal().abs().clamp_min(1e-300).rsqrt()
    energies, directions = torch.linalg.eigh(stiffness * scale * scale[:, None])
    if energies[0] < -1e-5:
        raise IndefiniteError
    # The stiffness is the safer norm: a sliver may have next to no mass.
    basis = (scale[:, None] * directions * energies.rsqrt())[:, energies > _DEPENDENT]
    ratios, vectors = (x.flip(-1)[..., :count] for x in torch.linalg.eigh(basis.T @ mass @ basis))
    if len(ratios) < count:
        raise ValueError("The grid has too few unknowns for so many modes. Use more cells.")
    return ratios, basis @ vectors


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
    is_settled: Callable[[list[float]], bool] = lambda falls: False,
) -> Modes:
    """Iterate until the `wanted` lowest modes meet the `target`, or for at `most` so many steps.

    start: [N, k] first guesses. The k - `wanted` spare columns speed up the last wanted modes.
    target: the relative error of a mode in the energy norm. That of its eigenvalue is the square.
    ceiling: an eigenvalue above it is only resolved well enough to tell that it is above.
    is_settled: may end the iteration before the target is met, given the `Modes.falls` so far.
    """

    def with_images(x: Tensor) -> Block:
        return [x, stiffness(x), mass(x)]

    count, basis = start.shape[1], [with_images(start)]
    active = torch.arange(count, device=start.device)
    errors, falls = start.new_ones(count), list[float]()
    ratios, coefficients = _ritz(basis, count)
    for iteration in itertools.count():
        # The errors are those before the last step. That is paid for, so it is still taken.
        error = float(errors[:wanted].max())
        is_converged = error <= target or is_settled(falls)
        if iteration == most or not len(active) or (iteration > 1 and is_converged):
            break
        last_change = [_combined(basis[1:], coefficients[count:, active])] if iteration else []
        modes = _combined(basis, coefficients)
        basis = [modes, *last_change]
        residuals = torch.addcmul(modes[2], modes[1], ratios, value=-1).index_select(1, active)
        steps = precondition(residuals)
        sizes = ratios.where(ratios > 1 / ceiling, _SLACK / ceiling).clamp_min(1e-300)
        errors[active] = dot(steps, residuals).abs().sqrt() / sizes[active]
        progress.step(f"iteration {iteration}")
        basis.append(with_images(steps))
        # A spare column matters only while it might yet fall among the wanted ones.
        share_left = 1 - _DESCENT * errors[active].square()
        is_needed = (active < wanted) | (share_left * ratios[wanted - 1] < _GAP * ratios[active])
        active = active[is_needed & (errors[active] > target * (iteration > 0))]
        earlier, (ratios, coefficients) = ratios, _ritz(basis, count)
        falls.append(float((1 - earlier / ratios)[:wanted].max()))
    (x,) = _combined(
        [block[:1] for block in basis], coefficients * ratios.where(ratios > 0, 1).rsqrt()
    )
    return Modes(1 / ratios.clamp_min(0), x, error, iteration, is_converged, falls)
