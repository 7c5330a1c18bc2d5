"""The terms and loads of the solid's inside."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import torch
from torch import Tensor

from geometry_models.support.indexing import numbers, take, totals, where

from ....forms.weak_form import Derivative, Eigenstrain, WeakForm
from ....kernels.moments import points_along, points_on, void_shares
from ....kernels.polynomials import along_axes, mixed_fields, outer
from .cells import Cells
from .coefficients import by_member, coefficients
from .laminates import Laminates, laminates
from .records import Pattern, Records, Terms, Weights, add_to, image_of, pattern_of, symmetric
from .weights import surface_weights, volume_weights


@dataclass
class Interior(Records):
    """A row for each leaf. A last axis of Q has the length 1 where the datum is a number."""

    weights: Tensor  # [n, Q]
    sources: Tensor  # [n, R, m, Q]
    moduli: Tensor  # [n, J, Q]
    tensors: Tensor  # [n, J, m d, m d]
    #: [n]: how far from uniform and from the axes the layers within a leaf are, from 0 to 1.
    contrasts: Tensor
    kinks: Tensor  # [n, d], along their normal
    loads: Tensor  # [n, R, m, W]
    eigenstrains: Tensor  # [n, R, E, Q]
    eigentensors: Tensor  # [n, R, E, m d]
    #: [n, K, Q] and [n, K, m, m]: the coefficients and the tensors of the value terms.
    reactions: Tensor
    reaction_tensors: Tensor
    #: [n, 1, Q]: the coefficient of the values in the mass; or [n, 0, 1] if it has none.
    inertia: Tensor
    stress_data: Tensor  # [n, R, X, Q]

    @cached_property
    def stiffness(self) -> Tensor:
        """[n]: the largest modulus in any direction."""
        diagonals = self.tensors.diagonal(dim1=2, dim2=3)
        return (self.moduli.amax(2, keepdim=True) * diagonals).sum(1).amax(1).detach()

    def tensor_at(self, cells: Cells, places: Tensor, owners: Tensor) -> Tensor:
        """[N, m d, m d] at places [d, N]; or one for all, if the moduli are numbers."""
        owners = owners if self.moduli.shape[2] > 1 else owners[:1]
        moduli = _interpolated(take(self.moduli, owners), cells, places)
        return (moduli[..., None] * take(self.tensors, owners)).sum(1)

    def eigenstrain_at(self, cells: Cells, places: Tensor, owners: Tensor) -> Tensor:
        """[N, R, m d] at places [d, N]."""
        given = take(self.eigenstrains, owners)
        strains = _interpolated(given.flatten(1, 2), cells, places).view(*given.shape[:3], 1)
        return (strains * take(self.eigentensors, owners)).sum(2)

    def reaction(self, values: Tensor) -> Tensor:
        """[n, R, m, G], for the field's `values` at the G points that the data have."""
        pairs = zip(self.reactions.unbind(1), self.reaction_tensors.unbind(1), strict=True)
        parts = (own[:, None, None] * (tensor[:, None] @ values) for own, tensor in pairs)
        return sum(parts, values.new_zeros(1))

    def strained(self, slopes: Tensor, nodes: Callable[[Tensor], Tensor]) -> Tensor:
        """Slopes [n, R, m d, G] less the eigenstrains; `nodes` brings data to their G points."""
        if not self.eigenstrains.shape[2]:
            return slopes
        return slopes - self.eigentensors.mT @ nodes(self.eigenstrains)

    def flux(self, strains: Tensor, nodes: Callable[[Tensor], Tensor]) -> Tensor:
        """[n, R, m d, G], from what `strained` gives."""
        pairs = zip(nodes(self.moduli).unbind(1), self.tensors.unbind(1), strict=True)
        first, *rest = (
            moduli[:, None, None] * mixed_fields(tensors, strains)
            if moduli.shape[1] > 1
            else mixed_fields(moduli[..., None] * tensors, strains)
            for moduli, tensors in pairs
        )
        return sum(rest, first)


def _interpolated(values: Tensor, cells: Cells, places: Tensor) -> Tensor:
    """From [N, k, Q or 1] to [N, k, 1]."""
    if values.shape[2] == 1:
        return values
    return values @ outer([cells.element.interpolants(row) for row in places]).T[..., None]


