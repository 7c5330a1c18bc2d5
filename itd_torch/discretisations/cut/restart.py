"""Begins a solve where that of a like problem ended, as in the steps of an optimisation.

On fixed cells the earlier field is the first guess of CG, if it is near. By `tol`, the cells that
the earlier solve had split one refinement before it met `tol` are split at once. Two grids are then
still solved and compared, so the estimate owes nothing to the earlier problem. The step between
them is a short one, and none is made for the peak stress alone.

Either needs the same basis on the same first grid. The solid and all data may differ.

A fragment is a connected part of the solid within one cell. A member is one problem of a batch: one
solid under one load.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from geometry_models.support.indexing import cell_keys, lookup, take, totals, where

from ...fields.record import Record
from ...progress import Progress
from .operators.hierarchical import HierarchicalOperator
from .results.field import PiecewiseField
from .space.splines import Splines
from .space.tree import CellTree
from .system import System

#: A first guess is used only if its energy is within this share of the work that the loads do.
_MOST_IMBALANCE = 0.05


def fits(start: Record | None, system: System) -> bool:
    """Whether an earlier solution is on the system's first grid, with its basis and components."""
    field, grid = start and start.field, system.tree.grid
    return (
        isinstance(field, PiecewiseField)
        and field.potential is None
        and (field.basis, tuple(field.counts)) == (system.element.basis, grid.cells)
        and field.coefficients.shape[1] == system.form.components
    )


def split_before(tree: CellTree, counts: Sequence[int]) -> list[tuple[Tensor, ...]]:
    """By depth and solid, the cells [n, d] that had been split when the tree's layers had these
    `counts` of fragments."""
    columns = []
    for layer, finer, count in zip(tree.layers, tree.layers[1:], counts[1:], strict=False):
        parents = finer.fragments.parents[:count].unique()
        columns.append(layer.by_solid(parents).split(layer.own_cells(parents)))
    return columns


def _side_by_side(tree: CellTree, cells: Sequence[Tensor], depth: int) -> Tensor:
    """The keys, in the tree at this depth, of each member's cells [n, d]."""
    like, counts = tree.layers[0].fragments.cells, [n << depth for n in tree.grid.cells]
    solids = like.new_tensor(range(len(cells))) * tree.solids // len(cells)
    joined = torch.cat([*cells]).to(like)
    sizes = like.new_tensor([len(x) for x in cells])
    joined[:, 0] += (tree.pitch << depth) * solids.repeat_interleave(sizes, output_size=len(joined))
    return cell_keys(joined, counts)


def split_again(starts: Sequence[Record], system: System, progress: Progress) -> None:
    """Split the cells that any member's earlier solve had split, as far as they hold solid."""
    longest = max((x.splits for x in starts), key=len)
    for depth, example in enumerate(longest[: system.plan.deepest]):
        cells = [x.splits[depth] if x.splits[depth:] else example[:0] for x in starts]
        keys = _side_by_side(system.tree, cells, depth).unique()
        if depth < len(system.tree.layers):
            system.tree.wanted = [*[keys[:0]] * depth, keys]
            system.split(progress)


def first_guess(starts: Sequence[Record], system: System, splines: Splines) -> Tensor:
    """[N m, R]: each member's earlier field, in the splines of a tree that was never split.

    A spline that the earlier solid lacked gets the mean of the known ones on its fragments.
    """
    tree, level, offsets = system.tree, splines.levels[-1], system.form.offsets
    fields = [x.field for x in starts if isinstance(x.field, PiecewiseField)]
    columns, functions = [], level.functions.flatten()
    for column, offset in enumerate(offsets):
        own = fields[column :: len(offsets)]
        keys = _side_by_side(tree, [x.cells for x in own], 0)
        # Only a leaf of the first grid has coefficients in these splines.
        keys, order = keys.where(torch.cat([x.depths for x in own]).to(keys) == 0, -1).sort()
        at, is_known = lookup(keys, tree.layers[0].keys)
        known, earlier = where(is_known), torch.cat([x.coefficients for x in own]).detach()
        values = take(earlier.to(offsets), take(order, take(at, known))).mT - offset
        given = _means(values.flatten(0, 1), take(level.functions, known).flatten(), level.count)
        about = take(given, level.functions).nanmean(1, True).expand(-1, values.shape[1], -1)
        guessed = _means(about.flatten(0, 1), functions, level.count).nan_to_num(0)
        columns.append((given.where(~given.isnan(), guessed) * level.is_used[:, None]).flatten())
    finest = torch.stack(columns, 1)
    return torch.cat([finest.new_zeros(sum(splines.sizes[:-1]), len(offsets)), finest])


def vetted(guess: Tensor, operator: HierarchicalOperator, loads: Tensor) -> Tensor:
    """The `guess` [N m, R], but zero for the members to which it would do harm.

    A solution's energy equals the work of its loads. A spline that hardly touched the earlier solid
    may have any coefficient, and where the solid has grown that gives the guess far more energy. CG
    then takes longer than from zero, and its correction along the guess overshoots.
    """
    by_solid = operator.splines.by_solid
    work, energy = (by_solid.each(guess * x) for x in (loads, operator(guess)))
    return guess * by_solid.at_rows(((energy - work).abs() <= _MOST_IMBALANCE * work).flatten())


def _means(values: Tensor, splines: Tensor, count: int) -> Tensor:
    """[count, m]: the mean of the `values` [n, m] of each spline but for NaN; or NaN if none."""
    known = totals((~values.isnan()).to(values), splines, count)
    return totals(values.nan_to_num(0), splines, count) / known
