"""The error of a solution on cut cells, from its residual and from the solution before it.

The residual says how much energy is missing in each leaf, up to a factor (see `indicators`). The
relative error of u in the L2 norm has two parts, which add as squares:

- Pollution from edges spreads over the whole solid, and falls as the missing energy does. So it is
  the last change of u times a factor from the last fall of that energy (`left_of_change`).
- The local error is what each leaf gets wrong within itself, by its own residual.

The leaves that hold a given share of the error are then marked for splitting (Doerfler marking).

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement. A member is one problem of a batch:
one solid under one load. The offsets are constants, one for each load and component, that are
subtracted from u before it is solved for.

Letters: n leaves or fragments, R loads on each solid, m components, G nodes in a leaf. The members
of a batch are all loads on all solids. scripts/accuracy/run.py calibrates the constants.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers, take
from geometry_models.support.tensors import at_once

from ....adaptivity.extrapolation import LARGEST_FALL, Trend, left_of_change
from ....adaptivity.method import Estimate, relative_flux
from ....adaptivity.options import Options
from ....fields.sums import FacetOutflow
from ....forms.voxel_data import fields_in
from ....kernels.polynomials import across_halving
from ....linalg.by_solid import BySolid
from ..integration.form import CutForm
from ..integration.nonlinear import temperature_lines
from ..results.stresses import own_energies
from ..results.totals import DiscreteSolution
from ..space.voxel_tree import VoxelTree
from .indicators import Indicators, indicators
from .unresolved import with_unresolved

#: An estimate is at least this share of what the one before it predicts.
_MEMORY = 0.5
#: This share of the earlier local error's square is taken out of the square of the change of u.
_LOCAL_PART = 0.3
#: At least this share of the square of the change of u counts as pollution.
_POLLUTION_PART = 0.16
#: About the fall of the residual's energy when all cells are halved, at second order in u.
_SECOND_ORDER = 0.27
#: Safety factor on a flux's error. Its change is one number, which may be small by chance.
_FLUX_SAFETY = 1.5
#: The error of the stress in the energy norm is this multiple of the root of the residual's energy.
_STRESS_SAFETY = 1.7
#: A displacement's relative error is at least this multiple of the missing share of the energy.
_ENERGY_SHARE = 2.5
#: On a scan's voxels, the energy's error is up to this multiple of what the residual finds missing.
_VOXEL_ENERGY_SHARE = 3
#: The least share of the leaves that is marked, by dimension.
_FEWEST_LEAVES = {2: 0.06, 3: 0.005}
#: An instant's error is measured against at least this share of the largest size that u reaches.
LEAST_SIZE = 0.1
#: Refinement aims at an error of this share of `tol`, by whether the estimate is sure.
_AIM = {False: 0.7, True: 0.85}
#: Splitting a leaf removes about this share of its error.
_GAIN = 0.65
#: With the same key, the least share of the error that the marked leaves hold; and the largest.
_LEAST_MARKED, _MOST_MARKED = {False: 0.4, True: 0.3}, 0.8


@dataclass
class Snapshot:
    """What is kept of the solutions on one grid, to compare the next grid's with."""

    coefficients: dict[int, Tensor]  # by depth, as a `DiscreteSolution` has them
    counts: list[int]  # of the fragments at each depth
    indicators: dict[int, Indicators]  # by depth
    fluxes: list[list[float]]  # for each member, those that the user asked for
    passing: list[float]  # for each member, all the flux that passes through the solid
    size: int  # of the cells on which the fields were found, in those of the leaves
    #: By depth, [2, n, R]: a level and a slope on each leaf, which give u from Kirchhoff's
    #: potential. It is empty for a linear problem.
    lines: dict[int, Tensor]
    by_solid: BySolid  # the solid of each leaf
    #: `assess` fills in the rest.
    pollution: Tensor | None = None  # [members], relative
    flux_changes: Tensor | None = None  # [members, fluxes]
    trend: Trend | None = None

    @cached_property
    def on_leaves(self) -> Indicators:
        """The indicators of all leaves, depth after depth."""
        return Indicators(*map(torch.cat, zip(*self.indicators.values(), strict=True)))

    @property
    def energy(self) -> Tensor:
        """[members]: the energy that is missing, by the residual."""
        return self.by_solid.sums(self.on_leaves.energy)

    @property
    def local(self) -> Tensor:
        """[members]: the square of the local error."""
        return self.by_solid.sums(self.on_leaves.field).clamp_min(1e-300)

    def narrowed(self, columns: list[int]) -> "Snapshot":
        """A copy with only these loads. There must be a single solid."""
        return replace(
            self,
            coefficients={d: x[:, columns] for d, x in self.coefficients.items()},
            indicators={
                d: Indicators(*(x[:, columns] for x in each)) for d, each in self.indicators.items()
            },
            fluxes=[self.fluxes[k] for k in columns],
            passing=[self.passing[k] for k in columns],
            lines={d: x[:, :, columns] for d, x in self.lines.items()},
            pollution=None if self.pollution is None else self.pollution[columns],
            flux_changes=None if self.flux_changes is None else self.flux_changes[columns],
            trend=self.trend and Trend(*(x[columns] for x in self.trend)),
        )


