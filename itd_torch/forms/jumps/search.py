"""Searches the functions among a weak form's data, and marks those that are rough or turns
them into regions.

The search is of the user's own functions, and not of what an equation has made of them. One that
proves smooth stays as it is, and costs nothing more. Data on voxels are not searched, since their
resolution is known.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models import Field
from geometry_models.solid import Solid

from ..parts import ByPart
from ..quantities import Composite, Placeholder, Quantity
from ..varying import InTime, Product, in_time
from ..weak_form import Datum, Term, WeakForm
from .regions import recognised
from .rough import Features, FoundParts, Rough, features_of
from .scan import Scan, scan

#: A jump less than this share of the solid's size below its surface is taken to lie on it.
_SHALLOW = 1e-5
#: The solid is asked for this many places at a time, since as a rule the first will do.
_AT_ONCE = 256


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
        elif not isinstance(quantity, Tensor | Placeholder | Field):
            yield Datum(quantity, name)


def _replaced(form: WeakForm, by_id: dict[int, Quantity]) -> WeakForm:
    """The form, with other quantities in the place of the functions that have these ids."""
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

    mass = [Term(Datum(changed(x), name), tensor) for (x, name), tensor in form.mass]
    evolution = form.evolution and form.evolution._replace(
        initial=Datum(changed(form.evolution.initial.quantity), form.evolution.initial.name)
    )
    return replace(form.mapped(changed, changed), mass=mass, evolution=evolution)


class Search:
    """The problems of a batch share what is found of each function."""

    def __init__(self, tol: float, device: torch.device, tracks_gradients: bool) -> None:
        self._tol, self._device, self._tracks_gradients = tol, device, tracks_gradients
        #: What is known, by the ids of functions and a solid's bounds. Each entry holds on to its
        #: functions, so that their ids stay theirs.
        self._findings: dict[Hashable, tuple[Datum, _Finding | None]] = {}
        self._regions: dict[Hashable, dict[int, Quantity]] = {}
        #: The scans for the form at hand, by a function's id. They are too large to be kept.
        self._scans: dict[int, Scan | None] = {}

    def _bounds(self, solid: Solid) -> Tensor:
        return solid.bounds.detach().to(self._device, torch.float64)

    def _scan(self, datum: Datum, solid: Solid) -> Scan | None:
        if id(datum.quantity) not in self._scans:
            self._scans[id(datum.quantity)] = scan(datum, self._bounds(solid))
        return self._scans[id(datum.quantity)]

    def _rough(self, data: list[Datum], solid: Solid, on_boundary: bool) -> dict[int, Rough]:
        """By their ids, those functions of the data that are rough within the solid or, if they act
        `on_boundary`, near it."""
        rough, depth = {}, _SHALLOW * float(solid.bounds.detach().diff(dim=0).max())
        for datum in {id(x.quantity): x for x in _functions(data)}.values():
            if (key := (id(datum.quantity), solid.corners)) not in self._findings:
                found = self._scan(datum, solid)
                self._findings[key] = (
                    datum,
                    found and _Finding(found.places, Features.of(datum, found, self._tol)),
                )
            if finding := self._findings[key][1]:
                margin = finding.features.spacing if on_boundary else -depth
                if any((solid.level(x) < margin).any() for x in finding.places.split(_AT_ONCE)):
                    rough[id(datum.quantity)] = Rough(datum, finding.features)
        return rough

    def _by_region(self, rough: list[Rough], solid: Solid) -> dict[int, Quantity]:
        """By their ids, these functions as values by region; or nothing, unless all are that."""
        data, bounds = [Datum(x.operands[0], x.name) for x in rough], self._bounds(solid)
        with torch.set_grad_enabled(self._tracks_gradients):
            # Equal values need not have equal gradients, so one cannot stand for its region.
            if any(x(bounds.mean(0, keepdim=True)).requires_grad for x in rough):
                return {}
        if (key := (*(id(x) for x, _ in data), solid.corners)) not in self._regions:
            features, scans = features_of(rough), [self._scan(x, solid) for x in data]
            assert features is not None
            self._regions[key] = {}
            if found := recognised(data, [*filter(None, scans)], features.step / 2, bounds):
                parts = FoundParts(solid.geometry, found.regions, features)
                self._regions[key] = {
                    id(function): ByPart(parts, [*values], name)
                    for (function, name), values in zip(data, found.values.T, strict=True)
                }
        return self._regions[key]

    def __call__(self, form: WeakForm, solid: Solid, may_divide: bool) -> WeakForm:
        """The same form, in which each function with jumps or narrow peaks is `Rough`. If the solid
        `may_divide` into pieces, the materials are given by region where that can be done."""
        loads = [*form.source, *([form.evolution.initial] if form.evolution else [])]
        of_walls = [datum for x in form.conditions if not x.is_dirichlet for datum in x.data]
        self._scans = {}
        with torch.no_grad():
            materials = self._rough([x.datum for x in (*form.terms, *form.mass)], solid, False)
            changes: dict[int, Quantity] = {**materials}
            # Scans are not divided, and a lattice would lose its two scales.
            if materials and may_divide and solid.voxel is None and solid.block() is None:
                changes |= self._by_region([*materials.values()], solid)
            for data, on_boundary in ((loads, False), (of_walls, True)):
                self._scans = {}
                changes = self._rough(data, solid, on_boundary) | changes
        self._scans = {}
        with torch.set_grad_enabled(self._tracks_gradients):
            return _replaced(form, changes) if changes else form
