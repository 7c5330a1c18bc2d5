"""A solution on its tree, and what is summed over it: integrals, fluxes and the largest value.

The flux through the boundary is that of the discrete equations, with Nitsche's terms in it, so it
balances the sources as well as the equations are solved. It is known exactly for each leaf. Each
facet gets its own midpoint value, plus its share by area of what those values miss.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement. A zone is the part of the surface
on which one set of boundary conditions applies. The offsets are constants, one for each load and
component, that are subtracted from u before it is solved for.

Shapes: n fragments with W splines each, S facets, m components, d dimensions and R load cases. The
    members of a batch are the load cases of each solid in turn.
"""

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
from ..integration.form import CutForm
from ..integration.nonlinear import temperature_nonlinearities
from ..space.pieces import lengths
from .field import leaves_in_order

#: The most leaves of each layer that are searched for a member's largest value.
_MOST_LEAVES = 1500
#: The number of entries in the largest array of one chunk.
_ENTRIES = 1 << 19


@dataclass
class DiscreteSolution:
    """R fields that solve the load cases of a form."""

    form: CutForm
    #: By depth, [n, R, m, W]: the coefficients of u less the form's offsets.
    coefficients: dict[int, Tensor]
    #: By depth, [n]: the fragments that take part. Those of islands do not.
    is_solved: list[Tensor]
    #: Fields and factors [R] whose product, times the inertia, is a further source. For a vibration
    #: mode they are the mode and its eigenvalue.
    inertial: tuple[dict[int, Tensor], Tensor] | None = None

    def ordered_leaves(self) -> dict[int, Tensor]:
        """By depth, the leaves that take part, in the order that a `PiecewiseField` has."""
        layers = self.form.tree.layers
        return {d: leaves_in_order(layers[d], self.is_solved[d]) for d in self.form.layers}

    def inertial_source(self, depth: int) -> Callable[[Tensor], Tensor] | None:
        """A function from some fragments of a layer to the `inertial` fields there, times their
        factors; or None if there are none."""
        if self.inertial is None:
            return None
        fields, factors = self.inertial
        return lambda fragments: take(fields[depth], fragments).mul_(factors[:, None, None])

    @cached_property
    def outflow(self) -> tuple[Tensor, Tensor]:
        """The corners [S, d, d] of the facets that have a condition other than an applied load,
        and what leaves through each [S, R, m]."""
        dim, offsets = self.form.element.dim, self.form.offsets
        corners, amounts = [offsets.new_zeros(0, dim, dim)], [offsets[None][:0]]
        for depth, layer in self.form.layers.items():
            field, steps = self.coefficients[depth], self.form.tree.layers[depth].steps
            for zone, patches in layer.patches.items():
                patches, by_leaf = patches.on(self.is_solved[depth]), layer.boundary_fluxes[zone]
                owners, count = patches.fragments, len(field)
                rough = patches.values(self.form.element, field, steps)
                exact = take(field, by_leaf.fragments).flatten(2) @ by_leaf.rows.mT - by_leaf.given
                missing = totals(exact, by_leaf.fragments, count) - totals(rough, owners, count)
                shares = patches.areas / take(totals(patches.areas, owners, count), owners)
                amounts.append(rough + take(missing, owners) * shares[:, None, None])
                corners.append(patches.corners)
        return torch.cat(corners), torch.cat(amounts)

    @cached_property
    def facets(self) -> BySolid:
        """The solid that each facet of the `outflow` belongs to."""
        form, solids = self.form, [self.is_solved[0][:0].long()]
        for depth, layer in form.layers.items():
            kept = (
                x.fragments[take(self.is_solved[depth], x.fragments)]
                for x in layer.patches.values()
            )
            solids += [form.tree.layers[depth].by_solid(x).solids for x in kept]
        return BySolid(torch.cat(solids), form.tree.solids)

    def integrals(self) -> tuple[Tensor, Tensor]:
        """[members, m] each: the integrals of the fields, and of their net sources. Those include
        the applied loads and the inertial source, less the reaction."""
        element, offsets = self.form.element, self.form.offsets
        integrals, sources = list[Tensor](), list[Tensor]()
        for depth, layer in self.form.layers.items():
            interior, tree_layer = layer.interior, self.form.tree.layers[depth]
            leaves = tree_layer.by_solid(interior.fragments)
            table, parts = element.table(None, tree_layer.steps), []
            # Chunks of at least 64 leaves bound the memory.
            for x in interior.chunks(
                max(64, at_once(_ENTRIES, table) // (len(table) + table.shape[1] * offsets.numel()))
            ):
                weights = x.weights * take(self.is_solved[depth], x.fragments)[:, None]
                volumes = weights.sum(1)[:, None, None]
                integral = _weighted_sums(
                    take(self.coefficients[depth], x.fragments), times_table(weights, table)
                )
                source = (
                    x.sources[..., 0] * volumes
                    if x.sources.shape[3] == 1
                    else _weighted_sums(x.sources, weights)
                )
                if x.reactions.shape[1]:
                    values = take(self.coefficients[depth], x.fragments) @ table.T
                    source = source - _weighted_sums(x.reaction(values), weights)
                if (inertial_source := self.inertial_source(depth)) is not None and x.inertia.shape[
                    1
                ]:
                    source = source + _weighted_sums(
                        inertial_source(x.fragments), (weights * x.inertia[:, 0]) @ table
                    )
                parts.append((integral + offsets * volumes, source))
            for total, column in zip((integrals, sources), zip(*parts, strict=True), strict=True):
                total.append(leaves.sums(torch.cat(column)))
            for zone in (x.on(self.is_solved[depth]) for x in layer.boundary_fluxes.values()):
                sources.append(tree_layer.by_solid(zone.fragments).sums(zone.applied))
        return torch.stack(integrals).sum(0), torch.stack(sources).sum(0)

    def volumes(self) -> Tensor:
        """[members]: the volume of each member's solid, without its islands."""
        volumes = []
        for depth, layer in self.form.layers.items():
            interior, is_solved = layer.interior, self.is_solved[depth]
            by_leaf = torch.cat([x.weights.sum(1) for x in interior.chunks(_ENTRIES >> 6)])
            leaves = self.form.tree.layers[depth].by_solid(interior.fragments)
            volumes.append(leaves.sums((by_leaf * take(is_solved, interior.fragments))[:, None]))
        return torch.stack(volumes).sum(0).repeat_interleave(len(self.form.offsets))

    def totals(self) -> Totals:
        """The totals of u, with a first axis for the members."""
        (integral, source), largest = (x.squeeze(1) for x in self.integrals()), self._largest()
        if (potential := self.form.forms[0].potential) is not None:
            terms = temperature_nonlinearities(self.form, self.is_solved)
            parts = (x.totals(self.coefficients).sum(0).flatten() for x in terms)
            integral, largest = sum(parts, integral), potential.temperature(largest)
        return Totals(integral, source, largest, volume=self.volumes())

    def _largest(self) -> Tensor:
        """[members]: the largest value, or the largest length of a vector.

        A B-spline lies within the range of its coefficients. So a leaf is sampled only if its upper
        bound reaches the best lower bound of all leaves.
        """
        form = self.form
        best = form.bounds.new_full((form.tree.solids * len(form.offsets),), -torch.inf)
        for depth, tree_layer in ((depth, form.tree.layers[depth]) for depth in form.layers):
            field, rows = self.coefficients[depth], tree_layer.by_solid()
            field = field + form.offsets[..., None] if form.offsets.any() else field
            is_candidate = (self.is_solved[depth] & tree_layer.is_leaf)[:, None]
            chunks = field.detach().split(max(1, at_once(_ENTRIES, field) // field[0].numel()))
            upper_bounds = torch.cat([size_of(x.movedim(2, 0)).amax(2) for x in chunks])
            upper_bounds = upper_bounds.where(is_candidate, -torch.inf)
            is_candidate = is_candidate & rows.are_highest(upper_bounds, _MOST_LEAVES)
            if form.element.subdivides:
                chosen = where(is_candidate.any(1))
                lower_bounds = _least_sizes(take(field.detach(), chosen)).where(
                    take(is_candidate, chosen), -torch.inf
                )
                lower_bounds = rows.select(chosen).largest(lower_bounds)
                is_candidate &= upper_bounds >= rows.at_rows(best.detach().maximum(lower_bounds))
            for fragments, values in self._samples(depth, field, is_candidate.any(1)):
                best = best.maximum(rows.select(fragments).largest(size_of(values.movedim(2, 0))))
        return best

    def _samples(
        self, depth: int, field: Tensor, is_candidate: Tensor
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Samples of the field in the candidate leaves, in parts: their leaves [N] and values
        [N, R, m]. On a Dirichlet boundary the prescribed value is taken, which is exact."""
        layer, tree_layer = self.form.layers[depth], self.form.tree.layers[depth]
        element, is_free = self.form.element, is_candidate.clone()
        size = max(1, at_once(_ENTRIES, field) // field[0].numel())
        for whole in where(is_candidate & ~tree_layer.fragments.is_cut).split(size):
            values = along_axes(take(field, whole), element.tables(None, tree_layer.steps))
            yield whole.repeat_interleave(values.shape[3]), values.movedim(3, 1).flatten(0, 1)
        spots = []
        for zone, residuals in layer.residuals.items():
            x = residuals.on(is_candidate)
            spots += [(x.fragments, places) for places in (x.depths, x.depths.lerp(x.places, 0.5))]
            if zone in layer.patches:
                patches = layer.patches[zone].on(is_candidate)
                is_dirichlet = patches.fixed_values[:, 0, 0].isfinite()
                yield patches.fragments[is_dirichlet], patches.fixed_values[is_dirichlet]
                is_free[patches.fragments[is_dirichlet]] = False
                if is_dirichlet.any():
                    continue
            spots.append((x.fragments, x.places))
        fragments, places = map(torch.cat, zip(tree_layer.corners_in(is_free), *spots, strict=True))
        yield fragments, element.at(field, places.detach().T, rows=fragments)[:, :, 0].movedim(2, 0)


def _weighted_sums(fields: Tensor, weights: Tensor) -> Tensor:
    """[n, R, m]: the sums of fields [n, R, m, k] with weights [n, k]."""
    return small_products(fields.flatten(1, 2), weights[..., None]).view(fields.shape[:3])


def _least_sizes(coefficients: Tensor) -> Tensor:
    """[n, R]: a lower bound of `size_of` throughout each leaf, from coefficients [n, R, m, W]."""
    low, high = coefficients.aminmax(dim=3)
    return low[..., 0] if low.shape[2] == 1 else low.maximum(-high).clamp_min(0).norm(dim=2)


def size_of(values: Tensor) -> Tensor:
    """The value of a scalar or the length of a vector, from components [m, ...]."""
    return values[0] if len(values) == 1 else lengths(values)
