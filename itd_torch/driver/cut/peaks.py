"""The largest stress: cells about it are halved until it settles, or shows that it never will."""

from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import extremes, take, where

from ...report import PeakStress
from ...space.cut.element import polynomials_at
from ...space.cut.tree import Layer
from ...terms.cut.form import CutForm
from ...terms.cut.stresses import stress_powers
from ...terms.cut.totals import Summation

#: The relative error that is aimed at follows `tol`, within these.
_FINEST, _COARSEST = 4e-3, 3e-2
#: A leaf with less solid than this share of its fullest neighbour's says nothing reliable.
_SLIVER = 0.05
#: The leaves that are searched closely; and those that are split, or this share of all.
_SEARCHED, _SPLIT, _SPLIT_SHARE = 300, 24, 0.02
#: The error of a leaf's stress, over what its residual gives in the mean.
_POINTWISE = 4.0
#: At a singular place the stress grows by at least this much each time the cell is halved.
_GROWTH = 1.07
#: In cells: how near to the peak its cause must lie.
_NEAR = 2.0
#: The share of the stress that a kink between two facets adds, for each radian.
_KINK = 0.35
#: So many lesser maxima are refined along with the rest, down to this depth.
_SPOTS, _SPOT_DEPTH = 4, 2
#: Refinements for the peak alone.
_MOST_STEPS = 7


class _Reading(NamedTuple):
    value: float
    location: Tensor
    depth: int
    step: float
    #: What the residual says that any leaf's stress may exceed the value by, relative to it.
    doubt: float
    #: Whether its leaf was made by the last refinement.
    is_new: bool


class PeakSearch:
    def __init__(self, tol: float) -> None:
        self.goal = min(max(0.7 * tol, _FINEST), _COARSEST)
        self.readings: list[_Reading] = []
        #: By depth, the fragments to split.
        self.marks: dict[int, Tensor] = {}
        self._verdict: PeakStress | None = None
        self._counts: list[int] = []
        self._steps = 0

    @property
    def is_over(self) -> bool:
        return self._verdict is not None

    @property
    def depth(self) -> int:
        return self.readings[-1].depth

    def observe(self, sums: Summation, member: int, missing: dict[int, Tensor] | None) -> None:
        """`missing` is each leaf's missing energy."""
        form, columns = sums.form, []
        for depth, terms in form.layers.items():
            found, leaves = stress_powers(sums, depth, member), terms.interior.fragments
            values, places = _largest_in_leaves(sums, depth, member, found)
            errors = torch.zeros_like(values)
            if missing is not None:
                volumes = take(form.tree.layers[depth].nearby_volumes(), leaves).clamp_min(1e-300)
                errors = _POINTWISE * (missing[depth] * terms.interior.stiffness / volumes).sqrt()
            is_spot = _hot_spots(
                form.tree.layers[depth], leaves, values, errors * (depth < _SPOT_DEPTH), self.goal
            )
            columns.append(
                (values, errors, places, leaves, torch.full_like(leaves, depth), is_spot)
            )
        values, errors, places, leaves, depths, is_spot = map(torch.cat, zip(*columns, strict=True))
        top = int(values.argmax())
        depth, value = int(depths[top]), float(values[top])
        layer, bounds = form.tree.layers[depth], values + errors.minimum(values)
        location = (
            form.tree.grid.box[0] + (layer.fragments.cells[leaves[top]] + places[top]) * layer.steps
        )
        is_new = depth >= len(self._counts) or int(leaves[top]) >= self._counts[depth]
        doubt = float(bounds.max()) / value - 1 if value > 0 else 0.0
        self.readings.append(
            _Reading(value, location, depth, float(layer.steps.max()), doubt, is_new)
        )
        self._counts = [len(x.fragments) for x in form.tree.layers]
        self._verdict = None if missing is None else self._judged(form)
        count = min(len(values), max(_SPLIT, int(_SPLIT_SHARE * len(values))))
        is_marked = values >= values.topk(count)[0][-1].clamp_min(0.9 * value)
        is_marked |= bounds >= bounds.topk(count)[0][-1].clamp_min(value * (1 + self.goal))
        is_marked = is_marked & (not self.is_over) | is_spot
        self.marks = {depth: leaves[is_marked & (depths == depth)] for depth in form.layers}

    def limit(self, obstacle: str) -> None:
        """Once the peak alone is a reason to refine."""
        self._steps += 1
        if not self.is_over and (obstacle or self._steps > _MOST_STEPS):
            self._verdict = self._peak("unsettled", cause=obstacle or "it still changes")

    def result(self, sums: Summation, member: int) -> PeakStress:
        if not self.readings:
            self.observe(sums, member, None)
            return self._peak("unsettled", cause="cells were fixed")
        return self._verdict or self._peak("unsettled", cause="the grid was refined no further")

    def _peak(self, status: str, error: float | None = None, cause: str = "") -> PeakStress:
        last, history = self.readings[-1], [[x.step, x.value] for x in self.readings]
        value = last.value if status == "settled" else None
        return PeakStress(status, last.location.tolist(), value, error, cause, history)

    def _judged(self, form: CutForm) -> PeakStress | None:
        *earlier, last = self.readings
        if last.doubt < self.goal:
            return self._peak("settled", max(1.5 * last.doubt, 1e-3))
        if not earlier:
            return None
        before, creases = earlier[-1], form.tree.creases
        cause = _singular_cause(form, last.location, _NEAR * last.step)
        coarser = [x for x in earlier if x.depth <= last.depth - 2]
        if cause and coarser and last.value > 1.03 * before.value:
            growth = (last.value / coarser[-1].value) ** (1 / (last.depth - coarser[-1].depth))
            if growth > _GROWTH:
                return self._peak("singular", cause=cause)
        change = abs(last.value / before.value - 1)
        # Stress converges at second order, so an earlier change tells what a later one should be.
        foretold = abs(before.value / earlier[-2].value - 1) / 4 if earlier[1:] else last.doubt / 2
        if max(change, foretold) < self.goal and (last.is_new or last.doubt < 3 * self.goal):
            return self._peak("settled", max(change, foretold, self.goal / 2))
        kinks = creases.inner_edges_near(last.location, last.step)
        kinks = kinks[~creases.is_sharp[kinks] & (creases.widths[0, kinks] > last.step / 2)]
        if len(kinks) and not (cause and last.value > _GROWTH * before.value):
            error = max(change, _KINK * float(creases.angles[kinks].max()), self.goal / 2)
            return self._peak("settled", error, "finer cells would only show the facets")
        return None


