"""Where the stress of each member of a system is largest, and what lies there."""

from functools import cached_property

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers, take, totals, where
from geometry_models.support.tensors import at_once

from ....adaptivity.peaks import PeakReading
from ..results.totals import DiscreteSolution
from ..space.element import polynomials_at
from ..space.tree import Layer

#: A leaf with less solid than this share of its fullest neighbour's says nothing reliable.
_SLIVER = 0.05
#: The leaves that are searched closely; and those that are split, or this share of all.
_SEARCHED, _SPLIT, _SPLIT_SHARE = 300, 24, 0.02
#: The error of a leaf's stress, over what its residual gives in the mean.
_POINTWISE = 4.0
#: In cells: how near to the peak its cause must lie.
_NEAR = 2.0
#: So many lesser maxima are refined along with the rest, down to this depth.
_SPOTS, _SPOT_DEPTH = 4, 2
_ENTRIES = 1 << 17


class StressReadings:
    """`stresses` are the polynomials on the `solved` leaves, depth after depth. `missing` is the
    residual's energy, by depth."""

    def __init__(
        self,
        sums: DiscreteSolution,
        stresses: Tensor,
        solved: dict[int, Tensor],
        missing: dict[int, Tensor] | None,
        goal: float,
    ) -> None:
        self.form, columns = sums.form, []
        by_depth = dict(zip(solved, stresses.split([*map(len, solved.values())]), strict=True))
        for depth, terms in self.form.layers.items():
            layer, leaves = self.form.tree.layers[depth], terms.interior.fragments
            values, places = _largest_in_leaves(sums, depth, by_depth[depth], solved[depth])
            errors = torch.zeros_like(values)
            if missing is not None:
                volumes = take(layer.nearby_volumes(), leaves).clamp_min(1e-300)
                scale = (terms.interior.stiffness / volumes)[:, None]
                errors = _POINTWISE * (missing[depth] * scale).sqrt()
            is_spot = _hot_spots(layer, leaves, values, errors * (depth < _SPOT_DEPTH), goal)
            points = self.form.tree.world(depth, leaves, 0)[:, None] + places * layer.steps
            columns.append(
                (values, errors, points, leaves, torch.full_like(leaves, depth), is_spot)
            )
        values, errors, points, leaves, depths, spots = map(torch.cat, zip(*columns, strict=True))
        #: [n, R]: lesser maxima that are in doubt.
        self.spots, rows = spots, self.form.by_solid()
        bounds, members = (
            values + errors.minimum(values),
            numbers(rows.count * values.shape[1], leaves),
        )
        self._solids, tops = members // values.shape[1], rows.padded(values, -torch.inf).max(1)
        top, highest = rows.rows[self._solids, tops[1]], rows.at_rows(tops[0])
        self._points = points[top, members % values.shape[1]]
        self._steps = self.form.tree.layers[0].steps.max() / 2 ** take(depths, top)
        doubts = (rows.largest(bounds) / tops[0] - 1).where(tops[0] > 0, 0)
        found = tops[0], self._points, take(depths, top), take(leaves, top), self._steps, doubts
        counts = [len(x.fragments) for x in self.form.tree.layers]
        self.each = list(map(PeakReading, *(x.tolist() for x in found), [counts] * len(members)))
        split = [max(_SPLIT, int(_SPLIT_SHARE * size)) for size in rows.sizes]
        #: [n, R]: the leaves to split for each peak.
        self.marks = values >= rows.kth_largest(values, split).maximum(0.9 * highest)
        self.marks |= bounds >= rows.kth_largest(bounds, split).maximum((1 + goal) * highest)

    @cached_property
    def surroundings(self) -> list[tuple[str, float]]:
        """Of each peak: what can make the stress unbounded there, and the largest angle between
        facets there that are wider than its cell."""
        creases, steps = self.form.tree.creases, self._steps
        edges, is_near = creases.near_inner_edges(self._points, _NEAR * steps, self._solids)
        is_sharp, angles = (take(x, edges)[:, None] for x in (creases.is_sharp, creases.angles))
        is_kink = creases.near_inner_edges(self._points, steps, self._solids)[1] & ~is_sharp
        is_kink &= take(creases.widths[0], edges)[:, None] > steps / 2
        kinks = torch.cat([angles * is_kink, 0 * steps[None]]).amax(0).tolist()
        causes = zip((is_near & is_sharp).any(0).tolist(), self._walls_and_layers(), strict=True)
        return [
            ("a sharp inner edge" if is_edge else cause, kink)
            for (is_edge, cause), kink in zip(causes, kinks, strict=True)
        ]

    def _walls_and_layers(self) -> list[str]:
        form, zones, met = self.form, [], []
        is_layered = torch.zeros_like(self._solids, dtype=torch.bool)
        for depth, terms in form.layers.items():
            layer, leaves = form.tree.layers[depth], terms.interior.fragments
            middles, ranks = form.tree.world(depth, leaves, 0.5), layer.is_leaf.cumsum(0) - 1
            rows, ways = (
                layer.by_solid(leaves),
                self._points.view(layer.solids, -1, len(layer.steps)),
            )
            apart = ((middles[:, None] - take(ways, rows.solids)).abs() - layer.steps / 2).amax(2)
            is_near = apart < _NEAR * rows.at_rows(self._steps)
            for zone, x in terms.residuals.items():
                own = take(ranks, x.fragments)
                zones.append(zone)
                met.append(rows.select(own).sums(take(is_near, own)) > 0)
            for moduli in terms.interior.moduli.mean(2, keepdim=True).unbind(1):
                high, low = (rows.largest(x.where(is_near, -torch.inf)) for x in (moduli, -moduli))
                is_layered |= high > -1.2 * low
        found = []
        for *are_met, has_layers in torch.stack([*met, is_layered], 1).tolist():
            own_zones = {zone for zone, is_met in zip(zones, are_met, strict=True) if is_met}
            if (
                len(
                    {
                        tuple(k for k in zone if form.conditions[k][0].is_dirichlet)
                        for zone in own_zones
                    }
                )
                > 1
            ):
                found.append("the rim of a support")
            elif has_layers:
                found.append("where two materials meet")
            else:
                found.append("the rim of a load" if len(own_zones) > 1 else "")
        return found


