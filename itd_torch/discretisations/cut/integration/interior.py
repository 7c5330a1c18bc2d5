"""The integrals over the inside of the solid: stiffness, reaction, mass and body loads.

The weights of a term are the leaf's quadrature weights times the term's coefficient. A cut cell
also gets a little stiffness in its void:

    weights = (weights of the solid + share * weights of the whole cell) * coefficient.

The share starts at `Accuracy.void`, which is 1e-4 `tol` (1e-6 for a `tol` of 1%), or less in a thin
solid. It grows until a Cholesky factorisation finds the cell's mass matrix definite. This stands in
for the textbook's ghost penalty. Since it acts within one cell, the multigrid's coarse operators
stay exact. Sources are integrated over the solid alone.

A leaf in which the moduli jump is taken for a laminate: a stack of flat layers of its materials,
with the effective tensor that `laminates` finds.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further.

Shapes: n leaves with Q Gauss points and W splines each; m components, d dimensions and R load
    cases; J gradient terms, K value terms and E eigenstrains.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import torch
from torch import Tensor

from geometry_models.support.indexing import take, totals, where

from ....forms.weak_form import Derivative, Eigenstrain, WeakForm
from ....kernels.moments import void_shares
from ....kernels.polynomials import along_axes, mixed_fields, outer
from .cells import Cells
from .coefficients import by_member, coefficients, sources_of
from .laminates import Laminates, laminates
from .records import (
    Pattern,
    Records,
    Terms,
    Trials,
    Weights,
    add_to,
    pattern_of,
    plus_image,
    symmetric,
)


@dataclass
class Interior(Records):
    """The equation's data on each leaf. For data that are constant in each, Q is 1."""

    #: [n, Q]: the quadrature weights of the solid, without any void or coefficient.
    weights: Tensor
    sources: Tensor  # [n, R, m, Q]
    #: [n, J, Q]: the coefficients of the gradient terms.
    moduli: Tensor
    #: [n, J, m d, m d]: their tensors. In a laminate, these make up its effective tensor.
    tensors: Tensor
    #: [n]: from 0 to 1, how much a laminate's layers differ, times how slanted they are to the
    #: axes; zero in other leaves. The error estimate counts a share of the leaf's energy by it.
    contrasts: Tensor
    #: [n, d]: the normal of a laminate's layers, times how far the true u zigzags across them
    #: relative to its rise over the leaf; zero in other leaves. Splines miss that part of u.
    kinks: Tensor
    #: [n, d]: the normal of a laminate's located layers, times the root of the compliance that they
    #: have beyond their mean modulus; zero in other leaves.
    barriers: Tensor
    #: [n]: the share by which a leaf's modulus may be off, because it averages unlike voxels.
    spreads: Tensor
    #: [n]: the likely relative error of the sources' integrals, where lines have not settled them.
    source_errors: Tensor
    #: [n]: the same for the mass.
    inertia_errors: Tensor
    #: [n, R, m, W]: the right side, from sources and eigenstrains.
    loads: Tensor
    #: [n, R, E, Q] and [n, R, E, m d]: the coefficients and the tensors of the eigenstrains.
    eigenstrains: Tensor
    eigentensors: Tensor
    #: [n, K, Q] and [n, K, m, m]: the coefficients and the tensors of the value terms.
    reactions: Tensor
    reaction_tensors: Tensor
    #: [n, 1, Q]: the coefficient of the values in the mass; or [n, 0, 1] if it has none.
    inertia: Tensor
    #: [n, R, X, Q]: the X data that the form's `Stress` needs beside the flux.
    stress_data: Tensor
    #: [n]: True where data are constant in each leaf but differ from leaf to leaf, as those of
    #: voxels and of an assembly's pieces do. Such data have Q = 1, as numbers have.
    differs_by_leaf: Tensor

    @cached_property
    def stiffness(self) -> Tensor:
        """[n]: the largest modulus in any direction. It keeps its derivative, since on a coarse
        grid the solution feels the penalty that is made of it."""
        diagonals = self.tensors.diagonal(dim1=2, dim2=3)
        return (self.moduli.amax(2, keepdim=True) * diagonals).sum(1).amax(1)

    @property
    def has_one_material(self) -> bool:
        """Whether the moduli are numbers, and so one row that was expanded."""
        return self.moduli.shape[2] == 1 and (len(self.moduli) == 1 or self.moduli.stride(0) == 0)

    def tensor_at(self, cells: Cells, places: Tensor, owners: Tensor) -> Tensor:
        """[N, m d, m d]: the material's tensor at places [d, N] in the leaves `owners` [N]. If the
        moduli are numbers, there is one for all."""
        owners = owners[:1] if self.has_one_material else owners
        moduli = _interpolated(take(self.moduli, owners), cells, places)
        return (moduli[..., None] * take(self.tensors, owners)).sum(1)

    def eigenstrain_at(self, cells: Cells, places: Tensor, owners: Tensor) -> Tensor:
        """[N, R, m d]: the sum of the eigenstrains, at places [d, N] in the leaves `owners` [N]."""
        at_nodes = take(self.eigenstrains, owners)
        strains = _interpolated(at_nodes.flatten(1, 2), cells, places).view(*at_nodes.shape[:3], 1)
        return (strains * take(self.eigentensors, owners)).sum(2)

    def reaction(self, values: Tensor) -> Tensor:
        """[n, R, m, Q]: the reaction, from the field's `values` at the Gauss points."""
        pairs = zip(self.reactions.unbind(1), self.reaction_tensors.unbind(1), strict=True)
        parts = (
            coefficient[:, None, None] * (tensor[:, None] @ values) for coefficient, tensor in pairs
        )
        return sum(parts, values.new_zeros(1))

    def elastic_strains(self, slopes: Tensor, nodes: Callable[[Tensor], Tensor]) -> Tensor:
        """The strains: gradients [n, R, m d, G] at some G points, less the eigenstrains. `nodes`
        takes data from the Gauss points to those."""
        if not self.eigenstrains.shape[2]:
            return slopes
        return slopes - self.eigentensors.mT @ nodes(self.eigenstrains)

    def flux(self, strains: Tensor, nodes: Callable[[Tensor], Tensor]) -> Tensor:
        """[n, R, m d, G]: the flux of the strains that `elastic_strains` gives."""
        pairs = zip(nodes(self.moduli).unbind(1), self.tensors.unbind(1), strict=True)
        first, *rest = (
            moduli[:, None, None] * mixed_fields(tensors, strains)
            if moduli.shape[1] > 1
            else mixed_fields(moduli[..., None] * tensors, strains)
            for moduli, tensors in pairs
        )
        return sum(rest, first)


