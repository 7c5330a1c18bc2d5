"""The stress of a field, as a polynomial of the element's degree on each leaf."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers, take

from ...space.cut.element import along_axes
from .interior import Interior
from .totals import Summation

_LEAVES = 1024


class _AtNodes(NamedTuple):
    """Some leaves of a layer, at the points of `Element.collocation`."""

    leaves: Interior
    gradients: Tensor  # [n, R, m d, G]
    strains: Tensor  # less the eigenstrains
    flux: Tensor
    data: Tensor  # [n, R, X, G or 1]


def stress_powers(sums: Summation, depth: int, member: int) -> Tensor:
    """[n, S, (degree + 1)^d], in the order of the layer's `Interior`."""
    law, element = sums.form.forms[member].stress, sums.form.element
    assert law is not None
    own = slice(member, member + 1)
    found = (law.components(x.flux.mT, x.data.mT)[:, 0].mT for x in _at_nodes(sums, depth, own))
    return torch.cat(
        [along_axes(x.contiguous(), [element.collocation[1]] * element.dim) for x in found]
    )


def energies(sums: Summation, members: slice) -> Tensor:
    """[2, R, R]: the integrals of each member's flux : each one's gradient, and that less the
    eigenstrains."""
    element, parts = sums.form.element, []
    to_gauss = [element.node_powers @ element.collocation[1]] * element.dim
    for depth in sums.coefficients:
        for x in _at_nodes(sums, depth, members):
            weights = x.leaves.weights * take(sums.is_solved[depth], x.leaves.fragments)[:, None]
            weighted = along_axes(x.flux, to_gauss) * weights[:, None, None]
            tested = along_axes(weighted, [table.T for table in to_gauss]).flatten(2)
            products = [(tested @ own.flatten(2).mT).sum(0) for own in (x.gradients, x.strains)]
            parts.append(torch.stack(products))
    return torch.stack(parts).sum(0)


def _at_nodes(sums: Summation, depth: int, own: slice) -> Iterator[_AtNodes]:
    form, element = sums.form, sums.form.element
    interior = form.layers[depth].interior
    nodes = element.collocation[0]
    steps, to_nodes = form.tree.layers[depth].steps, [element.interpolants(nodes).T] * element.dim
    values, slopes = (element.functions(nodes, slope).T for slope in (False, True))
    axes = range(element.dim)
    tables = [[slopes / steps[a] if a == axis else values for a in axes] for axis in axes]
    gradient = torch.cat([reduce(torch.kron, [x.T.contiguous() for x in row]) for row in tables], 1)

    def at_nodes(data: Tensor) -> Tensor:
        return data if data.shape[-1] == 1 else along_axes(data, to_nodes)

    interior = replace(
        interior,
        sources=interior.sources[:, :0],
        loads=interior.loads[:, :0],
        eigenstrains=interior.eigenstrains[:, own],
        eigentensors=interior.eigentensors[:, own],
        stress_data=interior.stress_data[:, own],
    )
    for rows in numbers(len(interior.fragments), interior.fragments).split(_LEAVES):
        leaves = interior.select(rows)
        given = sums.coefficients[depth][:, own].index_select(0, leaves.fragments)
        gradients = (given @ gradient).view(*given.shape[:2], -1, len(nodes) ** element.dim)
        strains = leaves.strained(gradients, at_nodes)
        flux = leaves.flux(strains, at_nodes)
        yield _AtNodes(leaves, gradients, strains, flux, at_nodes(leaves.stress_data))