def _largest_about(layer: Layer, values: Tensor) -> Tensor:
    """[n, R]: over each fragment and those that it joins, diagonally too."""
    for lower, upper in layer.links:
        others = take(values, torch.cat([upper, lower]))
        index = torch.cat([lower, upper])[:, None].expand_as(others)
        values = values.scatter_reduce(0, index, others, "amax")
    return values


def is_sturdy(layer: Layer) -> Tensor:
    """[n]: the fragments that are no slivers."""
    volumes = layer.fragments.volumes
    return volumes >= _SLIVER * _largest_about(layer, volumes[:, None])[:, 0]


def _hot_spots(layer: Layer, leaves: Tensor, values: Tensor, errors: Tensor, goal: float) -> Tensor:
    """[n, R]: the highest local maxima that are in doubt. One of them is what counts, if the peak
    is singular."""
    own = values.new_full((len(layer.is_leaf), values.shape[1]), torch.inf)
    about = _largest_about(layer, own.index_copy_(0, leaves, values))
    heights = values * (values >= take(about, leaves)) * (errors > goal * values)
    return layer.by_solid(leaves).are_highest(heights, _SPOTS) & (heights > 0)


def _largest_in_leaves(
    sums: DiscreteSolution, depth: int, polynomials: Tensor, solved: Tensor
) -> tuple[Tensor, Tensor]:
    """[n, R] on all leaves, and the places [n, R, d]. `polynomials` are on the `solved` ones."""
    form, grid = sums.form, sums.form.tree.layers[depth]
    law, terms = form.forms[0].stress, form.layers[depth]
    assert law is not None
    leaves, ranks = terms.interior.fragments, grid.is_leaf.cumsum(0) - 1
    counts = sums.is_solved[depth] & is_sturdy(grid)
    flat, stored = (
        polynomials.flatten(1, 2),
        totals(numbers(len(solved), solved), solved, len(ranks)),
    )
    size = max(1, at_once(_ENTRIES, ranks) // flat.shape[1])

    def largest(spots: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        fragments, places = map(torch.cat, zip(*spots, strict=True))
        kept = where(take(counts, fragments))
        fragments, places = take(fragments, kept), take(places, kept).clamp(0, 1)
        rows = take(ranks, fragments)
        parts = [
            law.intensity(polynomials_at(flat, at, own).view(len(own), *polynomials.shape[1:3]))
            for own, at in zip(take(stored, fragments).split(size), places.split(size), strict=True)
        ]
        values = torch.cat(parts)
        index, shape = rows[:, None].expand_as(values), (len(leaves), polynomials.shape[1])
        tops = values.new_zeros(shape).scatter_reduce_(0, index, values, "amax")
        are_best = numbers(len(rows), rows)[:, None].where(values == take(tops, rows), 0)
        best = rows.new_zeros(shape).scatter_reduce_(0, index, are_best, "amax")
        return tops, take(torch.cat([places, places.new_zeros(1, places.shape[1])]), best)

    def throughout(fragments: Tensor, marks: list[float]) -> tuple[Tensor, Tensor]:
        places = torch.cartesian_prod(*[grid.steps.new_tensor(marks)] * len(grid.steps))
        return fragments.repeat_interleave(len(places)), places.repeat(len(fragments), 1)

    is_whole = grid.is_leaf & ~grid.fragments.is_cut
    spots = [(x.fragments, x.places) for x in terms.residuals.values()]
    rough, places = largest([*spots, throughout(where(is_whole), [0.5])])
    is_high = torch.zeros_like(is_whole)
    is_high[leaves] = (grid.by_solid(leaves).are_highest(rough, _SEARCHED) & (rough > 0)).any(1)
    close, better = largest(
        [grid.corners_in(is_high), throughout(where(is_whole & is_high), [0, 0.5, 1])]
    )
    return rough.maximum(close), better.where((close > rough)[..., None], places)
