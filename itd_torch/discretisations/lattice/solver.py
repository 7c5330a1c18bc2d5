"""The solver for lattices: conjugate gradients on the Tucker core, with two preconditioners added.

`cell_cycle` is a multigrid for what varies within a cell. Its levels halve the cell's grid and keep
the factors, so it cannot reduce errors that are smooth across many cells. `Homogenised` solves for
exactly those, with one dense matrix.

The letters are those of `operator.py`. A node is one index [R, R, R] of the core, which has the N m
unknowns of a cell. Along each axis, the nodes are grouped into segments of the lattice.
"""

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
from ...linalg.dense import DenseSolver
from ...linalg.krylov import Iterated, Linear, conjugate_gradients
from ...linalg.multigrid import Level, cycle, rescaled, smoothed
from ...progress import Progress
from .operator import TwoScaleOperator, outer_product, times
from .space.axes import along_indices

#: The degree of the Chebyshev smoother.
_DEGREE = 2
#: The cycle ends at the finest level whose dense matrices have at most this many entries in all.
_DENSE_ENTRIES = 3e7
#: They must also have at most this many rows each.
_DENSE_ROWS = 1500
#: Their diagonals are raised by this share, which keeps a singular cell's inverse within float32.
_SHIFT = 1e-5
#: While the ranks or the grid may still change, a typical node's error may be this many times the
#: target for the whole lattice.
_LOCAL_ERROR = 8.0
#: The same factor for the last solve, whose stresses are reported.
FINAL_LOCAL_ERROR = 0.5


def cell_cycle(operator: TwoScaleOperator, prolongations: Sequence[Tensor]) -> Linear:
    """The multigrid within the cell, in float32. `prolongations[k]` leads to level k + 1."""
    levels = [replace(operator, position=k) for k in range(len(operator.levels))]
    places = math.prod(len(axis.owners.segments) for axis in operator.axes)
    most_rows = min(_DENSE_ROWS, (_DENSE_ENTRIES / places) ** 0.5)
    first = max((k for k, level in enumerate(levels) if level.shape[-1] <= most_rows), default=0)
    bounds = [level.diagonal(bounds=True) for level in levels[first:]]
    # Unknowns whose diagonal is under 1e-25 of the largest are not in use.
    scales = [x.reciprocal().where(x > 1e-25 * x.max(), 0).float() for x in bounds]
    coarsest: Linear = partial(smoothed, levels[first], scales[0], 4 * _DEGREE)
    if levels[first].shape[-1] <= 2 * most_rows:
        coarsest = _PlaceInverses(levels[first], scales[0] > 0)
    finer = []
    for k, scale in enumerate(scales[1:], first + 1):
        up = with_values(prolongations[k - 1], prolongations[k - 1].values().float())
        restrict = partial(_restricted, levels[k], transposed(up))
        prolong = partial(_prolonged, levels[k - 1], up, scale > 0)
        finer.append(Level(levels[k], scale, _DEGREE, restrict, prolong))
    return partial(rescaled, partial(cycle, finer[::-1], coarsest), dtype=torch.float32)


def _prolonged(
    coarse: TwoScaleOperator, matrix: Tensor, is_used: Tensor, vectors: Tensor
) -> Tensor:
    """A cell's fine splines take their coefficients from the coarse ones of its 2^d owners. The
    sparse `matrix` acts on those side by side."""
    cores = coarse.cores(vectors)
    for a, axis in reversed(list(enumerate(coarse.axes, 1))):
        cores = torch.cat([cores, along_indices(cores, [axis.following.to(cores)], a)], -1)
    return times(matrix, cores).flatten(1).T * is_used


def _restricted(fine: TwoScaleOperator, matrix: Tensor, vectors: Tensor) -> Tensor:
    """The transpose of `_prolonged`, given the transpose of its matrix."""
    cores = times(matrix, fine.cores(vectors))
    for a, axis in enumerate(fine.axes, 1):
        current, following = cores.chunk(2, -1)
        cores = current + along_indices(following, [axis.following.T.to(cores)], a)
    return cores.flatten(1).T


