"""Sums over a field on the leaves. `coefficients` are [n, R, m, W] by depth, less the offsets."""

from functools import cached_property

import torch
from torch import Tensor

from ...space.cut.element import along_axes
from ...space.cut.indexing import take, totals, where
from ..sums import FacetOutflow, Totals
from .form import CutForm
from .indicators import evaluated

#: That are searched for the largest value, in each layer.
_MOST_LEAVES = 1500


class Summation:
    """`is_solved` marks, by depth, the fragments that take part. Results are by component."""

    def __init__(
        self, form: CutForm, coefficients: dict[int, Tensor], is_solved: list[Tensor]
    ) -> None:
        self.form, self.coefficients, self.is_solved = form, coefficients, is_solved

    @cached_property
    def outflow(self) -> tuple[Tensor, Tensor]:
        """The walls' facets [S, d, d], and what leaves through each [S, R, m]."""
        corners, amounts = [], []
        for depth, layer in self.form.layers.items():
            own, steps = self.coefficients[depth], self.form.tree.layers[depth].steps
            for wall, drains in layer.drains.items():
                patches = layer.patches[wall].on(self.is_solved[depth])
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

    def totals(self, member: int) -> Totals:
        element, offset, integrals, sources = self.form.element, self.form.offsets[member], [], []
        for depth, layer in self.form.layers.items():
            interior, steps = layer.interior, self.form.tree.layers[depth].steps
            weights = interior.weights * take(self.is_solved[depth], interior.fragments)[:, None]
            tested = along_axes(weights, [table.T for table in element.tables(None, steps)])
            own = take(self.coefficients[depth][:, member], interior.fragments) + offset[:, None]
            integrals.append((own * tested[:, None]).sum((0, 2)))
            given = interior.sources[:, member]
            weights = weights.sum(1, keepdim=True) if given.shape[2] == 1 else weights
            sources.append((given * weights[:, None]).sum((0, 2)))
        return Totals(
            torch.stack(integrals).sum(0)[0], torch.stack(sources).sum(0)[0], self._largest(member)
        )

    def _largest(self, member: int) -> Tensor:
        """Of the first component. Its coefficients bound it, so few leaves need a close look."""
        form, element = self.form, self.form.element
        found, best = [], form.bounds.new_full((), -torch.inf)
        for depth, layer in form.layers.items():
            own, grid = self.coefficients[depth][:, member, 0], form.tree.layers[depth]
            is_high = self.is_solved[depth] & grid.is_leaf
            high = own.detach().amax(1).where(is_high, -torch.inf)
            is_high = is_high & (high >= high.topk(min(_MOST_LEAVES, len(high)))[0][-1])
            if element.subdivides:
                is_high &= high >= best.maximum(
                    own.detach().amin(1).where(is_high, -torch.inf).max()
                )
            whole = take(own, where(is_high & ~grid.fragments.is_cut))
            values = [along_axes(whole, element.tables(None, grid.steps)).flatten()]
            samples = [x.on(is_high) for x in layer.residuals.values()]
            spots = [
                (x.fragments, places)
                for x in samples
                for places in (x.depths, x.depths.lerp(x.places, 0.5))
            ]
            spots += [
                (x.fragments, x.places)
                for wall, x in zip(layer.residuals, samples, strict=True)
                if wall not in layer.patches
            ]
            for patches in (x.on(is_high) for x in layer.patches.values()):
                held = patches.held[:, member, 0]
                values.append(held[held.isfinite()] - form.offsets[member, 0])
                free = patches.select(where(held.isnan()))
                corners = (free.corners - form.tree.grid.box[0]) / grid.steps
                corners = corners - take(grid.fragments.cells, free.fragments)[:, None]
                spots += [(free.fragments, places) for places in (free.places, *corners.unbind(1))]
            if spots:
                fragments, places = map(torch.cat, zip(*spots, strict=True))
                chunks = zip(fragments.split(1 << 14), places.detach().split(1 << 14), strict=True)
                values += [element.at(take(own, rows), at.T)[0] for rows, at in chunks]
            found += values
            best = torch.cat([best[None], *values]).detach().max()
        return torch.cat(found).max() + form.offsets[member, 0]
