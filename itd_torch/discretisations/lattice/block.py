"""A problem on a lattice, with its cells on one grid: its operator and loads for any factors."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import torch
from torch import Tensor

from geometry_models.support.indexing import take, totals, where
from geometry_models.support.tensors import grid_points

from ...forms.weak_form import AreaMoments, WeakForm, unmatched
from ...kernels.polynomials import along_axes
from ...progress import Progress
from ..cut.integration.records import Pattern, Weights, add_to
from ..cut.operators.matrices import fragment_matrices
from .integration.cell import CellForm, Piece
from .integration.data import CellData
from .integration.form import LatticeForm
from .islands import find_islands
from .operator import CellMatrix, CellTerm, TwoScaleOperator, cell_matrices, outer_product
from .period import Period
from .periodic import inverse, unit_gradients
from .space.axes import Axis

#: For the responses of the mean cell, which only precondition.
_ROUGHLY = 3e-3, 60


@dataclass
class Part:
    """The bodies of a piece that the same kinds of cell have."""

    shape: int
    piece: Piece
    is_kept: Tensor  # of the shape's fragments
    kinds: Tensor  # whether each kind has it
    is_dirichlet: bool

    @cached_property
    def rows(self) -> Tensor:
        """Those of the piece."""
        return where(take(self.is_kept, self.piece.fragments))


class BlockForm:
    def __init__(self, data: CellData, period: Period, drops_islands: bool) -> None:
        self.data, self.layout, self.period, self.offsets = (
            data,
            data.layout,
            period,
            data.offsets(),
        )
        self.form = self._form(period.forms)
        self._refuse_unmatched([piece for _, piece, _ in self.form.pieces.values()], False)
        self.islands = find_islands(self.form, drops_islands)
        self.parts = self._parts()
        #: [shapes, 2, R, L m]: from a cell's vector, how much of R fields bears no stress; those.
        self.reliefs = self.offsets.new_zeros(
            len(period.splines), 2, 6 * bool(self.layout.form.stress), period.slots.size
        )
        self._refuse_unmatched([part.piece for part in self.parts], True)

    @cached_property
    def matrices(self) -> dict[Hashable, tuple[Part, list[CellMatrix]]]:
        """By level, each with one of its parts."""
        period = self.period
        found = {
            key: (part, cell_matrices(terms, period.splines[part.shape], period.levels, part.shape))
            for key, (part, terms) in self._terms().items()
        }
        for shape in range(len(period.splines)):
            own = [matrices for part, matrices in found.values() if part.shape == shape]
            for level in zip(*own, strict=True):
                reference = torch.stack([matrix.diagonal.abs() for matrix in level]).sum(0)
                for matrix in level:
                    matrix.reference = reference
        return found

    def _form(self, cells: list[CellForm]) -> LatticeForm:
        return LatticeForm(
            self.layout, dict(zip(self.layout.shapes, cells, strict=True)), self.offsets
        )

    def _refuse_unmatched(self, pieces: list[Piece], is_on_islands: bool) -> None:
        least = 1e-9 * float(self.layout.period.min()) ** 2
        for position, wall in enumerate(self.layout.form.conditions):
            if wall.on is not None and not any(
                position in x.walls and x.facets[1].sum() > least for x in pieces
            ):
                raise unmatched(position, wall, is_on_islands)

    def _parts(self) -> list[Part]:
        found, walls = [], self.layout.form.conditions
        for shape, piece, kinds in self.form.pieces.values():
            is_kept, bodies = self.islands.is_kept[shape], self.form.cells[shape].bodies[0]
            has = torch.zeros_like(is_kept[..., :1])
            has[tuple(bodies.new_tensor(kinds).T)] = True
            patterns, labels = (is_kept & has).flatten(0, 2).T.unique(dim=0, return_inverse=True)
            is_dirichlet = any(walls[k].is_dirichlet for k in piece.walls)
            for label, pattern in enumerate(patterns):
                own = take(labels, bodies) == label, pattern.view(self.layout.counts), is_dirichlet
                part = Part(self.layout.shapes.index(shape), piece, *own)
                found += [part] * bool(pattern.any() and len(part.rows))
        return found

    def _terms(self) -> dict[Hashable, tuple[Part, dict[Pattern, Weights]]]:
        """Parts that lie in the same cells make one matrix."""
        found: dict[Hashable, tuple[Part, dict[Pattern, Weights]]] = {}
        for part in self.parts:
            kept = {key: x.on(part.is_kept) for key, x in part.piece.terms.items()}
            if terms := {key: x for key, x in kept.items() if len(x.fragments)}:
                key = part.shape, part.is_dirichlet, *part.kinds.flatten().tolist()
                add_to(found.setdefault(key, (part, {}))[1], terms)
        return found

    def relieve(self, shape: int, ratio: Tensor, progress: Progress) -> None:
        """Multiply a shape's effective stiffness by `ratio` [R, R]: it gives way to its mean
        stress, in the form of its periodic fields."""
        period = self.period
        own = [
            x for part, x in self.matrices.values() if part.shape == shape and not part.is_dirichlet
        ]
        if not own:
            return
        terms = [CellTerm(matrices, ratio.new_ones(1, 1, 1)) for matrices in own]
        strains = period.strained(unit_gradients(period.components, period.grid.box))
        fields = period.relaxed(terms, strains, *_ROUGHLY, progress)[0]
        largest = max((matrices[-1] for matrices in own), key=lambda x: x.sparse.values().numel())
        stresses = largest(fields)
        compliance = inverse(stresses @ fields.T)
        added = compliance - ratio @ compliance
        amounts = (added + added.T) / 2 @ stresses
        largest.relief = torch.stack([amounts, stresses])
        self.reliefs[shape] = torch.stack([amounts, fields])

    def tracked(self, forms: list[list[WeakForm]]) -> "BlockForm":
        """The same, as a function of whatever its form depends on."""
        found, period = copy.copy(self), self.period
        found.form = found._form(period.integrated(forms))
        found.parts, found.matrices = found._parts(), dict(self.matrices)
        for key, (part, terms) in found._terms().items():
            if key in self.matrices:
                steps = period.forms[0].layer.steps
                parts = fragment_matrices(terms, period.element, steps, period.components)
                fragments, blocks = map(torch.cat, zip(*parts, strict=True))
                blocks = blocks.transpose(2, 3).flatten(1, 2).flatten(2)
                tracks_gradients = blocks, period.places(part.shape, fragments)
                found.matrices[key] = (
                    part,
                    [replace(self.matrices[key][1][-1], blocks=tracks_gradients)],
                )
        return found

    def on_cell(self, part: Part, values: Tensor) -> Tensor:
        """From [n, k, m W] on the piece's fragments to [k, L m]."""
        places = self.period.places(part.shape, take(part.piece.fragments, part.rows))
        return totals(
            take(values, part.rows).mT.flatten(0, 1), places.flatten(), self.period.slots.size
        ).T

    def integrals(self, part: Part) -> Tensor:
        """[m, L m]: what gives the integral of each component over an inside."""
        cell, element = self.form.cells[self.layout.shapes[part.shape]], self.period.element
        weights = torch.cat([interior.weights for interior in cell.interiors])
        own = along_axes(weights, [x.T for x in element.tables(None, cell.layer.steps)])
        units = own.new_ones(self.period.components).diag()
        return self.on_cell(part, (units[..., None] * own[:, None, None]).flatten(2))

    def responses(self, terms: Sequence[CellTerm], progress: Progress) -> tuple[Tensor, float]:
        """Those of `Homogenised`, in the cell that is most common; and the number of cells within
        which walls all through the lattice damp the field."""
        period, counts = self.period, torch.stack([term.weights.sum() for term in terms])
        shares = ((counts / counts.max()) ** 3).clamp_min(1e-30).view(-1, 1, 1, 1)
        mean = [term._replace(weights=share) for term, share in zip(terms, shares, strict=True)]
        fields, free = (
            period.linear_fields(),
            [x._replace(weights=x.weights + 1e-6) for x in mean if not x.is_dirichlet],
        )
        relaxed = period.relaxed(free, fields[1:].flatten(0, 1), *_ROUGHLY, progress)[0].view_as(
            fields[1:]
        )
        weights = fields[0] * sum(x.weights.sum() * x.matrices[-1].diagonal for x in free)
        relaxed = relaxed - (relaxed @ weights.T / weights.sum(1)) @ fields[0]
        stiffness, damping = (
            float((period.operator(own).images(x[:, None])[:, 0] * x).sum(1).max())
            for own, x in ((free, relaxed.flatten(0, 1)), (mean, fields[0]))
        )
        owned = len(period.slots.of_owners[0])
        return torch.cat([fields[:1], relaxed])[..., :owned], (
            stiffness / max(damping, 1e-14 * stiffness, 1e-300)
        ) ** 0.5


