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

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import take, totals, where
from geometry_models.support.tensors import at_once

from ....kernels.dense import times_table
from ....kernels.polynomials import along_axes
from ..integration.interior import Interior
from ..operators.uniform import UniformMaterial, is_uniform
from ..results.totals import DiscreteSolution
from ..space.element import Element
from ..space.layers import Layer

#: The numbers in the largest array of one chunk of leaves.
_ENTRIES = 1 << 17
#: The same where the data are uniform, which needs fewer arrays.
_UNIFORM_ENTRIES = 1 << 19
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


class _LayerField(NamedTuple):
    """A field on the leaves of one layer."""

    layer: Layer
    interior: Interior
    element: Element
    #: [fragments, R, m, W], on all fragments of the layer.
    coefficients: Tensor
    #: Further such coefficients and factors [R] whose product, times the inertia, is a source.
    inertial: tuple[Tensor, Tensor] | None

    def chunks(self, entries: int, per_field: int) -> Iterator[Interior]:
        """So many leaves at a time that `per_field` numbers for each field make about `entries`."""
        per_leaf = per_field * self.coefficients[0, ..., 0].numel()
        size = at_once(entries, self.coefficients) // per_leaf
        return self.interior.chunks(max(_FEWEST_LEAVES, size))


class _Inside(NamedTuple):
    """What the insides of some leaves add to their indicators."""

    #: [n, R]: the integral of the residual's square.
    residual: Tensor
    #: [n, R]: the energy that may be wrong in a laminate, and the integral of the square of the
    #: slope that is missed at its kinks.
    layered: Tensor
    across: Tensor
    #: [n, R, m, 2 d, points^(d - 1)]: the flux through each face; empty if the element is smooth.
    faces: Tensor


def _inside_uniform(field: _LayerField) -> Iterator[_Inside]:
    """Where all data are numbers, the residual is a polynomial of the element's degree."""
    element, coefficients = field.element, field.coefficients
    material = UniformMaterial(field.interior, element, field.layer.steps)
    for leaves in field.chunks(_UNIFORM_ENTRIES, coefficients.shape[3]):
        fragments = leaves.fragments
        residual = material.divergence(coefficients, fragments)
        residual[..., :1] += leaves.sources
        if leaves.reactions.shape[1]:
            residual -= leaves.reaction(material.values(coefficients, fragments))
        if field.inertial is not None:
            factors = leaves.inertia[:, None] * field.inertial[1][:, None, None]
            residual.addcmul_(material.values(field.inertial[0], fragments), factors)
        is_cut = take(field.layer.fragments.is_cut, fragments)
        (squares,) = material.integrals([(residual, residual)], leaves, is_cut).clamp_min(0)
        none = torch.zeros_like(squares)
        faces = (
            none[:, :0]
            if element.is_smooth
            else material.through_faces(take(coefficients, fragments))
        )
        yield _Inside(squares, none, none, faces)


