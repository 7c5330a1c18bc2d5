"""The full-order solver for body-fitted functions: a sparse matrix, and conjugate gradients.

A whole batch is one solve. The grids of its solids are laid side by side along the first axis, far
enough apart that no stencil reaches across, and their R loads are the columns of the vectors.

The preconditioner is aggregation multigrid. High orders and a very small `tol` defeat that, so they
get a banded Cholesky factorisation where it is affordable.

An offset is the difference between the grid indices of two coupled unknowns.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ....errors import UnresolvedError
from ....kernels.sparse import multiply
from ....linalg.by_solid import BySolid
from ....linalg.krylov import RESIDUAL_SHARE, Iterated, conjugate_gradients, energy_from
from ....linalg.lowrank.arrays import Dense
from ....linalg.pgd.result import Again, Result
from ....progress import Progress
from ....settings import BSpline, FullOrder
from ..forms.base import Form
from .aggregation import aggregation_cycle
from .direct import BandedCholesky, is_affordable
from .stencil import Numbering, System, assemble, to_matrix

#: The stiffness of the ties between neighbouring unknowns, over `tol` times the least conductivity.
_TIE_SHARE = 0.003


def bytes_needed(cells: int, unknowns: float, offsets: int, itemsize: int) -> tuple[float, float]:
    """The bytes that a solve keeps, and those that its assembly takes besides for a while.

    `offsets` is the number of entries in a row of the stencil, each of `itemsize` bytes.
    """
    # A row is in the stencil and in the matrix, with its columns; CG has a dozen vectors.
    rows = unknowns * (
        offsets * (2 * itemsize + torch.int32.itemsize) + 12 * torch.float64.itemsize
    )
    return rows + cells * 2 * torch.float64.itemsize, rows / 2


def _side_by_side(systems: list[System], loads: list[Tensor]) -> tuple[System, BySolid]:
    """One system with all the solids along its first axis, and the solid of each unknown."""
    gap = int(systems[0].offsets.max())
    start, count, indices, solids = 0, 0, [], []
    for system, load in zip(systems, loads, strict=True):
        # A multiple of 4, so that the first two coarser levels aggregate every solid alike.
        pitch = (load.shape[2] + gap) // 4 * 4 + 4
        index = system.index[:, 1:].clone()
        index[:, 0] += start + pitch * system.index[:, 0]
        indices.append(index)
        solids.append(count + system.index[:, 0])
        start, count = start + pitch * len(load), count + len(load)
    stencil = torch.cat([x.stencil for x in systems]) if systems[1:] else systems[0].stencil
    return System(torch.cat(indices), stencil, systems[0].offsets), BySolid(
        torch.cat(solids), count
    )


def _tie_neighbours(system: System, numbering: Numbering, weights: Tensor) -> None:
    """Add weak springs of stiffness `weights` [N] between neighbouring unknowns, in place, so that
    the coefficient of a function which barely touches the solid stays bounded."""
    along_axes = (system.offsets.abs().sum(1) == 1).nonzero()[:, 0]
    ties = weights[:, None] * (numbering.at(system.offsets[along_axes]) >= 0)
    system.stencil[:, along_axes] -= ties
    system.stencil[:, len(system.offsets) // 2] += ties.sum(1)


class Equations:
    """The sparse matrix [N, N] and the preconditioner of all the solids of some forms."""

    def __init__(self, forms: Sequence[Form], settings: FullOrder, tol: float) -> None:
        self.settings, self.tol = settings, tol
        systems, self.loads = (list(part) for part in zip(*map(assemble, forms), strict=True))
        self.indices = [system.index for system in systems]
        system, self.by_solid = _side_by_side(systems, self.loads)
        del systems
        if not all(self.by_solid.sizes):
            raise UnresolvedError("No node of the grid lies in the solid")
        numbering = Numbering(system)
        basis = forms[0].lines[0].basis
        # Iterations serve B-splines of low order down to a `tol` of 1e-5. Harder systems are
        # factorised, if that is affordable.
        is_easy = isinstance(basis, BSpline) and basis.order <= 2 and tol >= 1e-5
        is_direct = not is_easy and is_affordable(system)
        softest = system.stencil.new_tensor([x.softest for x in forms for _ in range(x.solids)])
        # The ties perturb the solution by less than `tol`. A direct solver can bear far weaker
        # ones.
        strength = _TIE_SHARE * min(tol, 1e-7 if is_direct else 1e-2)
        _tie_neighbours(system, numbering, strength * softest[self.by_solid.solids])
        self.matrix = to_matrix(system, numbering)
        self.precondition = (
            BandedCholesky(self.matrix) if is_direct else aggregation_cycle(system, self.matrix)
        )

    def gather(self, arrays: Sequence[Tensor]) -> Tensor:
        """From an array [solids, R, n0, n1, ...] for each form to vectors [N, R]."""
        parts = [a.movedim(1, -1)[i.unbind(1)] for a, i in zip(arrays, self.indices, strict=True)]
        return torch.cat(parts).to(self.matrix.dtype).contiguous()

    def scatter(self, vectors: Tensor) -> list[Tensor]:
        """The reverse of `gather`, with zeros where there is no unknown."""
        parts = zip(
            vectors.split(list(map(len, self.indices))), self.indices, self.loads, strict=True
        )
        return [
            part.new_zeros(len(loads), *loads.shape[2:], part.shape[1])
            .index_put_(index.unbind(1), part)
            .movedim(-1, 1)
            for part, index, loads in parts
        ]

    def solve(self, loads: Tensor, start: Tensor | None, progress: Progress) -> Iterated:
        """Conjugate gradients for `loads` [N, R], from `start` or from zero."""
        # Each load is brought to size 1, since the systems share their step lengths.
        sizes = self.by_solid.each(loads.abs()).clamp_min(torch.finfo(loads.dtype).tiny)
        scale = self.by_solid.at_rows(sizes.flatten())
        result = conjugate_gradients(
            partial(multiply, self.matrix),
            self.precondition,
            loads / scale,
            None if start is None else start / scale,
            energy_from(0, loads / scale, self.by_solid.each),
            RESIDUAL_SHARE * self.tol,
            self.settings.max_iterations,
            progress,
            self.by_solid,
        )
        return result._replace(x=result.x * scale)

    def solve_again(self, form: int, solids: list[int], loads: Tensor) -> Tensor:
        """The solutions for one more load [B, n0, n1, ...] on each of some solids of one form."""
        arrays = [torch.zeros_like(x[:, :1]) for x in self.loads]
        arrays[form][solids, 0] = loads.to(arrays[form])
        x = self.solve(self.gather(arrays), None, Progress(False)).x
        return self.scatter(x)[form][solids, 0].to(loads.dtype)


def solve_full_order(
    forms: Sequence[Form],
    starts: Sequence[Tensor] | None,
    settings: FullOrder,
    tol: float,
    progress: Progress,
) -> list[list[Result]]:
    """Solve forms that each have R problems. Returns R results for each solid, form after form.

    `starts` has first guesses [solids, R, n0, n1, ...] for each form.
    """
    with progress.timing("assembly"):
        equations = Equations(forms, settings, tol)
    with progress.timing("solver"):
        loads = equations.gather(equations.loads)
        start = None if starts is None else equations.gather(starts)
        x, errors, iterations, _, _ = equations.solve(loads, start, progress)
    goal = RESIDUAL_SHARE * tol
    results, rows = [], zip(errors.tolist(), equations.by_solid.sizes, strict=True)
    for position, (form, stack) in enumerate(zip(forms, equations.scatter(x), strict=True)):
        arrays = iter(form.complete(stack.contiguous()).flatten(0, 1).unbind())
        for solid, (row, count) in zip(range(form.solids), rows, strict=False):
            again = Again(partial(equations.solve_again, position), solid)
            report_entries = {"unknowns": count, "iterations": iterations}
            results.append(
                [
                    Result(Dense(next(arrays).clone()), e, e <= goal, again, {**report_entries})
                    for e in row
                ]
            )
    return results
