"""Tabulates all that a solution shows for each mode of a family, as `separated` keeps it.

Fluxes and stresses are affine in the field: a part is linear in it, and a part comes from the
loads. So the modes are evaluated without loads, and the loads without a field, each as a load case
of its own.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement.

Shapes: K modes and R load cases. `Fields` are their coefficients on the fragments, by depth.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from geometry_models.support.indexing import extremes, numbers, take, where

from ..integration.form import CutForm
from ..integration.nonlinear import Fields
from ..space.element import polynomials_at
from ..space.neighbourhoods import is_sturdy
from .separated import SpatialModes, Spots
from .stresses import energies, stress_powers
from .totals import DiscreteSolution

#: The number of modes that the operator is applied to at once.
_AT_ONCE = 4


def projected(form: CutForm, modes: Fields, of_mass: bool = False) -> Tensor:
    """[K, K]: the Galerkin projection of the operator, or of the mass, on the modes. It has the
    derivatives that the form has."""

    def columns(start: int) -> Tensor:
        images = form.images({d: x[:, start : start + _AT_ONCE] for d, x in modes.items()}, of_mass)
        return products(modes, images)

    starts = range(0, next(iter(modes.values())).shape[1], _AT_ONCE)
    # The backward pass computes the images again, since keeping all would fill the memory.
    matrix = torch.cat([checkpoint(columns, start, use_reentrant=False) for start in starts], 1)
    return (matrix + matrix.T) / 2


def products(first: Fields, second: Fields) -> Tensor:
    """[K, R]: the dot product of each of K fields with each of R loads on the same fragments."""
    axes = [0, 2, 3]
    by_depth = [torch.tensordot(x, second[depth], (axes, axes)) for depth, x in first.items()]
    return torch.stack(by_depth).sum(0)


class Tabulation:
    """Makes tables on the tree of a solution, with the leaves in the order that a field has."""

    def __init__(self, solution: DiscreteSolution) -> None:
        self.tree, self.is_solved = solution.form.tree, solution.is_solved
        self.leaves = solution.ordered_leaves()
        self.spots = self._spots(solution.form)
        count, leaves = len(self.spots.is_free), self.spots.leaves
        #: [n, d]: the marked spot of each leaf, which is its last.
        self._marked = take(
            self.spots.places, extremes(numbers(len(leaves), leaves), leaves, count, "amax")
        ).double()

    def _spots(self, form: CutForm) -> Spots:
        """The places to search: the corners, middles and middles of the sides of uncut cells; and
        in cut ones, the corners of the surface and the samples on it and behind it."""
        columns, count = [], 0
        for depth, leaves in self.leaves.items():
            layer, terms = self.tree.layers[depth], form.layers[depth]
            is_kept, is_free = layer.is_leaf & self.is_solved[depth], torch.ones_like(layer.is_leaf)
            for patches in terms.patches.values():
                is_free[patches.fragments[patches.fixed_values[:, 0, 0].isfinite()]] = False
            nodes = torch.cartesian_prod(*[layer.steps.new_tensor([0, 1, 0.5])] * len(layer.steps))
            whole = where(is_kept & ~layer.fragments.is_cut)
            samples = [x.on(is_kept) for x in terms.residuals.values()]
            # The last spot of a leaf is a point of the surface, or else its middle.
            spots = [(whole.repeat_interleave(len(nodes)), nodes.repeat(len(whole), 1))]
            spots += [layer.corners_in(is_kept), *((x.fragments, x.depths) for x in samples)]
            spots += [(x.fragments, x.places) for x in samples]
            fragments, places = map(torch.cat, zip(*spots, strict=True))
            ranks = torch.zeros_like(layer.keys).index_copy_(
                0, leaves, numbers(len(leaves), leaves)
            )
            flags = take(is_free, leaves), take(is_sturdy(layer), leaves)
            columns.append(
                (count + take(ranks, fragments), places.detach().clamp(0, 1).float(), *flags)
            )
            count += len(leaves)
        return Spots(*map(torch.cat, zip(*columns, strict=True)))

    def members(self, form: CutForm, modes: Fields, loads: Tensor) -> DiscreteSolution:
        """A solution whose load cases are each mode without any load, and then L combinations
        `loads` [L, R] of the form's loads without a field."""
        count = next(iter(modes.values())).shape[1]
        fields = {d: functional.pad(x, (0, 0, 0, 0, 0, len(loads))) for d, x in modes.items()}
        return DiscreteSolution(
            form.mixed(functional.pad(loads, (0, 0, count, 0))), fields, self.is_solved
        )

    def modes(self, solutions: Sequence[DiscreteSolution]) -> SpatialModes:
        """The tables of what `members` gave for one or more operators. They have a row for each
        load case of the first, and then for each further operator the rows by which it differs from
        the first."""
        first = solutions[0]
        form, solved = first.form, self.is_solved
        coefficients = torch.cat([take(first.coefficients[d], x) for d, x in self.leaves.items()])
        coefficients = coefficients + form.offsets[..., None]
        fixed_values = [form.offsets[None][:0]]
        for depth, layer in form.layers.items():
            values = (x.on(solved[depth]).fixed_values for x in layer.patches.values())
            fixed_values += [x[x[:, 0, 0].isfinite()] for x in values]

        def by_operator(parts: list[Tensor]) -> Tensor:
            return torch.cat([parts[0], *(x - parts[0] for x in parts[1:])])

        integrals, sources = zip(*(x.integrals() for x in solutions), strict=True)
        tables = SpatialModes(
            coefficients.transpose(0, 1).contiguous(),
            form.element.at(coefficients, self._marked.T)[:, :, 0].mT.contiguous(),
            torch.cat(fixed_values).transpose(0, 1).contiguous(),
            by_operator([x.outflow[1].transpose(0, 1) for x in solutions]),
            by_operator([*sources]),
            integrals[0],
        )
        if form.forms[0].stress:
            powers = by_operator([stress_powers(x, self.leaves).transpose(0, 1) for x in solutions])
            tables.stress_powers = powers
            tables.stress_marks = torch.stack(
                [polynomials_at(x, self._marked) for x in powers.detach()]
            )
            tables.energies = by_operator([energies(x).transpose(0, 1) for x in solutions])
        return tables
