"""What a solved core gives: the field, its sums, and where it and its stress are largest.

All sums are taken over the sample cells, with their weights, so none visits every cell.

A fragment is a connected part of the solid within one cell of the fine grid on a period. A leaf is
a fragment that is not split further. The offsets are constants, one for each load and component,
that are subtracted from u before it is solved for.

Letters: Q sample cells along an axis, m components, d = 3 dimensions, L places in a cell's vector,
S components of the stress.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.analytic.blocks import CELL
from geometry_models.support.indexing import numbers, take, where
from geometry_models.support.tensors import grid_points

from ...adaptivity.peaks import PeakReading
from ...fields.sums import FacetOutflow, Totals
from ...forms.quantities import raw_values
from ...forms.regions import Region
from ...forms.weak_form import Stress
from ...kernels.sparse import from_entries
from ..cut.results.field import PiecewiseField, leaves_in_order, walls_between
from ..cut.space.element import nodal_polynomials
from .block import Part, Sampled
from .field import LatticeField
from .integration.cell import CellForm
from .operator import times
from .period import step_of
from .space.axes import resampled

#: Exports know each shape's level at this many nodes along a period.
_LEVEL_NODES = 49
#: The stress of a fragment with less than this share of its box is ignored.
_SLIVER = 0.05
#: The largest mean of u is sought among this many cells along each axis.
_SEARCHED = 65
#: This many sample cells are searched at a time for the largest u or stress.
_CELLS = 128
#: The largest u within a cell is sought at up to this many vertices of its surface.
_VERTICES = 4000


class Results:
    """The solution whose core is the column `x`."""

    def __init__(self, sampled: Sampled, x: Tensor) -> None:
        self.sampled, self.block, self.x = sampled, sampled.block, x
        self.layout, self.period = self.block.layout, self.block.period
        self.insides = [part for part in self.block.parts if not part.piece.conditions]
        self.cell_forms = list(self.block.form.cells.values())
        #: [Q^3, L m]: the vectors of the sample cells.
        self.vectors = sampled.operator.spread(x)[0]

    @cached_property
    def _integrals(self) -> tuple[Tensor, Tensor]:
        """The weighted integrals over each sample cell: [Q^3, m] of u less its offset, and
        [Q^3, 1] of 1."""
        rows = [
            (self.sampled.weights(x).view(-1, 1), self.block.integrals(x)) for x in self.insides
        ]
        of_u, of_one = zip(
            *((w * (self.vectors @ x.T), w * x[0].sum()) for w, x in rows), strict=True
        )
        return torch.stack(of_u).sum(0), torch.stack(of_one).sum(0)

    @property
    def volumes(self) -> Tensor:
        """[Q, Q, Q]: the volume of solid that each sample cell stands for."""
        return self._integrals[1].view_as(self.sampled.counts)

    @property
    def means(self) -> Tensor:
        """[Q, Q, Q, m]: the mean of u less its offset in each sample cell."""
        integrals, volumes = self._integrals
        return (integrals / volumes.clamp_min(1e-300)).view(*self.sampled.counts.shape, -1)

    @cached_property
    def _images(self) -> Tensor:
        """[Q^3, L m]: the vectors' weighted images under all terms but the Dirichlet ones."""
        return self.sampled.operator.of(False).images(self.vectors[None])[0]

    @property
    def energy(self) -> Tensor:
        """u . K u, without the Dirichlet terms."""
        return (self._images * self.vectors).sum()

    def mean_fluxes(self) -> Tensor:
        """[m d, m d]: the sum of F F^T over the lattice's plain cells, where F is the integral of
        the flux over a cell."""
        rising = self.period.linear_fields()[1:] * self.layout.period[:, None, None]
        fluxes = self._images @ rising.transpose(0, 1).flatten(0, 1).T
        plain = [k for k, shape in enumerate(self.layout.shapes) if shape.key == CELL]
        weights = self.sampled.shares[plain].sum(0) / self.sampled.counts
        return fluxes.T @ (fluxes * weights.view(-1, 1))

    def _softening(self, cell: CellForm) -> Tensor:
        """[n]: the factor by which each fragment's modulus was softened."""
        modulus = self.layout.form.moduli[0].datum.quantity
        assert isinstance(modulus, Tensor)
        return torch.cat([x.moduli[:, 0].mean(1) for x in cell.interiors]) / modulus.to(self.x)

    def outflow(self) -> FacetOutflow:
        """What leaves through each part of the boundary, in each sample cell.

        In place of its facets, each has two triangles that span the cells that it stands for.
        """
        sampled, layout, corners, amounts = self.sampled, self.layout, [], []
        ends = [functional.pad(axis.cells.weights.cumsum(0), (1, 0)) for axis in sampled.axes]
        first, last = grid_points([x[:-1] for x in ends]), grid_points([x[1:] - 1 for x in ends])
        for part in self.block.parts:
            flux, conditions = part.piece.boundary_fluxes, part.piece.conditions
            if flux is None or all(layout.form.conditions[k].is_load for k in conditions):
                continue
            weights = sampled.weights(part).flatten()
            used = where(weights != 0)
            leaving = take(self.vectors, used) @ self.block.on_cell(part, flux.rows).T
            leaving = leaving - take(sampled.factors, used) @ take(flux.given, part.rows).sum(0)
            amounts += [leaving * take(weights, used)[:, None] / 2] * 2
            low, high = part.piece.facets[0].detach().flatten(0, 1).aminmax(dim=0)
            lower, upper = self._world(take(first, used), low), self._world(take(last, used), high)
            is_longest = numbers(3, used) == (high - low).argmax()
            sides = upper.where(is_longest, lower), lower.where(is_longest, upper)
            corners += [torch.stack([lower, side, upper], 1) for side in sides]
        return FacetOutflow(
            torch.cat(corners),
            layout.bounds,
            layout.bounds.new_zeros(()),
            torch.cat(amounts).squeeze(1),
        )

    def fluxes(self, regions: Sequence[Region]) -> Tensor:
        """What leaves through each of these regions."""
        if not regions:
            return self.x.new_zeros(0)
        outflow = self.outflow()
        return torch.stack([outflow.shares(on, outflow.bounds) @ outflow.amounts for on in regions])

    def totals(self, field: LatticeField) -> Totals:
        """The integral of u, the total source or load, the largest u, and the work of stress."""
        sampled, (integrals, volumes), sources = self.sampled, self._integrals, []
        for part in self.block.parts:
            flux = part.piece.boundary_fluxes
            loads = take(part.piece.loads.sum(3) if flux is None else flux.applied, part.rows)
            sources.append(sampled.weights(part).flatten() @ sampled.factors @ loads.sum(0))
        integral = integrals.sum(0) + volumes.sum() * self.block.offsets[0]
        totals = Totals(
            integral.squeeze(0),
            torch.stack(sources).sum(0).squeeze(0),
            self._largest(field),
            volume=volumes.sum(),
        )
        if self.layout.form.stress is None:
            return totals
        of_strains = sampled.loads_in_cells(self.insides, self.block.data.members("eigenstrains"))
        work = self.energy - (of_strains * self.vectors).sum()
        return totals._replace(work=work, energy=work)

    def _probes(self, part: Part, has_slopes: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The fragments [n] of a part, a point [n, d] of each, and a sparse matrix.

        That gives u [n m] at the points from a cell's vector, or its gradient [n m d]. A point is
        on the fragment's surface if that has any. Slivers have no slopes worth reading.
        """
        period, cell = self.period, self.cell_forms[part.shape]
        layer, size = cell.layer, period.element.width**3
        fragments = where(part.is_kept & (layer.fragments.volumes > _SLIVER * has_slopes))
        points = take(torch.cat([x.anchors for x in cell.chunks]), fragments).detach()
        places = (points - period.grid.box[0]) / layer.steps - take(
            layer.fragments.cells, fragments
        )
        units = places.new_ones(size).diag().expand(len(places), -1, -1)
        jets = period.element.at(units, places.T, layer.steps[:, None]).permute(2, 1, 0)
        values = jets[:, None, 1:] if has_slopes else jets[:, None, :1]
        columns = period.places(part.shape, fragments).view(len(places), period.components, 1, size)
        values, columns = (x.flatten(0, 2) for x in torch.broadcast_tensors(values, columns))
        rows = numbers(len(values), columns).repeat_interleave(size)
        shape = len(values), period.slots.size
        return fragments, points, from_entries(rows, columns.flatten(), values.flatten(), shape)

    @torch.no_grad()
    def _highest(self, law: Stress | None) -> tuple[float, int, int, Tensor]:
        """The largest intensity of the stress at the sample cells' probes; without a `law`, of u.

        Returns the value, the numbers of its shape and its sample cell, and its point in the
        lattice's first cell. A blended cell counts as the shape with the largest share.
        """
        sampled, candidates = self.sampled, []
        is_main = sampled.shares >= sampled.shares.amax(0)
        for part in self.insides:
            fragments, points, matrix = self._probes(part, has_slopes=law is not None)
            cells = where(((sampled.weights(part) > 0) & is_main[part.shape]).flatten())
            for chunk in cells.split(_CELLS) if len(points) and len(cells) else ():
                vectors = take(self.vectors, chunk)
                if law is None:
                    values = times(matrix, vectors).view(len(chunk), len(points), -1)
                    sizes = _size(values + self.block.offsets[0])
                else:
                    amounts, fields = self.block.reliefs[part.shape]
                    gradients = times(matrix, vectors - vectors @ amounts.T @ fields)
                    stresses = gradients.view(len(chunk), len(points), -1) @ self._stiffness
                    if self._eigenstress.shape[1]:
                        places = (points - self.period.grid.box[0]) / self.layout.period
                        polynomials = nodal_polynomials(places, self.block.data.count).T
                        stresses -= polynomials @ take(self._eigenstress, chunk)
                    softening = take(self._softening(self.cell_forms[part.shape]), fragments)
                    sizes = law.intensity(stresses) * softening
                cell, point = divmod(int(sizes.argmax()), len(points))
                candidates.append((float(sizes.max()), part.shape, int(chunk[cell]), points[point]))
        return max(candidates, key=lambda x: x[0])

    def _world(self, cells: Tensor, points: Tensor) -> Tensor:
        """Move points from the lattice's first cell into the cells at these indices."""
        return self.layout.world(cells) + (points - self.period.grid.box[0])

    def _largest(self, field: LatticeField) -> Tensor:
        """The largest u, sought in two cells: that of the highest probe, and that of the largest
        mean, which may lie between the sample cells."""
        _, shape, cell, point = self._highest(None)
        lines = [
            (self.x.new_tensor(range(_SEARCHED)) * (n - 1) / (_SEARCHED - 1)).round()
            for n in self.layout.block.counts
        ]
        means = resampled(self.means.detach(), [x.cells for x in self.sampled.axes], lines)
        best = grid_points(lines)[_size(means + self.block.offsets[0]).argmax()]
        vertices = self.cell_forms[shape].tree.surface.vertices
        points = torch.cat([point[None], vertices[:: 1 + len(vertices) // _VERTICES]])
        # They are moved a little into the period, since a face may be the next cell's.
        points = points.lerp(self.period.grid.box.mean(0), 1e-4)
        points = torch.cat(
            [self._world(x, points) for x in (self.sampled.cells[cell].round(), best)]
        )
        points = points[field.is_solved(points, reach=0.02)]
        return _size(field.values(points).view(len(points), -1)).max()

    def peak(self) -> tuple[PeakReading, str]:
        """The largest stress, and what within two steps of it makes stress unbounded, if any."""
        value, shape, cell, point = self._highest(self.layout.form.stress)
        location, step = (
            self._world(self.sampled.cells[cell].round(), point),
            step_of(self.period.grid),
        )
        reading = PeakReading(value, location.tolist(), step)
        creases, reach = self.cell_forms[shape].tree.creases, 2 * self.period.grid.unit
        for part in self.block.parts:
            if (
                part.is_dirichlet
                and self.sampled.weights(part).flatten()[cell] > 0
                and any(
                    self.layout.form.conditions[k].directions is None for k in part.piece.conditions
                )
                and (part.piece.facets[0] - point).norm(dim=2).min() < reach
            ):
                return reading, "the rim of a support"
        if self.period.cells[shape].has_edges:
            edges, is_near = creases.near_inner_edges(point[None], point.new_tensor(reach))
            if (take(creases.is_sharp, edges) & is_near[:, 0]).any():
                return reading, "a sharp inner edge"
        return reading, ""

    @cached_property
    def _stiffness(self) -> Tensor:
        """[m d, S]: from the gradient to the stress, before softening. S is 0 if there is none."""
        form, like = self.layout.form, self.x
        terms = [raw_values(x.quantity, like, "")[0] * tensor.to(like) for x, tensor in form.moduli]
        flux = torch.stack(terms).sum(0).flatten(2).flatten(0, 1)
        return form.stress.components(flux, flux[:, :0]) if form.stress else flux[:, :0]

    @cached_property
    def _eigenstress(self) -> Tensor:
        """[Q^3, nodes, S]: the stress that eigenstrains take off, at the nodes of `CellData` in
        each sample cell. Without eigenstrains there are no nodes."""
        data, eigenstrains = self.block.data, self.layout.form.eigenstrains
        strains = [eigenstrains[k] for name, _, k in data.varying if name == "eigenstrains"]
        if not strains:
            return self.x.new_zeros(len(self.vectors), 0, self._stiffness.shape[1])
        stresses = torch.stack([x.tensor.flatten() for x in strains]).to(self.x) @ self._stiffness
        factors = self.sampled.factors[:, data.members("eigenstrains")]
        return factors.unflatten(1, (len(strains), -1)).mT @ stresses

    def _stored(self, shape: int) -> tuple[PiecewiseField, Tensor, Tensor, Tensor]:
        """One shape's entries in `shapes`, `is_kept`, `scales` and `levels` of a `LatticeField`."""
        cell, grid, components = self.cell_forms[shape], self.period.grid, self.period.components
        leaves = leaves_in_order(cell.layer, cell.layer.is_leaf)
        places = self.period.places(shape, leaves).unflatten(1, (components, -1))
        field = PiecewiseField(
            self.period.element.basis,
            grid.cells,
            grid.cells,
            grid.box,
            grid.box,
            torch.zeros_like(leaves),
            take(cell.layer.fragments.cells, leaves),
            places[:, :1] // components,
            cell.tree.surface.vertices,
            cell.tree.surface.faces,
            *walls_between(cell.layer, leaves),
        )
        with torch.no_grad():
            line = grid.box.new_tensor(range(_LEVEL_NODES)) / (_LEVEL_NODES - 1)
            # The outer nodes lie just within the cell, off the faces where its solid is cut.
            nodes = grid.world_axes([line.clamp(1e-4, 1 - 1e-4)] * 3)
            level = cell.solid.within(grid.box).near_field().sample(nodes, 0.0)
        keeps_bodies = self.block.islands.is_kept[self.layout.shapes[shape]]
        is_kept = keeps_bodies[..., take(cell.bodies[0], leaves)]
        return field, is_kept, take(self._softening(cell), leaves), level.float()

    def field(self) -> LatticeField:
        """The field that the user evaluates and saves."""
        sampled, layout, slots = self.sampled, self.layout, self.period.slots
        shapes, is_kept, scales, levels = zip(
            *map(self._stored, range(len(layout.shapes))), strict=True
        )
        most = max(map(len, layout.kinds.values()))
        choices = slots.slots.new_full((*layout.counts, most), -1)
        for kind, its_shapes in layout.kinds.items():
            padded = [*its_shapes, *its_shapes[-1:] * most][:most]
            choices[kind] = choices.new_tensor([layout.shapes.index(shape) for shape in padded])
        choices = choices[sampled.kinds]
        shares = sampled.shares.detach().movedim(0, 3).gather(3, choices.clamp_min(0))
        shares[..., 1:] *= choices.diff(dim=3) != 0  # The padding has no share.
        return LatticeField(
            segments=[axis.owners.segments for axis in sampled.axes],
            shapes=list(shapes),
            box=layout.bounds,
            origin=layout.origin,
            core=sampled.operator.cores(self.x)[0].unflatten(3, (slots.count, -1)),
            offset=self.block.offsets[0],
            owners=slots.shifts,
            slots=slots.slots,
            choices=choices,
            rungs=shares @ shares.new_tensor(range(most)),
            is_kept=torch.cat(is_kept, 3)[sampled.kinds],
            scales=torch.cat(scales),
            reliefs=self.block.reliefs,
            levels=torch.stack(levels),
            stiffness=self._stiffness,
            eigenstress=self._eigenstress.unflatten(0, sampled.counts.shape),
        )


def _size(values: Tensor) -> Tensor:
    """The size of `values` [..., m]: a scalar's signed value, or a vector's length."""
    return values[..., 0] if values.shape[-1] == 1 else values.norm(dim=-1)
