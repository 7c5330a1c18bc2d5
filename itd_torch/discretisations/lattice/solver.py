"""The solver for lattices: multigrid within the cell, and the homogenised block besides."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from geometry_models.support.indexing import cell_keys, numbers, take, totals, where

from ...errors import IndefiniteError
from ...kernels.sparse import entries, transposed, with_values
from ...linalg.krylov import Iterated, Linear, conjugate_gradients
from ...linalg.multigrid import Stage, smoothed, v_cycle
from ...progress import Progress
from .operator import TwoScaleOperator, outer_product, times
from .space.axes import along_indices

_DEGREE = 2
#: Of all the dense matrices at the coarsest level: the most entries, and the most rows of one.
_DENSE_ENTRIES, _DENSE_ROWS = 3e7, 1500
#: Of the diagonal. It keeps a singular cell's inverse within single precision.
_SHIFT = 1e-5
#: The target for single cells, over that for the whole: on the way, and for the last solve.
_LOCAL_ERROR, FINAL_LOCAL_ERROR = 8.0, 0.5


def cell_cycle(operator: TwoScaleOperator, prolongations: Sequence[Tensor]) -> Linear:
    """For what varies within a cell. Its levels halve the cell's grid, and keep the factors."""
    levels = [replace(operator, position=k) for k in range(len(operator.levels))]
    places = math.prod(len(axis.owners.segments) for axis in operator.axes)
    most = min(_DENSE_ROWS, (_DENSE_ENTRIES / places) ** 0.5)
    first = max((k for k, level in enumerate(levels) if level.shape[-1] <= most), default=0)
    bounds = [level.diagonal(bounds=True) for level in levels[first:]]
    scales = [x.reciprocal().where(x > 1e-25 * x.max(), 0).float() for x in bounds]
    coarsest: Linear = partial(smoothed, levels[first], scales[0], degree=4 * _DEGREE)
    if levels[first].shape[-1] <= 2 * most:
        coarsest = _PlaceInverses(levels[first], scales[0] > 0)
    stages = []
    for k, scale in enumerate(scales[1:], first + 1):
        up = with_values(prolongations[k - 1], prolongations[k - 1].values().float())
        ways = (
            partial(_restricted, levels[k], transposed(up)),
            partial(_prolonged, levels[k - 1], up, scale > 0),
        )
        stages.append(Stage(levels[k], scale, *ways, _DEGREE))
    return v_cycle(stages, coarsest)


def _prolonged(
    coarse: TwoScaleOperator, matrix: Tensor, is_used: Tensor, vectors: Tensor
) -> Tensor:
    cores = coarse.cores(vectors)
    for a, axis in reversed(list(enumerate(coarse.axes, 1))):
        cores = torch.cat([cores, along_indices(cores, [axis.following.to(cores)], a)], -1)
    return times(matrix, cores).flatten(1).T * is_used


def _restricted(fine: TwoScaleOperator, matrix: Tensor, vectors: Tensor) -> Tensor:
    cores = times(matrix, fine.cores(vectors))
    for a, axis in enumerate(fine.axes, 1):
        own, following = cores.chunk(2, -1)
        cores = own + along_indices(following, [axis.following.T.to(cores)], a)
    return cores.flatten(1).T


class _PlaceInverses:
    """Block Jacobi, with one dense inverse for all nodes in a product of segments."""

    def __init__(self, operator: TwoScaleOperator, is_used: Tensor) -> None:
        self.operator, self.is_used = operator, is_used
        slots, size, dim = operator.slots, operator.shape[-1], len(operator.axes)
        counts, means = [len(axis.owners.segments) for axis in operator.axes], []
        for axis, count in zip(operator.axes, counts, strict=True):
            products = (axis.shifts[:, None] * axis.shifts).flatten(0, 1).permute(2, 0, 1)
            lengths = totals(axis.owners.weights, axis.owners.owners, count)
            means.append(
                (totals(products, axis.owners.owners, count) / lengths[:, None, None]).flatten(0, 1)
            )
        matrices = means[0].new_zeros(math.prod(counts), size * size)
        unknowns, owners = (
            torch.cat(slots.of_owners),
            slots.shifts.repeat_interleave(slots.components),
        )
        order = [3 * a + k for k in range(3) for a in range(dim)]
        for term in operator.terms:
            shares = along_indices(term.weights, means).view(
                *(x for n in counts for x in (n, 2, 2))
            )
            shares = shares.permute(order).reshape(len(matrices), -1)
            rows, columns, values = entries(term.matrices[operator.position].sparse)
            pairs = (take(owners, rows) << dim) + take(owners, columns)
            places = take(unknowns, rows) * size + take(unknowns, columns)
            for part in where(shares.any(1)).split(8):
                own = take(shares, part)[:, pairs] * values
                matrices[part] += own.new_zeros(len(part), size * size).scatter_add_(
                    1, places.expand_as(own), own
                )
        inverses = torch.cat([_inverted(x) for x in matrices.view(-1, size, size).split(8)])
        grids = torch.meshgrid(*(axis.owners.owners for axis in operator.axes), indexing="ij")
        places, nodes = cell_keys(torch.stack(grids, -1), counts).flatten().sort(stable=True)
        sizes = places.bincount()
        #: Places with as many nodes are solved together.
        self.groups = [
            (nodes[take(sizes, places) == n].view(-1, n), inverses[sizes == n])
            for n in sizes.unique().tolist()
        ]
        self.masses = (
            outer_product([axis.owners.weights for axis in operator.axes]).view(-1, 1).float()
        )

    def __call__(self, residual: Tensor) -> Tensor:
        cores = self.operator.cores(residual.float() * self.is_used).flatten(1, -2) / self.masses
        for nodes, inverses in self.groups:
            own = cores[:, nodes].transpose(0, 1)
            cores[:, nodes] = (own.flatten(1, 2) @ inverses).view(own.shape).transpose(0, 1)
        return (cores.flatten(1).T * self.is_used).to(residual.dtype)


