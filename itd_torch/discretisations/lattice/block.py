"""The discrete problem of a lattice, with all its cells on one grid.

The operator is a sum over the parts p of a cell and the sample cells q,

    K = sum of weight[p, q] G_q^T K_p G_q,

where K_p is the part's sparse matrix, G_q gives the cell's vector from the core, and the weight is
the number of cells with that part that q stands for. The loads are a like sum. `BlockForm` holds
what does not depend on the ranks, and `Sampled` adds the weights for given ones.

A fragment is a connected part of the solid within one cell of the fine grid on a period. The
offsets are constants, one for each load and component, that are subtracted from u before it is
solved for.

Letters: Q sample cells along an axis, m components, L places in a cell's vector, N slots.
"""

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
from ..cut.integration.records import Terms, add_to
from ..cut.operators.matrices import fragment_matrices
from .integration.cell import Piece
from .integration.data import CellData
from .integration.form import LatticeForm
from .islands import find_islands
from .operator import CellMatrix, CellTerm, TwoScaleOperator, cell_matrices, outer_product
from .period import Period
from .periodic import inverse, unit_gradients
from .space.axes import Axis

#: The relative error and the most iterations for periodic fields that need only be rough.
_ROUGH_LIMITS = 3e-3, 60


@dataclass
class Part:
    """A piece of a cell, on those of its bodies that the same kinds of cell keep."""

    shape: int  # its number in `Layout.shapes`
    piece: Piece
    is_kept: Tensor  # for each of the shape's fragments, whether it is in this part
    kinds: Tensor  # [runs along each axis...]: whether each kind has this part
    is_dirichlet: bool

    @cached_property
    def rows(self) -> Tensor:
        """The rows of the piece's tensors that belong to this part."""
        return where(take(self.is_kept, self.piece.fragments))


