"""The error of a solution on cut cells, from its residual and from the one before it.

The residual says how much energy is missing in each leaf, up to a factor. Most of the error of u
is pollution from edges, which falls as that energy does; so its last change, and the last fall of
the residual, tell how much is left. The error that a leaf makes within itself is added.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers, take
from geometry_models.support.tensors import at_once

from ....adaptivity.method import Estimate, relative_flux
from ....adaptivity.options import Options
from ....fields.sums import FacetOutflow
from ....kernels.polynomials import across_halving
from ....linalg.by_solid import BySolid
from ..integration.form import CutForm
from ..integration.nonlinear import temperature_lines
from ..results.totals import DiscreteSolution
from .indicators import Indicators, indicators

# All are calibrated by scripts/accuracy/run.py, whose table of mixed conditions shows how they do.
#: A residual that fell less is taken to have fallen by this factor.
_LEAST_FALL = 0.75
#: An estimate is at least this share of what the one before it foretells.
_MEMORY = 0.5
#: Of the earlier local error's square, taken out of the change's; and the least that is left of it.
_LOCAL_PART, _FAR_PART = 0.3, 0.16
#: About the fall of the residual's energy when all cells are halved, at second order in u.
_SECOND_ORDER = 0.27
#: A flux's change is one number, which may be small by chance where u's is a norm.
_FLUX_SAFETY = 1.5
#: The error of the stress, over the root of the residual's energy.
_STRESS_SAFETY = 1.7
#: The relative error of a displacement, over the residual's share of the energy, is at least this.
_ENERGY_SHARE = 2.5
#: The least share of the leaves that is marked, by dimension.
_FEWEST_LEAVES = {2: 0.06, 3: 0.005}
#: An instant's error is measured against at least this share of the largest size that u reaches.
LEAST_SIZE = 0.1
#: Refinement aims at this share of `tol`, and removes about this share of what it marks.
_AIM, _GAIN = 0.7, 0.65
_FEWEST_MARKED, _MOST_MARKED = 0.4, 0.8


class Trend(NamedTuple):
    """Of the last refinement, as [members]."""

    fall: Tensor  # the factor by which the residual's energy fell
    change: Tensor  # the norm of the change of u
    size: Tensor  # the norm that errors are relative to


@dataclass
class Snapshot:
    """Of the solutions in one space."""

    coefficients: dict[int, Tensor]  # as a `DiscreteSolution` has them
    counts: list[int]  # of the fragments at each depth
    indicators: dict[int, Indicators]
    fluxes: list[list[float]]  # [members][those asked for]
    passing: list[float]
    size: int
    #: By depth, [2, n, R]: a level and a slope on each leaf, which give u from a potential.
    lines: dict[int, Tensor]
    by_solid: BySolid  # of the leaves
    pollution: Tensor | None = None  # [members], once it is estimated
    flux_changes: Tensor | None = None  # [members, those asked for], likewise
    trend: Trend | None = None  # likewise

    @property
    def energy(self) -> Tensor:
        return self.summed(0)

    @property
    def local(self) -> Tensor:
        return self.summed(1).clamp_min(1e-300)

    def narrowed(self, columns: list[int]) -> "Snapshot":
        """Of these loads on one solid."""
        return replace(
            self,
            coefficients={d: x[:, columns] for d, x in self.coefficients.items()},
            indicators={
                d: Indicators(*(x[:, columns] for x in own)) for d, own in self.indicators.items()
            },
            fluxes=[self.fluxes[k] for k in columns],
            passing=[self.passing[k] for k in columns],
            lines={d: x[:, :, columns] for d, x in self.lines.items()},
            pollution=None if self.pollution is None else self.pollution[columns],
            flux_changes=None if self.flux_changes is None else self.flux_changes[columns],
            trend=self.trend and Trend(*(x[columns] for x in self.trend)),
        )

    def summed(self, column: int) -> Tensor:
        """[members]: one of the indicators."""
        return self.by_solid.sums(torch.cat([x[column] for x in self.indicators.values()]))


def snapshot(sums: DiscreteSolution, options: Options, size: int = 1) -> Snapshot:
    """`size` is that of the cells on which the fields were found, in the leaves' own."""
    form, found, lines = sums.form, {}, temperature_lines(sums.form, sums.coefficients)
    for depth, terms in form.layers.items():
        own = indicators(
            form.tree.layers[depth],
            terms,
            form.element,
            sums.coefficients[depth],
            sums.drawn(depth),
            size,
        )
        is_solved = take(sums.is_solved[depth], terms.interior.fragments)[:, None]
        scale = is_solved * lines[depth][1].square() if lines else is_solved
        found[depth] = Indicators(*(x * scale for x in own))
    members = form.tree.solids * len(form.forms)
    fluxes, passing = form.bounds.new_zeros(members, 0), form.bounds.new_zeros(members)
    if options.fluxes:
        corners, amounts = sums.outflow
        deviations = take(form.tree.deviations, sums.facets.solids)
        outflow = FacetOutflow(corners, form.bounds, deviations, amounts)
        shares = torch.stack([outflow.shares(on, form.bounds) for on in options.fluxes], 1)
        fluxes = sums.facets.sums(amounts[..., :1] * shares[:, None])
        leaving, entering = (sums.facets.sums(x.clamp_min(0).sum(2)) for x in (amounts, -amounts))
        passing = leaving.maximum(entering)
    counts = [len(layer.fragments) for layer in form.tree.layers]
    return Snapshot(
        sums.coefficients,
        counts,
        found,
        fluxes.tolist(),
        passing.tolist(),
        size,
        lines,
        form.by_solid(),
    )