def _weights(cells: Cells) -> Tensor:
    """[n, Q], in cells."""
    element, error, cut = cells.element, cells.accuracy.rule, where(cells.fragments.is_cut)
    weights = element.whole.expand(cells.count, -1)
    if not len(cut):
        return weights
    ranks = cells.fragments.is_cut.cumsum(0) - 1
    wholes = take(cells.fragments.wholes, cut)
    chain = [(x, take(ranks, cells.leaves.leaves_of(x))) for x in cells.leaves.chain]
    found = volume_weights(element, chain, wholes, error)
    if cells.motion is not None:
        # The solid gains what its surface sweeps over.
        surface, owners = cells.surface, take(ranks, cells.owners)
        corners = cells.world(surface.corners, cells.owners)
        moves = cells.displacements(corners, numbers(len(owners), owners)) / cells.steps
        swept = (moves.permute(2, 1, 0) * surface.normals[:, None]).sum(0)
        counts = points_along(surface.corners, surface.normals.norm(dim=0), element.degree, error)
        at = points_on(surface.corners, owners, counts)
        speeds = points_on(torch.cat([surface.corners, swept[None]]), owners, counts).places[-1:]
        owners = take(owners, at.simplices)
        found = (
            found + surface_weights(element, at.places, speeds * at.shares, owners, len(cut))[:, 0]
        )
    return weights.index_copy(0, cut, found)


def _strains(forms: list[WeakForm]) -> list[list[Eigenstrain]]:
    """Each form's eigenstrains; or none, if all are zero."""
    given = [x.datum.quantity for form in forms for x in form.eigenstrains]
    are_used = any(callable(x) or x.requires_grad or x.item() for x in given)
    return [form.eigenstrains if are_used else [] for form in forms]


def integrate_interior(
    forms: list[WeakForm], cells: Cells, offsets: Tensor | None = None
) -> tuple[Interior, Terms, Terms]:
    """The leaves' data, and the weights of the operator and of the mass.

    The loads are those for u less `offsets` [R, m], which only a reaction can tell from u.
    """
    element, dim, index, form = cells.element, cells.dim, cells.index, forms[0]
    weights, cut = _weights(cells) * cells.steps.prod(), where(cells.fragments.is_cut)
    whole = element.whole * cells.steps.prod()

    least = cells.accuracy.void * (take(cells.nearby_volumes, cut) / whole.sum()).clamp(1e-2, 1)

    def void_shares_of(values: Tensor) -> Tensor:
        own = take(values, cut).detach()
        given = take(weights.detach(), cut) * own, whole.detach() * own, least
        shares = void_shares(*given, element.legendre.at_points, dim)
        return totals(shares, cut, cells.count)[:, None]

    plain_shares = cache(lambda: void_shares_of(torch.ones_like(weights[:, :1])))

    def weighted(pattern: Pattern, values: Tensor, is_positive: bool = True) -> Terms:
        """For a coefficient [n, Q or 1], on these leaves' own numbers."""
        is_whole, varies = ~cells.fragments.is_cut, values.shape[1] > 1
        if varies:
            is_whole &= (values == values[:, :1]).all(1) & (not values.requires_grad)
        shares = void_shares_of(values) if varies and is_positive else plain_shares()
        rows = where(~is_whole)
        own = take(weights, rows).addcmul(take(shares, rows), whole) * take(values, rows)
        uncut = where(is_whole)
        sums = take(values[:, :1], uncut) * cells.steps.prod()
        return {pattern._replace(is_whole=True): Weights(uncut, sums), pattern: Weights(rows, own)}

    data = [modulus.datum for modulus in form.moduli]
    flat = torch.stack([x.tensor.to(weights).flatten(2).flatten(0, 1) for x in form.moduli])
    moduli, samples = coefficients(data, cells, are_positive=True)
    tensors, own = flat.expand(cells.count, -1, -1, -1), [*moduli.unbind(1)]
    contrasts, kinks = torch.zeros_like(weights[:, 0]), torch.zeros_like(cells.lower)
    # Terms on these leaves' own numbers.
    terms: dict[Pattern, Weights] = {}
    if found := [laminates(data, flat, cells, x) for x in samples if len(x.rows)]:
        layers = Laminates(*map(torch.cat, zip(*found, strict=True)))
        rows, softening, means = layers.rows, layers.softening, take(moduli[..., 0], layers.rows)
        terms = _along_layers(layers, take(weights, rows).sum(1), cells)
        own = [
            x.index_copy(0, rows, take(x, rows) * softening[:, j, None]) for j, x in enumerate(own)
        ]
        shares = layers.added[:, None] / (len(data) * means[..., None, None])
        tensors = tensors.index_copy(0, rows, softening[..., None, None] * flat + shares)
        slants = 2 * (1 - layers.normals.square().amax(1)).clamp(0, 0.5)
        contrasts[rows] = slants * (1 - softening.detach().amin(1))
        kinks[rows] = layers.kinks[:, None] * layers.normals
    for modulus, values in zip(form.moduli, own, strict=True):
        add_to(terms, weighted(pattern_of(modulus.tensor), values))

    sources, strains = by_member([f.source for f in forms], cells), _strains(forms)
    reactions = coefficients([term.datum for term in form.reactions], cells)[0]
    shape = len(form.reactions), form.components, form.components
    reaction_tensors = weights.new_zeros(shape)
    for k, term in enumerate(form.reactions):
        reaction_tensors[k] = term.tensor.to(weights)
        if offsets is not None:
            sources = (
                sources - reactions[:, k, None, None] * (offsets @ reaction_tensors[k])[..., None]
            )
    tables = [table.T for table in element.tables(None, cells.steps)]
    if not (sources.requires_grad or sources.any()):
        loads = weights.new_zeros(*sources.shape[1:3], element.width**dim).expand(
            cells.count, -1, -1, -1
        )
    elif sources.shape[3] == 1:
        loads = sources * along_axes(weights, tables)[:, None, None]
    else:
        loads = along_axes(sources * weights[:, None, None], tables)
    eigentensors = weights.new_tensor([[x.tensor.flatten().tolist() for x in f] for f in strains])
    eigentensors = eigentensors.view(len(forms), len(strains[0]), flat.shape[1])
    by_values, by_gradients = (
        [x for x in form.mass if x.acts_on_values == k] for k in (True, False)
    )
    inertia = coefficients([term.datum for term in by_values], cells, are_positive=True)[0]
    interior = Interior(
        index,
        weights,
        sources,
        moduli,
        tensors,
        contrasts,
        kinks,
        loads,
        by_member([[x.datum for x in f] for f in strains], cells),
        eigentensors.expand(cells.count, -1, -1, -1),
        reactions,
        reaction_tensors.expand(cells.count, -1, -1, -1),
        inertia,
        by_member([f.stress.data if f.stress else () for f in forms], cells),
    )
    if strains[0]:
        _add_eigenstrain_loads(interior, terms, cells)
    for term, values in zip(form.reactions, reactions.unbind(1), strict=True):
        add_to(terms, weighted(pattern_of(term.tensor), values, is_positive=False))
    masses: Terms = {}
    signed = coefficients([term.datum for term in by_gradients], cells)[0].unbind(1)
    for term, values in zip(by_values + by_gradients, inertia.unbind(1) + signed, strict=True):
        add_to(masses, weighted(pattern_of(term.tensor), values, term.acts_on_values))
    terms, masses = (
        {key: Weights(take(index, x.fragments), x.values) for key, x in found.items()}
        for found in (terms, masses)
    )
    return interior, terms, masses


