"""Residual error indicators: how much energy the solution lacks in each leaf.

For a leaf of size h, modulus k and basis order p, the indicator is the sum of

    h^2 / (15 p^2 k) * integral of (source + div(flux) - reaction)^2 over the leaf,
    h / (24 k) * integral of (the jump of the normal flux)^2 over its faces, and
    the weighted squares of the boundary conditions' residuals on its surface.

Smooth splines have no jumps. Unlike the textbook's, the constants are calibrated, so that the sum
is about the missing energy itself. A leaf in which materials meet adds a share of its own energy.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement.

Letters: n leaves, R loads, m components, d dimensions.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import take, totals, where
from geometry_models.support.tensors import at_once

from ....kernels.dense import times_table
from ....kernels.polynomials import along_axes
from ..integration.boundary import evaluated
from ..integration.form import LayerTerms
from ..integration.interior import Interior
from ..space.element import Element
from ..space.tree import Layer

#: The numbers in the largest array of one chunk of leaves.
_ENTRIES = 1 << 17
#: A chunk has at least this many leaves.
_FEWEST_LEAVES = 32
#: This share of the energy is taken to be wrong in a leaf that holds layers of several materials.
_LAYERED_SHARE = 0.1


class Indicators(NamedTuple):
    """Squares of the error that each leaf is thought to cause, as [n, R]."""

    #: In the energy norm.
    energy: Tensor
    #: In the L2 norm, within the leaf itself.
    field: Tensor
    #: This is no error, but the energy that the leaf holds, with that of its eigenstrains.
    stored: Tensor


def _interior_residuals(
    interior: Interior,
    element: Element,
    coefficients: Tensor,
    places: Tensor,
    derivative_matrices: tuple[Tensor, ...],
    side: Tensor,
    inertial_source: Callable[[Tensor], Tensor] | None,
    is_cut: Tensor,
) -> tuple[Tensor, ...]:
    """What a chunk of leaves of size `side` adds, from fields at these `places` along each axis.

    Returns, as [n, R], the energy of the residual, the square of the error that kinks between
    materials leave in u, and the stored energy. Then, unless the element is smooth, the flux
    through each face, [n, R, m, 2 d, points^(d - 1)].
    The `derivative_matrices` are those of `Element`.
    """
    gradient, divergence, to_faces = derivative_matrices
    slopes = times_table(coefficients, gradient).view(
        *coefficients.shape[:2], -1, divergence.shape[1]
    )
    strains = interior.elastic_strains(slopes, lambda values: values)
    flux = interior.flux(strains, lambda values: values)
    by_component = flux.view(*coefficients.shape[:3], -1)
    residual = interior.sources + times_table(by_component, divergence)
    tables = [element.functions(places).T] * element.dim
    if interior.reactions.shape[1]:
        residual -= interior.reaction(along_axes(coefficients, tables))
    # A mass on the gradients would add a source that is of the order of the strain.
    if inertial_source is not None and interior.inertia.shape[1]:
        residual += interior.inertia[:, None] * along_axes(
            inertial_source(interior.fragments), tables
        )
    pairs = {"residual": (residual, residual), "stored": (flux, strains)}
    if interior.moduli.shape[2] > 1:
        normals = interior.kinks[:, None, None, :, None]
        across = (slopes.unflatten(2, (-1, element.dim)) * normals).sum(3)
        pairs["across"] = across, across
    if strains is not slopes:
        eigenstrains = slopes - strains
        pairs["eigenstrains"] = eigenstrains, eigenstrains
    products = element.integrals([*pairs.values()], interior.weights, is_cut).clamp_min(0)
    integrals, stiffness = dict(zip(pairs, products, strict=True)), interior.stiffness[:, None]
    # The textbook's h^2 |residual|^2 / (p^2 stiffness), with 1/15 for its free constant.
    energy = integrals["residual"] * side**2 / (15 * element.basis.order**2 * stiffness)
    energy += _LAYERED_SHARE * interior.contrasts[:, None] * integrals["stored"]
    kinks = side**2 * integrals.get("across", torch.zeros_like(energy))
    stored = integrals["stored"] + stiffness * integrals.get("eigenstrains", 0)
    if element.is_smooth:
        return energy, kinks, stored, energy[:, :0]
    return energy, kinks, stored, (by_component @ to_faces).unflatten(3, (2 * element.dim, -1))


def indicators(
    layer: Layer,
    terms: LayerTerms,
    element: Element,
    coefficients: Tensor,
    inertial_source: Callable[[Tensor], Tensor] | None,
    size: int = 1,
) -> Indicators:
    """The indicators on the leaves of one layer.

    coefficients: [fragments, R, m, W], the field on all fragments of the layer.
    drawn: gives the coefficients, on some fragments, of a field that is a source once multiplied by
        the inertia, such as -du/dt. None if there is no such field.
    size: that of the cells on which the field was found, in this layer's cells.
    """
    interior, steps = terms.interior, layer.steps
    count, stiffness = len(interior.fragments), interior.stiffness
    leaf_numbers = layer.is_leaf.cumsum(0) - 1
    # With uniform data all is of the element's degree, and far fewer points hold it.
    data = [interior.sources, interior.moduli, interior.eigenstrains]
    data += [interior.reactions, interior.inertia]
    places = element.collocation[0] if all(x.shape[-1] == 1 for x in data) else element.nodes
    per_leaf = len(places) ** element.dim * coefficients[0, ..., 0].numel()
    chunk = max(_FEWEST_LEAVES, at_once(_ENTRIES, steps) // per_leaf)
    derivative_matrices, side = (
        element.derivative_matrices(steps, places),
        size * steps.square().mean().sqrt(),
    )
    chunks = zip(
        interior.chunks(chunk),
        take(layer.fragments.is_cut, interior.fragments).split(chunk),
        strict=True,
    )
    parts = [
        _interior_residuals(
            x,
            element,
            take(coefficients, x.fragments),
            places,
            derivative_matrices,
            side,
            inertial_source,
            is_cut,
        )
        for x, is_cut in chunks
    ]
    energy, kinks, stored, faces = map(torch.cat, zip(*parts, strict=True))
    for residuals in terms.residuals.values():
        squares = evaluated(residuals, element, coefficients, steps).square().sum(2)
        energy += size * totals(
            squares * residuals.weights[:, None], take(leaf_numbers, residuals.fragments), count
        )
    for axis, (lower, upper) in enumerate([] if element.is_smooth else layer.links):
        both = where(take(layer.is_leaf, lower) & take(layer.is_leaf, upper))
        volumes = take(layer.fragments.openings[:, 2 * axis + 1], take(lower, both)) * steps.prod()
        below, above = take(leaf_numbers, take(lower, both)), take(leaf_numbers, take(upper, both))
        jumps = take(faces[:, :, :, 2 * axis + 1], below) - take(faces[:, :, :, 2 * axis], above)
        # The textbook's h |jump|^2 / stiffness over a face, with 1/24 for each of its two leaves.
        scale = volumes.clamp_min(0) / (12 * (take(stiffness, below) + take(stiffness, above)))
        half = size * jumps.square().mean(3).sum(2) * scale[:, None]
        energy += totals(half, below, count) + totals(half, above, count)
    # The ratio of the two norms for the leading error of a spline.
    ratio = side**2 / (10.5 * element.basis.order**2 * stiffness)
    return Indicators(energy, energy * ratio[:, None] + kinks, stored)
