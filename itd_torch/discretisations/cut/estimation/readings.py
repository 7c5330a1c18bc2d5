"""Where the stress of each member of a batch is largest, and what lies there.

The stress is sampled at a few points of every leaf, and more closely in the highest leaves. The
residual gives each leaf an error, so the leaves that may hide a higher stress are known too.
`adaptivity.peaks` judges the readings.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement. A zone is the part of the surface
on which one set of boundary conditions applies. A member is one problem of a batch: one solid under
one load.

Letters: n leaves, R loads on each solid, d dimensions.
"""

from functools import cached_property
from itertools import compress

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers, take, totals, where
from geometry_models.support.tensors import at_once

from ....adaptivity.peaks import PeakReading
from ....linalg.by_solid import BySolid
from ..integration.facets import JOINTS
from ..integration.form import CutForm
from ..results.totals import DiscreteSolution
from ..space.element import polynomials_at
from ..space.layers import Layer
from ..space.neighbourhoods import is_sturdy, largest_about

#: This many of the highest leaves at each depth are searched closely.
_SEARCHED = 300
#: On a small grid, up to this many of the highest leaves are split for the peak's sake.
_SPLIT = 24
#: On a large grid, up to this share of all leaves is split for the peak's sake.
_SPLIT_SHARE = 0.02
#: The largest error of a leaf's stress is this multiple of the mean one that its residual gives.
_POINTWISE = 4.0
#: The cause of a singularity must lie within this many cells of the peak.
_NEAR = 2.0
#: This many lesser maxima at each depth are refined along with the rest of the grid.
_SPOTS = 4
#: Lesser maxima are refined down to this depth.
_SPOT_DEPTH = 2
#: The numbers in the largest array of one chunk of points.
_ENTRIES = 1 << 17


