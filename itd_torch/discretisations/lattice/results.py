"""What a solved core gives: the field, its sums, and where it and its stress are largest."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.analytic.blocks import CELL
from geometry_models.support.indexing import numbers, take, where
from geometry_models.support.tensors import grid_points

from ...fields.sums import FacetOutflow, Totals
from ...forms.quantities import raw_values
from ...kernels.sparse import from_entries
from ..cut.results.field import PiecewiseField, leaves_in_order, walls_between
from ..cut.space.element import nodal_polynomials
from .block import Part, Sampled
from .field import LatticeField
from .integration.cell import CellForm
from .operator import times
from .peaks import Peak
from .period import step_of
from .space.axes import along_indices

#: Nodes along a period, at which exports know the level.
_LEVEL_NODES = 49
#: A fragment with less of its cell than this says nothing reliable of the stress.
_SLIVER = 0.05
#: Cells along an axis, among which the largest mean is sought; and in a chunk.
_SEARCHED, _CELLS = 65, 128
_VERTICES = 4000


class Results:
    def __init__(self, sampled: Sampled, x: Tensor) -> None:
        self.sampled, self.block, self.x = sampled, sampled.block, x
        self.layout, self.period = self.block.layout, self.block.period
        self.insides = [part for part in self.block.parts if not part.piece.walls]
        self.cell_forms = list(self.block.form.cells.values())

    @cached_property
    def vectors(self) -> Tensor:
        """[cells, L m]."""
        return self.sampled.operator.spread(self.x)[0]

    @cached_property
    def _integrals(self) -> tuple[Tensor, Tensor]:
        """[cells, m] of u less its offset, and [cells, 1] of 1."""
        rows = [
            (self.sampled.weights(x).view(-1, 1), self.block.integrals(x)) for x in self.insides
        ]
        of_u, of_one = zip(
            *((w * (self.vectors @ x.T), w * x[0].sum()) for w, x in rows), strict=True
        )
        return torch.stack(of_u).sum(0), torch.stack(of_one).sum(0)

    @property
    def volumes(self) -> Tensor:
        return self._integrals[1].view_as(self.sampled.counts)

    @property
    def means(self) -> Tensor:
        """[Q, Q, Q, m], less the offset."""
        integrals, volumes = self._integrals
        return (integrals / volumes.clamp_min(1e-300)).view(*self.sampled.counts.shape, -1)

    @cached_property
    def _images(self) -> Tensor:
        """Under all terms but those that hold the field."""
        return self.sampled.operator.of(False).images(self.vectors[None])[0]

    @property
    def energy(self) -> Tensor:
        return (self._images * self.vectors).sum()

    def mean_fluxes(self) -> Tensor:
        """[m d, m d]: the sum of their squares over the cells that hold nothing but the lattice."""
        rising = self.period.linear_fields()[1:] * self.layout.period[:, None, None]
        fluxes = self._images @ rising.transpose(0, 1).flatten(0, 1).T
        plain = (
            x
            for shape, x in zip(self.layout.shapes, self.sampled.shares, strict=True)
            if shape.key == CELL
        )
        return fluxes.T @ (fluxes * (sum(plain) / self.sampled.counts).view(-1, 1))

    def _scales(self, cell: CellForm) -> Tensor:
        """[n]: by how much the modulus of each fragment was softened."""
        given = self.layout.form.moduli[0].datum.quantity
        assert isinstance(given, Tensor)
        return torch.cat([interior.moduli[:, 0].mean(1) for interior in cell.interiors]) / given.to(
            self.x
        )

    def outflow(self) -> FacetOutflow:
        """Through one rectangle for each part of a wall, over all the cells that one stands for."""
        sampled, layout, corners, amounts = self.sampled, self.layout, [], []
        ends = [functional.pad(axis.cells.weights.cumsum(0), (1, 0)) for axis in sampled.axes]
        first, last = grid_points([x[:-1] for x in ends]), grid_points([x[1:] - 1 for x in ends])
        for part in self.block.parts:
            boundary_fluxes = part.piece.boundary_fluxes
            if boundary_fluxes is None or all(
                layout.form.conditions[k].is_load for k in part.piece.walls
            ):
                continue
            weights = sampled.weights(part).flatten()
            used, given = where(weights != 0), take(boundary_fluxes.given, part.rows).sum(0)
            leaving = take(self.vectors, used) @ self.block.on_cell(part, boundary_fluxes.rows).T
            amounts.append(
                (leaving - take(sampled.factors, used) @ given) * take(weights, used)[:, None] / 2
            )
            low, high = (
                x - self.period.grid.box[0]
                for x in part.piece.facets[0].detach().flatten(0, 1).aminmax(dim=0)
            )
            lower, upper = (
                layout.world(take(first, used)) + low,
                layout.world(take(last, used)) + high,
            )
            is_longest = numbers(3, used) == (high - low).argmax()
            sides = upper.where(is_longest, lower), lower.where(is_longest, upper)
            corners += [torch.stack([lower, side, upper], 1) for side in sides]
            amounts.append(amounts[-1])
        bounds = layout.block.geometry.bounds.detach().to(layout.like)
        return FacetOutflow(
            torch.cat(corners), bounds, bounds.new_zeros(()), torch.cat(amounts).squeeze(1)
        )

    def totals(self, field: LatticeField) -> Totals:
        sampled, (integrals, volumes), sources = self.sampled, self._integrals, []
        for part in self.block.parts:
            piece = part.piece
            given = (
                piece.loads.sum(3)
                if piece.boundary_fluxes is None
                else piece.boundary_fluxes.applied
            )
            sources.append(
                sampled.weights(part).flatten() @ sampled.factors @ take(given, part.rows).sum(0)
            )
        integral = integrals.sum(0) + volumes.sum() * self.block.offsets[0]
        found = Totals(
            integral.squeeze(0), torch.stack(sources).sum(0).squeeze(0), self._largest(field)
        )
        if self.layout.form.stress is None:
            return found
        strained = sampled.loads_in_cells(self.insides, self.block.data.members("eigenstrains"))[0]
        work = self.energy - (strained * self.vectors).sum()
        return found._replace(work=work, energy=work)

    def _probed(self, part: Part, has_slopes: bool) -> tuple[Tensor, ...]:
        """Fragments of a part, a point of each, and the matrix that gives u or its slopes."""
        period, cell = self.period, self.cell_forms[part.shape]
        fragments = where(part.is_kept & (cell.layer.fragments.volumes > _SLIVER * has_slopes))
        points, size = take(cell.anchors, fragments).detach(), period.element.width**3
        places = (points - period.grid.box[0]) / cell.layer.steps - take(
            cell.layer.fragments.cells, fragments
        )
        units = places.new_ones(size).diag().expand(len(places), -1, -1)
        values = period.element.at(units, places.T, cell.layer.steps[:, None]).permute(2, 1, 0)
        values = values[:, None, 1:] if has_slopes else values[:, None, :1]
        columns = period.places(part.shape, fragments).view(len(places), period.components, 1, size)
        values, columns = (x.flatten(0, 2) for x in torch.broadcast_tensors(values, columns))
        rows = numbers(len(values), columns).repeat_interleave(size)
        return (
            fragments,
            points,
            from_entries(
                rows, columns.flatten(), values.flatten(), (len(values), period.slots.size)
            ),
        )

    @torch.no_grad()
    def _highest(self, of_stress: bool) -> tuple[float, Part, int, Tensor]:
        """Of u, or of the stress: the value, its part, its cell, and its point."""
        sampled, law, found = self.sampled, self.layout.form.stress, []
        most = torch.stack(sampled.shares).amax(0)
        for part in self.insides:
            fragments, points, matrix = self._probed(part, of_stress)
            cells = where(
                ((sampled.weights(part) > 0) & (sampled.shares[part.shape] >= most)).flatten()
            )
            for own in cells.split(_CELLS) if len(points) and len(cells) else ():
                vectors = take(self.vectors, own)
                if of_stress:
                    amounts, fields = self.block.reliefs[part.shape]
                    vectors = vectors - vectors @ amounts.T @ fields
                values = times(matrix, vectors).view(len(own), len(points), -1)
                if of_stress and law is not None:
                    values = values @ self._stiffness
                    if self._eigenstress.shape[1]:
                        places = (points - self.period.grid.box[0]) / self.layout.period
                        values -= nodal_polynomials(places, self.block.data.count).T @ take(
                            self._eigenstress, own
                        )
                    sizes = law.intensity(values) * take(
                        self._scales(self.cell_forms[part.shape]), fragments
                    )
                else:
                    sizes = _size(values + self.block.offsets[0])
                cell, point = divmod(int(sizes.argmax()), len(points))
                found.append((float(sizes.max()), part, int(own[cell]), points[point]))
        return max(found, key=lambda x: x[0])

    def _world(self, cell: Tensor, points: Tensor) -> Tensor:
        return self.layout.world(cell.round()) + (points - self.period.grid.box[0])

    def _largest(self, field: LatticeField) -> Tensor:
        """It may lie between the cells that stand for all, where the means tell of it."""
        axes, (_, part, cell, point) = self.sampled.axes, self._highest(of_stress=False)
        lines = [
            (self.x.new_tensor(range(_SEARCHED)) * (n - 1) / (_SEARCHED - 1)).round()
            for n in self.layout.block.counts
        ]
        means = along_indices(
            self.means.detach(), [x.cells.at(line) for x, line in zip(axes, lines, strict=True)]
        )
        best = grid_points(lines)[_size(means + self.block.offsets[0]).argmax()]
        vertices = self.cell_forms[part.shape].tree.surface.vertices
        own = torch.cat([point[None], vertices[:: 1 + len(vertices) // _VERTICES]])
        # A little within the period, for a face may be the next cell's.
        own = own.lerp(self.period.grid.box.mean(0), 1e-4)
        points = torch.cat([self._world(x, own) for x in (self.sampled.cells[cell], best)])
        points = points[field.is_solved(points, reach=0.02)]
        return _size(field.values(points).view(len(points), -1)).max()

    def peak(self) -> Peak:
        value, part, cell, point = self._highest(of_stress=True)
        form, cause = self.cell_forms[part.shape], ""
        reach, creases = 2 * float(form.layer.steps.max()), form.tree.creases
        if self.period.cells[part.shape].has_edges:
            edges, is_near = creases.near_inner_edges(point[None], point.new_tensor(reach))
            cause = "a sharp inner edge" * bool(
                (take(creases.is_sharp, edges) & is_near[:, 0]).any()
            )
        for held in (
            x
            for x in self.block.parts
            if x.is_dirichlet and self.sampled.weights(x).flatten()[cell] > 0
        ):
            is_clamp = any(
                self.layout.form.conditions[k].directions is None for k in held.piece.walls
            )
            if is_clamp and (held.piece.facets[0] - point).norm(dim=2).min() < reach:
                cause = "the rim of a support"
        return Peak(
            value, self._world(self.sampled.cells[cell], point), step_of(self.period.grid), cause
        )

    @cached_property
    def _stiffness(self) -> Tensor:
        form, like = self.layout.form, self.x
        values = [
            raw_values(x.datum.quantity, like, "")[0] * x.tensor.to(like) for x in form.moduli
        ]
        tensor = torch.stack(values).sum(0)
        flux = tensor.flatten(2).flatten(0, 1)
        return form.stress.components(flux, flux[:, :0]) if form.stress else flux[:, :0]

    @cached_property
    def _eigenstress(self) -> Tensor:
        """[cells, k^d or 0, S]."""
        data = self.block.data
        strains = [
            self.layout.form.eigenstrains[key[2]]
            for key in data.varying
            if key[0] == "eigenstrains"
        ]
        if not strains:
            return self.x.new_zeros(len(self.vectors), 0, self._stiffness.shape[1])
        tensors = torch.stack([x.tensor.flatten() for x in strains]).to(self.x) @ self._stiffness
        return (
            self.sampled.factors[:, data.members("eigenstrains")]
            .unflatten(1, (len(strains), -1))
            .mT
            @ tensors
        )

    def _shape(
        self, position: int, cell: CellForm
    ) -> tuple[PiecewiseField, Tensor, Tensor, Tensor]:
        """Also the bodies and the scales of its leaves, and its level."""
        grid, layer, surface = self.period.grid, cell.layer, cell.tree.surface
        leaves = leaves_in_order(layer, layer.is_leaf)
        walls = walls_between(layer, leaves)
        places = self.period.places(position, leaves).unflatten(1, (self.period.components, -1))
        own = (
            torch.zeros_like(leaves),
            take(layer.fragments.cells, leaves),
            places[:, :1] // self.period.components,
        )
        sizes = grid.cells, grid.cells, grid.box, grid.box
        facets = surface.vertices, surface.faces, *walls
        parts: list[Any] = [*sizes, *own, *facets]
        field = PiecewiseField(self.period.element.basis, *parts)
        with torch.no_grad():
            opened = cell.solid.within(grid.box).near_field()
            line = (grid.box.new_tensor(range(_LEVEL_NODES)) / (_LEVEL_NODES - 1)).clamp(
                1e-4, 1 - 1e-4
            )
            level = opened.sample(grid.world_axes([line] * 3), 0.0)
        return field, take(cell.bodies[0], leaves), take(self._scales(cell), leaves), level.float()

    def field(self) -> LatticeField:
        sampled, layout, slots = self.sampled, self.layout, self.period.slots
        shapes, bodies, scales, levels = zip(
            *(self._shape(*x) for x in enumerate(self.cell_forms)), strict=True
        )
        is_kept = [
            self.block.islands.is_kept[shape][..., x]
            for shape, x in zip(layout.shapes, bodies, strict=True)
        ]
        most = max(map(len, layout.kinds.values()))
        choices = slots.slots.new_full((*layout.counts, most), -1)
        for kind, own in layout.kinds.items():
            padded = [*own, *own[-1:] * most][:most]
            choices[kind] = choices.new_tensor([layout.shapes.index(shape) for shape in padded])
        choices = choices[sampled.kinds]
        shares = torch.stack(sampled.shares, 3).detach().gather(3, choices.clamp_min(0))
        shares[..., 1:] *= choices.diff(dim=3) != 0
        return LatticeField(
            [axis.owners.segments for axis in sampled.axes],
            list(shapes),
            layout.block.geometry.bounds.detach().to(self.x),
            layout.origin,
            sampled.operator.cores(self.x)[0].unflatten(3, (slots.count, -1)),
            self.block.offsets[0],
            slots.shifts,
            slots.slots,
            choices,
            shares @ shares.new_tensor(range(most)),
            torch.cat(is_kept, 3)[sampled.kinds],
            torch.cat(scales),
            self.block.reliefs,
            torch.stack(levels),
            self._stiffness,
            self._eigenstress.unflatten(0, sampled.counts.shape),
        )


def _size(values: Tensor) -> Tensor:
    """Of [..., m]: a scalar's value, or a vector's length."""
    return values[..., 0] if values.shape[-1] == 1 else values.norm(dim=-1)
