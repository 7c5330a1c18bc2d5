"""Where the error is, by the residuals of the equation, of the walls, and across faces."""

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

_ENTRIES, _FEWEST = 1 << 17, 32
#: Of the energy in a leaf that holds layers, the share that is taken to be wrong.
_LAYERED_SHARE = 0.1


class Indicators(NamedTuple):
    """Squares of the error that each leaf is thought to cause, as [n, R]."""

    energy: Tensor
    #: In the L2 norm, within the leaf itself.
    field: Tensor
    #: No error: the energy that the leaf holds, with that of its eigenstrains.
    stored: Tensor


def _within(
    interior: Interior,
    element: Element,
    own: Tensor,
    places: Tensor,
    calculus: tuple[Tensor, ...],
    step: Tensor,
    drawn: Callable[[Tensor], Tensor] | None,
    is_cut: Tensor,
) -> tuple[Tensor, ...]:
    """The energy of the residual, the square of what kinks leave in u, and the stored energy, as
    [n, R]; and the flux through each face [n, R, m, 2 d, points^(d - 1)]."""
    gradient, divergence, to_faces = calculus
    slopes = times_table(own, gradient).view(*own.shape[:2], -1, divergence.shape[1])
    strains = interior.strained(slopes, lambda values: values)
    flux = interior.flux(strains, lambda values: values)
    by_component = flux.view(*own.shape[:3], -1)
    residual = interior.sources + times_table(by_component, divergence)
    tables = [element.functions(places).T] * element.dim
    if interior.reactions.shape[1]:
        residual -= interior.reaction(along_axes(own, tables))
    # A mass on the gradients would add a source that is of the order of the strain.
    if drawn is not None and interior.inertia.shape[1]:
        residual += interior.inertia[:, None] * along_axes(drawn(interior.fragments), tables)
    pairs = {"residual": (residual, residual), "stored": (flux, strains)}
    if interior.moduli.shape[2] > 1:
        along = interior.kinks[:, None, None, :, None]
        across = (slopes.unflatten(2, (-1, element.dim)) * along).sum(3)
        pairs["across"] = across, across
    if strains is not slopes:
        free = slopes - strains
        pairs["free"] = free, free
    found = element.integrals([*pairs.values()], interior.weights, is_cut).clamp_min(0)
    integrals, stiffness = dict(zip(pairs, found, strict=True)), interior.stiffness[:, None]
    energy = integrals["residual"] * step**2 / (15 * element.basis.order**2 * stiffness)
    energy += _LAYERED_SHARE * interior.contrasts[:, None] * integrals["stored"]
    kinks = step**2 * integrals.get("across", torch.zeros_like(energy))
    stored = integrals["stored"] + stiffness * integrals.get("free", 0)
    if element.is_smooth:
        return energy, kinks, stored, energy[:, :0]
    return energy, kinks, stored, (by_component @ to_faces).unflatten(3, (2 * element.dim, -1))


def indicators(
    layer: Layer,
    terms: LayerTerms,
    element: Element,
    coefficients: Tensor,
    drawn: Callable[[Tensor], Tensor] | None,
    size: int = 1,
) -> Indicators:
    """`size` is that of the cells on which the field was found, in this layer's cells. The inertia
    times the field that `drawn` gives on some fragments is a source."""
    interior, steps = terms.interior, layer.steps
    count, stiffness, ranks = (
        len(interior.fragments),
        interior.stiffness,
        layer.is_leaf.cumsum(0) - 1,
    )
    # With uniform data all is of the element's degree, and far fewer points hold it.
    data = [interior.sources, interior.moduli, interior.eigenstrains]
    data += [interior.reactions, interior.inertia]
    places = element.collocation[0] if all(x.shape[-1] == 1 for x in data) else element.nodes
    each = len(places) ** element.dim * coefficients[0, ..., 0].numel()
    step = max(_FEWEST, at_once(_ENTRIES, steps) // each)
    calculus, side = element.calculus(steps, places), size * steps.square().mean().sqrt()
    chunks = zip(
        interior.chunks(step),
        take(layer.fragments.is_cut, interior.fragments).split(step),
        strict=True,
    )
    parts = [
        _within(x, element, take(coefficients, x.fragments), places, calculus, side, drawn, is_cut)
        for x, is_cut in chunks
    ]
    energy, kinks, stored, faces = map(torch.cat, zip(*parts, strict=True))
    for residuals in terms.residuals.values():
        squares = evaluated(residuals, element, coefficients, steps).square().sum(2)
        energy += size * totals(
            squares * residuals.weights[:, None], take(ranks, residuals.fragments), count
        )
    for axis, (lower, upper) in enumerate([] if element.is_smooth else layer.links):
        both = where(take(layer.is_leaf, lower) & take(layer.is_leaf, upper))
        volumes = take(layer.fragments.openings[:, 2 * axis + 1], take(lower, both)) * steps.prod()
        below, above = take(ranks, take(lower, both)), take(ranks, take(upper, both))
        jumps = take(faces[:, :, :, 2 * axis + 1], below) - take(faces[:, :, :, 2 * axis], above)
        scale = volumes.clamp_min(0) / (12 * (take(stiffness, below) + take(stiffness, above)))
        half = size * jumps.square().mean(3).sum(2) * scale[:, None]
        energy += totals(half, below, count) + totals(half, above, count)
    # The ratio of the two norms for the leading error of a spline.
    ratio = side**2 / (10.5 * element.basis.order**2 * stiffness)
    return Indicators(energy, energy * ratio[:, None] + kinks, stored)