def _interpolated(values: Tensor, cells: Cells, places: Tensor) -> Tensor:
    """[N, k, 1]: values [N, k, Q or 1] at the Gauss points, interpolated to places [d, N]."""
    if values.shape[2] == 1:
        return values
    return values @ outer([cells.element.interpolants(row) for row in places]).T[..., None]


def _strains(forms: list[WeakForm]) -> list[list[Eigenstrain]]:
    """Each form's eigenstrains; or none, if all are zero."""
    quantities = [x.datum.quantity for form in forms for x in form.eigenstrains]
    are_used = any(callable(x) or x.requires_grad or x.item() for x in quantities)
    return [form.eigenstrains if are_used else [] for form in forms]


def integrate_interior(
    forms: list[WeakForm], cells: Cells, offsets: Tensor | None = None
) -> tuple[Interior, Terms, Terms]:
    """The leaves' data, the terms of the operator, and the terms of the mass.

    The `forms` differ in their loads alone. The unknown is u less `offsets` [R, m], a constant for
    each load case and component, such as the ambient temperature. That changes the loads only if
    there is a reaction.
    """
    element, dim, index, form = cells.element, cells.dim, cells.index, forms[0]
    weights, cut = cells.weights(), where(cells.fragments.is_cut)
    whole = element.whole * cells.steps.prod()
    # In a thin solid, the void must be softer to matter as little. Its share is scaled by the
    # solid's volume near the leaf, in cells, but by no less than 1e-2, to keep the cell definite.
    least = cells.accuracy.void * (take(cells.nearby_volumes, cut) / whole.sum()).clamp(1e-2, 1)

    def void_shares_of(values: Tensor) -> Tensor:
        """[n, 1]: the share of the void that makes a term with this coefficient definite."""
        on_cut = take(values, cut).detach()
        in_solid, in_cell = take(weights.detach(), cut) * on_cut, whole.detach() * on_cut
        shares = void_shares(in_solid, in_cell, least, element.legendre.at_points, dim)
        return totals(shares, cut, cells.count)[:, None]

    uniform_shares = cache(lambda: void_shares_of(torch.ones_like(weights[:, :1])))

    def weighted(pattern: Pattern, values: Tensor, is_positive: bool = True) -> Terms:
        """The weights for a coefficient [n, Q or 1]: on whole cells, and on the others."""
        is_whole, varies = ~cells.fragments.is_cut, values.shape[1] > 1
        if varies:
            is_whole &= (values == values[:, :1]).all(1) & (not values.requires_grad)
        shares = void_shares_of(values) if varies and is_positive else uniform_shares()
        rows, uncut = where(~is_whole), where(is_whole)
        at_points = take(weights, rows).addcmul(take(shares, rows), whole) * take(values, rows)
        sums = take(values[:, :1], uncut) * cells.steps.prod()
        return {
            pattern._replace(is_whole=True): Weights(uncut, sums),
            pattern: Weights(rows, at_points),
        }

    # The gradient terms. Until the end, the rows of all terms count these leaves from 0.
    data = [modulus.datum for modulus in form.moduli]
    matrices = torch.stack([x.tensor.to(weights).flatten(2).flatten(0, 1) for x in form.moduli])
    moduli, samples, _, spreads = coefficients(data, cells, are_positive=True)
    tensors, softened = matrices.expand(cells.count, -1, -1, -1), [*moduli.unbind(1)]
    contrasts, kinks = torch.zeros_like(cells.lower[:, 0]), torch.zeros_like(cells.lower)
    barriers = weights.new_zeros(dim).expand(cells.count, -1)
    terms: Terms = {}
    if chunks := [laminates(data, matrices, cells, x) for x in samples if len(x.rows)]:
        layers = Laminates(*map(torch.cat, zip(*chunks, strict=True)))
        rows, softening, means = layers.rows, layers.softening, take(moduli[..., 0], layers.rows)
        terms = _along_layers(layers, take(weights, rows).sum(1), cells)
        softened = [
            x.index_copy(0, rows, take(x, rows) * softening[:, j, None])
            for j, x in enumerate(softened)
        ]
        # What the laminate has beyond its harmonic means, divided among the J moduli so that the
        # sum of moduli times tensors is the effective tensor.
        added = layers.added[:, None] / (len(data) * means[..., None, None])
        tensors = tensors.index_copy(0, rows, softening[..., None, None] * matrices + added)
        # 0 for layers normal to an axis, and 1 for those at 45 degrees or more to every axis.
        slants = 2 * (1 - layers.normals.square().amax(1)).clamp(0, 0.5)
        contrasts[rows] = slants * (1 - softening.detach().amin(1))
        kinks[rows] = layers.kinks.detach()[:, None] * layers.normals
        largest = (means.detach()[..., None] * matrices.detach().diagonal(0, 1, 2)).sum(1).amax(1)
        compliances = layers.are_located * (1 / softening.detach().amin(1) - 1) / largest
        barriers = barriers.index_copy(0, rows, compliances.sqrt()[:, None] * layers.normals)
    for modulus, values in zip(form.moduli, softened, strict=True):
        add_to(terms, weighted(pattern_of(modulus.tensor), values))

    # The loads. The reaction to the offsets is known, so it moves to the right side.
    sources, source_errors = sources_of([f.source for f in forms], cells, weights)
    strains = _strains(forms)
    reactions = coefficients([term.datum for term in form.reactions], cells).values
    reaction_tensors = weights.new_zeros(len(form.reactions), form.components, form.components)
    for k, term in enumerate(form.reactions):
        reaction_tensors[k] = term.tensor.to(weights)
        if offsets is not None:
            sources = (
                sources - reactions[:, k, None, None] * (offsets @ reaction_tensors[k])[..., None]
            )
    eigentensors = weights.new_tensor([[x.tensor.flatten().tolist() for x in f] for f in strains])
    eigentensors = eigentensors.view(len(forms), len(strains[0]), matrices.shape[1])
    mass_of_values = [x for x in form.mass if x.acts_on_values]
    mass_of_gradients = [x for x in form.mass if not x.acts_on_values]
    inertia = coefficients([x.datum for x in mass_of_values], cells, are_positive=True)
    inertia_errors = weights.new_zeros(1).expand(cells.count)
    if found := inertia.traced:
        inertia_errors = inertia_errors.index_copy(0, found.rows, found.errors)
    every = (datum for f in forms for datum in (*f.data, *(f.stress.data if f.stress else ())))
    differs_by_leaf = cells.are_voxels and any(callable(datum.quantity) for datum in every)
    interior = Interior(
        fragments=index,
        weights=weights,
        sources=sources,
        moduli=moduli,
        tensors=tensors,
        contrasts=contrasts,
        kinks=kinks,
        barriers=barriers,
        spreads=weights.new_zeros(1).expand(cells.count) if spreads is None else spreads,
        source_errors=source_errors,
        inertia_errors=inertia_errors,
        loads=_source_loads(sources, weights, cells),
        inertia=inertia.values,
        eigenstrains=by_member([[x.datum for x in f] for f in strains], cells),
        eigentensors=eigentensors.expand(cells.count, -1, -1, -1),
        reactions=reactions,
        reaction_tensors=reaction_tensors.expand(cells.count, -1, -1, -1),
        stress_data=by_member([f.stress.data if f.stress else () for f in forms], cells),
        differs_by_leaf=index.new_full((1,), differs_by_leaf, dtype=torch.bool).expand(cells.count),
    )
    if strains[0]:
        # With the operator's own weights, a solid that is free to follow them has no flux.
        eigenstrains = partial(eigenstrains_on, interior, dim)
        interior.loads = plus_image(interior.loads, terms, eigenstrains, element, cells.steps)

    # The value terms, and the mass. Its gradient terms, such as a prestress, may have any sign.
    for term, values in zip(form.reactions, reactions.unbind(1), strict=True):
        add_to(terms, weighted(pattern_of(term.tensor), values, is_positive=False))
    masses: Terms = {}
    signed = coefficients([term.datum for term in mass_of_gradients], cells).values
    mass_coefficients = interior.inertia.unbind(1) + signed.unbind(1)
    for term, values in zip(mass_of_values + mass_of_gradients, mass_coefficients, strict=True):
        add_to(masses, weighted(pattern_of(term.tensor), values, term.acts_on_values))
    if found:  # A mass that is much smaller than its leaf keeps its place.
        shifts = found.shifts(take(weights, found.rows)).unbind(1)
        for term, shift in zip(mass_of_values, shifts, strict=True):
            add_to(masses, {pattern_of(term.tensor): Weights(found.rows, shift)})
    terms, masses = (
        {key: Weights(take(index, x.fragments), x.values) for key, x in operator.items()}
        for operator in (terms, masses)
    )
    return interior, terms, masses


