"""All that a solution shows, for each mode of a family."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from geometry_models.support.indexing import extremes, numbers, take, where

from ..estimation.readings import is_sturdy
from ..integration.form import CutForm
from ..integration.nonlinear import Fields
from ..space.element import polynomials_at
from .field import leaves_in_order
from .separated import SpatialModes, Spots
from .stresses import energies, stress_powers
from .totals import DiscreteSolution

_AT_ONCE = 4


def projected(form: CutForm, modes: Fields, of_mass: bool = False) -> Tensor:
    """[K, K]: the operator or the inertia, with the derivatives that the form has."""

    def columns(start: int) -> Tensor:
        images = form.images({d: x[:, start : start + _AT_ONCE] for d, x in modes.items()}, of_mass)
        return products(modes, images)

    starts = range(0, next(iter(modes.values())).shape[1], _AT_ONCE)
    # Worked out again in the backward pass, since all the modes' values would fill the memory.
    found = torch.cat([checkpoint(columns, start, use_reentrant=False) for start in starts], 1)
    return (found + found.T) / 2


def products(first: Fields, second: Fields) -> Tensor:
    """[K, R]."""
    axes = [0, 2, 3]
    return torch.stack([torch.tensordot(x, second[d], (axes, axes)) for d, x in first.items()]).sum(
        0
    )


class Tabulation:
    """In the order that a field has its leaves in."""

    def __init__(self, solution: DiscreteSolution) -> None:
        self.tree, self.is_solved = solution.form.tree, solution.is_solved
        self.leaves = {
            depth: leaves_in_order(self.tree.layers[depth], self.is_solved[depth])
            for depth in solution.form.layers
        }
        self.spots = self._spots(solution.form)
        count, leaves = len(self.spots.is_free), self.spots.leaves
        self._marked = take(
            self.spots.places, extremes(numbers(len(leaves), leaves), leaves, count, "amax")
        ).double()

    def _spots(self, form: CutForm) -> Spots:
        columns, count = [], 0
        for depth, leaves in self.leaves.items():
            layer, terms = self.tree.layers[depth], form.layers[depth]
            is_own, is_free = layer.is_leaf & self.is_solved[depth], torch.ones_like(layer.is_leaf)
            for patches in terms.patches.values():
                is_free[patches.fragments[patches.held[:, 0, 0].isfinite()]] = False
            nodes = torch.cartesian_prod(*[layer.steps.new_tensor([0, 1, 0.5])] * len(layer.steps))
            whole = where(is_own & ~layer.fragments.is_cut)
            samples = [x.on(is_own) for x in terms.residuals.values()]
            # The last of a leaf is its mark: a point of the surface, or else the middle.
            found = [(whole.repeat_interleave(len(nodes)), nodes.repeat(len(whole), 1))]
            found += [layer.corners_in(is_own), *((x.fragments, x.depths) for x in samples)]
            found += [(x.fragments, x.places) for x in samples]
            fragments, places = map(torch.cat, zip(*found, strict=True))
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
        """Each mode without any load, and then these sums [L, R] of the loads without a field."""
        count = next(iter(modes.values())).shape[1]
        fields = {d: functional.pad(x, (0, 0, 0, 0, 0, len(loads))) for d, x in modes.items()}
        return DiscreteSolution(
            form.mixed(functional.pad(loads, (0, 0, count, 0))), fields, self.is_solved
        )

    def modes(self, sums: Sequence[DiscreteSolution]) -> SpatialModes:
        """The members of the first; and what each other operator changes of the same members."""
        first = sums[0]
        form, solved = first.form, self.is_solved
        own = torch.cat([take(first.coefficients[d], x) for d, x in self.leaves.items()])
        own = own + form.offsets[..., None]
        held = [form.offsets[None][:0]]
        for depth, layer in form.layers.items():
            values = (x.on(solved[depth]).held for x in layer.patches.values())
            held += [x[x[:, 0, 0].isfinite()] for x in values]

        def by_operator(parts: list[Tensor]) -> Tensor:
            return torch.cat([parts[0], *(x - parts[0] for x in parts[1:])])

        integrals, sources = zip(*(x.integrals() for x in sums), strict=True)
        found = SpatialModes(
            own.transpose(0, 1).contiguous(),
            form.element.at(own, self._marked.T)[:, :, 0].mT.contiguous(),
            torch.cat(held).transpose(0, 1).contiguous(),
            by_operator([x.outflow[1].transpose(0, 1) for x in sums]),
            by_operator([*sources]),
            integrals[0],
        )
        if form.forms[0].stress:
            powers = by_operator(list(map(self._stress, sums)))
            found.stress_powers = powers
            found.stress_marks = torch.stack(
                [polynomials_at(x, self._marked) for x in powers.detach()]
            )
            found.energies = by_operator([energies(x).transpose(0, 1) for x in sums])
        return found

    def _stress(self, sums: DiscreteSolution) -> Tensor:
        return stress_powers(sums, self.leaves).transpose(0, 1)