def _inverted(matrices: Tensor) -> Tensor:
    diagonals = matrices.diagonal(dim1=1, dim2=2)
    scales = diagonals.rsqrt().where(diagonals > 1e-14 * diagonals.amax(1, keepdim=True), 0)
    matrices.mul_(scales[:, None]).mul_(scales[..., None])
    diagonals.fill_(1 + _SHIFT)
    factors, failed = torch.linalg.cholesky_ex(matrices)
    if failed.any():
        raise IndefiniteError
    return torch.cholesky_inverse(factors.float()).mul_(scales[:, None]).mul_(scales[..., None])


class Homogenised:
    """The exact solve among the fields that are smooth from cell to cell: a value in each cell, and
    its differences times the periodic cell's response to them. They leave out what a wall holds."""

    def __init__(self, operator: TwoScaleOperator, responses: Tensor, is_used: Tensor) -> None:
        """`responses` is [1 + d, m, N m], and `is_used` marks the unknowns of the core."""
        self.operator, self.responses = operator, responses
        is_dirichlet = operator.of(True).diagonal() > operator.of(False).diagonal()
        is_dirichlet = is_dirichlet.view(operator.shape).double()
        sums = [
            axis.owners.owners == numbers(len(axis.owners.segments), is_dirichlet)[:, None]
            for axis in operator.axes
        ]
        is_free = along_indices(is_dirichlet, [x.double() for x in sums]) == 0
        self.is_free = is_free[
            torch.meshgrid(*(x.owners.owners for x in operator.axes), indexing="ij")
        ]
        self.is_free &= is_used.view(operator.shape)
        matrix = self._assembled(self._in_cells(is_free))
        diagonal = matrix.diagonal()
        self.scale = diagonal.rsqrt().where(diagonal > 1e-20 * diagonal.max(), 0)[:, None]
        matrix.mul_(self.scale).mul_(self.scale.T)
        for shift in (1e-14, 1e-11, 1e-8):
            diagonal.fill_(1 + shift)
            self.factor, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                return
        raise IndefiniteError

    def _in_cells(self, is_free: Tensor) -> Tensor:
        """[cells, k, k]: the energies of the responses on each owner, with k = 2^d (1 + d) m."""
        operator, slots = self.operator, self.operator.slots
        masks, labels = is_free.flatten(0, -2).unique(dim=0, return_inverse=True)
        labels, columns = labels.view(is_free.shape[:-1]), []
        for steps in itertools.product((0, 1), repeat=3):
            segments = (
                x.owners.segment_of(x.cells.places + k)
                for x, k in zip(operator.axes, steps, strict=True)
            )
            columns.append(labels[torch.meshgrid(*segments, indexing="ij")].flatten())
        patterns, labels = torch.stack(columns, 1).unique(dim=0, return_inverse=True)
        responses = self.responses.flatten(0, 1)
        found = responses.new_zeros(len(labels), *[8 * len(responses)] * 2)
        for label, pattern in enumerate(patterns):
            own = zip(take(masks, pattern), slots.of_owners, strict=True)
            vectors = torch.block_diag(*((responses * mask)[:, unknowns] for mask, unknowns in own))
            cells = where(labels == label)
            for term in operator.terms:
                if (weights := take(term.weights.flatten(), cells)).any():
                    found[cells] += weights[:, None, None] * (
                        term.matrices[-1](vectors) @ vectors.T
                    )
        return found

    def _assembled(self, energies: Tensor) -> Tensor:
        """By sum factorisation. Along an axis, a vector is on one of two owners, and is a value or
        a difference."""
        axes, count = self.operator.axes, self.responses.shape[1]
        tables = [
            torch.stack([x.shifts, x.shifts @ x.difference], 1).flatten(0, 1) @ x.smooth
            for x in axes
        ]
        x, y, z = (torch.einsum("iqr,jqs->qijrs", table, table) for table in tables)
        codes = [
            [2 * step + (response == a) for a, step in enumerate(steps, 1)]
            for steps in itertools.product((0, 1), repeat=3)
            for response in range(4)
        ]
        keys = cell_keys(torch.tensor(codes, device=x.device), [4] * 3)
        keys = (count * keys[:, None] + numbers(count, keys)).flatten()
        rank, size = x.shape[3], y.shape[3] * z.shape[3] * count
        matrix = x.new_zeros(rank, size, rank, size)
        for factors, slab in zip(
            x, energies.view(len(x), len(y) * len(z), len(keys), -1), strict=True
        ):
            full = slab.new_zeros(len(slab), 64 * count, 64 * count)
            full[:, keys[:, None], keys] = slab
            full = full.view(len(y), len(z), 4, 4, 4, count, 4, 4, 4, count)
            full = torch.einsum("pqijkclmnd,qkntu->pijclmdtu", full, z)
            rest = torch.einsum("pijclmdtu,pjmrs->ilrtcsud", full, y).reshape(16, -1)
            for row, own in zip(matrix, factors.flatten(0, 1).permute(1, 2, 0), strict=True):
                if own.any():
                    row += (own @ rest).view(-1, size, size).transpose(0, 1)
        return matrix.view(rank * size, -1)

    def __call__(self, residual: Tensor) -> Tensor:
        axes, responses = self.operator.axes, self.responses.flatten(0, 1)
        parts = ((self.operator.cores(residual) * self.is_free) @ responses.T).chunk(4, -1)
        loads = parts[0] + sum(
            along_indices(parts[a], [x.difference.T], a) for a, x in enumerate(axes, 1)
        )
        loads = along_indices(loads, [x.smooth.T for x in axes], 1)
        half = torch.linalg.solve_triangular(
            self.factor, loads.flatten(1).T * self.scale, upper=False
        )
        values = torch.linalg.solve_triangular(self.factor.mT, half, upper=True) * self.scale
        values = along_indices(values.T.reshape(loads.shape), [x.smooth for x in axes], 1)
        jets = [values, *(along_indices(values, [x.difference], a) for a, x in enumerate(axes, 1))]
        return (torch.cat(jets, -1) @ responses).mul_(self.is_free).flatten(1).T


