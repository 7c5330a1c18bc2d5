"""Flexible conjugate gradients (CG), for several loads at once as the columns of an array.

Each search direction is the preconditioned residual z = M r, made conjugate to the direction before
it. Unlike the textbook's recurrence, that stays valid if M is not exactly linear.

With a good preconditioner, z . r is close to the energy of the error. So the iteration stops once

    sqrt(z . r / energy of the solution) <= target,

which estimates the relative error in the energy norm. Such a check waits for the device, and is
made only every few iterations.

Vectors are [N, R]: N degrees of freedom and R loads. The operator may be block diagonal, with
several independent systems. Each has its own step lengths and its own error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..progress import Progress
from .by_solid import BySolid

#: An operator or a preconditioner, from vectors [N, R] to new vectors.
Linear = Callable[[Tensor], Tensor]
#: From x and its residual to the energy [systems, R] that the error of x is measured against.
Energy = Callable[[Tensor, Tensor], Tensor]
#: The default number of iterations between two checks of the error.
BLOCK = 4
#: The most iterations between two checks that are spaced by the rate of convergence.
_LONGEST_BLOCK = 8
#: Safety factor on the changes that are still to come, which fall more slowly than z . r does.
_UNSEEN = 3
#: The ratio of the errors at two checks in a row is taken to be at most this.
_SLOWEST_FALL = 0.7
#: The target of CG as a share of `tol`, small enough not to be mistaken for the grid's error.
RESIDUAL_SHARE = 0.05


class Iterated(NamedTuple):
    """Where conjugate gradients stopped. The caller checks whether that is good enough."""

    x: Tensor  # [N, R]
    errors: Tensor  # [systems, R], relative, in the energy norm
    iterations: int
    #: False if a search direction had negative energy, which ends the iteration.
    is_definite: Tensor
    residual: Tensor  # [N, R]


def dot(first: Tensor, second: Tensor) -> Tensor:
    """[R]: the dot product of each pair of columns of two arrays [N, R]."""
    return (first.T @ second)[0] if first.shape[1] == 1 else (first * second).sum(0)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """`top / bottom`, or zero where `bottom` is not positive, as in a column that is solved."""
    return torch.where(bottom > 0, top / bottom, 0)


def _one_system(values: Tensor) -> Tensor:
    """The sums [1, R] over all rows."""
    return values.sum(0, keepdim=True)


def energy_from(rest: Tensor | float, loads: Tensor, by_system: Linear = _one_system) -> Energy:
    """The energy |rest - 2 f . x + x . A x| for the loads f, which takes no product with A.

    `rest` is the energy at x = 0, which is not zero where Dirichlet values drive the solution.
    """
    # The floor of 1e-10 `rest` stays above the rounding of that difference.
    return lambda x, residual: (rest - by_system(x * (loads + residual))).abs() + 1e-10 * rest


def _iterations_to(target: float, before: tuple[int, float], now: tuple[int, float]) -> int:
    """The iterations still needed at the rate between two checks, each an iteration and its error.

    It is 0 if the error did not fall, or has met the target.
    """
    if not target < now[1] < before[1]:
        return 0
    rate = math.log(now[1] / before[1]) / (now[0] - before[0])
    return min(math.ceil(math.log(target / now[1]) / rate), _LONGEST_BLOCK)


def conjugate_gradients(
    operator: Linear,
    precondition: Linear,
    loads: Tensor,
    start: Tensor | None,
    energy_of: Energy,
    target: float,
    most: int,
    progress: Progress,
    systems: BySolid | None = None,
    block: int | None = BLOCK,
    error_energy: Linear | None = None,
    relative_size: Callable[[Tensor, Tensor], float] | None = None,
) -> Iterated:
    """Solve `operator(x) = loads` from `start`, or from zero, in at `most` so many iterations.

    target: the relative error in the energy norm that every system and load must meet.
    systems: the system that each row belongs to; by default there is one.
    block: the iterations between two checks. If None, the next check is where the rate so far
        would meet the target.
    error_energy: takes the products z r [N, R] to the error's energy, in place of their sums.
    relative_size: takes a change of x, and x, to their ratio in a second norm. The error must then
        meet the target in that one too, as far as the last changes and the rate tell.
    """
    rows = systems or BySolid.one(loads)

    def dots(first: Tensor, second: Tensor) -> Tensor:
        """[systems, R]"""
        return dot(first, second)[None] if rows.count == 1 else rows.each(first * second)

    x, residual = torch.zeros_like(loads), loads.clone()
    if start is not None:
        x = start.clone()
        residual -= operator(x)
    direction, image = torch.zeros_like(x), torch.zeros_like(x)
    curvature = least_curvature = x.new_ones(rows.count, x.shape[1])
    next_check, last_check, checked = 0, (0, 0.0), x
    for iteration in range(most + 1):
        z = precondition(residual)
        if iteration in (next_check, most):
            energy = energy_of(x, residual)
            remaining = (error_energy(z * residual) if error_energy else dots(z, residual)).abs()
            errors = (remaining / energy.clamp_min(torch.finfo(x.dtype).tiny)).sqrt().clamp_max(1)
            progress.step(f"iteration {iteration}")
            # A start that is good on the whole may still be poor where the grid has been refined.
            aim = target * (1 if iteration or start is None else 1e-3)
            worst, least = torch.stack([errors.max(), least_curvature.min()]).tolist()
            unseen = 0.0
            if relative_size is not None:
                if iteration and worst <= aim:
                    fall = min(worst / max(last_check[1], 1e-300), _SLOWEST_FALL)
                    unseen = _UNSEEN * relative_size(x - checked, x) * fall / (1 - fall)
                    errors = errors.clamp_min(unseen)
                checked = x.clone()
            if iteration == most or not (max(worst, unseen) > aim and least >= 0):
                break
            needed = _iterations_to(target, last_check, (iteration, worst))
            next_check, last_check = iteration + (block or needed or BLOCK), (iteration, worst)
        direction = z.addcmul_(direction, rows.at_rows(ratio(dots(z, image), curvature)), value=-1)
        image = operator(direction)
        curvature, slope = dots(direction, image), dots(direction, residual)
        # Once a column is solved, its curvature is only rounding, and may have either sign.
        is_unsolved = slope.abs() > target**2 * energy
        least_curvature = least_curvature.minimum(curvature * is_unsolved)
        step = rows.at_rows(ratio(slope, curvature))
        x.addcmul_(direction, step)
        residual.addcmul_(image, step, value=-1)
    return Iterated(x, errors, iteration, least_curvature.min() >= 0, residual)


def largest_eigenvalue(operator: Linear, precondition: Linear, start: Tensor, steps: int) -> Tensor:
    """A lower bound on the largest eigenvalue of a symmetric operator times its preconditioner, by
    Lanczos's method from the residual `start` [N, 1]. It takes `steps` products."""
    residual, earlier, diagonal, subdiagonal = start, torch.zeros_like(start), [], []
    for _ in range(steps):
        direction = precondition(residual)
        subdiagonal.append(dot(direction, residual)[0].clamp_min(1e-300).sqrt())
        direction, residual = direction / subdiagonal[-1], residual / subdiagonal[-1]
        image = operator(direction).addcmul_(earlier, subdiagonal[-1], value=-1)
        diagonal.append(dot(image, direction)[0])
        earlier, residual = residual, image.addcmul_(residual, diagonal[-1], value=-1)
    lower_triangle = torch.stack(diagonal).diag() + torch.stack(subdiagonal[1:]).diag(-1)
    return torch.linalg.eigvalsh(lower_triangle)[-1]
