"""The error of a solution on cut cells, from its residual and from the one before it.

The residual says how much energy is missing in each leaf, up to a factor. Most of the error of u
is pollution from edges, which falls as that energy does; so its last change, and the last fall of
the residual, tell how much is left. The error that a leaf makes within itself is added.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.support.indexing import take, where

from ...space.cut.element import Element, along_axes, halved
from ...terms.cut.excess import temperature_lines
from ...terms.cut.form import CutForm
from ...terms.cut.indicators import Indicators, indicators
from ...terms.cut.totals import Summation
from ...terms.sums import FacetOutflow
from ..method import Estimate, relative_flux
from ..options import Options

# All are calibrated by scripts/accuracy.py, whose table of mixed conditions shows how they do.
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


@dataclass
class Snapshot:
    """Of the R solutions in one space."""

    #: By depth, [n, R, m, (degree + 1)^d]: the polynomial on each fragment, right on leaves.
    polynomials: dict[int, Tensor]
    leaves: dict[int, Tensor]
    indicators: dict[int, Indicators]
    fluxes: list[list[float]]  # [R][those asked for]
    passing: list[float]
    size: int
    #: By depth, [2, n, R]: a level and a slope on each leaf, which give u from a potential.
    lines: dict[int, Tensor]
    pollution: Tensor | None = None  # [R], once it is estimated
    flux_changes: Tensor | None = None  # [R, those asked for], likewise

    @property
    def energy(self) -> Tensor:
        return torch.cat([x.energy for x in self.indicators.values()]).sum(0)

    @property
    def local(self) -> Tensor:
        return torch.cat([x.field for x in self.indicators.values()]).sum(0).clamp_min(1e-300)


def snapshot(sums: Summation, options: Options, size: int = 1) -> Snapshot:
    """`size` is that of the cells on which the fields were found, in the leaves' own."""
    form, found, lines = sums.form, {}, temperature_lines(sums.form, sums.coefficients)
    for depth, terms in form.layers.items():
        own = indicators(
            form.tree.layers[depth],
            terms,
            form.element,
            sums.coefficients[depth],
            sums.drawn[depth] if sums.drawn else None,
            size,
        )
        is_solved = take(sums.is_solved[depth], terms.interior.fragments)[:, None]
        scale = is_solved * lines[depth][1].square() if lines else is_solved
        found[depth] = Indicators(*(x * scale for x in own))
    fluxes, passing = (
        form.bounds.new_zeros(len(form.forms), 0),
        form.bounds.new_zeros(len(form.forms)),
    )
    if options.fluxes:
        corners, amounts = sums.outflow
        outflow: FacetOutflow = sums.facet_outflow(corners, amounts)
        shares = torch.stack([outflow.shares(on, form.bounds) for on in options.fluxes], 1)
        fluxes = amounts[..., 0].T @ shares
        passing = amounts.clamp_min(0).sum((0, 2)).maximum(-amounts.clamp_max(0).sum((0, 2)))
    to_powers = [form.element.polynomials.T] * form.element.dim
    polynomials = {depth: along_axes(x, to_powers) for depth, x in sums.coefficients.items()}
    leaves = {depth: terms.interior.fragments for depth, terms in form.layers.items()}
    return Snapshot(polynomials, leaves, found, fluxes.tolist(), passing.tolist(), size, lines)


