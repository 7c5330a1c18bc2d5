"""Terms that are not linear in a scalar field w: the integral of law(w) times the test function.

They arise from radiation and other non-linear boundary fluxes. They also arise where w is
Kirchhoff's potential and not the temperature u itself, as the difference u(w) - w.

The textbook evaluates the law at each Gauss point. But those of a cut cell may lie outside the
solid, where the field may be anything. So on each leaf the law is replaced by a straight line: its
secant between the field's mean there plus and minus its standard deviation. Both are exact
integrals, and what the secant misses has next to no mean.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement. A zone is the part of the surface
on which one set of boundary conditions applies. The offsets are constants, one for each load and
component, that are subtracted from u before it is solved for.

Shapes: n leaves with Q Gauss points and W splines each, and R load cases. As everywhere, the
    coefficients of a field are less the form's offsets.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from geometry_models.support.indexing import take, totals

from ....forms.kirchhoff import Potential
from ....forms.weak_form import Derivative, DerivativePair
from ....kernels.polynomials import along_axes
from .facets import Zone
from .form import CutForm
from .records import Pattern, Weights

Law = Callable[[Tensor], Tensor]
#: For each depth, the coefficients [n, R, 1, W] on all fragments of the layer.
Fields = dict[int, Tensor]
#: The pattern of the product u v.
_VALUES = Pattern((DerivativePair(Derivative(0, None), Derivative(0, None)),))
#: The number of leaves whose modes are evaluated at once.
_LEAVES = 2048
#: Leaves below this volume fraction are ignored in the range of u.
_SLIVER = 0.05


def secant(law: Law, offset: Tensor, means: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """The level and the slope of the line that stands for law(offset + w), as level + slope w.
    `means` and `squares` are the means of w and of its square."""
    # The least spread, so that the secant of a uniform field is a finite difference.
    rounding = 1e-6 * (means.abs() + offset.abs()).detach() + 1e-12
    spread = ((squares - means.square()).clamp_min(0) + rounding.square()).sqrt()
    low, high = law(torch.stack([offset + means - spread, offset + means + spread]))
    slopes = (high - low) / (2 * spread)
    return (high + low) / 2 - slopes * means, slopes


@dataclass
class NonlinearTerm:
    """The integral of `law` with these `weights`, on some leaves of the layer at `depth`."""

    form: CutForm
    depth: int
    weights: Weights
    law: Law
    #: For a boundary term: its zone, and its position among the zone's non-linear conditions.
    zone: Zone = ()
    column: int = 0

    @property
    def _tables(self) -> list[Tensor]:
        return self.form.element.tables(None, self.form.tree.layers[self.depth].steps)

    @property
    def sizes(self) -> Tensor:
        """[n, 1]: the sum of each leaf's weights."""
        return self.weights.values.sum(1, keepdim=True).clamp_min(1e-300)

    def values(self, fields: Fields) -> Tensor:
        """[n, R, Q]: the fields at the Gauss points."""
        return along_axes(take(fields[self.depth], self.weights.fragments)[:, :, 0], self._tables)

    def moments(self, fields: Fields) -> tuple[Tensor, Tensor]:
        """[n, R]: the means of the fields, and of their squares."""
        values, shares = self.values(fields), (self.weights.values / self.sizes)[..., None]
        return (values @ shares)[..., 0], (values.square() @ shares)[..., 0]

    def lines(self, fields: Fields) -> tuple[Tensor, Tensor]:
        """[n, R]: the levels and the slopes of the secants."""
        return secant(self.law, self.form.offsets[:, 0], *self.moments(fields))

    def totals(self, fields: Fields) -> Tensor:
        """[n, R]: the integral of the law over each leaf."""
        means, squares = self.moments(fields)
        levels, slopes = secant(self.law, self.form.offsets[:, 0], means, squares)
        return self.sizes * (levels + slopes * means)

    def tested(self, fields: Fields, rates: Fields | None = None) -> Tensor:
        """[n, R, 1, W] on all fragments: the integral of the law times each spline. Given the
        fields' `rates` of change, it is the rate of that integral, with the secants held."""
        levels, slopes = (x[..., None] for x in self.lines(fields))
        integrand = slopes * self.values(rates) if rates else levels + slopes * self.values(fields)
        loads = along_axes(integrand * self.weights.values[:, None], [x.T for x in self._tables])
        return totals(loads[:, :, None], self.weights.fragments, len(fields[self.depth]))

    def products(self, modes: Fields) -> tuple[Tensor, Tensor]:
        """The integrals on each leaf of K modes [n, K], and of their products [n, K, K]."""
        firsts, seconds = [], []
        for chunk in self.weights.chunks(_LEAVES):
            values = replace(self, weights=chunk).values(modes)
            weighted = values * chunk.values[:, None]
            firsts.append(weighted.sum(2))
            seconds.append(weighted @ values.mT)
        return torch.cat(firsts), torch.cat(seconds)


def boundary_nonlinearities(form: CutForm) -> list[NonlinearTerm]:
    """A term for each non-linear boundary flux, in each zone and layer where it acts."""
    terms = []
    for depth, layer in form.layers.items():
        for zone, integrals in layer.boundary_fluxes.items():
            laws = [flux.law for k in zone if (flux := form.conditions[k][0].nonlinear_flux)]
            for column, law in enumerate(laws if len(integrals.fragments) else []):
                weights = Weights(integrals.fragments, integrals.nonlinear_weights[:, column])
                terms.append(NonlinearTerm(form, depth, weights, law, zone, column))
    return terms


