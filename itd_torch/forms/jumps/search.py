"""Searches the functions among a weak form's data, and marks those that are rough.

The search is of the user's own functions, and not of what an equation has made of them. One that
proves smooth stays as it is, and costs nothing more. Data on voxels are not searched, since their
resolution is known.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from geometry_models import Field
from geometry_models.solid import Solid
from geometry_models.support.indexing import where

from ..quantities import Composite, Placeholder, Quantity
from ..varying import InTime, Product, in_time
from ..weak_form import Datum, Term, WeakForm
from .rough import Features, Rough
from .scan import Scan, scan

#: A jump less than this share of the solid's size below its surface is taken to lie on it.
_SHALLOW = 1e-5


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
        #: By a function's id and the bounds. Each entry holds on to its function, and so its id.
        self._scans: dict[Hashable, tuple[Datum, Scan | None]] = {}

    def _scan(self, datum: Datum, solid: Solid, margin: Callable[[Scan], float]) -> Scan | None:
        """The function's scan, less all that is farther than `margin` outside the solid."""
        key = id(datum.quantity), solid.corners
        if key not in self._scans:
            bounds = solid.bounds.detach().to(self._device, torch.float64)
            self._scans[key] = datum, scan(datum, bounds)
        if (found := self._scans[key][1]) is None:
            return None
        places = torch.cat([found.jumps.middles, found.flanks])
        is_in = solid.level(places) < margin(found)
        is_jump_in, is_flank_in = is_in.split([len(found.jumps.near), len(found.flanks)])
        jumps, flanks = found.jumps.select(where(is_jump_in)), found.flanks[is_flank_in]
        return found._replace(jumps=jumps, flanks=flanks) if is_in.any() else None

    def __call__(self, form: WeakForm, solid: Solid, may_divide: bool) -> WeakForm:
        """The same form, in which each function with jumps or narrow peaks is `Rough`."""
        within = [*(x.datum for x in (*form.terms, *form.mass)), *form.source]
        within += [form.evolution.initial] if form.evolution else []
        on_boundary = [datum for x in form.conditions if not x.is_dirichlet for datum in x.data]
        depth = _SHALLOW * float(solid.bounds.detach().diff(dim=0).max())
        rough: dict[int, Quantity] = {}
        with torch.no_grad():
            for data, margin in ((within, lambda _: -depth), (on_boundary, lambda x: x.spacing)):
                for datum in {id(x.quantity): x for x in _functions(data)}.values():
                    if found := self._scan(datum, solid, margin):
                        rough[id(datum.quantity)] = Rough(
                            datum, Features.of(datum, found, self._tol)
                        )
        return _replaced(form, rough) if rough else form
