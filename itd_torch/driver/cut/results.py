"""One member's solution, taken out of its system."""

import math
from functools import partial

import torch
from torch import Tensor

from geometry_models.support.indexing import take

from ...fields.piecewise import PiecewiseField, leaves_in_order
from ...solvers.adjoint import correction
from ...solvers.krylov import Linear
from ...space.cut.splines import Splines
from ...terms.cut.excess import frozen, less_excesses, on_walls
from ...terms.cut.form import CutForm
from ...terms.cut.stresses import energies, stress_powers
from ...terms.cut.totals import Summation
from ...terms.sums import FacetOutflow, Sums, Totals
from .system import System

#: Exports show a solution on at least and at most so many cells a side, unless it is a scan's.
_SHOWN = 48, 128


def _adjoint(splines: Splines, solve: Linear, sizes: dict[int, int], load: Tensor) -> Tensor:
    loads = dict(zip(sizes, load.split(list(sizes.values())), strict=True))
    found = splines.on_fragments(solve(splines.tested(loads)))
    return torch.cat([found[depth] for depth in sizes])


def tracked_form(system: System, members: slice, points: Tensor) -> CutForm:
    """As a function of whatever it depends on."""
    form, solid = system.form, system.solid
    motion = solid.motion(system.tree.surface) if solid.requires_grad(points) else None
    return form.anew(form.forms[members], form.offsets[members], form.boost, motion)


def differentiable(system: System, member: int, points: Tensor) -> Summation:
    """The member alone."""
    own = slice(member, member + 1)
    form = tracked_form(system, own, points)
    found = {depth: x[:, own] for depth, x in system.sums.coefficients.items()}
    sizes = {depth: len(x) for depth, x in found.items()}
    solve = partial(_adjoint, system.operator.splines, system.solved.again, sizes)
    for _ in range(system.corrections):
        residuals = less_excesses(form.residuals(found), on_walls(form), found)
        changes = correction(torch.cat(list(residuals.values())), solve).split(list(sizes.values()))
        found = {depth: found[depth] + x for depth, x in zip(sizes, changes, strict=True)}
    return Summation(frozen(form, found), found, system.sums.is_solved)


def sums_of(summation: Summation, member: int) -> Sums:
    def outflow() -> FacetOutflow:
        corners, amounts = summation.outflow
        return summation.facet_outflow(corners, amounts[:, member].squeeze(1).clone())

    def totals() -> Totals:
        found = summation.totals(member)
        if summation.form.forms[member].stress is None:
            return found
        work, energy = energies(summation, slice(member, member + 1)).flatten()
        return found._replace(work=work, energy=energy)

    sums = Sums(totals, outflow)
    sums.settle()
    return sums


def field_of(system: System, summation: Summation, member: int) -> PiecewiseField:
    tree, plan, columns, count, powers = system.tree, system.plan, [], 0, []
    for depth, coefficients in summation.coefficients.items():
        layer = tree.layers[depth]
        leaves, corners, owners = leaves_in_order(layer, summation.is_solved[depth])
        own = take(coefficients[:, member], leaves) + summation.form.offsets[member, :, None]
        cells = take(layer.fragments.cells, leaves)
        columns.append((torch.full_like(leaves, depth), cells, own, corners, count + owners))
        count += len(leaves)
        if summation.form.forms[member].stress:
            powers.append(
                take(
                    stress_powers(summation, depth, member),
                    take(layer.is_leaf.cumsum(0) - 1, leaves),
                )
            )
    depths, cells, coefficients, corners, owners = map(torch.cat, zip(*columns, strict=True))
    sides, voxel = (plan.box[1] - plan.box[0]).tolist(), system.solid.voxel
    longest = min(
        max(max(sides) / tree.surface.measures.thickness, _SHOWN[0], *tree.grid.cells),
        _SHOWN[1] * (4 - len(sides)),
    )
    step = min(max(sides) / longest, max(voxel or [math.inf]))
    resolution = tuple(max(2, round(side / step)) for side in sides)
    surface = tree.surface.vertices, tree.surface.faces[system.islands.has_facet]
    grid = tree.grid.cells, resolution, plan.box, tree.grid.box
    return PiecewiseField(
        system.element.basis,
        *grid,
        depths,
        cells,
        coefficients,
        *surface,
        corners,
        owners,
        torch.cat(powers) if powers else None,
        summation.form.forms[member].potential,
    )