def _inside_varying(field: _LayerField) -> Iterator[_Inside]:
    """Where some data vary, the residual is taken at the Gauss points. If they are constant within
    each leaf, the far fewer collocation points hold it."""
    element, x = field.element, field.interior
    data = x.sources, x.moduli, x.eigenstrains, x.reactions, x.inertia
    places = element.collocation[0] if all(y.shape[-1] == 1 for y in data) else element.nodes
    gradient, divergence, to_faces = element.derivative_matrices(field.layer.steps, places)
    tables, points = [element.functions(places).T] * element.dim, len(places) ** element.dim
    for leaves in field.chunks(_ENTRIES, points):
        coefficients = take(field.coefficients, leaves.fragments)
        slopes = times_table(coefficients, gradient).view(*coefficients.shape[:2], -1, points)
        strains = leaves.elastic_strains(slopes, lambda values: values)
        flux = leaves.flux(strains, lambda values: values)
        by_component = flux.view(*coefficients.shape[:3], -1)
        residual = leaves.sources + times_table(by_component, divergence)
        if leaves.reactions.shape[1]:
            residual -= leaves.reaction(along_axes(coefficients, tables))
        if field.inertial is not None:
            source = take(field.inertial[0], leaves.fragments) * field.inertial[1][:, None, None]
            residual += leaves.inertia[:, None] * along_axes(source, tables)
        pairs = [(residual, residual)]
        if leaves.moduli.shape[2] > 1:
            normals = leaves.kinks[:, None, None, :, None]
            across = (slopes.unflatten(2, (-1, element.dim)) * normals).sum(3)
            pairs += [(flux, strains), (across, across)]
        is_cut = take(field.layer.fragments.is_cut, leaves.fragments)
        squares, *of_laminates = element.integrals(pairs, leaves.weights, is_cut).clamp_min(0)
        stored, kinks = of_laminates or [torch.zeros_like(squares)] * 2
        faces = (
            squares[:, :0]
            if element.is_smooth
            else (by_component @ to_faces).unflatten(3, (2 * element.dim, -1))
        )
        yield _Inside(squares, _LAYERED_SHARE * leaves.contrasts[:, None] * stored, kinks, faces)


def indicators(solution: DiscreteSolution, depth: int, size: int = 1) -> Indicators:
    """The indicators on the leaves of the layer at `depth`.

    `size` is that of the cells on which the solution was found, in this layer's cells.
    """
    form, coefficients = solution.form, solution.coefficients[depth]
    layer, terms, element = form.tree.layers[depth], form.layers[depth], form.element
    interior, steps, inertial = terms.interior, layer.steps, None
    count, stiffness = len(interior.fragments), interior.stiffness
    leaf_numbers, side = layer.is_leaf.cumsum(0) - 1, size * steps.square().mean().sqrt()
    # A mass on the gradients would add a source that is of the order of the strain.
    if solution.inertial is not None and interior.inertia.shape[1]:
        inertial = solution.inertial[0][depth], solution.inertial[1]
    data = interior.sources, interior.reactions, interior.inertia
    inside_of = _inside_uniform if is_uniform(interior, *data) else _inside_varying
    parts = inside_of(_LayerField(layer, interior, element, coefficients, inertial))
    residual, layered, across, faces = map(torch.cat, zip(*parts, strict=True))
    # The textbook's h^2 |residual|^2 / (p^2 stiffness), with 1/15 for its free constant.
    energy = layered + residual * (side**2 / (15 * element.basis.order**2 * stiffness))[:, None]
    for residuals in terms.residuals.values():
        squares = residuals.values(element, coefficients, steps).square().sum(2)
        energy += size * totals(
            squares * residuals.weights[:, None], take(leaf_numbers, residuals.fragments), count
        )
    for axis, (lower, upper) in enumerate([] if element.is_smooth else layer.links):
        # Rows are taken far quicker from a contiguous array.
        bottoms, tops = (faces[:, :, :, 2 * axis + k].contiguous() for k in (0, 1))
        both = where(take(layer.is_leaf, lower) & take(layer.is_leaf, upper))
        volumes = take(layer.fragments.openings[:, 2 * axis + 1], take(lower, both)) * steps.prod()
        below, above = take(leaf_numbers, take(lower, both)), take(leaf_numbers, take(upper, both))
        jumps = take(tops, below).sub_(take(bottoms, above))
        # The textbook's h |jump|^2 / stiffness over a face, with 1/24 for each of its two leaves.
        scale = volumes.clamp_min(0) / (12 * (take(stiffness, below) + take(stiffness, above)))
        half = size * jumps.square_().sum((2, 3)) * (scale / jumps.shape[3])[:, None]
        energy += totals(half, below, count) + totals(half, above, count)
    # The ratio of the two norms for the leading error of a spline.
    ratio = side**2 / (10.5 * element.basis.order**2 * stiffness)
    return Indicators(energy, energy * ratio[:, None] + side**2 * across)