def _temperature_less(potential: Potential) -> Law:
    """The law u(w) - w."""
    return lambda values: potential.temperature(values) - values


def storage_nonlinearities(form: CutForm) -> list[NonlinearTerm]:
    """The terms of the stored heat that the mass misses: the capacity times u(w) - w."""
    if (potential := form.forms[0].potential) is None:
        return []
    return [
        NonlinearTerm(form, depth, weights.at_points(form.element), _temperature_less(potential))
        for depth, layer in form.layers.items()
        for weights in layer.masses.values()
        if len(weights.fragments)
    ]


def temperature_nonlinearities(
    form: CutForm, is_solved: list[Tensor] | None = None
) -> list[NonlinearTerm]:
    """For each layer, the term that integrates u(w) - w over the solid. Its law is zero if the
    field is u. `is_solved` limits it to the marked fragments of each layer."""
    potential, terms = form.forms[0].potential, []
    for depth, layer in form.layers.items():
        interior, volume = layer.interior, form.tree.layers[depth].steps.prod()
        # A sliver's own weights may be nothing but the error of the rule.
        least = form.accuracy.rule * volume
        is_sliver = interior.weights.sum(1, keepdim=True) < least
        weights = interior.weights + is_sliver * least * form.element.whole
        if is_solved is not None:
            weights = weights * take(is_solved[depth], interior.fragments)[:, None]
        law = _temperature_less(potential) if potential else torch.zeros_like
        terms.append(NonlinearTerm(form, depth, Weights(interior.fragments, weights), law))
    return terms


def temperature_lines(form: CutForm, fields: Fields) -> dict[int, Tensor]:
    """By depth, [2, n, R]: the level and the slope on each leaf that give u from the field. Empty
    if the field is u."""
    lines = (
        {x.depth: x.lines(fields) for x in temperature_nonlinearities(form)}
        if form.forms[0].potential
        else {}
    )
    return {d: torch.stack([a + form.offsets[:, 0], b + 1]) for d, (a, b) in lines.items()}


def minus_nonlinear(
    loads: Fields, terms: Iterable[NonlinearTerm], fields: Fields, rates: Fields | None = None
) -> Fields:
    """The loads less what `NonlinearTerm.tested` gives for each term."""
    remainder = dict(loads)
    for term in terms:
        remainder[term.depth] = remainder[term.depth] - term.tested(fields, rates)
    return remainder


def tangent_terms(
    terms: Iterable[NonlinearTerm], fields: Fields
) -> dict[int, dict[Pattern, Weights]]:
    """By depth, what the terms add to the tangent operator at the fields of one load case."""
    parts: dict[int, list[Weights]] = {}
    for x in terms:
        weights = replace(x.weights, values=x.weights.values * x.lines(fields)[1])
        parts.setdefault(x.depth, []).append(weights)
    return {depth: {_VALUES: first.followed_by(rest)} for depth, (first, *rest) in parts.items()}


def with_losses(form: CutForm, terms: Sequence[NonlinearTerm], losses: Iterable[Tensor]) -> CutForm:
    """A copy of the form whose outflow is larger by `losses`, [n, R] for each boundary term."""
    changed = copy.copy(form)
    changed.layers = {
        depth: replace(x, boundary_fluxes=dict(x.boundary_fluxes), residuals=dict(x.residuals))
        for depth, x in form.layers.items()
    }
    for term, loss in zip(terms, losses, strict=True):
        zones = changed.layers[term.depth].boundary_fluxes
        zones[term.zone] = replace(zones[term.zone], given=zones[term.zone].given - loss[..., None])
    return changed


def with_fixed_fluxes(form: CutForm, fields: Fields) -> CutForm:
    """The form with its non-linear boundary fluxes fixed at their values for these fields. Its
    outflow and residuals can then be evaluated as a linear problem's are."""
    if not (terms := boundary_nonlinearities(form)):
        return form
    changed = with_losses(form, terms, [x.totals(fields) for x in terms])
    for term in terms:
        residuals = changed.layers[term.depth].residuals
        samples = residuals[term.zone]
        with torch.no_grad():
            values = form.element.at(take(fields[term.depth], samples.fragments), samples.places.T)
            losses = (
                term.law(form.offsets + values[:, 0, 0]).T
                * samples.nonlinear_coefficients[:, term.column, None]
            )
            residuals[term.zone] = replace(samples, given=samples.given - losses[..., None])
    return changed


def range_of_means(form: CutForm, fields: Fields, is_solved: list[Tensor]) -> Tensor:
    """[2]: the least and the largest mean of the fields on a leaf that is no sliver."""
    means = []
    for term in temperature_nonlinearities(form, is_solved):
        volume = form.tree.layers[term.depth].steps.prod()
        least = (_SLIVER * volume).minimum(term.sizes.max()).clamp_min(1e-200)
        means.append((term.moments(fields)[0] + form.offsets[:, 0])[term.sizes[:, 0] >= least])
    return torch.stack(torch.cat(means).aminmax())


def as_temperature_rates(form: CutForm, fields: Fields, rates: Fields) -> Fields:
    """Turn the `rates` of the potential into those of u, in place."""
    for depth, (_, slopes) in temperature_lines(form, fields).items():
        rates[depth][form.layers[depth].interior.fragments] *= slopes[..., None, None]
    return rates