class StressReadings:
    """The peak stress of each member on one grid, and the leaves to split for it."""

    def __init__(
        self,
        solution: DiscreteSolution,
        stresses: Tensor,
        solved: dict[int, Tensor],
        missing: dict[int, Tensor] | None,
        goal: float,
    ) -> None:
        """
        stresses: the polynomials of the stress on the `solved` leaves, depth after depth.
        missing: by depth, [n, R], the energy that each leaf lacks, if that is known.
        goal: the relative error at which a peak is settled.
        """
        self.form, columns = solution.form, []
        by_depth = dict(zip(solved, stresses.split([*map(len, solved.values())]), strict=True))
        for depth, terms in self.form.layers.items():
            layer, leaves = self.form.tree.layers[depth], terms.interior.fragments
            values, places = _largest_in_leaves(solution, depth, by_depth[depth], solved[depth])
            errors = torch.zeros_like(values)
            if missing is not None:
                volumes = take(layer.nearby_volumes(), leaves).clamp_min(1e-300)
                scale = (terms.interior.stiffness / volumes)[:, None]
                errors = _POINTWISE * (missing[depth] * scale).sqrt()
                errors = _in_layers(self.form, depth, errors) if self.form.pieces else errors
            is_spot = _hot_spots(layer, leaves, values, errors * (depth < _SPOT_DEPTH), goal)
            points = self.form.tree.world(depth, leaves, 0)[:, None] + places * layer.steps
            columns.append(
                (values, errors, points, leaves, torch.full_like(leaves, depth), is_spot)
            )
        values, errors, points, leaves, depths, spots = map(torch.cat, zip(*columns, strict=True))
        #: [n, R]: the leaves at lesser maxima that are in doubt.
        self.spots = spots
        by_solid, loads = self.form.by_solid(), values.shape[1]
        members = numbers(by_solid.count * loads, leaves)
        peaks, positions = by_solid.padded(values, -torch.inf).max(1)
        self._solids = members // loads
        rows = by_solid.rows[self._solids, positions]
        self._points = points[rows, members % loads]
        self._steps = self.form.tree.layers[0].steps.max() / 2 ** take(depths, rows)
        bounds = values + errors.minimum(values)
        doubts = (by_solid.largest(bounds) / peaks - 1).where(peaks > 0, 0)
        fields = peaks, self._points, self._steps, doubts, take(depths, rows), take(leaves, rows)
        counts = [len(x.fragments) for x in self.form.tree.layers]
        #: The reading of each member.
        self.each = list(map(PeakReading, *(x.tolist() for x in fields), [counts] * len(members)))
        most = [max(_SPLIT, int(_SPLIT_SHARE * size)) for size in by_solid.sizes]
        highest = by_solid.at_rows(peaks)
        #: [n, R]: the leaves to split. Their stress is within 10% of the peak, or may be above it.
        self.marks = values >= by_solid.kth_largest(values, most).maximum(0.9 * highest)
        self.marks |= bounds >= by_solid.kth_largest(bounds, most).maximum((1 + goal) * highest)

    @cached_property
    def surroundings(self) -> list[tuple[str, float]]:
        """For each peak: what can make the stress unbounded there, if anything; and the largest
        angle there between facets of a smooth wall that are wider than half its cell."""
        creases, steps = self.form.tree.creases, self._steps
        edges, is_near = creases.near_inner_edges(self._points, _NEAR * steps, self._solids)
        is_sharp, angles = (take(x, edges)[:, None] for x in (creases.is_sharp, creases.angles))
        is_kink = creases.near_inner_edges(self._points, steps, self._solids)[1] & ~is_sharp
        is_kink &= take(creases.widths[0], edges)[:, None] > steps / 2
        kinks = torch.cat([angles * is_kink, 0 * steps[None]]).amax(0).tolist()
        at_edges = (is_near & is_sharp).any(0).tolist()
        return [
            ("a sharp inner edge" if is_at_edge else cause, kink)
            for is_at_edge, cause, kink in zip(at_edges, self._jumps_of_data(), kinks, strict=True)
        ]

    def _jumps_of_data(self) -> list[str]:
        """For each peak, the change of boundary condition or of material that lies near, if any."""
        form, zones, near_zones = self.form, [], []
        has_materials = torch.zeros_like(self._solids, dtype=torch.bool)
        for depth, terms in form.layers.items():
            layer, leaves = form.tree.layers[depth], terms.interior.fragments
            middles, leaf_numbers = form.tree.world(depth, leaves, 0.5), layer.is_leaf.cumsum(0) - 1
            by_solid = layer.by_solid(leaves)
            peaks = take(self._points.view(layer.solids, -1, len(layer.steps)), by_solid.solids)
            gaps = ((middles[:, None] - peaks).abs() - layer.steps / 2).amax(2)
            is_near = gaps < _NEAR * by_solid.at_rows(self._steps)
            for zone, samples in terms.residuals.items():
                rows = take(leaf_numbers, samples.fragments)
                zones.append(zone)
                near_zones.append(by_solid.select(rows).sums(take(is_near, rows)) > 0)
            for moduli in terms.interior.moduli.mean(2, keepdim=True).unbind(1):
                highest, minus_lowest = (
                    by_solid.largest(x.where(is_near, -torch.inf)) for x in (moduli, -moduli)
                )
                # Materials meet there if a modulus varies by over 20% among the leaves nearby.
                has_materials |= highest > -1.2 * minus_lowest
        flags = torch.stack([*near_zones, has_materials], 1).tolist()
        return [self._cause(set(compress(zones, row)), row[-1]) for row in flags]

    def _cause(self, zones: set[tuple[int, ...]], has_materials: bool) -> str:
        """Name what meets near a peak. A zone lists the conditions on one part of the surface."""
        conditions, has_joint, zones = self.form.conditions, JOINTS in zones, zones - {JOINTS}
        supports = {tuple(k for k in zone if conditions[k][0].is_dirichlet) for zone in zones}
        if len(supports) > 1:
            return "the rim of a support"
        if has_materials:
            return "where two materials meet"
        if has_joint:
            return "where two bodies meet"
        return "the rim of a load" if len(zones) > 1 else ""