def _source_loads(sources: Tensor, weights: Tensor, cells: Cells) -> Tensor:
    """[n, R, m, W]: the integrals of sources [n, R, m, Q or 1] times each spline."""
    if not (sources.requires_grad or sources.any()):
        zeros = weights.new_zeros(*sources.shape[1:3], cells.element.width**cells.dim)
        return zeros.expand(cells.count, -1, -1, -1)
    tables = [table.T for table in cells.element.tables(None, cells.steps)]
    if sources.shape[3] == 1:
        return sources * along_axes(weights, tables)[:, None, None]
    return along_axes(sources * weights[:, None, None], tables)


def _along_layers(layers: Laminates, volumes: Tensor, cells: Cells) -> dict[Pattern, Weights]:
    """The terms of `Laminates.added`, integrated by one point in each leaf. On the whole gradient,
    that stiffness would lock a kink that is slanted to the grid."""
    at_places = outer([cells.element.interpolants(row) for row in layers.places.T]).T
    points, dim = volumes[:, None] * at_places, cells.dim
    sizes = layers.added.detach().abs()
    # Entries that are only rounding in every leaf get no term.
    is_used = (sizes > 1e-12 * sizes.amax((1, 2), keepdim=True)).any(0)
    # Entry i of a gradient is entry i + i // d + 1 of a jet.
    return {
        symmetric(i + i // dim + 1, j + j // dim + 1, dim): Weights(
            layers.rows, points * layers.added[:, i, j, None]
        )
        for i, j in is_used.triu().nonzero().tolist()
    }


def eigenstrains_on(interior: Interior, dim: int, rows: Tensor) -> Trials:
    """The sum of the eigenstrains on these leaves, in the place of a field's gradient. The field's
    value is zero."""

    def values(trial: Derivative) -> Tensor:
        if trial.axis is None:
            return interior.weights.new_zeros(len(rows), interior.loads.shape[1], 1)
        factors = interior.eigentensors[..., trial.component * dim + trial.axis, None]
        return take((factors * interior.eigenstrains).sum(2), rows)

    return values