class BlockForm:
    """The parts of a lattice's cells on one grid, and their matrices.

    Raises `ValueError` if a boundary condition matches nothing, or if the lattice is not held.
    """

    def __init__(self, data: CellData, period: Period, drops_islands: bool) -> None:
        self.data, self.layout, self.period = data, data.layout, period
        self.offsets = data.offsets()
        self.form = LatticeForm(self.layout, period.forms, self.offsets)
        self._refuse_unmatched([piece for _, piece, _ in self.form.pieces.values()], False)
        self.islands = find_islands(self.form, drops_islands)
        self.parts = self._parts()
        #: [shapes, 2, R, L m]: for each shape, the amounts A and the fields F of `relieve`. Of a
        #: cell's vector v, the part F^T A v bears no stress. R is 6 in elasticity, and else 0.
        self.reliefs = self.offsets.new_zeros(
            len(period.splines), 2, 6 * bool(self.layout.form.stress), period.slots.size
        )
        self._refuse_unmatched([part.piece for part in self.parts], True)

    @cached_property
    def matrices(self) -> dict[Hashable, tuple[Part, list[CellMatrix]]]:
        """For each group of `_terms`: one of its parts, and its matrix at each level."""
        period = self.period
        groups = {
            key: (part, cell_matrices(terms, period.splines[part.shape], period.levels, part.shape))
            for key, (part, terms) in self._terms().items()
        }
        for shape in range(len(period.splines)):
            of_shape = [matrices for part, matrices in groups.values() if part.shape == shape]
            for level in zip(*of_shape, strict=True):
                reference = torch.stack([matrix.diagonal.abs() for matrix in level]).sum(0)
                for matrix in level:
                    matrix.reference = reference
        return groups

    def _refuse_unmatched(self, pieces: list[Piece], is_on_islands: bool) -> None:
        """Raise for a condition that has no area on these pieces."""
        # An area below this is rounding, for a cell of that size.
        least = 1e-9 * float(self.layout.period.min()) ** 2
        for position, condition in enumerate(self.layout.form.conditions):
            if condition.on is not None and not any(
                position in x.conditions and x.facets[1].sum() > least for x in pieces
            ):
                raise unmatched(position, condition, is_on_islands)

    def _parts(self) -> list[Part]:
        """Divide each piece by which kinds keep its bodies. What none keeps is dropped."""
        parts, layout = [], self.layout
        for shape, piece, kinds in self.form.pieces.values():
            is_kept, bodies = self.islands.is_kept[shape], self.form.cells[shape].bodies[0]
            has_piece = torch.zeros_like(is_kept[..., :1])
            has_piece[tuple(bodies.new_tensor(kinds).T)] = True
            keepers, labels = (
                (is_kept & has_piece).flatten(0, 2).T.unique(dim=0, return_inverse=True)
            )
            is_dirichlet = any(layout.form.conditions[k].is_dirichlet for k in piece.conditions)
            parts += [
                Part(
                    layout.shapes.index(shape),
                    piece,
                    take(labels, bodies) == label,
                    x,
                    is_dirichlet,
                )
                for label, x in enumerate(keepers.view(-1, *layout.counts))
            ]
        return [part for part in parts if part.kinds.any() and len(part.rows)]

    def _terms(self) -> dict[Hashable, tuple[Part, Terms]]:
        """Group the parts that lie in the same cells, since they can share a matrix."""
        groups: dict[Hashable, tuple[Part, Terms]] = {}
        for part in self.parts:
            if terms := part.piece.terms_on(part.is_kept):
                key = part.shape, part.is_dirichlet, *part.kinds.flatten().tolist()
                add_to(groups.setdefault(key, (part, {}))[1], terms)
        return groups

    def relieve(self, shape: int, ratio: Tensor, progress: Progress) -> None:
        """Multiply a shape's effective stiffness C by `ratio` [R, R], through a term of rank R.

        With its responses F to the unit strains, S = F K gives a cell's mean stress. K becomes
        K - A^T S with A = (1 - ratio) C^-1 S, so the cell gives way to that stress in the form F.
        """
        period = self.period
        free = [
            x for part, x in self.matrices.values() if part.shape == shape and not part.is_dirichlet
        ]
        if not free:
            return
        terms = [CellTerm(matrices, ratio.new_ones(1, 1, 1)) for matrices in free]
        strains = period.strained(unit_gradients(period.components, period.grid.box))
        fields = period.relaxed(terms, strains, *_ROUGH_LIMITS, progress)[0]
        largest = max((matrices[-1] for matrices in free), key=lambda x: x.sparse.values().numel())
        stresses = largest(fields)
        compliance = inverse(stresses @ fields.T)
        added = compliance - ratio @ compliance
        amounts = (added + added.T) / 2 @ stresses
        largest.relief = torch.stack([amounts, stresses])
        self.reliefs[shape] = torch.stack([amounts, fields])

    def tracked(self, forms: list[list[WeakForm]]) -> "BlockForm":
        """A copy that is integrated again under autograd, from each shape's `forms`.

        Its matrices are those of the finest level alone, and carry derivatives.
        """
        block, period = copy.copy(self), self.period
        block.form = LatticeForm(self.layout, period.integrated(forms), self.offsets)
        block.parts, block.matrices = block._parts(), dict(self.matrices)
        for key, (part, terms) in block._terms().items():
            if key in self.matrices:
                steps = period.forms[0].layer.steps
                chunks = fragment_matrices(terms, period.element, steps, period.components)
                fragments, blocks = map(torch.cat, zip(*chunks, strict=True))
                blocks = blocks.transpose(2, 3).flatten(1, 2).flatten(2)
                finest, places = self.matrices[key][1][-1], period.places(part.shape, fragments)
                block.matrices[key] = part, [replace(finest, blocks=(blocks, places))]
        return block

    def on_cell(self, part: Part, values: Tensor) -> Tensor:
        """Sum `values` [n, k, m W] on the piece's fragments, over the part, into [k, L m]."""
        places = self.period.places(part.shape, take(part.piece.fragments, part.rows))
        return totals(
            take(values, part.rows).mT.flatten(0, 1), places.flatten(), self.period.slots.size
        ).T

    def integrals(self, part: Part) -> Tensor:
        """[m, L m]: from a cell's vector to each component's integral over a part of its inside."""
        cell, element = self.form.cells[self.layout.shapes[part.shape]], self.period.element
        weights = torch.cat([interior.weights for interior in cell.interiors])
        of_splines = along_axes(weights, [x.T for x in element.tables(None, cell.layer.steps)])
        units = weights.new_ones(self.period.components).diag()
        return self.on_cell(part, (units[..., None] * of_splines[:, None, None]).flatten(2))

    def responses(self, terms: Sequence[CellTerm], progress: Progress) -> tuple[Tensor, float]:
        """The fields [1 + d, m, N m] that the solver homogenises with, and a decay length.

        The fields are the constants, and the typical cell's responses to a rise of 1 a cell along
        each axis. The length is the number of cells within which conditions on the lattice's inner
        surface damp a field by e, as on a cooling fin.
        """
        period, counts = self.period, torch.stack([term.weights.sum() for term in terms])
        # The cube lets the most common terms prevail.
        shares = ((counts / counts.max()) ** 3).clamp_min(1e-30).view(-1, 1, 1, 1)
        typical = [term._replace(weights=share) for term, share in zip(terms, shares, strict=True)]
        # The 1e-6 keeps a little of even the rarest term.
        free = [x._replace(weights=x.weights + 1e-6) for x in typical if not x.is_dirichlet]
        constants, rising = period.linear_fields().tensor_split([1])
        relaxed = period.relaxed(free, rising.flatten(0, 1), *_ROUGH_LIMITS, progress)[0]
        # Each response is shifted to a mean of zero, with the diagonal for weights.
        weights = constants[0] * sum(x.weights.sum() * x.matrices[-1].diagonal for x in free)
        relaxed = relaxed - (relaxed @ weights.T / weights.sum(1)) @ constants[0]
        stiffness, damping = (
            float((period.operator(acting).images(x[:, None])[:, 0] * x).sum(1).max())
            for acting, x in ((free, relaxed), (typical, constants[0]))
        )
        fields = torch.cat([constants, relaxed.view_as(rising)])
        decay = (stiffness / max(damping, 1e-14 * stiffness, 1e-300)) ** 0.5
        return fields[..., : len(period.slots.of_owners[0])], decay


