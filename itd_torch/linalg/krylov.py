"""Flexible conjugate gradients, for loads that stand side by side as columns."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..progress import Progress

Linear = Callable[[Tensor], Tensor]
#: What an error is measured against, [systems, R], from x and its residual.
Energy = Callable[[Tensor, Tensor], Tensor]
#: Iterations between two looks at the residual, each of which waits for the device; and the most
#: where they follow the rate of convergence.
BLOCK, _LONGEST_BLOCK = 4, 8
#: Of `tol`, for the residual.
RESIDUAL_SHARE = 0.05


class Iterated(NamedTuple):
    x: Tensor
    errors: Tensor  # [systems, R], relative, in the energy norm
    iterations: int
    is_definite: Tensor
    residual: Tensor


def dot(first: Tensor, second: Tensor) -> Tensor:
    return (first.T @ second)[0] if first.shape[1] == 1 else (first * second).sum(0)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """Zero for a column that has nothing left to solve."""
    return torch.where(bottom > 0, top / bottom, 0)


def _in_all(values: Tensor) -> Tensor:
    return values.sum(0, keepdim=True)


def energy_from(rest: Tensor | float, loads: Tensor, by_system: Linear = _in_all) -> Energy:
    """`rest` is the energy of x = 0, where boundary values drive the solution."""
    return lambda x, residual: (rest - by_system(x * (loads + residual))).abs() + 1e-10 * rest


def _iterations_to(target: float, before: tuple[int, float], now: tuple[int, float]) -> int:
    """At the rate between two looks, each an iteration and its error; or 0 if they show none."""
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
    by_system: Linear = _in_all,
    block: int | None = BLOCK,
) -> Iterated:
    """`by_system` sums over each of the independent systems that the operator may hold. With no
    `block`, the next look is where the rate so far would meet the target."""
    x, residual = torch.zeros_like(loads), loads.clone()
    if start is not None:
        x = start.clone()
        residual -= operator(x)
    direction, image = torch.zeros_like(x), torch.zeros_like(x)
    curvature = lowest = x.new_ones(x.shape[1])
    next_look, last_look = 0, (0, 0.0)
    for iteration in range(most + 1):
        z = precondition(residual)
        if iteration in (next_look, most):
            energy = energy_of(x, residual)
            remaining = by_system(z * residual).abs()
            errors = (remaining / energy.clamp_min(torch.finfo(x.dtype).tiny)).sqrt().clamp_max(1)
            progress.step(f"iteration {iteration}")
            # A start that is good on the whole may still be poor where the space has just grown.
            aim = target * (1 if iteration or start is None else 1e-3)
            worst, least = torch.stack([errors.max(), lowest.min()]).tolist()
            if iteration == most or not (worst > aim and least >= 0):
                break
            needed = _iterations_to(target, last_look, (iteration, worst))
            next_look, last_look = iteration + (block or needed or BLOCK), (iteration, worst)
        direction = z.addcmul_(direction, ratio(dot(z, image), curvature), value=-1)
        image = operator(direction)
        curvature, gain = dot(direction, image), dot(direction, residual)
        # Once a column is solved, its curvature is rounding.
        lowest = lowest.minimum(curvature * (gain.abs() > target**2 * energy.sum(0)))
        step = ratio(gain, curvature)
        x.addcmul_(direction, step)
        residual.addcmul_(image, step, value=-1)
    return Iterated(x, errors, iteration, lowest.min() >= 0, residual)


def largest_eigenvalue(operator: Linear, start: Tensor, steps: int) -> Tensor:
    """Of a symmetric operator, from below, by Lanczos's method from `start` [N, 1]."""
    vector, earlier = start / start.norm().clamp_min(1e-300), torch.zeros_like(start)
    diagonal, beside = [], [start.new_zeros(())]
    for _ in range(steps):
        image = operator(vector).addcmul_(earlier, beside[-1], value=-1)
        diagonal.append(dot(image, vector)[0])
        beside.append(image.addcmul_(vector, diagonal[-1], value=-1).norm())
        earlier, vector = vector, image / beside[-1].clamp_min(1e-300)
    return torch.linalg.eigvalsh(torch.stack(diagonal).diag() + torch.stack(beside[1:-1]).diag(-1))[
        -1
    ]