class _PlaceInverses:
    """The coarsest level's solve: block Jacobi, with a block for the unknowns of each node.

    A place is a product of one segment along each axis. Its nodes share one dense inverse, that of
    the mean of their blocks per cell that they stand for.
    """

    def __init__(self, operator: TwoScaleOperator, is_used: Tensor) -> None:
        self.operator, self.is_used = operator, is_used
        slots, size, dim = operator.slots, operator.shape[-1], len(operator.axes)
        # Per axis, the means [segments 2 2, Q] of the products of the factors at two owners.
        counts, means = [len(axis.owners.segments) for axis in operator.axes], []
        for axis, count in zip(operator.axes, counts, strict=True):
            products = (axis.shifts[:, None] * axis.shifts).flatten(0, 1).permute(2, 0, 1)
            lengths = totals(axis.owners.weights, axis.owners.owners, count)
            means.append(
                (totals(products, axis.owners.owners, count) / lengths[:, None, None]).flatten(0, 1)
            )
        matrices = means[0].new_zeros(math.prod(counts), size * size)
        unknowns = torch.cat(slots.of_owners)
        owners = slots.shifts.repeat_interleave(slots.components)
        order = [3 * a + k for k in range(3) for a in range(dim)]
        for term in operator.terms:
            shares = along_indices(term.weights, means).view(
                *(x for n in counts for x in (n, 2, 2))
            )
            # [places, 4^d]: the weight of the term's entries between each pair of owners.
            shares = shares.permute(order).reshape(len(matrices), -1)
            rows, columns, values = entries(term.matrices[operator.position].sparse)
            pairs = (take(owners, rows) << dim) + take(owners, columns)
            targets = take(unknowns, rows) * size + take(unknowns, columns)
            # Eight matrices at a time, here and below, bound the memory.
            for part in where(shares.any(1)).split(8):
                weighted = take(shares, part)[:, pairs] * values
                matrices[part] += weighted.new_zeros(len(part), size * size).scatter_add_(
                    1, targets.expand_as(weighted), weighted
                )
        inverses = torch.cat(
            [
                DenseSolver(x, [_SHIFT], negligible=1e-14).inverse(torch.float32)
                for x in matrices.view(-1, size, size).split(8)
            ]
        )
        grids = torch.meshgrid(*(axis.owners.owners for axis in operator.axes), indexing="ij")
        places, nodes = cell_keys(torch.stack(grids, -1), counts).flatten().sort(stable=True)
        sizes = places.bincount()
        #: Places with equally many nodes are solved together: their nodes, and their inverses.
        self.groups = [
            (nodes[take(sizes, places) == n].view(-1, n), inverses[sizes == n])
            for n in sizes.unique().tolist()
        ]
        #: [nodes, 1]: the number of cells that each node stands for.
        self.masses = (
            outer_product([axis.owners.weights for axis in operator.axes]).view(-1, 1).float()
        )

    def __call__(self, residual: Tensor) -> Tensor:
        cores = self.operator.cores(residual * self.is_used).flatten(1, -2) / self.masses
        for nodes, inverses in self.groups:
            loads = cores[:, nodes].transpose(0, 1)
            cores[:, nodes] = (loads.flatten(1, 2) @ inverses).view(loads.shape).transpose(0, 1)
        return cores.flatten(1).T * self.is_used


class Homogenised:
    """Galerkin's solve among the fields that are smooth from cell to cell.

    Such a field is the first-order expansion of homogenisation: a value U [m] in each cell, plus
    U's difference along each axis times the periodic cell's response to that gradient. It is set to
    zero on the unknowns that a Dirichlet penalty dominates.
    """

    def __init__(self, operator: TwoScaleOperator, responses: Tensor, is_used: Tensor) -> None:
        """`responses` [1 + d, m, N m] are the cell's fields for a unit value and for each unit
        difference. `is_used` [n, 1] marks the entries of the core that are unknowns."""
        self.operator, self.responses = operator, responses
        is_dirichlet = operator.of(True).diagonal() > operator.of(False).diagonal()
        is_dirichlet = is_dirichlet.view(operator.shape).double()
        # An unknown is free only if it is so at all the nodes of its product of segments.
        in_segment = [
            axis.owners.owners == numbers(len(axis.owners.segments), is_dirichlet)[:, None]
            for axis in operator.axes
        ]
        is_free = along_indices(is_dirichlet, [x.double() for x in in_segment]) == 0
        self.is_free = is_free[
            torch.meshgrid(*(x.owners.owners for x in operator.axes), indexing="ij")
        ]
        self.is_free &= is_used.view(operator.shape)
        matrix = self._assembled(self._in_cells(is_free))
        # The shifts of the diagonal are tried in turn, until the factorisation succeeds.
        self._solve = DenseSolver(matrix, shifts=[1e-14, 1e-11, 1e-8], negligible=1e-20)

    def _in_cells(self, is_free: Tensor) -> Tensor:
        """[cells, k, k]: a sample cell's matrix on the k = 2^d (1 + d) m responses of its owners.

        Cells whose owners have the same free unknowns share their products.
        """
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
        # A row for each response at each of a cell's 8 corners.
        energies = responses.new_zeros(len(labels), *[8 * len(responses)] * 2)
        for label, pattern in enumerate(patterns):
            owners = zip(take(masks, pattern), slots.of_owners, strict=True)
            vectors = torch.block_diag(
                *((responses * mask)[:, unknowns] for mask, unknowns in owners)
            )
            cells = where(labels == label)
            for term in operator.terms:
                if (weights := take(term.weights.flatten(), cells)).any():
                    energies[cells] += weights[:, None, None] * (
                        term.matrices[-1](vectors) @ vectors.T
                    )
        return energies

    def _assembled(self, energies: Tensor) -> Tensor:
        """The dense matrix on U's coefficients, from the cells' `energies`, by sum factorisation.

        Along one axis a response is of four kinds: on the cell or on the next, and of a value or of
        a difference. Each kind has its own table of factors.
        """
        axes, count = self.operator.axes, self.responses.shape[1]
        tables = [
            torch.stack([x.shifts, x.shifts @ x.difference], 1).flatten(0, 1) @ x.smooth
            for x in axes
        ]
        # Per axis, [Q, 4, 4, S, S]: the products of two kinds, for S smooth factors.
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
            # Each cell couples 4 functions along each axis, so 64 in all.
            full = slab.new_zeros(len(slab), 64 * count, 64 * count)
            full[:, keys[:, None], keys] = slab
            full = full.view(len(y), len(z), 4, 4, 4, count, 4, 4, 4, count)
            full = torch.einsum("pqijkclmnd,qkntu->pijclmdtu", full, z)
            rest = torch.einsum("pijclmdtu,pjmrs->ilrtcsud", full, y).reshape(16, -1)
            for row, along_x in zip(matrix, factors.flatten(0, 1).permute(1, 2, 0), strict=True):
                if along_x.any():
                    row += (along_x @ rest).view(-1, size, size).transpose(0, 1)
        return matrix.view(rank * size, -1)

    def __call__(self, residual: Tensor) -> Tensor:
        axes, responses = self.operator.axes, self.responses.flatten(0, 1)
        parts = ((self.operator.cores(residual) * self.is_free) @ responses.T).chunk(4, -1)
        loads = parts[0] + sum(
            along_indices(parts[a], [x.difference.T], a) for a, x in enumerate(axes, 1)
        )
        loads = along_indices(loads, [x.smooth.T for x in axes], 1)
        values = self._solve(loads.flatten(1).T).T.reshape(loads.shape)
        values = along_indices(values, [x.smooth for x in axes], 1)
        jets = [values, *(along_indices(values, [x.difference], a) for a, x in enumerate(axes, 1))]
        return (torch.cat(jets, -1) @ responses).mul_(self.is_free).flatten(1).T