def _earlier_field(form: CutForm, before: Snapshot, depth: int, fragments: Tensor) -> Tensor:
    """[n, R, m, G]: at the nodes of these fragments, which rise, and each of which was a leaf then
    or lies in one. Fragments are only ever added, so the earlier ones come first."""
    count = before.counts[depth] if depth < len(before.counts) else 0
    known, parts = int((fragments < count).sum()), []
    if known:
        parts.append(form.element.at_nodes(take(before.coefficients[depth], fragments[:known])))
    if len(new := fragments[known:]):
        every = form.tree.layers[depth].fragments
        parents, rows = take(every.parents, new).unique(return_inverse=True)
        above = _earlier_field(form, before, depth - 1, parents)
        given = above.flatten(1, 2), rows, take(every.cells, new), form.element.to_lower_half
        parts.append(
            across_halving(*given, numbers(len(new), new), len(new)).unflatten(1, above.shape[1:3])
        )
    return torch.cat(parts) if parts[1:] else parts[0]


def _squares(form: CutForm, now: Snapshot, before: Snapshot, is_solved: list[Tensor]) -> Tensor:
    """[3, members]: the integrals of the squares of the change, of u less its offset, and of u."""
    total = form.bounds.new_zeros(form.tree.solids * len(form.forms), 3)
    potential = form.forms[0].potential
    offsets = (potential.temperature(form.offsets) if potential else form.offsets)[..., None]
    for depth, own in now.coefficients.items():
        layer, start = form.tree.layers[depth], 0
        size = max(256, at_once(1 << 17, total) // own[0].numel())
        for leaves in form.layers[depth].interior.chunks(size):
            fragments, rows = leaves.fragments, slice(start, start := start + len(leaves.fragments))
            u = form.element.at_nodes(take(own, fragments))
            change = _earlier_field(form, before, depth, fragments).sub_(u)
            if potential is not None:
                level, slope = now.lines[depth][:, rows, :, None, None]
                change, u = slope * change, level + slope * u - offsets
            fields = [change, u, u + offsets] if offsets.any() else [change, u]
            is_cut = take(layer.fragments.is_cut, fragments)
            found = form.element.integrals([(x, x) for x in fields], leaves.weights, is_cut)
            found = torch.cat([found[:2], found[-1:]]) * take(is_solved[depth], fragments)[:, None]
            total += layer.by_solid(fragments).sums(found.permute(1, 2, 0))
    return total.clamp_min(0).T


def left_of_change(fall: Tensor) -> Tensor:
    """The error, as a multiple of the last change, when the residual's energy fell by this factor.

    A geometric series gives fall / (1 - fall). At edges u converges more slowly than that.
    """
    fall = fall.clamp_max(_LEAST_FALL)
    return (1.4 * fall.sqrt()).minimum(3.2 * fall).maximum(1.2 * fall / (1 - fall))


def _are_regular(form: CutForm) -> Tensor:
    """For each member, or for all: whether nothing can make u singular. That takes one condition
    on a smooth wall, and uniform data."""
    is_uniform = all(isinstance(datum.quantity, Tensor) for f in form.forms for datum in f.data)
    is_whole = all(wall.on is None for wall, *_ in form.conditions) and not form.forms[0].evolution
    if not (is_uniform and is_whole):
        return form.bounds.new_zeros(1, dtype=torch.bool)
    surface = form.tree.surface
    facets = (
        BySolid.one(surface.faces)
        if surface.solids is None
        else BySolid(surface.solids, form.tree.solids)
    )
    return facets.each(surface.is_creased) == 0


def _least_pollution(form: CutForm, now: Snapshot, norm: Tensor) -> Tensor:
    """A support that is narrower than a cell stiffens on a finer grid while the solid about it
    softens, so the change may be nothing. The missing share of the energy still tells."""
    stored = now.summed(2)
    stiffness = max(float(x.interior.stiffness.max()) for x in form.layers.values())
    rounding = 1e-8 * stiffness * (norm / form.bounds.diff(dim=0).max()) ** 2
    return _ENERGY_SHARE * now.energy / (stored + rounding).clamp_min(1e-300)


@dataclass
class Assessment:
    estimate: Estimate
    #: [n]: each leaf's share of the error on its own solid, depth after depth.
    shares: Tensor
    #: The energy that is missing.
    missing: float = 0.0


def assess(
    form: CutForm, now: Snapshot, before: Snapshot | None, is_solved: list[Tensor]
) -> list[Assessment]:
    energy = now.energy.clamp_min(1e-300)
    local = now.local
    change, rise, whole = _squares(form, now, before or now, is_solved).sqrt()
    # The rise over the walls' level is the stricter measure, unless it is nothing but rounding.
    size = rise.minimum(whole).maximum(1e-9 * whole).clamp_min(1e-300)
    if form.forms[0].evolution:
        size = size.maximum(LEAST_SIZE * size.max())
    now.trend = Trend(energy / (before or now).energy.clamp_min(1e-300), change, size)
    fall = now.trend.fall.clamp_max(_LEAST_FALL)
    factor = left_of_change(fall)
    earlier = (before or now).local
    # Part of the change is what the leaves got wrong within themselves, which is counted apart.
    far = factor * (change**2 - _LOCAL_PART * earlier).maximum(_FAR_PART * change**2).sqrt() / size
    near = local.sqrt() / size
    # One step may change little by chance, so the estimate before it keeps a say.
    if before is not None and before.pollution is not None:
        far = far.maximum(_MEMORY * fall * before.pollution)
    now.pollution = far if before else None
    if before is not None and before.size > 1:
        # All cells were halved, so the change shows the most that their errors can have been.
        near = near * (1.2 * change / earlier.sqrt()).clamp(0.5, 1)
        # If that gained less than second order does, both grids may be too stiff alike.
        doubt = (1 + 12 * (fall - _SECOND_ORDER)).clamp(1, 2)
        far, factor = doubt * far, doubt * factor
        # Where u is regular, second order is the least; a residual that falls less sees the facets.
        limit = (change / (3 * size * far.hypot(near)).clamp_min(1e-300)).clamp_max(1)
        far, near = (x.where(~_are_regular(form), limit * x) for x in (far, near))
    if form.forms[0].stress is not None:
        far = far.maximum(_least_pollution(form, now, whole))
    flux_changes = (size.new_tensor(now.fluxes) - size.new_tensor((before or now).fluxes)).abs()
    if before is not None and before.flux_changes is not None:
        flux_changes = flux_changes.maximum(_MEMORY * fall[:, None] * before.flux_changes)
    now.flux_changes = flux_changes
    errors = (_FLUX_SAFETY * factor[:, None] * flux_changes).tolist()
    # With no residual at all, as under no load, a first grid needs no second to be trusted.
    estimates, weights, are_known = [], [], ((now.energy == 0) | (before is not None)).tolist()
    for k, (pollution, own) in enumerate(zip(far.tolist(), near.tolist(), strict=True)):
        pairs = zip(errors[k], now.fluxes[k], strict=True)
        fluxes = [relative_flux(error, flux, now.passing[k]) for error, flux in pairs]
        estimates.append(
            Estimate((pollution**2 + own**2) ** 0.5, fluxes) if are_known[k] else Estimate(1.0)
        )
        weights.append(
            own**2 / (own**2 + max([pollution, *fluxes]) ** 2 + 1e-300) if before else 0.0
        )
    weight, rows = size.new_tensor(weights), now.by_solid
    of_energy, of_field = (torch.cat([x[k] for x in now.indicators.values()]) for k in (0, 1))
    shares = of_energy * rows.at_rows((1 - weight) / energy) + of_field * rows.at_rows(
        weight / local
    )
    return list(map(Assessment, estimates, shares.unbind(1) * rows.count, energy.tolist()))


def worst_of(assessments: list[Assessment]) -> Assessment:
    """Each counts in the shares by its own error."""
    estimates = [x.estimate for x in assessments]
    fluxes = [max(column) for column in zip(*(x.fluxes for x in estimates), strict=True)]
    weights = [x.worst**2 + 1e-30 for x in estimates]
    shares = torch.stack([x.shares for x in assessments], 1)
    shares = shares @ shares.new_tensor(weights) / sum(weights)
    return Assessment(Estimate(max(x.u for x in estimates), fluxes), shares)


def stress_error(assessment: Assessment, energy: float) -> float:
    """Relative, in the energy norm, for a solution with this `energy`."""
    missing = _STRESS_SAFETY**2 * assessment.missing
    return (missing / max(energy + missing, 1e-300)) ** 0.5


def share_to_mark(estimate: float, tol: float) -> float:
    return min(max((1 - _AIM * tol / estimate) / _GAIN, _FEWEST_MARKED), _MOST_MARKED)


def marked(shares: Tensor, wanted: Tensor, leaves: BySolid, dim: int) -> Tensor:
    """[n, R]: the fewest leaves that hold the share of its error that each member has `wanted`."""
    ranked = leaves.padded(shares, 0).sort(descending=True)[0]
    counts = (ranked.cumsum(1) < (wanted * ranked.sum(1))[:, None]).sum(1)
    sizes = counts.new_tensor(leaves.sizes).repeat_interleave(shares.shape[1])
    # A step of a few cells would say too little of the rest.
    counts = counts.maximum((_FEWEST_LEAVES[dim] * sizes).long()).minimum(sizes - 1)
    least = ranked.gather(1, counts[:, None])[:, 0].clamp_min(1e-300)
    return shares >= leaves.at_rows(least.where(wanted > 0, torch.inf))
