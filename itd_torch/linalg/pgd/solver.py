"""The PGD solver. It minimises the energy v . A v / 2 - f . v over sums of M modes,

    v(x, y, z) = sum over m of vx[m](x) vy[m](y) vz[m](z).

Modes are added greedily, one at a time, as in the paper. Greedy modes alone converge slowly, so
whenever their number has grown by 40% all of them are improved together. The changes of u between
these updates, summed as a geometric series, estimate the error.

The void has a small stiffness gamma, without which A would be singular. The error of compression
can outweigh it and make A indefinite; the operator is then compressed again, more tightly.

A member is one of the problems that are solved together.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from geometry_models.support.groups import grouped

from ...errors import ConvergenceError
from ...progress import Progress
from ...settings import PGD
from ..lowrank.arrays import Modes, full_stack, stack_padded
from ..lowrank.compress import compress
from .alternating import WINDOW, Alternating
from .problem import LOAD_SHARE, Load, Operator, Probes, Separable
from .result import Again, Result

#: The number of modes grows by this factor between two updates.
_GROWTH = 1.4
#: The most times that an operator is compressed, each time five times more tightly.
_ATTEMPTS = 4
#: How many modes may be taken over from a first guess. There are few choices, since only problems
#: with equally many modes can be solved together.
_STARTING_MODES = 3, 12, WINDOW
#: Modes are added until their estimated error is this share of `tol`.
_MODE_SHARE = 0.7

#: An operator, by its stack and its position there.
_Key = tuple[Separable, int]


@dataclass(eq=False)
class _Member:
    """One problem of the batch: an operator with one of its loads."""

    operator: Operator
    load: Load
    probes: Probes
    known: Tensor  # [N]: this load's known part of u at the probes
    start: Modes | None
    gamma: float
    tucker_tol: float
    energy_unit: float


def bytes_needed(cells: Sequence[int], per_cell: int, itemsize: int) -> tuple[float, float]:
    """The memory for fields that are sampled in full: what is kept (the cores, and 4 MB of small
    arrays), and what compression takes besides (the fields and their Gram matrices)."""
    dim, count, double = len(cells), math.prod(cells), torch.float64.itemsize
    terms, sites = dim + 1, count * per_cell**dim
    cores = min(sites, count * 2**dim) * terms * double
    grams = terms * (per_cell * max(cells)) ** 2 * double
    # 4 MB are allowed for all that is small.
    return 4e6 + cores, sites * (terms + 1) * itemsize + grams


def low_rank_bytes(cells: Sequence[int]) -> tuple[float, float]:
    """The memory for fields by cross approximation: what is kept, and what is needed besides.

    The ranks are not known yet, so these are measured figures. Factors and bands keep 30 kB for
    each cell along each axis. The cores need 800 MB, and the fibres 100 kB for each cell of length.
    """
    return 3e4 * sum(cells), 8e8 + 1e5 * max(cells)


def solve_pgd(
    stacks: Sequence[Separable],
    starts: Sequence[list[Modes | None]],
    settings: PGD,
    tol: float,
    progress: Progress,
) -> list[list[Result]]:
    """Solve every operator for each of its loads, to the relative error `tol`.

    The first guesses `starts`, and the results, have a list for each operator, stack after stack,
    with an entry for each load. Raises `ConvergenceError` if an operator stays indefinite.
    """
    keys = [(stack, k) for stack in stacks for k in range(len(stack.probes))]
    pending = dict(zip(keys, starts, strict=True))
    results = {}
    for attempt in range(_ATTEMPTS):
        with progress.timing("compression"):
            batch = dict(_compressed(pending, settings, tol, attempt))
        with progress.timing("solver"):
            solved = _solve([x for row in batch.values() for x in row], settings, tol, progress)
        for key, members in batch.items():
            if all(member in solved for member in members):
                results[key] = [solved[member] for member in members]
                del pending[key]
        if not pending:
            return [results[key] for key in keys]
    raise ConvergenceError(
        "The compressed operator is not positive definite, even at a tighter Tucker tolerance. "
        "Raise gamma, or use FullOrder."
    )


def _compressed(
    starts: dict[_Key, list[Modes | None]], settings: PGD, tol: float, attempt: int
) -> Iterator[tuple[_Key, list[_Member]]]:
    """Compress the operators that `starts` names, and give each a member for each load."""
    for keys in grouped(starts, lambda key: key[0]):
        stack = keys[0][0]
        # By default both are shares of `tol`, taken as at most 3%. Each further attempt compresses
        # five times as exactly.
        gamma = settings.gamma or stack.gamma_share * min(tol, 3e-2)
        tucker_tol = (settings.tucker_tol or stack.tucker_share * min(tol, 3e-2)) / 5**attempt
        if attempt == _ATTEMPTS - 1:
            tucker_tol = min(tucker_tol, gamma)
        separated = stack.separate(gamma, tucker_tol)
        for _, k in keys:
            (operator, loads), probes = separated[k], stack.probes[k]
            members = [
                _Member(operator, load, probes, known, start, gamma, tucker_tol, stack.energy_unit)
                for load, known, start in zip(loads, probes.known, starts[stack, k], strict=True)
            ]
            yield (stack, k), members


def _solve(
    members: Sequence[_Member], settings: PGD, tol: float, progress: Progress
) -> dict[_Member, Result]:
    """The result of each member, but for those whose operator turns out to be indefinite."""
    # A GPU pays for each launch, so there all go together, from the fewest modes that any has.
    is_on_cpu = members[0].known.device.type == "cpu"
    groups = grouped(members, lambda member: is_on_cpu and _starting_modes(member, settings))
    return dict(pair for group in groups for pair in _enrich(group, settings, tol, progress))


def _starting_modes(member: _Member, settings: PGD) -> int:
    """How many modes are taken over from the first guess: none from its last round of growth."""
    if member.start is None or not settings.updates:
        return 0
    count, most = member.start.factors[0].shape[1], settings.modes or settings.max_modes
    return max((n for n in _STARTING_MODES if n < most and round(_GROWTH * n) <= count), default=0)


def _enrich(
    members: list[_Member], settings: PGD, tol: float, progress: Progress
) -> Iterator[tuple[_Member, Result]]:
    """Add modes to all members at once. Each leaves the batch when it is done, or when its operator
    proves indefinite."""
    state = Alternating([x.operator for x in members], [x.load.tucker for x in members])
    by_axis = zip(*(x.probes.interpolation for x in members), strict=True)
    interpolation = list(map(stack_padded, by_axis))
    weights = stack_padded([x.probes.weights for x in members])
    known = stack_padded([x.known for x in members])
    if count := min(_starting_modes(member, settings) for member in members):
        starts = zip(*(x.start.factors for x in members if x.start is not None), strict=True)
        state.append([stack_padded(factors)[..., :count] for factors in starts], sweeps=2)
    energies = [state.energy] * count
    last_u, last_change = torch.zeros_like(weights), torch.ones_like(state.energy)
    most = settings.modes or settings.max_modes
    goal = min(most, count or 2)
    while True:
        while state.modes < goal:
            state.add_mode(settings.sweeps)
            energies.append(state.energy)
            progress.step(f"mode {state.modes}")
        if settings.updates:
            state.update(settings.updates)
            energies[-1] = state.energy

        at_probes = torch.stack(list(map(torch.matmul, interpolation, state.factors)))
        u = weights * at_probes.prod(0).sum(2)  # without its known part
        change = (u - last_u).norm(dim=1) / (u + known).norm(dim=1).clamp_min(1e-300)
        # The changes still to come form a geometric series, which is long if they shrink slowly.
        ratio = (change / last_change.clamp_min(1e-300)).clamp(0.45, 0.75)
        errors = (change * ratio / (1 - ratio)).clamp_max(1)
        is_done = (errors <= _MODE_SHARE * tol) & (settings.modes is None) | (goal == most)

        # One transfer from the device serves the whole batch.
        columns = [state.is_indefinite, is_done, errors, *energies]
        rows = torch.stack([column.double() for column in columns], 1).tolist()
        unfinished = []
        # The copy frees the results from the batch's factors, which go on changing.
        copies = [x.clone() for x in state.factors] if any(row[1] for row in rows) else []
        for k, (is_indefinite, has_ended, error, *history) in enumerate(rows):
            if has_ended and not is_indefinite:
                factors = [factor[k] for factor in copies]
                yield members[k], _result(members[k], factors, error, history, settings, tol)
            elif not is_indefinite:
                unfinished.append(k)
        if not unfinished:
            return
        if len(unfinished) < len(members):
            members = [members[k] for k in unfinished]
            kept = torch.tensor(unfinished, device=u.device)
            state.keep(kept)
            weights, known, u, change = (x[kept] for x in (weights, known, u, change))
            interpolation, energies = [x[kept] for x in interpolation], [x[kept] for x in energies]
        last_u, last_change = u, change
        goal = max(goal + 2, math.ceil(_GROWTH * goal))
        goal = most if goal * math.sqrt(_GROWTH) > most else goal


def _result(
    member: _Member,
    factors: list[Tensor],
    mode_error: float,
    energies: list[float],
    settings: PGD,
    tol: float,
) -> Result:
    """The result of a member, from its `factors` [n, M] as they are padded in the batch."""
    operator, load = member.operator, member.load
    sizes = map(len, load.tucker.factors)
    modes = Modes([factor[:size] for factor, size in zip(factors, sizes, strict=True)])
    # An operator of one term reports that term as both its stiffness and its mass.
    stiffness = slice(max(1, len(operator.cores) - 1))
    report_entries = {
        "ranks": {
            "stiffness": list(map(max, zip(*operator.term_ranks[stiffness], strict=True))),
            "mass": operator.term_ranks[-1],
            "load": load.ranks,
        },
        "modes": len(energies),
        "unknowns": sum(factor.numel() for factor in modes.factors),
        "energies": [energy * member.energy_unit for energy in energies],
        "gamma": member.gamma,
        "tucker_tol": member.tucker_tol,
        "perturbations": {
            "delta1": load.error,
            "delta2": max(operator.errors[stiffness]),
            "delta3": operator.errors[-1],
        },
    }
    # A gamma or tucker_tol that the user fixed can cost more than `tol`: see docs/accuracy.md.
    error = max(mode_error, member.gamma / 3, member.tucker_tol / 2)
    again = Again(partial(_solve_again, settings, tol), member)
    return Result(modes, error, error <= tol, again, report_entries)


def _solve_again(settings: PGD, tol: float, members: list[_Member], loads: Tensor) -> Tensor:
    """Solve each member's operator for another load [B, n0, n1, ...], with solutions in full."""
    compressed = Load.each(compress(loads, LOAD_SHARE * min(x.tucker_tol for x in members)))
    zeros = torch.zeros_like(members[0].known)
    adjoints = [
        replace(member, load=load, known=zeros, start=None)
        for member, load in zip(members, compressed, strict=True)
    ]
    solved = _solve(adjoints, settings, tol, Progress(False))
    if len(solved) < len(adjoints):
        raise ConvergenceError("The adjoint problem lost definiteness; lower tucker_tol.")
    return full_stack([solved[x].v for x in adjoints]).to(loads.dtype)