class Sampled:
    """A block's form on the cells that stand for all, under some factors."""

    def __init__(self, block: BlockForm, axes: Sequence[Axis]) -> None:
        self.block, self.axes, layout = block, axes, block.layout
        places = [axis.cells.places for axis in axes]
        self.cells, self.counts = (
            grid_points(places),
            outer_product([x.cells.weights for x in axes]),
        )
        self.shares = list(layout.shares(places).values())
        self.kinds = torch.meshgrid(
            *(layout.kinds_along(a, x) for a, x in enumerate(places)), indexing="ij"
        )
        terms = [
            CellTerm(x, self.weights(part), part.is_dirichlet)
            for part, x in block.matrices.values()
        ]
        self.operator = TwoScaleOperator(axes, block.period.levels, terms)
        #: [cells, R]: how much of each of the data's forms.
        self.factors = block.data.factors(self.cells, cache(self._moments))

    def weights(self, part: Part) -> Tensor:
        return self.counts * self.shares[part.shape] * part.kinds[self.kinds]

    def shifts(self) -> Tensor:
        """[cells, d]: from the place where the cells were integrated to their own."""
        layout = self.block.layout
        return layout.world(self.cells) - self.block.period.grid.box[0]

    def _moments(self, position: int) -> AreaMoments:
        parts = [part for part in self.block.parts if position in part.piece.walls]
        own = [part.piece.moments(part.is_kept) for part in parts]
        weights = torch.stack([self.weights(part).flatten() for part in parts])
        areas, centroids, seconds = map(torch.stack, zip(*own, strict=True))
        areas, middles = areas[:, None] * weights, centroids[:, None] + self.shifts()
        centroid = (areas[..., None] * middles).sum((0, 1)) / areas.sum()
        arms = middles - centroid
        second = torch.einsum("ps,psa,psb->ab", areas, arms, arms)
        return AreaMoments(
            areas.sum(), centroid, second + (weights.sum(1)[:, None, None] * seconds).sum(0)
        )

    def loads_in_cells(
        self, parts: Sequence[Part], members: Sequence[int] | slice = slice(None)
    ) -> Tensor:
        """[1, cells, L m]."""
        factors, vectors = [], []
        for part in parts:
            own = self.block.on_cell(part, part.piece.loads[:, members].flatten(2))
            used = where(own.any(1) | own.requires_grad)
            vectors.append(take(own, used))
            factors.append(self.factors[:, members][:, used] * self.weights(part).view(-1, 1))
        return (torch.cat(factors, 1) @ torch.cat(vectors))[None]

    def loads(self) -> Tensor:
        return self.operator.gathered(self.loads_in_cells(self.block.parts))
