"""The stress of a field, as a polynomial of the element's degree on each leaf."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import joined_rows, take
from geometry_models.support.tensors import at_once

from ....kernels.dense import times_table
from ....kernels.polynomials import along_axes, kronecker
from ..integration.interior import Interior
from .totals import DiscreteSolution

_LEAVES = 512


class _AtNodes(NamedTuple):
    """Some leaves of a layer, at the points of `Element.collocation`."""

    leaves: Interior
    gradients: Tensor  # [n, R, m d, G]
    strains: Tensor  # less the eigenstrains
    flux: Tensor
    data: Tensor  # [n, R, X, G or 1]


def stress_powers(sums: DiscreteSolution, leaves: dict[int, Tensor]) -> Tensor:
    """[n, R, S, (degree + 1)^d]: on these leaves, depth after depth."""
    law, element = sums.form.forms[0].stress, sums.form.element
    assert law is not None
    to_powers = kronecker([element.collocation[1]] * element.dim).T
    parts = (
        times_table(law.components(x.flux.mT, x.data.mT).mT.contiguous(), to_powers)
        for depth, own in leaves.items()
        for x in _at_nodes(sums, depth, own)
    )
    return joined_rows(parts, sum(map(len, leaves.values())))


def energies(sums: DiscreteSolution) -> Tensor:
    """[2, R, R]: the integrals of each member's flux : each one's gradient, and that less the
    eigenstrains."""
    parts = []
    for depth in sums.coefficients:
        for x in _at_nodes(sums, depth):
            weights = x.leaves.weights * take(sums.is_solved[depth], x.leaves.fragments)[:, None]
            tested = (x.flux.flatten(1, 2) @ sums.form.element.masses(weights)).view_as(x.flux)
            both = (tested.flatten(2) @ y.flatten(2).mT for y in (x.gradients, x.strains))
            parts.append(torch.stack([products.sum(0) for products in both]))
    return torch.stack(parts).sum(0)


def own_energies(sums: DiscreteSolution) -> Tensor:
    """[members, 2]: those of each with itself."""
    parts = []
    for depth in sums.coefficients:
        layer = sums.form.tree.layers[depth]
        for x in _at_nodes(sums, depth):
            fragments, pairs = x.leaves.fragments, [(x.flux, x.gradients)]
            if x.strains is not x.gradients:
                pairs.append((x.flux, x.strains))
            is_cut = take(layer.fragments.is_cut, fragments)
            found = sums.form.element.integrals(pairs, x.leaves.weights, is_cut)
            found = found.expand(2, -1, -1) * take(sums.is_solved[depth], fragments)[:, None]
            parts.append(layer.by_solid(fragments).sums(found.permute(1, 2, 0)))
    return torch.stack(parts).sum(0)


def _at_nodes(
    sums: DiscreteSolution, depth: int, chosen: Tensor | None = None
) -> Iterator[_AtNodes]:
    """On the `chosen` leaves, or on all."""
    form, element = sums.form, sums.form.element
    interior = form.layers[depth].interior
    nodes = element.collocation[0]
    steps, to_nodes = form.tree.layers[depth].steps, [element.interpolants(nodes).T] * element.dim
    gradient = element.calculus(steps, nodes)[0]

    def at_nodes(data: Tensor) -> Tensor:
        return data if data.shape[-1] == 1 else along_axes(data, to_nodes)

    size = max(_LEAVES // 8, at_once(_LEAVES, steps) // len(form.offsets))
    chunks = interior.chunks(size)
    if chosen is not None:
        ranks = take(form.tree.layers[depth].is_leaf.cumsum(0) - 1, chosen)
        unused = {name: getattr(interior, name)[:, :0] for name in ("weights", "sources", "loads")}
        chunks = map(replace(interior, **unused).select, ranks.split(size))
    for leaves in chunks:
        given = take(sums.coefficients[depth], leaves.fragments)
        gradients = times_table(given, gradient).view(
            *given.shape[:2], -1, len(nodes) ** element.dim
        )
        strains = leaves.strained(gradients, at_nodes)
        flux = leaves.flux(strains, at_nodes)
        yield _AtNodes(leaves, gradients, strains, flux, at_nodes(leaves.stress_data))