def snapshot(solution: DiscreteSolution, options: Options, size: int = 1) -> Snapshot:
    """Work out the indicators and the fluxes of a solution.

    `size` is 2 if the fields were found on cells twice as large as the leaves that hold them.
    """
    form, by_depth = solution.form, {}
    lines = temperature_lines(form, solution.coefficients)
    for depth, terms in form.layers.items():
        squares = indicators(solution, depth, size)
        is_solved = take(solution.is_solved[depth], terms.interior.fragments)[:, None]
        scale = is_solved * lines[depth][1].square() if lines else is_solved
        by_depth[depth] = Indicators(*(x * scale for x in squares))
    members = form.tree.solids * len(form.forms)
    fluxes, passing = form.bounds.new_zeros(members, 0), form.bounds.new_zeros(members)
    if options.fluxes:
        corners, amounts = solution.outflow
        deviations = take(form.tree.deviations, solution.facets.solids)
        outflow = FacetOutflow(corners, form.bounds, deviations, amounts)
        shares = torch.stack([outflow.shares(on, form.bounds) for on in options.fluxes], 1)
        fluxes = solution.facets.sums(amounts[..., :1] * shares[:, None])
        leaving, entering = (
            solution.facets.sums(x.clamp_min(0).sum(2)) for x in (amounts, -amounts)
        )
        passing = leaving.maximum(entering)
    return Snapshot(
        solution.coefficients,
        [len(layer.fragments) for layer in form.tree.layers],
        by_depth,
        fluxes.tolist(),
        passing.tolist(),
        size,
        lines,
        form.by_solid(),
    )


def _earlier_field(form: CutForm, before: Snapshot, depth: int, fragments: Tensor) -> Tensor:
    """[n, R, m, G]: the field of the grid `before`, at the nodes of these fragments.

    They must be in rising order, and each a leaf of that grid or within one. Fragments are only
    ever added, so those that it had come first. The others interpolate in their parents.
    """
    count = before.counts[depth] if depth < len(before.counts) else 0
    known, parts = int((fragments < count).sum()), []
    if known:
        parts.append(form.element.at_nodes(take(before.coefficients[depth], fragments[:known])))
    if len(new := fragments[known:]):
        every = form.tree.layers[depth].fragments
        parents, rows = take(every.parents, new).unique(return_inverse=True)
        above = _earlier_field(form, before, depth - 1, parents)
        values = across_halving(
            above.flatten(1, 2),
            rows,
            take(every.cells, new),
            form.element.to_lower_half,
            numbers(len(new), new),
            len(new),
        )
        parts.append(values.unflatten(1, above.shape[1:3]))
    return torch.cat(parts) if parts[1:] else parts[0]


