"""Sums over a field on the leaves. `coefficients` are [n, R, m, W] by depth, less the offsets."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from geometry_models.support.indexing import take, totals, where
from geometry_models.support.tensors import at_once

from ....fields.sums import Totals
from ....kernels.dense import times_table
from ....kernels.polynomials import along_axes, small_products
from ....linalg.by_solid import BySolid
from ..integration.boundary import evaluated
from ..integration.form import CutForm
from ..integration.nonlinear import temperature_nonlinearities

#: That are searched for the largest value, in each layer.
_MOST_LEAVES = 1500
_ENTRIES = 1 << 19


@dataclass
class DiscreteSolution:
    form: CutForm
    coefficients: dict[int, Tensor]
    #: By depth, the fragments that take part.
    is_solved: list[Tensor]
    #: Fields which, times their factors [R] and the inertia, are a source.
    inertial: tuple[dict[int, Tensor], Tensor] | None = None

    def drawn(self, depth: int) -> Callable[[Tensor], Tensor] | None:
        """What gives their coefficients, with the factors, on some fragments of a layer."""
        if self.inertial is None:
            return None
        fields, factors = self.inertial
        return lambda fragments: take(fields[depth], fragments).mul_(factors[:, None, None])

    @cached_property
    def outflow(self) -> tuple[Tensor, Tensor]:
        """The walls' facets [S, d, d], and what leaves through each [S, R, m]."""
        dim, offsets = self.form.element.dim, self.form.offsets
        corners, amounts = [offsets.new_zeros(0, dim, dim)], [offsets[None][:0]]
        for depth, layer in self.form.layers.items():
            own, steps = self.coefficients[depth], self.form.tree.layers[depth].steps
            for zone, patches in layer.patches.items():
                patches, boundary_fluxes = (
                    patches.on(self.is_solved[depth]),
                    layer.boundary_fluxes[zone],
                )
                rough = evaluated(patches, self.form.element, own, steps)
                exact = (
                    take(own, boundary_fluxes.fragments).flatten(2) @ boundary_fluxes.rows.mT
                    - boundary_fluxes.given
                )
                missing = totals(exact, boundary_fluxes.fragments, len(own)) - totals(
                    rough, patches.fragments, len(own)
                )
                areas = take(totals(patches.areas, patches.fragments, len(own)), patches.fragments)
                amounts.append(
                    rough
                    + take(missing, patches.fragments) * (patches.areas / areas)[:, None, None]
                )
                corners.append(patches.corners)
        return torch.cat(corners), torch.cat(amounts)

    @cached_property
    def facets(self) -> BySolid:
        """Those of the `outflow`."""
        form, found = self.form, [self.is_solved[0][:0].long()]
        for depth, layer in form.layers.items():
            kept = (
                x.fragments[take(self.is_solved[depth], x.fragments)]
                for x in layer.patches.values()
            )
            found += [form.tree.layers[depth].by_solid(x).solids for x in kept]
        return BySolid(torch.cat(found), form.tree.solids)

    def integrals(self) -> tuple[Tensor, Tensor]:
        """[members, m]: of the fields, and of their sources."""
        element, offsets = self.form.element, self.form.offsets
        integrals, sources = list[Tensor](), list[Tensor]()
        for depth, layer in self.form.layers.items():
            interior, grid = layer.interior, self.form.tree.layers[depth]
            leaves = grid.by_solid(interior.fragments)
            table, parts = element.table(None, grid.steps), []
            for x in interior.chunks(
                max(64, at_once(_ENTRIES, table) // (len(table) + table.shape[1] * offsets.numel()))
            ):
                weights = x.weights * take(self.is_solved[depth], x.fragments)[:, None]
                volumes = weights.sum(1)[:, None, None]
                own = _tested(
                    take(self.coefficients[depth], x.fragments), times_table(weights, table)
                )
                source = (
                    x.sources[..., 0] * volumes
                    if x.sources.shape[3] == 1
                    else _tested(x.sources, weights)
                )
                if x.reactions.shape[1]:
                    values = take(self.coefficients[depth], x.fragments) @ table.T
                    source = source - _tested(x.reaction(values), weights)
                if (drawn := self.drawn(depth)) is not None and x.inertia.shape[1]:
                    source = source + _tested(
                        drawn(x.fragments), (weights * x.inertia[:, 0]) @ table
                    )
                parts.append((own + offsets * volumes, source))
            for total, column in zip((integrals, sources), zip(*parts, strict=True), strict=True):
                total.append(leaves.sums(torch.cat(column)))
            for boundary_fluxes in (
                x.on(self.is_solved[depth]) for x in layer.boundary_fluxes.values()
            ):
                sources.append(
                    grid.by_solid(boundary_fluxes.fragments).sums(boundary_fluxes.applied)
                )
        return torch.stack(integrals).sum(0), torch.stack(sources).sum(0)

    def totals(self) -> Totals:
        """With a first axis for the members."""
        (integral, source), largest = (x.squeeze(1) for x in self.integrals()), self._largest()
        if (potential := self.form.forms[0].potential) is not None:
            excesses = temperature_nonlinearities(self.form, self.is_solved)
            parts = (x.totals(self.coefficients).sum(0).flatten() for x in excesses)
            integral, largest = sum(parts, integral), potential.temperature(largest)
        return Totals(integral, source, largest)

    def _largest(self) -> Tensor:
        """The coefficients bound the field, so few leaves need a close look."""
        form = self.form
        best = form.bounds.new_full((form.tree.solids * len(form.offsets),), -torch.inf)
        for depth, grid in ((depth, form.tree.layers[depth]) for depth in form.layers):
            own, rows = self.coefficients[depth], grid.by_solid()
            own = own + form.offsets[..., None] if form.offsets.any() else own
            is_high = (self.is_solved[depth] & grid.is_leaf)[:, None]
            chunks = own.detach().split(max(1, at_once(_ENTRIES, own) // own[0].numel()))
            high = torch.cat([size_of(x.movedim(2, 0)).amax(2) for x in chunks])
            high = high.where(is_high, -torch.inf)
            is_high = is_high & rows.are_highest(high, _MOST_LEAVES)
            if form.element.subdivides:
                chosen = where(is_high.any(1))
                low = _least_sizes(take(own.detach(), chosen)).where(
                    take(is_high, chosen), -torch.inf
                )
                low = rows.select(chosen).largest(low)
                is_high &= high >= rows.at_rows(best.detach().maximum(low))
            for fragments, values in self._samples(depth, own, is_high.any(1)):
                best = best.maximum(rows.select(fragments).largest(size_of(values.movedim(2, 0))))
        return best

    def _samples(self, depth: int, own: Tensor, is_high: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Leaves [N] among these, and the fields [N, R, m] there. Where they are held, their value
        is known exactly."""
        layer, grid = self.form.layers[depth], self.form.tree.layers[depth]
        element, is_free = self.form.element, is_high.clone()
        size = max(1, at_once(_ENTRIES, own) // own[0].numel())
        for whole in where(is_high & ~grid.fragments.is_cut).split(size):
            values = along_axes(take(own, whole), element.tables(None, grid.steps))
            yield whole.repeat_interleave(values.shape[3]), values.movedim(3, 1).flatten(0, 1)
        spots = []
        for zone, residuals in layer.residuals.items():
            x = residuals.on(is_high)
            spots += [(x.fragments, places) for places in (x.depths, x.depths.lerp(x.places, 0.5))]
            if zone in layer.patches:
                patches = layer.patches[zone].on(is_high)
                is_dirichlet = patches.held[:, 0, 0].isfinite()
                yield patches.fragments[is_dirichlet], patches.held[is_dirichlet]
                is_free[patches.fragments[is_dirichlet]] = False
                if is_dirichlet.any():
                    continue
            spots.append((x.fragments, x.places))
        fragments, places = map(torch.cat, zip(grid.corners_in(is_free), *spots, strict=True))
        yield fragments, element.at(own, places.detach().T, rows=fragments)[:, :, 0].movedim(2, 0)


def _tested(fields: Tensor, weights: Tensor) -> Tensor:
    """[n, R, m]: the sums of fields [n, R, m, k] with weights [n, k]."""
    return small_products(fields.flatten(1, 2), weights[..., None]).view(fields.shape[:3])


def _least_sizes(coefficients: Tensor) -> Tensor:
    """[n, R]: what the size of a field [n, R, m, W] exceeds in all of each leaf."""
    low, high = coefficients.aminmax(dim=3)
    return low[..., 0] if low.shape[2] == 1 else low.maximum(-high).clamp_min(0).norm(dim=2)


def _lengths(vectors: Tensor) -> Tensor:
    # Torch's own norm is several times slower along a short first axis. Zero keeps a derivative.
    return (vectors.square().sum(0) + 1e-300).sqrt()


def size_of(values: Tensor) -> Tensor:
    """Of [m, ...]: a scalar's value, or a vector's length."""
    return values[0] if len(values) == 1 else _lengths(values)
