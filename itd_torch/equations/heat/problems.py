"""The heat equation, steady and in time: capacity du/dt - div(k grad u) = source.

Its weak form has one gradient term for the conductivity k, or one for each axis if k differs by
axis. In time, the capacity is the form's mass.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, cast

import torch
from torch import Tensor

from geometry_models import Geometry
from geometry_models.support.tensors import check_positive

from ...forms.dependence import check_placeholders
from ...forms.quantities import (
    Quantity,
    checked_quantity,
    combined,
    number,
    placeholders,
    positive_quantity,
)
from ...forms.varying import OfTemperature, linear_in
from ...forms.weak_form import Datum, Evolution, NullSpace, Problem, Term, WeakForm
from ...solutions.base import Solution
from ..assignment import Assignment, within
from ..catalogue import Catalogue
from ..conditions import Condition, as_tuple
from ..interface import Interface, joints
from ..material import Material, is_per_axis
from .conditions import Dirichlet, Neumann, Power, ThermalCondition, adds_to
from .volumes import Volume


class Conduction(Problem):
    """What `Poisson` and `Heat` have in common: all but the term in du/dt."""

    def __init__(self, geometry: Geometry, source: Any, conductivity: Any, boundary: Any) -> None:
        super().__init__(geometry)
        self._catalogue = Catalogue(geometry)
        sources = Assignment(source, geometry, "source", default=0)
        values = map(checked_quantity, sources.values, sources.names)
        self.source = sources.load(list(values), "source")
        #: One for all axes, or one for each.
        self.conductivity = self._conductivities(Assignment(conductivity, geometry, "conductivity"))
        is_value = not isinstance(boundary, Condition | Interface | list | tuple)
        self.boundary = (Dirichlet(boundary),) if is_value else as_tuple(boundary)
        listed = ThermalCondition._listed(self.boundary, geometry.dim)
        #: Each `Power` within a volume, and that volume.
        self._heaters = [
            (x, Volume(geometry, cast(Geometry | None, x.on), repr(x)))
            for x in listed
            if isinstance(x, Power) and not x.surface
        ]
        self._conditions = _ordered([x for x in listed if x not in dict(self._heaters)])
        if isinstance(self.conductivity[0], OfTemperature) and joints(
            self.boundary, "conductance", geometry.dim
        ):
            raise ValueError(
                "An Interface's conductance cannot be combined with OfTemperature. Give the "
                "conductivity at a typical temperature."
            )

    def _property(self, value: Any, name: str) -> Any:
        """The property of that `name` if the user's value is a material, and else the value."""
        material = self._catalogue[value] if isinstance(value, str) else value
        if not isinstance(material, Material):
            return value
        if getattr(material, name) is None:
            raise ValueError(f"{material!r} has no {name}; give it one.")
        return getattr(material, name)

    def _conductivities(self, given: Assignment) -> tuple[Quantity, ...]:
        """One quantity for all axes; or one for each, if the conductivity of any part is so."""
        values, dim = [self._property(x, "conductivity") for x in given.values], self.geometry.dim
        count = dim if any(map(is_per_axis, values)) else 1
        rows = []
        for value, name in zip(values, given.names, strict=True):
            if not is_per_axis(value):
                rows.append([positive_quantity(value, name)] * count)
            elif len(value) == dim:
                rows.append([positive_quantity(x, name) for x in value])
            else:
                raise ValueError(f"conductivity per axis needs {dim} values: {value!r:.60}.")
        return tuple(given.quantity(column, "conductivity") for column in zip(*rows, strict=True))

    def _whole_source(self) -> Quantity:
        """The source, with each `Power` that acts within a volume."""
        parts = [self.source]
        for power, volume in self._heaters:
            density = linear_in([power.total], partial(_divided, volume()))
            parts.append(within(cast(Geometry | None, power.on), density, self.geometry, "source"))
        return linear_in(parts, partial(reduce, partial(combined, torch.add)))

    def _weak_form(self) -> WeakForm:
        dim = self.geometry.dim
        axes = number(1).expand(dim).diag()
        tensors = [axes] if len(self.conductivity) == 1 else list(axes.diag_embed())
        terms = [
            Term(Datum(k, "conductivity"), tensor[None, :, None])
            for k, tensor in zip(self.conductivity, tensors, strict=True)
        ]
        conditions = [
            replace(
                x._weak_condition(dim),
                adds_to=tuple(k for k in range(position) if adds_to(self._conditions[k], x)),
            )
            for position, x in enumerate(self._conditions)
        ]
        first, *others = self.conductivity
        return WeakForm(
            Solution,
            terms,
            (Datum(self._whole_source(), "source"),),
            conditions,
            NullSpace.constants(dim),
            units=self._catalogue.units("power", "temperature", "time"),
            shown={"conductivity": first} if not (others or placeholders(first)) else {},
            joints=joints(self.boundary, "conductance", dim),
        )