def _squares(form: CutForm, now: Snapshot, before: Snapshot, is_solved: list[Tensor]) -> Tensor:
    """[3, R]: the integrals of the squares of the change, of u less its offset, and of u."""
    element: Element = form.element
    total, above = form.bounds.new_zeros(3, len(form.forms)), None
    for depth, layer in enumerate(form.tree.layers):
        shape = next(iter(now.polynomials.values())).shape[1:]
        old = total.new_zeros(len(layer.fragments), *shape)
        if above is not None:
            old = halved(
                take(above, layer.fragments.parents), layer.fragments.cells, element.halves
            )
        if depth in before.leaves:
            old[before.leaves[depth]] = take(before.polynomials[depth], before.leaves[depth])
        above = old
        if depth not in now.leaves:
            continue
        for rows in where(take(is_solved[depth], now.leaves[depth])).split(
            max(1, 4096 // shape[0])
        ):
            leaves, weights = (
                take(now.leaves[depth], rows),
                take(form.layers[depth].interior.weights, rows),
            )
            own = take(now.polynomials[depth], leaves)
            change, u = (
                along_axes(x, [element.node_powers] * element.dim)
                for x in (own - take(old, leaves), own)
            )
            offsets = form.offsets
            if (potential := form.forms[0].potential) is not None:
                level, slope = now.lines[depth][:, rows, :, None, None]
                offsets = potential.temperature(offsets)
                change, u = slope * change, level + slope * u - offsets[..., None]
            weighted = u * weights[:, None, None]
            total[0] += (change.square_() * weights[:, None, None]).sum(0).sum((1, 2))
            squares = (weighted * u).sum(0).sum((1, 2))
            shift = offsets * (2 * weighted.sum(0).sum(2) + offsets * weights.sum())
            total[1:] += torch.stack([squares, squares + shift.sum(1)])
    return total.clamp_min(0)


def left_of_change(fall: Tensor) -> Tensor:
    """The error, as a multiple of the last change, when the residual's energy fell by this factor.

    A geometric series gives fall / (1 - fall). At edges u converges more slowly than that.
    """
    fall = fall.clamp_max(_LEAST_FALL)
    return (1.4 * fall.sqrt()).minimum(3.2 * fall).maximum(1.2 * fall / (1 - fall))


def _is_regular(form: CutForm) -> bool:
    """Whether nothing can make u singular: one condition on a smooth wall, and uniform data."""
    is_uniform = all(isinstance(datum.quantity, Tensor) for f in form.forms for datum in f.data)
    is_whole = all(wall.on is None for wall, *_ in form.walls) and not form.forms[0].evolution
    return is_uniform and is_whole and not form.tree.surface.is_creased.any()


def _least_pollution(form: CutForm, now: Snapshot, norm: Tensor) -> Tensor:
    """A support that is narrower than a cell stiffens on a finer grid while the solid about it
    softens, so the change may be nothing. The missing share of the energy still tells."""
    stored = torch.cat([x.stored for x in now.indicators.values()]).sum(0)
    stiffness = max(float(x.interior.stiffness.max()) for x in form.layers.values())
    rounding = 1e-8 * stiffness * (norm / form.bounds.diff(dim=0).max()) ** 2
    return _ENERGY_SHARE * now.energy / (stored + rounding).clamp_min(1e-300)


@dataclass
class Assessment:
    estimate: Estimate
    #: By depth, [n]: each leaf's share of the error.
    shares: dict[int, Tensor]
    #: Likewise, the energy that is missing.
    energies: dict[int, Tensor]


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
    fall = (energy / (before or now).energy.clamp_min(1e-300)).clamp_max(_LEAST_FALL)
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
        if _is_regular(form):
            # Second order is then the least, and a residual that falls less sees the facets.
            limit = (change / (3 * size * far.hypot(near)).clamp_min(1e-300)).clamp_max(1)
            far, near = limit * far, limit * near
    if form.forms[0].stress is not None:
        far = far.maximum(_least_pollution(form, now, whole))
    flux_changes = (size.new_tensor(now.fluxes) - size.new_tensor((before or now).fluxes)).abs()
    if before is not None and before.flux_changes is not None:
        flux_changes = flux_changes.maximum(_MEMORY * fall[:, None] * before.flux_changes)
    now.flux_changes, found = flux_changes, []
    for k, (left, pollution, own) in enumerate(
        zip(factor.tolist(), far.tolist(), near.tolist(), strict=True)
    ):
        errors = zip((_FLUX_SAFETY * left * flux_changes[k]).tolist(), now.fluxes[k], strict=True)
        fluxes = [relative_flux(error, flux, now.passing[k]) for error, flux in errors]
        estimate = Estimate((pollution**2 + own**2) ** 0.5, fluxes)
        pollution = max([pollution, *estimate.fluxes])
        weight = own**2 / (own**2 + pollution**2 + 1e-300) if before else 0.0
        shares = {
            depth: (1 - weight) * x.energy[:, k] / energy[k] + weight * x.field[:, k] / local[k]
            for depth, x in now.indicators.items()
        }
        energies = {depth: x.energy[:, k] for depth, x in now.indicators.items()}
        found.append(Assessment(estimate if before else Estimate(1.0), shares, energies))
    return found


def worst_of(assessments: list[Assessment]) -> Assessment:
    """Each counts in the shares by its own error."""
    estimates = [x.estimate for x in assessments]
    fluxes = [max(column) for column in zip(*(x.fluxes for x in estimates), strict=True)]
    weights = [x.worst**2 + 1e-30 for x in estimates]
    shares = {
        depth: torch.stack(
            [w * x.shares[depth] for w, x in zip(weights, assessments, strict=True)]
        ).sum(0)
        / sum(weights)
        for depth in assessments[0].shares
    }
    return Assessment(Estimate(max(x.u for x in estimates), fluxes), shares, {})


def stress_error(assessment: Assessment, energy: float) -> float:
    """Relative, in the energy norm, for a solution with this `energy`."""
    missing = _STRESS_SAFETY**2 * float(torch.cat(list(assessment.energies.values())).sum())
    return (missing / max(energy + missing, 1e-300)) ** 0.5


def share_to_mark(estimate: float, tol: float) -> float:
    return min(max((1 - _AIM * tol / estimate) / _GAIN, _FEWEST_MARKED), _MOST_MARKED)


def marked(shares: dict[int, Tensor], share: float, dim: int) -> dict[int, Tensor]:
    """The fewest leaves that hold this share of the error."""
    ranked = torch.cat(list(shares.values())).sort(descending=True)[0]
    count = int((ranked.cumsum(0) < share * ranked.sum()).sum())
    # A step of a few cells would say too little of the rest.
    count = max(count, int(_FEWEST_LEAVES[dim] * len(ranked)))
    return {
        depth: x >= ranked[min(count, len(ranked) - 1)].clamp_min(1e-300)
        for depth, x in shares.items()
    }
