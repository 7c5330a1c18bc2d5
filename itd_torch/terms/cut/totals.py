"""Sums over a field on the leaves. `coefficients` are [n, R, m, W] by depth, less the offsets."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from geometry_models.support.indexing import take, totals, where

from ...space.cut.element import along_axes
from ..sums import FacetOutflow, Totals
from .excess import in_temperature
from .form import CutForm
from .indicators import evaluated

#: That are searched for the largest value, in each layer.
_MOST_LEAVES = 1500


@dataclass
class Summation:
    form: CutForm
    coefficients: dict[int, Tensor]
    #: By depth, the fragments that take part.
    is_solved: list[Tensor]
    #: The coefficients of fields which, times the inertia, are a source.
    drawn: dict[int, Tensor] | None = None

    @cached_property
    def outflow(self) -> tuple[Tensor, Tensor]:
        """The walls' facets [S, d, d], and what leaves through each [S, R, m]."""
        dim, offsets = self.form.element.dim, self.form.offsets
        corners, amounts = [offsets.new_zeros(0, dim, dim)], [offsets[None][:0]]
        for depth, layer in self.form.layers.items():
            own, steps = self.coefficients[depth], self.form.tree.layers[depth].steps
            for zone, patches in layer.patches.items():
                patches, drains = patches.on(self.is_solved[depth]), layer.drains[zone]
                rough = evaluated(patches, self.form.element, own, steps)
                exact = take(own, drains.fragments).flatten(2) @ drains.rows.mT - drains.given
                missing = totals(exact, drains.fragments, len(own)) - totals(
                    rough, patches.fragments, len(own)
                )
                areas = take(totals(patches.areas, patches.fragments, len(own)), patches.fragments)
                amounts.append(
                    rough
                    + take(missing, patches.fragments) * (patches.areas / areas)[:, None, None]
                )
                corners.append(patches.corners)
        return torch.cat(corners), torch.cat(amounts)

    def facet_outflow(self, corners: Tensor, amounts: Tensor) -> FacetOutflow:
        bounds = self.form.bounds
        return FacetOutflow(
            corners, bounds, bounds.new_tensor(self.form.tree.surface.deviation), amounts
        )

    def integrals(self, members: slice) -> tuple[Tensor, Tensor]:
        """[R, m]: of the fields, and of their sources."""
        element, offsets, integrals, sources = self.form.element, self.form.offsets[members], [], []
        for depth, layer in self.form.layers.items():
            interior, steps = layer.interior, self.form.tree.layers[depth].steps
            weights = interior.weights * take(self.is_solved[depth], interior.fragments)[:, None]
            tables = [table.T for table in element.tables(None, steps)]
            own = take(self.coefficients[depth][:, members], interior.fragments)
            tested = along_axes(weights, tables)[:, None, None]
            integrals.append((own * tested).sum((0, 3)) + offsets * tested.sum())
            if self.drawn is not None:
                drawn = take(self.drawn[depth][:, members], interior.fragments)
                masses = along_axes(weights[:, None] * interior.inertia, tables)
                sources.append((drawn * masses[:, None]).sum((0, 3)))
            given = interior.sources[:, members]
            weights = weights.sum(1, keepdim=True) if given.shape[3] == 1 else weights
            sources.append((given * weights[:, None, None]).sum((0, 3)))
            for drains in layer.drains.values():
                sources.append(drains.on(self.is_solved[depth]).applied[:, members].sum(0))
        return torch.stack(integrals).sum(0), torch.stack(sources).sum(0)

    def totals(self, member: int) -> Totals:
        integral, source = (x[0].squeeze(0) for x in self.integrals(slice(member, member + 1)))
        largest = self._largest(member)
        if (potential := self.form.forms[member].potential) is not None:
            excesses = in_temperature(self.form, self.is_solved)
            integral = integral + sum(
                x.totals(self.coefficients)[:, member].sum() for x in excesses
            )
            largest = potential.temperature(largest)
        return Totals(integral, source, largest)

    def _largest(self, member: int) -> Tensor:
        """The coefficients bound the field, so few leaves need a close look."""
        form, offset = self.form, self.form.offsets[member, :, None]
        found, best = list[Tensor](), form.bounds.new_full((), -torch.inf)
        for depth, grid in ((depth, form.tree.layers[depth]) for depth in form.layers):
            own = self.coefficients[depth][:, member] + offset
            is_high = self.is_solved[depth] & grid.is_leaf
            high = size_of(own.detach().movedim(1, 0)).amax(1).where(is_high, -torch.inf)
            is_high = is_high & (high >= high.topk(min(_MOST_LEAVES, len(high)))[0][-1])
            if form.element.subdivides:
                low = own.detach().amin(2).amax(1).where(is_high, -torch.inf).max()
                is_high &= high >= best.maximum(low)
            found += map(size_of, self._samples(depth, member, own, is_high))
            best = torch.cat([best[None], *found]).detach().max()
        return torch.cat(found).max()

    def _samples(self, depth: int, member: int, own: Tensor, is_high: Tensor) -> Iterator[Tensor]:
        """The field [m, N] in these leaves. Where it is held, its value is known exactly."""
        layer, grid = self.form.layers[depth], self.form.tree.layers[depth]
        element, is_free = self.form.element, is_high.clone()
        whole = take(own, where(is_high & ~grid.fragments.is_cut))
        yield along_axes(whole, element.tables(None, grid.steps)).movedim(1, 0).flatten(1)
        spots = []
        for zone, residuals in layer.residuals.items():
            x = residuals.on(is_high)
            spots += [(x.fragments, places) for places in (x.depths, x.depths.lerp(x.places, 0.5))]
            if zone in layer.patches:
                patches = layer.patches[zone].on(is_high)
                is_held = patches.held[:, member, 0].isfinite()
                yield patches.held[is_held, member].T
                is_free[patches.fragments[is_held]] = False
                if is_held.any():
                    continue
            spots.append((x.fragments, x.places))
        fragments, places = map(torch.cat, zip(grid.corners_in(is_free), *spots, strict=True))
        for rows, at in zip(fragments.split(1 << 14), places.detach().split(1 << 14), strict=True):
            yield element.at(take(own, rows), at.T)[:, 0]


def size_of(values: Tensor) -> Tensor:
    """Of [m, ...]: a scalar's value, or a vector's length."""
    return values[0] if len(values) == 1 else torch.linalg.vector_norm(values, dim=0)