def _squares(form: CutForm, now: Snapshot, before: Snapshot, is_solved: list[Tensor]) -> Tensor:
    """[3, members]: the integrals of the squares of the change, of u less its offset, and of u."""
    total = form.bounds.new_zeros(form.tree.solids * len(form.forms), 3)
    potential = form.forms[0].potential
    offsets = (potential.temperature(form.offsets) if potential else form.offsets)[..., None]
    for depth, coefficients in now.coefficients.items():
        layer, start = form.tree.layers[depth], 0
        # Chunks of about 2^17 coefficients on a CPU, and at least 256 leaves, bound the memory.
        size = max(256, at_once(1 << 17, total) // coefficients[0].numel())
        for leaves in form.layers[depth].interior.chunks(size):
            fragments, rows = leaves.fragments, slice(start, start := start + len(leaves.fragments))
            u = form.element.at_nodes(take(coefficients, fragments))
            change = _earlier_field(form, before, depth, fragments).sub_(u)
            if potential is not None:
                level, slope = now.lines[depth][:, rows, :, None, None]
                change, u = slope * change, level + slope * u - offsets
            fields = [change, u, u + offsets] if offsets.any() else [change, u]
            is_cut = take(layer.fragments.is_cut, fragments)
            squares = form.element.integrals([(x, x) for x in fields], leaves.weights, is_cut)
            squares = (
                torch.cat([squares[:2], squares[-1:]]) * take(is_solved[depth], fragments)[:, None]
            )
            total += layer.by_solid(fragments).sums(squares.permute(1, 2, 0))
    return total.clamp_min(0).T


def _are_regular(form: CutForm) -> Tensor:
    """[solids or 1]: whether nothing can make u singular.

    That takes uniform data, and one boundary condition on all of a smooth surface.
    """
    is_uniform = all(isinstance(datum.quantity, Tensor) for f in form.forms for datum in f.data)
    is_whole = all(x.on is None for x, *_ in form.conditions) and not form.forms[0].evolution
    if not (is_uniform and is_whole) or form.pieces:
        return form.bounds.new_zeros(1, dtype=torch.bool)
    surface = form.tree.surface
    facets = (
        BySolid.one(surface.faces)
        if surface.solids is None
        else BySolid(surface.solids, form.tree.solids)
    )
    return facets.each(surface.is_creased) == 0


def _eigenstrain_energies(solution: DiscreteSolution) -> Tensor | float:
    """[members]: about the energy that the eigenstrains would have if the solid could not move."""
    total: Tensor | float = 0.0
    for depth, terms in solution.form.layers.items():
        x = terms.interior
        if x.eigenstrains.shape[2]:
            weights = x.weights if x.eigenstrains.shape[3] > 1 else x.weights.sum(1, keepdim=True)
            products = (x.eigenstrains * weights[:, None, None]) @ x.eigenstrains.mT
            squares = (products * (x.eigentensors @ x.eigentensors.mT)).sum((2, 3)).clamp_min(0)
            scale = x.stiffness * take(solution.is_solved[depth], x.fragments)
            by_solid = solution.form.tree.layers[depth].by_solid(x.fragments)
            total = total + by_solid.sums(squares * scale[:, None])
    return total


def _least_pollution(solution: DiscreteSolution, now: Snapshot, norm: Tensor) -> Tensor:
    """[members]: a floor on a displacement's relative error, from the missing share of the energy.

    A support that is narrower than a cell stiffens on a finer grid while the solid about it
    softens, so u may not change at all. `norm` is that of u.
    """
    form = solution.form
    stored = own_energies(solution)[:, 1].clamp_min(0) + _eigenstrain_energies(solution)
    stiffness = max(float(x.interior.stiffness.max()) for x in form.layers.values())
    # A floor for a solid that moves rigidly: the energy of a strain of 1e-4 norm / size.
    rounding = 1e-8 * stiffness * (norm / form.bounds.diff(dim=0).max()) ** 2
    return _ENERGY_SHARE * now.energy / (stored + rounding).clamp_min(1e-300)


def _conductance_errors(form: CutForm, now: Snapshot) -> Tensor:
    """[members, fluxes]: a second estimate of each flux's error, or infinity where there is none.

    All that flows between two held values, times their difference, is the energy. So its error is
    that of the energy. On a scan's voxels this is far sharper than the change from the grid before,
    whose cells were wider than the pores.
    """
    fluxes, passing = form.bounds.new_tensor(now.fluxes), form.bounds.new_tensor(now.passing)
    first, conditions = form.forms[0], [x for x, *_ in form.conditions]
    is_plain = not (first.reactions or first.mass or first.potential) and first.components == 1
    is_held = len(conditions) == 2 and all(x.is_dirichlet for x in conditions)
    if not (isinstance(form.tree, VoxelTree) and is_plain and is_held):
        return torch.full_like(fluxes, torch.inf)
    rises = []
    for each in form.forms:
        data = [x.quantity for x in (*each.source, *(y for c in each.conditions for y in c.value))]
        known = [float(x) for x in data if isinstance(x, Tensor)]
        rises.append(abs(known[1] - known[2]) if len(known) == 3 and not known[0] else 0.0)
    errors = (_VOXEL_ENERGY_SHARE * now.energy).clamp_min(1e-300) / passing.new_tensor(rises)
    return errors[:, None].where(fluxes.abs() > 0.99 * passing[:, None], torch.inf)


@dataclass
class Assessment:
    """How large one member's error is, and where it lies."""

    estimate: Estimate
    #: [n]: each leaf's share of the error on its own solid, depth after depth.
    shares: Tensor
    #: The energy that is missing, by the residual.
    missing: float = 0.0


def assess(solution: DiscreteSolution, now: Snapshot, before: Snapshot | None) -> list[Assessment]:
    """Assess each member, and note in the solution's snapshot `now` what the next assessment will
    need. `before` is None on a first grid."""
    form, is_solved = solution.form, solution.is_solved
    earlier, energy = before or now, now.energy.clamp_min(1e-300)
    change, rise, norm = _squares(form, now, earlier, is_solved).sqrt()
    # The rise over the boundary values is the stricter measure, unless it is nothing but rounding.
    size = rise.minimum(norm).maximum(1e-9 * norm).clamp_min(1e-300)
    if form.forms[0].evolution:
        size = size.maximum(LEAST_SIZE * size.max())
    now.trend = Trend(energy / earlier.energy.clamp_min(1e-300), change, size)
    fall = now.trend.fall.clamp_max(LARGEST_FALL)
    factor = left_of_change(fall)
    # Part of the change is what the leaves got wrong within themselves, which is counted apart.
    polluted = (change**2 - _LOCAL_PART * earlier.local).maximum(_POLLUTION_PART * change**2)
    pollution, local = factor * polluted.sqrt() / size, now.local.sqrt() / size
    flux_changes = (size.new_tensor(now.fluxes) - size.new_tensor(earlier.fluxes)).abs()
    # One step may change little by chance, so the estimates before it keep a say.
    if earlier.pollution is not None:
        pollution = pollution.maximum(_MEMORY * fall * earlier.pollution)
    if earlier.flux_changes is not None:
        flux_changes = flux_changes.maximum(_MEMORY * fall[:, None] * earlier.flux_changes)
    now.pollution, now.flux_changes = pollution if before else None, flux_changes
    if before is not None and before.size > 1:
        # All cells were halved, so the change shows the most that their errors can have been.
        local = local * (1.2 * change / before.local.sqrt()).clamp(0.5, 1)
        # If that gained less than second order does, both grids may be too stiff alike.
        safety = (1 + 12 * (fall - _SECOND_ORDER)).clamp(1, 2)
        pollution, factor = safety * pollution, safety * factor
        # Where u is regular, second order is the least; a residual that falls less sees the facets.
        cap = (change / (3 * size * pollution.hypot(local)).clamp_min(1e-300)).clamp_max(1)
        pollution, local = (x.where(~_are_regular(form), cap * x) for x in (pollution, local))
    by_change = _FLUX_SAFETY * factor[:, None] * flux_changes
    # A cell for each voxel of a Field may give the same u as the coarser cells that averaged them.
    moduli = (term.datum.quantity for term in form.forms[0].moduli)
    has_voxels = not form.element.is_smooth and bool(fields_in(moduli))
    if form.forms[0].stress is not None or has_voxels:
        least = _least_pollution(solution, now, norm)
        pollution = pollution.maximum(least)
        if has_voxels:
            by_change = by_change.maximum(least[:, None] * size.new_tensor(now.fluxes).abs())
    flux_errors = by_change.minimum(_conductance_errors(form, now)).tolist()
    # Under no load, u is exactly zero. A function that seems to be zero may only have been missed.
    forms = [x for own in form.pieces.forms for x in own] if form.pieces else form.forms
    are_numbers = not any(callable(datum.quantity) for x in forms for datum in x.loads)
    are_exact = ((norm == 0) & (now.energy == 0) & are_numbers).tolist()
    estimates, weights = [], []
    for k, (far, near) in enumerate(zip(pollution.tolist(), local.tolist(), strict=True)):
        pairs = zip(flux_errors[k], now.fluxes[k], strict=True)
        fluxes = [relative_flux(error, flux, now.passing[k]) for error, flux in pairs]
        estimate = Estimate((far**2 + near**2) ** 0.5, fluxes) if before else Estimate(1.0)
        estimates.append(Estimate(0.0, fluxes) if are_exact[k] else estimate)
        weights.append(near**2 / (near**2 + max([far, *fluxes]) ** 2 + 1e-300) if before else 0.0)
    # A leaf counts by its local error as far as that dominates, and else by its missing energy.
    weight, leaves = size.new_tensor(weights), now.by_solid
    shares = now.on_leaves.energy * leaves.at_rows((1 - weight) / energy)
    shares = shares + now.on_leaves.field * leaves.at_rows(weight / now.local)
    estimates, shares = with_unresolved(solution, estimates, shares)
    return list(map(Assessment, estimates, shares.unbind(1) * leaves.count, energy.tolist()))


def worst_of(assessments: list[Assessment]) -> Assessment:
    """One assessment for several on one grid: the largest errors, and shares weighted by error."""
    estimates = [x.estimate for x in assessments]
    fluxes = [max(column) for column in zip(*(x.fluxes for x in estimates), strict=True)]
    weights = [x.worst**2 + 1e-30 for x in estimates]
    shares = torch.stack([x.shares for x in assessments], 1)
    shares = shares @ shares.new_tensor(weights) / sum(weights)
    return Assessment(Estimate(max(x.u for x in estimates), fluxes), shares)


def stress_error(assessment: Assessment, energy: float) -> float:
    """The relative error of the stress in the energy norm, for a solution with this `energy`."""
    missing = _STRESS_SAFETY**2 * assessment.missing
    return (missing / max(energy + missing, 1e-300)) ** 0.5


def share_to_mark(estimate: float, tol: float, is_sure: bool = False) -> float:
    """The share of the error whose leaves should be split, for the next grid to meet `tol`.

    A small step cannot correct an estimate that was too low, as those of the first two grids may
    be. So the step aims close to `tol` only if the estimate `is_sure`.
    """
    return min(
        max((1 - _AIM[is_sure] * tol / estimate) / _GAIN, _LEAST_MARKED[is_sure]), _MOST_MARKED
    )


def marked(shares: Tensor, wanted: Tensor, leaves: BySolid, dim: int) -> Tensor:
    """[n, R]: the fewest leaves whose `shares` [n, R] hold the part `wanted` [members] of all."""
    ranked = leaves.padded(shares, 0).sort(descending=True)[0]
    counts = (ranked.cumsum(1) < (wanted * ranked.sum(1))[:, None]).sum(1)
    sizes = counts.new_tensor(leaves.sizes).repeat_interleave(shares.shape[1])
    # A step of a few cells would say too little of the rest.
    counts = counts.maximum((_FEWEST_LEAVES[dim] * sizes).long()).minimum(sizes - 1)
    least = ranked.gather(1, counts[:, None])[:, 0].clamp_min(1e-300)
    return shares >= leaves.at_rows(least.where(wanted > 0, torch.inf))