def _in_layers(form: CutForm, depth: int, errors: Tensor) -> Tensor:
    """The `errors` [n, R] of the leaves' stress, with a second bound in thin layers.

    The residual overstates a layer's error by the cell over its thickness. But the layer has the
    traction of the thick pieces in its cell, and their strain along it.
    """
    layer, interior = form.tree.layers[depth], form.layers[depth].interior
    assert form.pieces is not None
    is_thin = take(form.pieces.traits.are_thin(layer.steps), layer.pieces(interior.fragments))[
        :, None
    ]
    keys, cells = take(layer.keys, interior.fragments).unique(return_inverse=True)
    is_witness = ~is_thin & take(is_sturdy(layer), interior.fragments)[:, None]
    moduli, by_cell = interior.stiffness[:, None], BySolid(cells, len(keys))
    stress, strain = (
        take(by_cell.largest(x.where(is_witness, -1)).view(len(keys), -1), cells)
        for x in (errors, errors / moduli)
    )
    return errors.where(~is_thin | (stress < 0), errors.minimum(stress + moduli * strain))


def _hot_spots(layer: Layer, leaves: Tensor, values: Tensor, errors: Tensor, goal: float) -> Tensor:
    """[n, R]: the leaves at the highest local maxima of `values` whose `errors` exceed the goal.

    If the peak itself is singular, one of these is the stress that matters.
    """
    on_fragments = values.new_full((len(layer.is_leaf), values.shape[1]), torch.inf)
    about = largest_about(layer, on_fragments.index_copy_(0, leaves, values))
    heights = values * (values >= take(about, leaves)) * (errors > goal * values)
    return layer.by_solid(leaves).are_highest(heights, _SPOTS) & (heights > 0)


def _largest_in_leaves(
    solution: DiscreteSolution, depth: int, polynomials: Tensor, solved: Tensor
) -> tuple[Tensor, Tensor]:
    """The largest stress [n, R] in each leaf at a depth, and its place [n, R, d] in the cell.

    `polynomials` are those of the stress on the `solved` fragments. Slivers and islands get zero.
    """
    layer, terms = solution.form.tree.layers[depth], solution.form.layers[depth]
    law = solution.form.forms[0].stress
    assert law is not None
    leaves, leaf_numbers = terms.interior.fragments, layer.is_leaf.cumsum(0) - 1
    is_counted = solution.is_solved[depth] & is_sturdy(layer)
    polynomial_rows = totals(numbers(len(solved), solved), solved, len(leaf_numbers))
    flat = polynomials.flatten(1, 2)
    size = max(1, at_once(_ENTRIES, leaves) // flat.shape[1])

    def largest(*samples: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """The same, among samples that are each some fragments [k] and places [k, d] in them."""
        fragments, places = map(torch.cat, zip(*samples, strict=True))
        kept = where(take(is_counted, fragments))
        fragments, places = take(fragments, kept), take(places, kept).clamp(0, 1)
        chunks = zip(take(polynomial_rows, fragments).split(size), places.split(size), strict=True)
        values = torch.cat(
            [
                law.intensity(polynomials_at(flat, at, rows).view(len(at), *polynomials.shape[1:3]))
                for rows, at in chunks
            ]
        )
        rows = take(leaf_numbers, fragments)
        index, shape = rows[:, None].expand_as(values), (len(leaves), polynomials.shape[1])
        tops = values.new_zeros(shape).scatter_reduce_(0, index, values, "amax")
        candidates = numbers(len(rows), rows)[:, None].where(values == take(tops, rows), 0)
        best = rows.new_zeros(shape).scatter_reduce_(0, index, candidates, "amax")
        return tops, take(torch.cat([places, places.new_zeros(1, places.shape[1])]), best)

    def on_grid(fragments: Tensor, coordinates: list[float]) -> tuple[Tensor, Tensor]:
        """Samples of whole cells, at these coordinates along each axis."""
        places = torch.cartesian_prod(*[layer.steps.new_tensor(coordinates)] * len(layer.steps))
        return fragments.repeat_interleave(len(places)), places.repeat(len(fragments), 1)

    is_whole = layer.is_leaf & ~layer.fragments.is_cut
    on_surface = [(x.fragments, x.places) for x in terms.residuals.values()]
    rough, rough_places = largest(*on_surface, on_grid(where(is_whole), [0.5]))
    is_high = torch.zeros_like(is_whole)
    is_high[leaves] = (layer.by_solid(leaves).are_highest(rough, _SEARCHED) & (rough > 0)).any(1)
    close, close_places = largest(
        layer.corners_in(is_high), on_grid(where(is_whole & is_high), [0, 0.5, 1])
    )
    return rough.maximum(close), close_places.where((close > rough)[..., None], rough_places)
