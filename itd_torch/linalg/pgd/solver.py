"""The PGD solver: greedy modes, with all modes improved together at geometric intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from geometry_models.support.groups import grouped

from ...errors import ConvergenceError
from ...progress import Progress
from ...settings import PGD
from ..lowrank.arrays import Modes, stack_padded
from ..lowrank.compress import compress
from .alternating import WINDOW, Alternating
from .problem import LOAD_SHARE, Load, Operator, Separable
from .result import Result

_GROWTH = 1.4
_ATTEMPTS = 4
_STARTS = 3, 12, WINDOW
# Measured, since the ranks are not known beforehand.
_SMALL_ARRAYS, _BYTES_A_LINE_CELL, _CORE_BYTES, _FIBRE_BYTES_A_CELL = 4e6, 3e4, 8e8, 1e5
#: Of `tol`.
_MODE_SHARE = 0.7


@dataclass
class Member:
    """One problem of the batch, with the points at which its progress is watched."""

    operator: Operator
    load: Load
    interpolation: list[Tensor]  # per axis, [N, n]
    weights: Tensor  # [N]: u = weights * v + known
    known: Tensor
    start: Modes | None = None


@dataclass
class Outcome:
    modes: Modes
    error: float
    energies: list[float]
    is_definite: bool


def bytes_needed(cells: Sequence[int], per_cell: int, itemsize: int) -> tuple[float, float]:
    """For fields that are sampled in full: the cores; and the fields with their Gram matrices."""
    dim, count, double = len(cells), math.prod(cells), torch.float64.itemsize
    terms, sites = dim + 1, count * per_cell**dim
    cores = min(sites, count * 2**dim) * terms * double
    grams = terms * (per_cell * max(cells)) ** 2 * double
    return _SMALL_ARRAYS + cores, sites * (terms + 1) * itemsize + grams


def low_rank_bytes(cells: Sequence[int]) -> tuple[float, float]:
    """For fields by cross approximation: the factors and bands; and the cores and fibres."""
    return _BYTES_A_LINE_CELL * sum(cells), _CORE_BYTES + _FIBRE_BYTES_A_CELL * max(cells)


def _taken_over(member: Member, settings: PGD) -> int:
    """How many modes of its start: those before its last growth. Few numbers are allowed, as a
    batch has one for all."""
    if member.start is None or not settings.updates:
        return 0
    known, most = member.start.factors[0].shape[1], settings.modes or settings.max_modes
    return max((n for n in _STARTS if n < most and round(_GROWTH * n) <= known), default=0)


def iterate(
    members: Sequence[Member], settings: PGD, tol: float, progress: Progress
) -> list[Outcome]:
    """Each member takes the steps that it would alone."""
    found: dict[int, Outcome] = {}
    for group in grouped(members, lambda member: _taken_over(member, settings)):
        found.update(zip(map(id, group), _in_step(group, settings, tol, progress), strict=True))
    return [found[id(member)] for member in members]


def _in_step(
    members: Sequence[Member], settings: PGD, tol: float, progress: Progress
) -> list[Outcome]:
    state = Alternating([m.operator for m in members], [m.load.tucker for m in members])
    axes = range(state.dim)
    interpolation = [stack_padded([m.interpolation[a] for m in members]) for a in axes]
    weights, known = (
        stack_padded([m.weights for m in members]),
        stack_padded([m.known for m in members]),
    )
    most = settings.modes or settings.max_modes
    energies = []
    if count := _taken_over(members[0], settings):
        starts = zip(*(m.start.factors for m in members if m.start is not None), strict=True)
        state.append([stack_padded(factors)[..., :count] for factors in starts], 2)
        energies = [state.energy] * count
    before = torch.zeros_like(weights)
    change = errors = torch.ones_like(state.energy)
    goal = min(most, state.modes or 2)
    active, outcomes = list(range(len(members))), {}
    while True:
        while state.modes < goal:
            state.add_mode(settings.sweeps)
            energies.append(state.energy)
            progress.step(f"mode {state.modes}")
        if settings.updates:
            state.update(settings.updates)
            energies[-1] = state.energy
        at_probes = [
            matrix @ factor for matrix, factor in zip(interpolation, state.factors, strict=True)
        ]
        now = weights * torch.stack(at_probes).prod(0).sum(2)
        latest = (now - before).norm(dim=1) / (now + known).norm(dim=1).clamp_min(1e-300)
        # The changes still to come form a geometric series, which is long if they shrink slowly.
        shrink = (latest / change.clamp_min(1e-300)).clamp(0.45, 0.75)
        errors, change, before = (latest * shrink / (1 - shrink)).clamp_max(1), latest, now
        is_done = (errors <= _MODE_SHARE * tol) & (settings.modes is None) | state.failed
        columns = [is_done | (state.modes == most), state.failed, errors, *energies]
        rows = torch.stack([column.double() for column in columns], 1).tolist()
        for slot, (has_ended, failed, error, *history) in enumerate(rows):
            if has_ended:
                sizes = map(len, members[active[slot]].load.tucker.factors)
                modes = Modes(
                    [f[slot, :n].clone() for f, n in zip(state.factors, sizes, strict=True)]
                )
                outcomes[active[slot]] = Outcome(modes, error, history, not failed)
        slots = [slot for slot, row in enumerate(rows) if not row[0]]
        if not slots:
            return [outcomes[i] for i in range(len(members))]
        if len(slots) < len(active):
            active, kept = [active[slot] for slot in slots], torch.tensor(slots, device=now.device)
            state.keep(kept)
            weights, known, before, change = (x[kept] for x in (weights, known, before, change))
            interpolation, energies = [x[kept] for x in interpolation], [x[kept] for x in energies]
        goal = max(goal + 2, math.ceil(_GROWTH * goal))
        goal = most if goal * math.sqrt(_GROWTH) > most else goal


def _solve_again(
    member: Member, settings: PGD, tol: float, tolerance: float, load: Tensor
) -> Tensor:
    (own,) = Load.each(compress(load[None], LOAD_SHARE * tolerance))
    again = replace(member, load=own, known=torch.zeros_like(member.known), start=None)
    (outcome,) = iterate([again], settings, tol, Progress(False))
    if not outcome.is_definite:
        raise ConvergenceError("The adjoint problem lost definiteness; lower tucker_tol.")
    return outcome.modes.full().to(load.dtype)


def solve_pgd(
    stacks: Sequence[Separable],
    starts: Sequence[list[Modes | None]],
    settings: PGD,
    tol: float,
    progress: Progress,
) -> list[list[Result]]:
    """`starts` and the results have a list for each operator, stack after stack."""
    places = [(stack, k) for stack in stacks for k in range(len(stack.probes))]
    results: list[list[Result]] = [[] for _ in places]
    for attempt in range(_ATTEMPTS):
        if not (pending := [i for i, found in enumerate(results) if not found]):
            return results
        batch, separated = [], {}
        with progress.timing("compression"):
            for i in pending:
                stack, k = places[i]
                if id(stack) not in separated:
                    separated[id(stack)] = stack.separate(*_shares(stack, settings, tol, attempt))
                (operator, loads), probes = separated[id(stack)][k], stack.probes[k]
                batch.append(
                    [
                        Member(operator, load, probes.interpolation, probes.weights, known, start)
                        for load, known, start in zip(loads, probes.known, starts[i], strict=True)
                    ]
                )
        with progress.timing("solver"):
            outcomes = iter(
                iterate([m for members in batch for m in members], settings, tol, progress)
            )
        for i, members in zip(pending, batch, strict=True):
            found, stack = [next(outcomes) for _ in members], places[i][0]
            # Otherwise truncation noise outweighs the void's stiffness: tighten, and go on.
            if all(outcome.is_definite for outcome in found):
                given = *_shares(stack, settings, tol, attempt), stack.energy_unit, settings, tol
                results[i] = [_result(m, x, *given) for m, x in zip(members, found, strict=True)]
    if not all(results):
        raise ConvergenceError(
            "The compressed operator is not positive definite, even at a tighter Tucker tolerance. "
            "Raise gamma, or use FullOrder."
        )
    return results


def _shares(stack: Separable, settings: PGD, tol: float, attempt: int) -> tuple[float, float]:
    """The void's stiffness, and the tolerance of compression."""
    gamma = settings.gamma or stack.gamma_share * min(tol, 3e-2)
    tolerance = (settings.tucker_tol or stack.tucker_share * min(tol, 3e-2)) / 5**attempt
    return gamma, min(tolerance, gamma) if attempt == _ATTEMPTS - 1 else tolerance


def _result(
    member: Member,
    outcome: Outcome,
    gamma: float,
    tolerance: float,
    energy_unit: float,
    settings: PGD,
    tol: float,
) -> Result:
    *stiffness, mass = member.operator.errors
    facts = {
        "ranks": {**member.operator.ranks, "load": member.load.ranks},
        "modes": len(outcome.energies),
        "unknowns": sum(factor.numel() for factor in outcome.modes.factors),
        "energies": [energy * energy_unit for energy in outcome.energies],
        "gamma": gamma,
        "tucker_tol": tolerance,
        "perturbations": {
            "delta1": member.load.error,
            "delta2": max(stiffness, default=mass),
            "delta3": mass,
        },
    }
    # Settings that the user fixed can cost more than their share: see docs/accuracy.md.
    error = max(outcome.error, gamma / 3, tolerance / 2)
    again = partial(_solve_again, member, settings, tol, tolerance)
    return Result(outcome.modes, error, error <= tol, again, facts)