class TwoScaleSolver:
    """Conjugate gradients on the core, to a relative error of `target` in the energy norm."""

    def __init__(
        self,
        operator: TwoScaleOperator,
        prolongations: Sequence[Tensor],
        responses: Tensor,
        target: float,
        most: int,
    ) -> None:
        self.operator, self.limits = operator, (target, most)
        bounds = operator.diagonal(bounds=True)
        self.is_used = bounds > 1e-25 * bounds.max()
        self.smooth, self.cycle = (
            Homogenised(operator, responses, self.is_used),
            cell_cycle(operator, prolongations),
        )
        self.constants = responses[0]
        self.masses = outer_product([axis.owners.weights for axis in operator.axes]).flatten()

    def _precondition(self, residual: Tensor) -> Tensor:
        local = self.cycle(residual)
        self._local = (local * residual).view(len(self.masses), -1).sum(1).abs()
        return local.add_(self.smooth(residual))

    def _remaining(self, share: float, energies: Tensor) -> Tensor:
        """The few cells at a large block's edges are nothing in the sum, and have its largest
        stress. So a second measure counts all nodes alike."""
        even = (self._local / self.masses).mean() * self.masses.sum() / share**2
        return energies.sum(0, keepdim=True).abs().maximum(even)

    def __call__(
        self,
        loads: Tensor,
        start: Tensor | None,
        progress: Progress,
        local_error: float = _LOCAL_ERROR,
    ) -> Iterated:
        operator, free = self.operator, self.operator.of(False)

        def energy(x: Tensor, residual: Tensor) -> Tensor:
            """A penalty's is many times that of the field, and is left out."""
            return free.energies(x).abs() + 1e-13 * (x * loads).sum(0).abs()

        found = conjugate_gradients(
            operator,
            self._precondition,
            loads,
            start,
            energy,
            *self.limits,
            progress,
            partial(self._remaining, local_error),
            block=2,
        )
        if not found.is_definite:
            raise IndefiniteError
        return found._replace(x=self._balanced(found.x, loads))

    def _balanced(self, x: Tensor, loads: Tensor) -> Tensor:
        """A last solve among the constants balances the fluxes to rounding. With x itself among
        them, a flux that held values drive is as exact as the energy."""
        nodes = math.prod(self.operator.shape[:-1])

        def constant(values: Tensor) -> Tensor:
            return (values @ self.constants).repeat(nodes)[:, None] * self.is_used

        def tested(vector: Tensor) -> Tensor:
            return torch.cat([self.constants @ vector.view(nodes, -1).sum(0), x[:, 0] @ vector])

        image, units = self.operator(x), x.new_ones(len(self.constants)).diag()
        matrix = torch.stack(
            [*(tested(self.operator(constant(unit))) for unit in units), tested(image)]
        )
        scale = matrix.diagonal().clamp_min(1e-300).rsqrt()
        inverse = torch.linalg.pinv(matrix * scale.outer(scale), rtol=1e-13)
        amounts = scale * (inverse @ (scale * tested(loads - image)))
        return (1 + amounts[-1]) * x + constant(amounts[:-1])
