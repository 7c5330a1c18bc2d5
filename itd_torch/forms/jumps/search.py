"""Searches the functions among a weak form's data, and marks those that are rough or turns
them into regions.

The search is of the user's own functions, and not of what an equation has made of them. One that
proves smooth stays as it is, and costs nothing more. Data on voxels are not searched, since their
resolution is known, and nor are earlier solutions, which are continuous.
"""

from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models import Field
from geometry_models.solid import Solid

from ..parts import ByPart
from ..quantities import Composite, Placeholder, Quantity, placeholders, raw_values
from ..varying import InTime, Product, in_time
from ..weak_form import Change, Datum, Term, WeakForm
from .regions import recognised
from .rough import Features, FoundParts, Rough, features_of
from .scan import Scan, scan

#: A jump less than this share of the solid's size below its surface is taken to lie on it.
_SHALLOW = 1e-5
#: The solid is asked for this many places at a time, since as a rule the first will do.
_AT_ONCE = 256
#: It is asked for about so many of the points at which a function is not finite.
_MOST_HOLES = 4096


class _Finding(NamedTuple):
    """What is kept of a scan."""

    places: Tensor
    features: Features


def _functions(data: Iterable[Datum]) -> Iterator[Datum]:
    """The user's functions that the data are made of, each with its datum's name."""
    for quantity, name in data:
        if isinstance(quantity, Composite):
            yield from _functions(Datum(x, name) for x in quantity.operands)
        elif isinstance(quantity, InTime):
            yield from _functions(Datum(x.profile, name) for x in quantity._products)
        elif not (
            isinstance(quantity, Tensor | Placeholder | Field) or hasattr(quantity, "report")
        ):
            yield Datum(quantity, name)


def _replacing(by_id: dict[int, Quantity]) -> Change:
    """Puts other quantities in the place of the functions that have these ids."""
    products: dict[int, Product] = {}

    def changed(quantity: Quantity) -> Quantity:
        if not any(id(x) in by_id for x, _ in _functions([Datum(quantity, "")])):
            return quantity
        if isinstance(quantity, Composite):
            return quantity.of([changed(x) for x in quantity.operands])
        if isinstance(quantity, InTime):
            # Loads that share a product must go on sharing it.
            for x in quantity._products:
                products.setdefault(id(x), x._replace(profile=changed(x.profile)))
            return in_time(*(products[id(x)] for x in quantity._products))
        return by_id[id(quantity)]

    return changed


def _reaches(solid: Solid, places: Tensor, margin: float) -> bool:
    """Whether any of the `places` [k, d] is less than `margin` outside the solid."""
    return any((solid.level(x) < margin).any() for x in places.split(_AT_ONCE) if len(x))


