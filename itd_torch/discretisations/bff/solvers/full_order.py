"""The uncompressed solver. Systems stand side by side, and loads as columns, in one CG."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ....errors import UnresolvedError
from ....kernels.sparse import multiply
from ....linalg.krylov import RESIDUAL_SHARE, Iterated, conjugate_gradients, energy_from
from ....linalg.lowrank.arrays import Dense
from ....linalg.pgd.result import Result
from ....progress import Progress
from ....settings import BSpline, FullOrder
from ..forms.base import Form
from .aggregation import Aggregation
from .direct import BandedCholesky, is_affordable
from .stencil import Numbering, System, assemble, to_matrix

_SMOOTHING_SHARE = 0.003


def bytes_needed(cells: int, unknowns: float, offsets: int, itemsize: int) -> tuple[float, float]:
    """What is kept, and what assembly takes besides."""
    # A row is in the stencil and in the matrix, with its columns; CG has a dozen vectors.
    rows = unknowns * (
        offsets * (2 * itemsize + torch.int32.itemsize) + 12 * torch.float64.itemsize
    )
    return rows + cells * 2 * torch.float64.itemsize, rows / 2


def _side_by_side(systems: list[System], loads: list[Tensor]) -> tuple[System, Tensor]:
    """With all their solids along the first axis; and the solid of each unknown."""
    gap, start, count, indices, members = int(systems[0].offsets.max()), 0, 0, [], []
    for system, own in zip(systems, loads, strict=True):
        pitch, index = (own.shape[2] + gap) // 4 * 4 + 4, system.index[:, 1:].clone()
        index[:, 0] += start + pitch * system.index[:, 0]
        indices.append(index)
        members.append(count + system.index[:, 0])
        start, count = start + pitch * len(own), count + len(own)
    stencil = torch.cat([x.stencil for x in systems]) if systems[1:] else systems[0].stencil
    return System(torch.cat(indices), stencil, systems[0].offsets), torch.cat(members)


def _smooth(system: System, numbering: Numbering, weights: Tensor) -> None:
    """Tie neighbours weakly, so that a function which barely touches the solid stays tame."""
    along_axes = (system.offsets.abs().sum(1) == 1).nonzero()[:, 0]
    ties = weights[:, None] * (numbering.at(system.offsets[along_axes]) >= 0)
    system.stencil[:, along_axes] -= ties
    system.stencil[:, len(system.offsets) // 2] += ties.sum(1)


class Equations:
    def __init__(self, forms: Sequence[Form], settings: FullOrder, tol: float) -> None:
        self.settings, self.tol = settings, tol
        systems, self.loads = (list(part) for part in zip(*map(assemble, forms), strict=True))
        self.indices = [system.index for system in systems]
        system, self.member = _side_by_side(systems, self.loads)
        del systems
        self.counts = self.member.bincount(minlength=sum(map(len, self.loads))).tolist()
        if not all(self.counts):
            raise UnresolvedError("No node of the grid lies in the solid")
        numbering = Numbering(system)
        basis = forms[0].lines[0].basis
        is_easy = isinstance(basis, BSpline) and basis.order <= 2 and tol >= 1e-5
        is_direct = not is_easy and is_affordable(system)
        softest = system.stencil.new_tensor([x.softest for x in forms for _ in range(x.solids)])
        strength = _SMOOTHING_SHARE * min(tol, 1e-7 if is_direct else 1e-2)
        _smooth(system, numbering, strength * softest[self.member])
        self.matrix = to_matrix(system, numbering)
        self.precondition: Callable[[Tensor], Tensor]
        if is_direct:
            self.precondition = BandedCholesky(self.matrix)
        else:
            self.precondition = Aggregation(system, self.matrix)

    def gather(self, arrays: Sequence[Tensor]) -> Tensor:
        """From [solids, R, n0, n1, ...] per form to [N, R]."""
        parts = [a.movedim(1, -1)[i.unbind(1)] for a, i in zip(arrays, self.indices, strict=True)]
        return torch.cat(parts).to(self.matrix.dtype).contiguous()

    def scatter(self, vectors: Tensor) -> list[Tensor]:
        """The other way."""
        parts = zip(
            vectors.split(list(map(len, self.indices))), self.indices, self.loads, strict=True
        )
        return [
            own.new_zeros(len(loads), *loads.shape[2:], own.shape[1])
            .index_put_(index.unbind(1), own)
            .movedim(-1, 1)
            for own, index, loads in parts
        ]

    def _by_member(self, values: Tensor) -> Tensor:
        if len(self.counts) == 1:
            return values.sum(0, keepdim=True)
        return values.new_zeros(len(self.counts), values.shape[1]).index_add_(
            0, self.member, values
        )

    def solve(self, loads: Tensor, start: Tensor | None, progress: Progress) -> Iterated:
        # Each load is brought to size 1, since the systems share their step lengths.
        sizes = self._by_member(loads.abs()).clamp_min(torch.finfo(loads.dtype).tiny)
        scale = sizes[self.member] if len(sizes) > 1 else sizes
        found = conjugate_gradients(
            partial(multiply, self.matrix),
            self.precondition,
            loads / scale,
            None if start is None else start / scale,
            energy_from(0, loads / scale, self._by_member),
            RESIDUAL_SHARE * self.tol,
            self.settings.max_iterations,
            progress,
            self._by_member,
        )
        return found._replace(x=found.x * scale)

    def solve_again(self, form: int, solid: int, load: Tensor) -> Tensor:
        arrays = [torch.zeros_like(loads[:, :1]) for loads in self.loads]
        arrays[form][solid, 0] = load
        x = self.solve(self.gather(arrays), None, Progress(False)).x
        return self.scatter(x)[form][solid, 0].to(load.dtype)


def solve_full_order(
    forms: Sequence[Form],
    starts: Sequence[Tensor] | None,
    settings: FullOrder,
    tol: float,
    progress: Progress,
) -> list[list[Result]]:
    """For forms with equally many problems. `starts` are first guesses, shaped as the loads.
    The results have a list for each solid, form after form."""
    with progress.timing("assembly"):
        equations = Equations(forms, settings, tol)
    with progress.timing("solver"):
        loads = equations.gather(equations.loads)
        start = None if starts is None else equations.gather(starts)
        x, errors, iterations, _, _ = equations.solve(loads, start, progress)
    results, rows = [], zip(errors.tolist(), equations.counts, strict=True)
    for position, (form, stack) in enumerate(zip(forms, equations.scatter(x), strict=True)):
        arrays = iter(form.complete(stack.contiguous()).flatten(0, 1).unbind())
        for solid, (row, count) in zip(range(form.solids), rows, strict=False):
            again, goal = partial(equations.solve_again, position, solid), RESIDUAL_SHARE * tol
            facts = {"unknowns": count, "iterations": iterations}
            results.append(
                [Result(Dense(next(arrays).clone()), e, e <= goal, again, {**facts}) for e in row]
            )
    return results