class Poisson(Conduction):
    """Steady heat conduction or diffusion: -div(k grad u) = source. `solve` gives a `Solution`.

    geometry: the solid, in 2D or 3D. Lengths are in its unit; other units are yours.
    source: the power per volume.
    conductivity: k, in power per length and degree. It may also be a list with one for each axis, a
        mapping from the labels of a scan, an `OfTemperature`, or a material's name such as "steel".
        A name needs a geometry with units, and means watts and kelvin.
    boundary: the value of u on the whole boundary, or a list of `Dirichlet`, `Neumann`, `Robin` and
        `Radiation`. The first that matches a point applies, and all other boundary is insulated.
    Any number may be a tensor that requires a gradient, a function from points [N, d] to [N], or a
    `Parameter`.

        cooled = [itd.Dirichlet(80, "zmin"), itd.Robin(0.5, 20)]
        u = itd.solve(itd.Poisson(part, conductivity=2, boundary=cooled))
    """

    def __init__(
        self, geometry: Geometry, *, source: Any = 0, conductivity: Any = 1, boundary: Any = 0
    ) -> None:
        super().__init__(geometry, source, conductivity, boundary)
        if all(isinstance(condition, Neumann | Power) for condition in self._conditions):
            raise ValueError("Nothing fixes the level of u: add a Dirichlet or a Robin condition.")
        check_placeholders(self._weak_form())


class Heat(Conduction):
    """Heat in time: capacity du/dt = div(k grad u) + source. `solve` gives a `TransientSolution`.

    duration: the time from 0 to the end; in seconds for a named material. No time step is needed.
    capacity: the heat per volume and degree, which is the density times the specific heat. It is a
        number, a function from points [N, d] to [N], a material's name, or a mapping from the
        labels of a scan. By default it is that of the material that `conductivity` names, or 1.
    initial: u at the time 0, as a number or a function of points.
    geometry, conductivity, source, boundary: as for `Poisson`, but with no `Parameter`. The source
        and the conditions' values may be `InTime`. `boundary=[]` insulates the solid.

        quench = itd.Heat(part, duration=60, conductivity="steel", initial=800, boundary=20)
        print(itd.solve(quench).at(time=10).max())
    """

    def __init__(
        self,
        geometry: Geometry,
        *,
        duration: float,
        capacity: Any = None,
        conductivity: Any = 1,
        source: Any = 0,
        boundary: Any = 0,
        initial: Any = 0,
    ) -> None:
        super().__init__(geometry, source, conductivity, boundary)
        check_positive(duration, "duration")
        capacity = _default_capacity(conductivity) if capacity is None else capacity
        self.duration = float(duration)
        given = Assignment(capacity, geometry, "capacity")
        values = [self._property(x, "capacity") for x in given.values]
        checked = list(map(positive_quantity, values, given.names))
        self.capacity = given.quantity(checked, "capacity")
        self.initial = checked_quantity(initial, "initial")
        check_placeholders(self._weak_form())

    def _weak_form(self) -> WeakForm:
        evolution = Evolution(self.duration, Datum(self.initial, "initial"))
        mass = [Term.of_values(Datum(self.capacity, "capacity"))]
        return replace(super()._weak_form(), mass=mass, evolution=evolution)


def _default_capacity(conductivity: Any) -> Any:
    """The same materials if the conductivity names any, or else 1."""
    values = conductivity.values() if isinstance(conductivity, Mapping) else [conductivity]
    are_named = {isinstance(x, str | Material) for x in values}
    if len(are_named) > 1:
        raise ValueError("Only some of the materials have names; give the capacity of each.")
    return conductivity if True in are_named else 1


def _divided(volume: Tensor, totals: list[Quantity]) -> Quantity:
    return combined(torch.div, totals[0], volume)


def _ordered(given: Sequence[Condition]) -> list[Condition]:
    """The conditions, with each `Power` before those that take all the rest. One that an earlier
    one hides completely is refused."""
    first = next((k for k, x in enumerate(given) if x.on is None), len(given))
    late = sorted(given[first:], key=lambda x: not isinstance(x, Power) or x.on is None)
    conditions = [*given[:first], *late]
    for earlier, later in itertools.combinations(conditions, 2):
        if earlier.on in (None, later.on) and not adds_to(earlier, later):
            raise ValueError(
                f"{later!r} matches no boundary, since {earlier!r} comes before it and the "
                "first match wins. Reorder the conditions, or remove one."
            )
    return conditions