class TwoScaleSolver:
    """Conjugate gradients on the core, to a relative error of `target` in the energy norm, in at
    `most` so many iterations. `responses` are those of `Homogenised`."""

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
        # Unknowns whose diagonal is under 1e-25 of the largest are not in use.
        self.is_used = bounds > 1e-25 * bounds.max()
        self.homogenised = Homogenised(operator, responses, self.is_used)
        self.cycle = cell_cycle(operator, prolongations)
        #: [m, N m]: the field that is 1 in each component.
        self.constants = responses[0]
        #: [nodes]: the number of cells that each node stands for.
        self.masses = outer_product([axis.owners.weights for axis in operator.axes]).flatten()

    def _precondition(self, residual: Tensor) -> Tensor:
        """The sum of both preconditioners. It keeps the energy of each node's error as well."""
        local = self.cycle(residual)
        self._node_errors = (local * residual).view(len(self.masses), -1).sum(1).abs()
        return local.add_(self.homogenised(residual))

    def _remaining(self, share: float, energies: Tensor) -> Tensor:
        """[1, 1]: the energy of the error that CG is to judge by, from its parts [n, 1].

        The few cells at a large block's edges are nothing in the sum, but have its largest stress.
        So a second measure counts all nodes alike, and is held to `share` times the target.
        """
        even = (self._node_errors / self.masses).mean() * self.masses.sum() / share**2
        return energies.sum(0, keepdim=True).abs().maximum(even)

    def __call__(
        self,
        loads: Tensor,
        start: Tensor | None,
        progress: Progress,
        local_error: float = _LOCAL_ERROR,
    ) -> Iterated:
        """Solve for `loads` [n, 1]. A node's error may be `local_error` times the target."""
        operator, free = self.operator, self.operator.of(False)

        def energy(x: Tensor, residual: Tensor) -> Tensor:
            """The field's energy without the Dirichlet terms, whose penalty would swamp it."""
            # The 1e-13 of the loads' work is a floor, for a field that has no energy.
            return free.energies(x).abs() + 1e-13 * (x * loads).sum(0).abs()

        result = conjugate_gradients(
            operator,
            self._precondition,
            loads,
            start,
            energy,
            *self.limits,
            progress,
            block=2,
            error_energy=partial(self._remaining, local_error),
        )
        if not result.is_definite:
            raise IndefiniteError
        return result._replace(x=self._balanced(result.x, loads))

    def _balanced(self, x: Tensor, loads: Tensor) -> Tensor:
        """Galerkin's solution within the span of x and the constant fields.

        The constants balance the fluxes to rounding. With x itself in the span, a flux that
        Dirichlet values drive is as accurate as the energy.
        """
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
        # The matrix has a unit diagonal once scaled, so 1e-13 drops only what is rounding.
        inverse = torch.linalg.pinv(matrix * scale.outer(scale), rtol=1e-13)
        amounts = scale * (inverse @ (scale * tested(loads - image)))
        return (1 + amounts[-1]) * x + constant(amounts[:-1])