class Search:
    """The problems of a batch share what is found of each function."""

    def __init__(self, tol: float, device: torch.device, tracks_gradients: bool) -> None:
        self._tol, self._device, self._tracks_gradients = tol, device, tracks_gradients
        #: What is known, by the ids of functions and a solid's bounds. A finding holds on to its
        #: function, so that no other gets its id.
        self._findings: dict[Hashable, tuple[Datum, _Finding | None]] = {}
        self._regions: dict[Hashable, tuple[Tensor, dict[int, Quantity]]] = {}
        #: The scans for the form at hand, by a function's id. They are too large to be kept.
        self._scans: dict[int, Scan | None] = {}

    def _bounds(self, solid: Solid) -> Tensor:
        return solid.bounds.detach().to(self._device, torch.float64)

    def _scan(self, datum: Datum, solid: Solid) -> Scan | None:
        if id(datum.quantity) not in self._scans:
            self._scans[id(datum.quantity)] = scan(
                datum, self._bounds(solid), lambda x: _reaches(solid, x.places, 0)
            )
        return self._scans[id(datum.quantity)]

    def _rough(
        self, data: list[Datum], solid: Solid, on_boundary: bool = False
    ) -> dict[int, Rough]:
        """By their ids, those functions of the data that are rough within the solid or, if they act
        `on_boundary`, near it."""
        rough = {}
        for datum in {id(x.quantity): x for x in _functions(data)}.values():
            if (key := (id(datum.quantity), solid.corners)) not in self._findings:
                found = self._scan(datum, solid)
                finding = found and _Finding(found.places, Features.of(datum, found, self._tol))
                self._findings[key] = datum, finding
            if finding := self._findings[key][1]:
                depth = _SHALLOW * float(self._bounds(solid).diff(dim=0).max())
                margin = finding.features.spacing if on_boundary else -depth
                if _reaches(solid, finding.places, margin):
                    rough[id(datum.quantity)] = Rough(datum, finding.features)
        return rough

    def _is_plain(self, rough: Rough, solid: Solid) -> bool:
        """Whether a number could stand for the function in each region. With gradients none can,
        since equal values need not have equal derivatives."""
        with torch.set_grad_enabled(self._tracks_gradients):
            is_tracked = rough(self._bounds(solid).mean(0, keepdim=True)).requires_grad
        return rough.features.is_piecewise and not is_tracked

    def _recognised(self, rough: list[Rough], solid: Solid) -> tuple[Tensor, dict[int, Quantity]]:
        """A point [k, d] for each value that these functions take; and by their ids, the functions
        as values by region, or nothing unless all are that."""
        data, bounds = [Datum(x.operands[0], x.name) for x in rough], self._bounds(solid)
        features, scans = features_of(rough), [*filter(None, (self._scan(x, solid) for x in data))]
        assert features is not None
        # A region would hide where a function is not defined.
        holes = torch.cat([x.points[~x.values.isfinite()] for x in scans])
        if _reaches(solid, holes[:: 1 + len(holes) // _MOST_HOLES], 0) or not (
            found := recognised(data, scans, features.step / 2, bounds)
        ):
            return bounds[:0], {}
        parts = FoundParts(solid.geometry, found.regions, features)
        pairs = zip(data, found.values.T, strict=True)
        return found.points, {id(x): ByPart(parts, [*values], name) for (x, name), values in pairs}

    def _by_region(self, rough: list[Rough], form: WeakForm, solid: Solid) -> dict[int, Quantity]:
        """As `_recognised`. Moduli that are not positive stay functions, whose check names them."""
        if (key := (*(id(x.operands[0]) for x in rough), id(solid.geometry))) not in self._regions:
            self._regions[key] = self._recognised(rough, solid)
        points, by_id = self._regions[key]
        positive = [x.datum for x in (*form.moduli, *(y for y in form.mass if y.acts_on_values))]
        values = (raw_values(x, points, name) for x, name in positive if not placeholders(x))
        return by_id if all((x > 0).all() for x in values) else {}

    @torch.no_grad()
    def _changes(self, form: WeakForm, solid: Solid, may_divide: bool) -> dict[int, Quantity]:
        """What is to stand for each rough function of the form, by its id."""
        # A mass on the gradients is a prestress, whose small jumps between cells are no features.
        of_terms = [x.datum for x in (*form.terms, *(y for y in form.mass if y.acts_on_values))]
        materials = self._rough(of_terms + [x.datum for x in form.eigenstrains], solid)
        sources = self._rough([*form.source], solid)
        initial = self._rough([form.evolution.initial] if form.evolution else [], solid)
        of_walls = [datum for x in form.conditions if not x.is_dirichlet for datum in x.data]
        changes: dict[int, Quantity] = {**self._rough(of_walls, solid, on_boundary=True)}
        changes |= {**initial, **sources, **materials}
        # Scans are not divided, and a lattice would lose its two scales.
        if not (materials and may_divide and solid.voxel is None and solid.block() is None):
            return changes
        # Sources alone need no unknowns of their own, and load cases go on sharing their operator.
        first, both = (
            [x for x in group.values() if self._is_plain(x, solid)]
            for group in (materials, materials | sources)
        )
        if first:
            changes |= self._by_region(both, form, solid) or self._by_region(first, form, solid)
        return changes

    def __call__(self, form: WeakForm, solid: Solid, may_divide: bool) -> WeakForm:
        """The same form, in which each function with jumps or narrow peaks is `Rough`. If the solid
        `may_divide` into pieces, the materials are given by region where that can be done."""
        try:
            changes = self._changes(form, solid, may_divide)
        finally:
            self._scans = {}
        # No residual shows an error in the total of a mass, so even a smooth one is probed.
        of_mass: dict[int, Quantity] = {
            id(x.quantity): Rough(x, Features.of_smooth(self._bounds(solid), self._tol))
            for x in _functions(term.datum for term in form.mass if term.acts_on_values)
        }
        if not (changes or of_mass):
            return form
        changed, in_mass = _replacing(changes), _replacing(of_mass | changes)
        with torch.set_grad_enabled(self._tracks_gradients):
            form = form.mapped(changed, changed)
            form.mass = [Term(Datum(in_mass(x), name), tensor) for (x, name), tensor in form.mass]
            if form.evolution:
                initial, name = form.evolution.initial
                form.evolution = form.evolution._replace(initial=Datum(changed(initial), name))
        return form
