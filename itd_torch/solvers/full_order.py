"""The uncompressed solver. Systems stand side by side, and loads as columns, in one CG."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..errors import UnresolvedError
from ..lowrank.arrays import Dense
from ..operators.sparse import Numbering, dot, multiply, ratio, to_matrix
from ..operators.stencil import System, assemble
from ..progress import Progress
from ..settings import BSpline, FullOrder
from ..terms.bff.form import Form
from .aggregation import Multigrid
from .direct import BandedCholesky, is_affordable
from .result import Result

#: Iterations between two looks at the residual, each of which waits for the device.
BLOCK = 4
_RESIDUAL_SHARE = 0.05
_SMOOTHING_SHARE = 0.003


def _side_by_side(systems: list[System]) -> System:
    if len(systems) == 1:
        return systems[0]
    gap, start, indices = int(systems[0].offsets.max()), 0, []
    for system in systems:
        index = system.index.clone()
        index[:, 0] += start
        start = (int(index[-1, 0]) + gap) // 4 * 4 + 4
        indices.append(index)
    return System(torch.cat(indices), torch.cat([s.stencil for s in systems]), systems[0].offsets)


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
        self.counts = [len(index) for index in self.indices]
        if not all(self.counts):
            raise UnresolvedError("No node of the grid lies in the solid")
        system = _side_by_side(systems)
        del systems
        first, counts = forms[0], system.index.new_tensor(self.counts)
        self.member = torch.repeat_interleave(counts, output_size=sum(self.counts))
        numbering = Numbering(system)
        basis = first.lines[0].basis
        is_easy = first.is_nodal or (
            isinstance(basis, BSpline) and basis.order <= 2 and tol >= 1e-5
        )
        is_direct = not is_easy and is_affordable(system)
        if not first.is_nodal:
            softest = system.stencil.new_tensor([form.softest for form in forms])
            strength = _SMOOTHING_SHARE * min(tol, 1e-7 if is_direct else 1e-2)
            _smooth(system, numbering, strength * softest[self.member])
        self.matrix = to_matrix(system, numbering)
        self.precondition: Callable[[Tensor], Tensor]
        if is_direct:
            self.precondition = BandedCholesky(self.matrix)
        else:
            self.precondition = Multigrid(system, self.matrix)

    def gather(self, arrays: Sequence[Tensor]) -> Tensor:
        """From [R, n0, n1, ...] per system to [N, R]."""
        parts = [
            a[(slice(None), *i.unbind(1))].T for a, i in zip(arrays, self.indices, strict=True)
        ]
        return torch.cat(parts).to(self.matrix.dtype).contiguous()

    def scatter(self, vectors: Tensor, system: int, column: int) -> Tensor:
        values = vectors.split(self.counts)[system][:, column]
        return values.new_zeros(self.loads[system].shape[1:]).index_put_(
            self.indices[system].unbind(1), values
        )

    def _by_member(self, values: Tensor) -> Tensor:
        if len(self.counts) == 1:
            return values.sum(0, keepdim=True)
        return values.new_zeros(len(self.counts), values.shape[1]).index_add_(
            0, self.member, values
        )

    def solve(
        self, loads: Tensor, start: Tensor | None, rest: Tensor, progress: Progress
    ) -> tuple[Tensor, Tensor, int]:
        """Flexible CG. Returns the solutions, the relative errors [systems, R], and its count."""
        # Each load is brought to size 1, since the systems share their step lengths.
        sizes = self._by_member(loads.abs()).clamp_min(torch.finfo(loads.dtype).tiny)
        scale = sizes[self.member] if len(sizes) > 1 else sizes
        loads, rest = loads / scale, rest / sizes / sizes
        x, residual = torch.zeros_like(loads), loads.clone()
        if start is not None:
            x = start / scale
            residual -= multiply(self.matrix, x)
        direction, image = torch.zeros_like(x), torch.zeros_like(x)
        curvature = x.new_ones(x.shape[1])
        target = _RESIDUAL_SHARE * self.tol
        for iteration in range(self.settings.max_iterations + 1):
            z = self.precondition(residual)
            if iteration % BLOCK == 0 or iteration == self.settings.max_iterations:
                energy = (rest - self._by_member(x * (loads + residual))).abs() + 1e-10 * rest
                remaining = self._by_member(z * residual).abs()
                errors = (remaining / energy.clamp_min(1e-30)).sqrt().clamp_max(1)
                progress.step(f"iteration {iteration}")
                if iteration == self.settings.max_iterations or not errors.max() > target:
                    break
            direction = z.addcmul_(direction, ratio(dot(z, image), curvature), value=-1)
            image = multiply(self.matrix, direction)
            curvature = dot(direction, image)
            step = ratio(dot(direction, residual), curvature)
            x.addcmul_(direction, step)
            residual.addcmul_(image, step, value=-1)
        return x * scale, errors, iteration

    def solve_again(self, system: int, load: Tensor) -> Tensor:
        arrays = [torch.zeros_like(loads[:1]) for loads in self.loads]
        arrays[system] = load[None]
        loads = self.gather(arrays)
        x, _, _ = self.solve(loads, None, loads.new_zeros(1, 1), Progress(False))
        return self.scatter(x, system, 0).to(load.dtype)


def solve_full_order(
    forms: Sequence[Form],
    starts: Sequence[Tensor] | None,
    settings: FullOrder,
    tol: float,
    progress: Progress,
) -> list[list[Result]]:
    """For forms with equally many problems. `starts` are first guesses, shaped as the loads."""
    with progress.timing("assembly"):
        equations = Equations(forms, settings, tol)
    with progress.timing("solver"):
        loads = equations.gather(equations.loads)
        rest = loads.new_tensor([[form.rest_energy] for form in forms])
        start = None if starts is None else equations.gather(starts)
        x, errors, iterations = equations.solve(loads, start, rest, progress)
    results = []
    for system, row in enumerate(errors.tolist()):
        facts = {"unknowns": equations.counts[system], "iterations": iterations}
        again = partial(equations.solve_again, system)
        results.append(
            [
                Result(
                    Dense(equations.scatter(x, system, column)),
                    error,
                    error <= _RESIDUAL_SHARE * tol,
                    again,
                    {**facts},
                )
                for column, error in enumerate(row)
            ]
        )
    return results
