"""The stress of a field, as a polynomial of the element's degree on each leaf."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers, take
from geometry_models.support.tensors import at_once

from ...space.cut.element import along_axes
from ...space.members import BySolid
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


def stress_powers(sums: Summation, depth: int) -> Tensor:
    """[n, R, S, (degree + 1)^d], in the order of the layer's `Interior`."""
    law, element = sums.form.forms[0].stress, sums.form.element
    assert law is not None
    found = (law.components(x.flux.mT, x.data.mT).mT for x in _at_nodes(sums, depth))
    return torch.cat(
        [along_axes(x.contiguous(), [element.collocation[1]] * element.dim) for x in found]
    )


def _products(sums: Summation) -> Iterator[tuple[BySolid, Tensor, list[Tensor]]]:
    """For some leaves at a time, the factors [n, R, k] of the `energies`."""
    for depth in sums.coefficients:
        for x in _at_nodes(sums, depth):
            weights = x.leaves.weights * take(sums.is_solved[depth], x.leaves.fragments)[:, None]
            tested = (x.flux.flatten(1, 2) @ sums.form.element.masses(weights)).view_as(x.flux)
            rows = sums.form.tree.layers[depth].by_solid(x.leaves.fragments)
            yield rows, tested.flatten(2), [x.gradients.flatten(2), x.strains.flatten(2)]


def energies(sums: Summation) -> Tensor:
    """[2, R, R]: the integrals of each member's flux : each one's gradient, and that less the
    eigenstrains."""
    parts = [torch.stack([(a @ b.mT).sum(0) for b in both]) for _, a, both in _products(sums)]
    return torch.stack(parts).sum(0)


def own_energies(sums: Summation) -> Tensor:
    """[members, 2]: those of each with itself."""
    parts = [
        rows.sums(torch.stack([(a * b).sum(2) for b in both], 2))
        for rows, a, both in _products(sums)
    ]
    return torch.stack(parts).sum(0)


def _at_nodes(sums: Summation, depth: int) -> Iterator[_AtNodes]:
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

    interior = replace(interior, sources=interior.sources[:, :0], loads=interior.loads[:, :0])
    size = max(_LEAVES // 8, at_once(_LEAVES, steps) // len(form.offsets))
    for rows in numbers(len(interior.fragments), interior.fragments).split(size):
        leaves = interior.select(rows)
        given = take(sums.coefficients[depth], leaves.fragments)
        gradients = (given @ gradient).view(*given.shape[:2], -1, len(nodes) ** element.dim)
        strains = leaves.strained(gradients, at_nodes)
        flux = leaves.flux(strains, at_nodes)
        yield _AtNodes(leaves, gradients, strains, flux, at_nodes(leaves.stress_data))
