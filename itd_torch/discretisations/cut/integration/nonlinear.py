"""Terms that are not linear in the field: weights times a law of its value.

A leaf's Gauss points may lie outside the solid, where the field may be anything. So the law is
replaced on each leaf by its secant between the field's mean there plus and minus its standard
deviation. Both are exact integrals, and what the secant misses has next to no mean.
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
#: By depth, [n, R, 1, W] on all fragments of the layer.
Fields = dict[int, Tensor]
_VALUES = Pattern((DerivativePair(Derivative(0, None), Derivative(0, None)),))
_LEAVES = 2048
#: Leaves below this volume fraction are ignored in the range of u.
_SLIVER = 0.05


def secant(law: Law, offset: Tensor, means: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """The level and the slope of a line in the field, which is less its offset."""
    rounding = 1e-6 * (means.abs() + offset.abs()).detach() + 1e-12
    spread = ((squares - means.square()).clamp_min(0) + rounding.square()).sqrt()
    low, high = law(torch.stack([offset + means - spread, offset + means + spread]))
    slopes = (high - low) / (2 * spread)
    return (high + low) / 2 - slopes * means, slopes


@dataclass
class NonlinearTerm:
    """On some leaves of one layer."""

    form: CutForm
    depth: int
    weights: Weights
    law: Law
    #: Of a wall's: where it is, and its column among the zone's excesses.
    zone: Zone = ()
    column: int = 0

    @property
    def _tables(self) -> list[Tensor]:
        return self.form.element.tables(None, self.form.tree.layers[self.depth].steps)

    @property
    def sizes(self) -> Tensor:
        """[n, 1]."""
        return self.weights.values.sum(1, keepdim=True).clamp_min(1e-300)

    def values(self, fields: Fields) -> Tensor:
        """[n, R, Q]."""
        return along_axes(take(fields[self.depth], self.weights.fragments)[:, :, 0], self._tables)

    def moments(self, fields: Fields) -> tuple[Tensor, Tensor]:
        """[n, R]: the means of the fields, and of their squares."""
        values, shares = self.values(fields), (self.weights.values / self.sizes)[..., None]
        return (values @ shares)[..., 0], (values.square() @ shares)[..., 0]

    def lines(self, fields: Fields) -> tuple[Tensor, Tensor]:
        return secant(self.law, self.form.offsets[:, 0], *self.moments(fields))

    def totals(self, fields: Fields) -> Tensor:
        """[n, R]."""
        means, squares = self.moments(fields)
        levels, slopes = secant(self.law, self.form.offsets[:, 0], means, squares)
        return self.sizes * (levels + slopes * means)

    def tested(self, fields: Fields, rates: Fields | None = None) -> Tensor:
        """[n, R, 1, W] on all fragments; or its rate, if the fields have these `rates`."""
        levels, slopes = (x[..., None] for x in self.lines(fields))
        own = slopes * self.values(rates) if rates else levels + slopes * self.values(fields)
        found = along_axes(own * self.weights.values[:, None], [x.T for x in self._tables])
        return totals(found[:, :, None], self.weights.fragments, len(fields[self.depth]))

    def products(self, modes: Fields) -> tuple[Tensor, Tensor]:
        """The integrals on each leaf of K modes [n, K], and of their products [n, K, K]."""
        firsts, seconds = [], []
        for rows, weights in zip(
            *(x.split(_LEAVES) for x in vars(self.weights).values()), strict=True
        ):
            values = along_axes(take(modes[self.depth], rows)[:, :, 0], self._tables)
            weighted = values * weights[:, None]
            firsts.append(weighted.sum(2))
            seconds.append(weighted @ values.mT)
        return torch.cat(firsts), torch.cat(seconds)


def boundary_nonlinearities(form: CutForm) -> list[NonlinearTerm]:
    found = []
    for depth, layer in form.layers.items():
        for zone, boundary_fluxes in layer.boundary_fluxes.items():
            laws = [excess.law for k in zone if (excess := form.conditions[k][0].excess)]
            for column, law in enumerate(laws if len(boundary_fluxes.fragments) else []):
                weights = Weights(boundary_fluxes.fragments, boundary_fluxes.excesses[:, column])
                found.append(NonlinearTerm(form, depth, weights, law, zone, column))
    return found


def _beyond(potential: Potential) -> Law:
    return lambda values: potential.temperature(values) - values


def storage_nonlinearities(form: CutForm) -> list[NonlinearTerm]:
    """The heat that is stored, beyond the capacity times the potential."""
    if (potential := form.forms[0].potential) is None:
        return []
    return [
        NonlinearTerm(form, depth, weights.at_points(form.element), _beyond(potential))
        for depth, layer in form.layers.items()
        for weights in layer.masses.values()
        if len(weights.fragments)
    ]


def temperature_nonlinearities(
    form: CutForm, is_solved: list[Tensor] | None = None
) -> list[NonlinearTerm]:
    """u less the field, on every leaf or on those that are solved."""
    potential, found = form.forms[0].potential, []
    for depth, layer in form.layers.items():
        interior, volume = layer.interior, form.tree.layers[depth].steps.prod()
        # A sliver's own weights may be nothing but the error of the rule.
        least = form.accuracy.rule * volume
        is_sliver = interior.weights.sum(1, keepdim=True) < least
        weights = interior.weights + is_sliver * least * form.element.whole
        if is_solved is not None:
            weights = weights * take(is_solved[depth], interior.fragments)[:, None]
        law = _beyond(potential) if potential else torch.zeros_like
        found.append(NonlinearTerm(form, depth, Weights(interior.fragments, weights), law))
    return found


def temperature_lines(form: CutForm, fields: Fields) -> dict[int, Tensor]:
    """By depth, [2, n, R]: u as a level plus a slope times the field. Empty if the field is u."""
    lines = (
        {x.depth: x.lines(fields) for x in temperature_nonlinearities(form)}
        if form.forms[0].potential
        else {}
    )
    return {d: torch.stack([a + form.offsets[:, 0], b + 1]) for d, (a, b) in lines.items()}


def minus_nonlinear(
    loads: Fields, excesses: Iterable[NonlinearTerm], fields: Fields, rates: Fields | None = None
) -> Fields:
    found = dict(loads)
    for excess in excesses:
        found[excess.depth] = found[excess.depth] - excess.tested(fields, rates)
    return found


def tangent_terms(
    excesses: Iterable[NonlinearTerm], fields: Fields
) -> dict[int, dict[Pattern, Weights]]:
    """Of one member."""
    parts: dict[int, list[Weights]] = {}
    for x in excesses:
        own = replace(x.weights, values=x.weights.values * x.lines(fields)[1])
        parts.setdefault(x.depth, []).append(own)
    return {depth: {_VALUES: first.followed_by(rest)} for depth, (first, *rest) in parts.items()}


def with_losses(
    form: CutForm, excesses: Sequence[NonlinearTerm], losses: Iterable[Tensor]
) -> CutForm:
    """Whose walls let out so much more [n, R] on the leaves of each excess."""
    found = copy.copy(form)
    found.layers = {
        depth: replace(x, boundary_fluxes=dict(x.boundary_fluxes), residuals=dict(x.residuals))
        for depth, x in form.layers.items()
    }
    for excess, loss in zip(excesses, losses, strict=True):
        boundary_fluxes = found.layers[excess.depth].boundary_fluxes
        own = boundary_fluxes[excess.zone]
        boundary_fluxes[excess.zone] = replace(own, given=own.given - loss[..., None])
    return found


def frozen(form: CutForm, fields: Fields) -> CutForm:
    """With the walls' excesses at these fields as given fluxes, for sums and the estimate."""
    if not (excesses := boundary_nonlinearities(form)):
        return form
    found = with_losses(form, excesses, [x.totals(fields) for x in excesses])
    for excess in excesses:
        residuals = found.layers[excess.depth].residuals
        own = residuals[excess.zone]
        with torch.no_grad():
            values = form.element.at(take(fields[excess.depth], own.fragments), own.places.T)
            losses = (
                excess.law(form.offsets + values[:, 0, 0]).T * own.excesses[:, excess.column, None]
            )
            residuals[excess.zone] = replace(own, given=own.given - losses[..., None])
    return found


def range_of_means(form: CutForm, fields: Fields, is_solved: list[Tensor]) -> Tensor:
    """[2]: the least and the largest mean of the fields on a leaf."""
    means = []
    for excess in temperature_nonlinearities(form, is_solved):
        volume = form.tree.layers[excess.depth].steps.prod()
        own = excess.moments(fields)[0] + form.offsets[:, 0]
        means.append(
            own[
                excess.sizes[:, 0]
                >= (_SLIVER * volume).minimum(excess.sizes.max()).clamp_min(1e-200)
            ]
        )
    return torch.stack(torch.cat(means).aminmax())


def as_temperature_rates(form: CutForm, fields: Fields, rates: Fields) -> Fields:
    """From the rates of the potential to those of u, in place."""
    for depth, (_, slopes) in temperature_lines(form, fields).items():
        rates[depth][form.layers[depth].interior.fragments] *= slopes[..., None, None]
    return rates