def _largest_about(layer: Layer, values: Tensor) -> Tensor:
    """[n]: over each fragment and those that it joins, diagonally too."""
    for lower, upper in layer.links:
        others = take(values, torch.cat([upper, lower]))
        values = values.scatter_reduce(0, torch.cat([lower, upper]), others, "amax")
    return values


def is_sturdy(layer: Layer) -> Tensor:
    """[n]: the fragments that are no slivers."""
    return layer.fragments.volumes >= _SLIVER * _largest_about(layer, layer.fragments.volumes)


def _hot_spots(layer: Layer, leaves: Tensor, values: Tensor, errors: Tensor, goal: float) -> Tensor:
    """[n]: the highest local maxima that are in doubt. One of them is what counts, if the peak is
    singular."""
    own = values.new_full((len(layer.is_leaf),), torch.inf).index_copy_(0, leaves, values)
    about = _largest_about(layer, own)
    heights = values * (values >= take(about, leaves)) * (errors > goal * values)
    return heights >= heights.topk(min(_SPOTS, len(heights)))[0][-1].clamp_min(1e-300)


def _largest_in_leaves(
    sums: Summation, depth: int, member: int, polynomials: Tensor
) -> tuple[Tensor, Tensor]:
    """[n], and the places [n, d]."""
    form, grid = sums.form, sums.form.tree.layers[depth]
    law, terms = form.forms[member].stress, form.layers[depth]
    assert law is not None
    leaves, ranks = terms.interior.fragments, grid.is_leaf.cumsum(0) - 1
    counts = sums.is_solved[depth] & is_sturdy(grid)

    def largest(spots: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        fragments, places = map(torch.cat, zip(*spots, strict=True))
        rows, places = take(ranks, fragments), places.clamp(0, 1)
        pairs = zip(rows.split(1 << 13), places.split(1 << 13), strict=True)
        values = torch.cat(
            [law.intensity(polynomials_at(take(polynomials, r), x)) for r, x in pairs]
        )
        values = values * take(counts, fragments)
        tops = extremes(values, rows, len(leaves), "amax")
        best = where(values == take(tops, rows))
        return tops, places.new_zeros(len(leaves), places.shape[1]).index_copy_(
            0, take(rows, best), take(places, best)
        )

    def throughout(fragments: Tensor, marks: list[float]) -> tuple[Tensor, Tensor]:
        places = torch.cartesian_prod(*[grid.steps.new_tensor(marks)] * len(grid.steps))
        return fragments.repeat_interleave(len(places)), places.repeat(len(fragments), 1)

    is_whole = grid.is_leaf & ~grid.fragments.is_cut
    spots = [(x.fragments, x.places) for x in terms.residuals.values()]
    rough, places = largest([*spots, throughout(where(is_whole), [0.5])])
    is_high = torch.zeros_like(is_whole)
    is_high[take(leaves, rough.topk(min(_SEARCHED, len(rough)))[1])] = True
    closely = [grid.corners_in(is_high), throughout(where(is_whole & is_high), [0, 0.5, 1])]
    return largest([(leaves, places), *closely])


def _singular_cause(form: CutForm, point: Tensor, reach: float) -> str:
    """What lies within `reach` that can make the stress unbounded."""
    creases = form.tree.creases
    if take(creases.is_sharp, creases.inner_edges_near(point, reach)).any():
        return "a sharp inner edge"
    zones, is_layered = set(), False
    for depth, terms in form.layers.items():
        layer = form.tree.layers[depth]
        middles = form.tree.grid.box[0] + (layer.fragments.cells + 0.5) * layer.steps
        is_near = ((middles - point).abs() - layer.steps / 2).amax(1) < reach
        zones |= {zone for zone, x in terms.residuals.items() if take(is_near, x.fragments).any()}
        moduli = terms.interior.moduli[take(is_near, terms.interior.fragments)].mean(2)
        is_layered |= len(moduli) > 0 and bool((moduli.amax(0) > 1.2 * moduli.amin(0)).any())
    supports = {tuple(k for k in zone if form.walls[k][0].is_held) for zone in zones}
    if len(supports) > 1:
        return "the rim of a support"
    if is_layered:
        return "where two materials meet"
    return "the rim of a load" if len(zones) > 1 else ""