def _along_layers(layers: Laminates, volumes: Tensor, cells: Cells) -> dict[Pattern, Weights]:
    """What layers add along themselves acts on the mean gradient alone. On all of it, that would
    lock a slanted kink."""
    middles, dim = volumes[:, None] * (cells.element.places == 0.5).all(1), cells.dim
    sizes = layers.added.detach().abs()
    is_used = (sizes > 1e-12 * sizes.amax((1, 2), keepdim=True)).any(0)
    return {
        symmetric(i + i // dim + 1, j + j // dim + 1, dim): Weights(
            layers.rows, middles * layers.added[:, i, j, None]
        )
        for i, j in is_used.triu().nonzero().tolist()
    }


def _add_eigenstrain_loads(interior: Interior, terms: dict[Pattern, Weights], cells: Cells) -> None:
    """By the operator's own weights, so that a solid that is free to follow them has no flux."""

    def values(rows: Tensor, trial: Derivative) -> Tensor:
        assert trial.axis is not None
        factors = interior.eigentensors[..., trial.component * cells.dim + trial.axis, None]
        return take((factors * interior.eigenstrains).sum(2), rows)

    tables, loads = partial(cells.element.tables, steps=cells.steps), [*interior.loads.unbind(2)]
    for pattern, weights in terms.items():
        rows, at_points = weights.fragments, weights.at_points(cells.element).values
        for component, image in image_of(pattern, at_points, partial(values, rows), tables):
            loads[component] = loads[component].index_add(0, rows, image)
    interior.loads = torch.stack(loads, 2)
