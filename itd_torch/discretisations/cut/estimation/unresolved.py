"""The error that jumps in a function leave, of which the change from grid to grid shows nothing.

A soft layer that is slanted to the grid cannot open: the stiffness along it, in the cells that it
passes through, locks them. Until the cells are about as thin as the layer, each grid then gives
much the same wrong answer. But the flux across the layer, which should be continuous, is far
smaller in its leaves than beside them. The complementary energy of that mismatch,

    sum over laminates of  volume * extra compliance * |mismatch of the flux across|^2,

is what the solution lacks. Its share of all the energy counts as an error of u and of each flux.

A leaf that averages a `Field`'s voxels has a spread, by which its modulus may be off. To first
order the energy changes by that share of the leaf's own. Half of that counts too, as if the truth
lay midway between its bounds.

So does the error that `integration.lines` has left in the total of a source or of a mass.

A leaf is a connected part of the solid within a cell that is not split further. A layer of the tree
holds those of one depth.

Shapes: n leaves, R loads, m components and d dimensions.
"""

from dataclasses import replace

import torch
from torch import Tensor

from geometry_models.support.indexing import take, totals, where

from ....adaptivity.method import Estimate
from ..results.totals import DiscreteSolution

#: Safety factor on the energy of the mismatch.
_LOCKING_SAFETY = 1.0
#: The error of a total counts with this many of its standard deviations.
_TOTAL_SAFETY = 2


def _energies(solution: DiscreteSolution, depth: int) -> tuple[Tensor, Tensor]:
    """[n, R] each: the energy of each leaf's mean strain, and that of the mismatch."""
    element, layer = solution.form.element, solution.form.tree.layers[depth]
    leaves = solution.form.layers[depth].interior
    volumes = leaves.weights.sum(1).clamp_min(0) * take(solution.is_solved[depth], leaves.fragments)
    # The mean over the whole cell is safe on a sliver too.
    tables = [element.whole @ element.table(axis, layer.steps) for axis in range(element.dim)]
    slopes = take(solution.coefficients[depth], leaves.fragments) @ torch.stack(tables, 1)

    def mean(values: Tensor) -> Tensor:
        return values if values.shape[-1] == 1 else values @ element.whole[:, None]

    strains = leaves.elastic_strains(slopes.flatten(2)[..., None], mean)
    fluxes = leaves.flux(strains, mean)
    stored = (fluxes * strains).sum((2, 3)) * volumes[:, None]
    fluxes, ranks = fluxes.view_as(slopes), layer.is_leaf.cumsum(0) - 1
    lower, upper = map(torch.cat, zip(*layer.links, strict=True))
    both = where(take(layer.is_leaf, lower) & take(layer.is_leaf, upper))
    pairs = take(ranks, take(torch.stack([lower, upper], 1), both))
    own, other = torch.cat([pairs, pairs.flip(1)]).unbind(1)
    chosen = where(take(leaves.barriers.any(1), own))
    own, other = take(own, chosen), take(other, chosen)
    jumps = take(fluxes, other) - take(fluxes, own)
    squares = (jumps * take(leaves.barriers, own)[:, None, None]).sum(3).square().sum(2)
    weights = take(volumes, other)
    sums, weights = (totals(x, own, len(volumes)) for x in (squares * weights[:, None], weights))
    return stored, sums * (volumes / weights.clamp_min(1e-300))[:, None]


def _parts(solution: DiscreteSolution) -> Tensor | None:
    """[n, R]: each leaf's part of a further relative error, depth after depth; None if there is
    none. The parts add up."""
    form, parts = solution.form, []
    leaves, interiors = form.by_solid(), [x.interior for x in form.layers.values()]
    if any(x.barriers.any() or x.spreads.any() for x in interiors):
        columns = zip(*(_energies(solution, depth) for depth in form.layers), strict=True)
        stored, missing = map(torch.cat, columns)
        total = leaves.sums(stored + missing).clamp_min(1e-300)
        averaged = torch.cat([x.spreads for x in interiors])[:, None] * stored / 2
        parts.append((_LOCKING_SAFETY * missing + averaged) / leaves.at_rows(total))
    cases = next(iter(solution.coefficients.values())).shape[1]
    for data, relative in (
        ([x.sources for x in interiors], [x.source_errors for x in interiors]),
        ([x.inertia[:, None] for x in interiors], [x.inertia_errors for x in interiors]),
    ):
        if any(x.any() for x in relative):
            pairs = zip(data, interiors, strict=True)
            sizes = torch.cat([(x * y.weights[:, None, None]).sum(3).norm(dim=2) for x, y in pairs])
            sizes = sizes.expand(-1, cases)
            errors = torch.cat(relative)[:, None] * sizes
            # The leaves' errors are independent, so their squares add.
            total = (leaves.sums(sizes) * leaves.sums(errors.square()).sqrt()).clamp_min(1e-300)
            parts.append(_TOTAL_SAFETY * errors.square() / leaves.at_rows(total))
    return torch.stack(parts).sum(0) if parts else None


def with_unresolved(
    solution: DiscreteSolution, estimates: list[Estimate], shares: Tensor
) -> tuple[list[Estimate], Tensor]:
    """The members' `estimates` and the leaves' `shares` [n, R] of them, with this error added."""
    if (parts := _parts(solution)) is None:
        return estimates, shares
    leaves = solution.form.by_solid()
    further, known = leaves.sums(parts), parts.new_tensor([x.worst for x in estimates])
    shares = (shares * leaves.at_rows(known) + parts) / leaves.at_rows(known + further + 1e-300)
    pairs = zip(estimates, further.tolist(), strict=True)
    return [
        replace(x, u=x.u + e, fluxes=[f + e for f in x.fluxes], unresolved=e) for x, e in pairs
    ], shares
