"""Data that differ from one part of a solid to the next, such as its materials.

The parts are the labels of a scan, or regions. Both kinds have `at`, which gives the position of
each point's part, and an `identity` that is equal for equal divisions.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from geometry_models import Geometry, Voxels
from geometry_models.solid import Labels, Solid
from geometry_models.support.tensors import uniform

from .quantities import Composite, Quantity, identity_of, point_text, raw_values
from .regions import SLACK, checked_region
from .weak_form import Datum, Term, WeakForm


class LabelledParts:
    """A part for each of these labels of a scan. `name` is what errors call the datum."""

    def __init__(self, scan: Geometry, labels: Iterable[Any], name: str) -> None:
        if not isinstance(scan, Voxels):
            raise ValueError(f"{name} per label needs a scan as the geometry.")
        self.scan, self.labels = Labels(scan), [float(label) for label in labels]
        self.identity: Hashable = (id(scan), *self.labels)
        if missing := sorted(set(self.scan.distinct()) - set(self.labels)):
            listed = ", ".join(f"{label:g}" for label in missing[:8])
            raise ValueError(f"{name} has no value for the solid's labels {listed}; add them.")

    def at(self, points: Tensor) -> Tensor:
        """[N]: the position of the label at each of the points [N, d], or -1."""
        labels = self.scan.at(points)
        positions = torch.full_like(labels, -1, dtype=torch.long)
        for position, label in enumerate(self.labels):
            positions.masked_fill_(labels == label, position)
        return positions


class RegionalParts:
    """A part for each region. A point belongs to the first region that holds it.

    The region None takes all other points. Without it the regions must cover the solid, and a point
    just outside them belongs to the nearest.
    """

    def __init__(self, geometry: Geometry, regions: Sequence[Geometry | None], name: str) -> None:
        self.regions = [None if on is None else Solid(on) for on in regions]
        self.identity: Hashable = tuple(map(id, regions))
        self.geometries = [on for on in regions if on is not None]
        for on in regions:
            checked_region(on, geometry.dim)
        if None not in self.regions:
            self._check_cover(Solid(geometry), name)

    @torch.no_grad()
    def _levels(self, points: Tensor) -> Tensor:
        """[regions, N]: negative within each region, and zero for None."""
        rest = torch.zeros_like(points[:, 0])
        return torch.stack([rest if x is None else x.level(points) for x in self.regions])

    def at(self, points: Tensor) -> Tensor:
        """[N]: the position of the region of each of the points [N, d]."""
        levels = self._levels(points)
        return levels.masked_fill(levels < 0, -1).argmin(0)

    def of_piece(self, inside: Mapping[int, bool]) -> int | None:
        """The position of the region of a piece, which lies `inside` the regions with these ids or
        not. None if that does not tell, as for a piece that the regions cover only nearly."""
        if any(id(x) not in inside for x in self.geometries):
            return None
        holds = [x is not None and inside[id(x.geometry)] for x in self.regions]
        is_rest = [x is None for x in self.regions]
        return next((flags.index(True) for flags in (holds, is_rest) if any(flags)), None)

    @torch.no_grad()
    def _check_cover(self, solid: Solid, name: str) -> None:
        """Refuses regions that leave out any of some random points of the solid."""
        lower, upper = solid.bounds.detach().double()
        points = lower + uniform(1 << 14, solid.dim, seed=13, like=lower) * (upper - lower)
        points = points[self._levels(points).amin(0) > SLACK * (upper - lower).max()]
        if len(points) and len(bare := points[solid.near_field().level(points) < 0]):
            raise ValueError(
                f"No region gives the {name} at {point_text(bare[0])}. Enlarge one, or give the "
                f"rest a {name} under the key None."
            )


Parts = LabelledParts | RegionalParts


class ByPart(Composite):
    """A function of points with one quantity in each part. Outside all parts it is NaN."""

    def __init__(self, parts: Parts, values: Sequence[Quantity], name: str) -> None:
        self.parts, self.operands, self.name = parts, values, name

    def of(self, operands: Sequence[Quantity]) -> Quantity:
        return ByPart(self.parts, operands, self.name)

    @property
    def identity(self) -> Hashable:
        return self.parts.identity, *map(identity_of, self.operands)

    def __call__(self, points: Tensor) -> Tensor:
        parts, result = self.parts.at(points), torch.full_like(points[:, 0], torch.nan)
        for position, value in enumerate(self.operands):
            rows = (parts == position).nonzero()[:, 0]
            result = result.index_copy(0, rows, raw_values(value, points[rows], self.name))
        return result


def _divisions_in(quantity: Quantity) -> list[RegionalParts]:
    """The regions of all `ByPart` that a quantity is, or is made of."""
    if not isinstance(quantity, Composite):
        return []
    parts = quantity.parts if isinstance(quantity, ByPart) else None
    own = [parts] if isinstance(parts, RegionalParts) else []
    return own + [x for operand in quantity.operands for x in _divisions_in(operand)]


def divisions_of(form: WeakForm) -> list[RegionalParts]:
    """All regions by which a form gives its data."""
    data = [*form.data, *(form.stress.data if form.stress else ())]
    return [x for datum in data for x in _divisions_in(datum.quantity)]


def regions_of(forms: Sequence[WeakForm]) -> list[Geometry]:
    """The distinct regions by which these forms give their data or their joints."""
    regions = []
    for form in forms:
        regions += [x for parts in divisions_of(form) for x in parts.geometries]
        regions += [x for joint in form.joints for x in joint[:2] if isinstance(x, Geometry)]
    return [*{id(x): x for x in regions}.values()]


def as_function(quantity: Quantity) -> Quantity:
    """The quantity; but as a plain function of points, if it is given by region."""
    return partial(raw_values, quantity, name="A material") if _divisions_in(quantity) else quantity


def form_within(form: WeakForm, inside: Mapping[int, bool]) -> WeakForm:
    """The form on one piece of the solid; see `RegionalParts.of_piece`."""

    def within(quantity: Quantity) -> Quantity:
        if not _divisions_in(quantity):
            return quantity
        assert isinstance(quantity, Composite)
        if isinstance(quantity, ByPart) and isinstance(quantity.parts, RegionalParts):
            position = quantity.parts.of_piece(inside)
            return quantity if position is None else within(quantity.operands[position])
        return quantity.of([within(x) for x in quantity.operands])

    mass = [Term(Datum(within(x), name), tensor) for (x, name), tensor in form.mass]
    return replace(form.mapped(within, within), mass=mass)