class Sampled:
    """A block's operator and loads on the sample cells of some axes."""

    def __init__(self, block: BlockForm, axes: Sequence[Axis]) -> None:
        self.block, self.axes = block, axes
        indices = [axis.cells.places for axis in axes]
        #: [Q^3, 3]: the indices of the sample cells.
        self.cells = grid_points(indices)
        #: [Q, Q, Q]: how many cells each stands for.
        self.counts = outer_product([axis.cells.weights for axis in axes])
        #: Each shape's share in them [shapes, Q, Q, Q], and their kinds as an index.
        self.shares, self.kinds = block.layout.shares(indices), block.layout.kinds_at(indices)
        terms = [
            CellTerm(x, self.weights(part), part.is_dirichlet)
            for part, x in block.matrices.values()
        ]
        self.operator = TwoScaleOperator(axes, block.period.levels, terms)
        #: [Q^3, forms]: the factor on each of the data's forms.
        self.factors = block.data.factors(self.cells, cache(self._moments))

    def weights(self, part: Part) -> Tensor:
        """[Q, Q, Q]: how many cells that have the part each sample cell stands for."""
        return self.counts * self.shares[part.shape] * part.kinds[self.kinds]

    def _moments(self, position: int) -> AreaMoments:
        """The area moments of all the surface under a condition, by the parallel axis theorem."""
        parts = [part for part in self.block.parts if position in part.piece.conditions]
        in_cell = [part.piece.moments(part.is_kept) for part in parts]
        weights = torch.stack([self.weights(part).flatten() for part in parts])
        areas, centroids, seconds = map(torch.stack, zip(*in_cell, strict=True))
        shifts = self.block.layout.world(self.cells) - self.block.period.grid.box[0]
        areas, middles = areas[:, None] * weights, centroids[:, None] + shifts
        centroid = (areas[..., None] * middles).sum((0, 1)) / areas.sum()
        arms = middles - centroid
        second = torch.einsum("ps,psa,psb->ab", areas, arms, arms)
        return AreaMoments(
            areas.sum(), centroid, second + (weights.sum(1)[:, None, None] * seconds).sum(0)
        )

    def loads_in_cells(
        self, parts: Sequence[Part], forms: Sequence[int] | slice = slice(None)
    ) -> Tensor:
        """[Q^3, L m]: the weighted loads on the sample cells, from these parts and these forms."""
        factors, vectors = [], []
        for part in parts:
            loads = self.block.on_cell(part, part.piece.loads[:, forms].flatten(2))
            used = where(loads.any(1) | loads.requires_grad)
            vectors.append(take(loads, used))
            factors.append(self.factors[:, forms][:, used] * self.weights(part).view(-1, 1))
        return torch.cat(factors, 1) @ torch.cat(vectors)

    def loads(self) -> Tensor:
        """The right side, as one column like the core."""
        return self.operator.gathered(self.loads_in_cells(self.block.parts)[None])
