"""The heat equation, steady and in time: capacity du/dt - div(k grad u) = source.

Its weak form has one gradient term for the conductivity k, or one for each axis if k differs by
axis. In time, the capacity is the form's mass.
"""

import itertools
from collections.abc import Sequence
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
    combined,
    number,
    placeholders,
    positive_quantity,
)
from ...forms.varying import InTime, OfTemperature, linear_in
from ...forms.weak_form import Datum, Evolution, NullSpace, Problem, Term, WeakForm
from ...solutions.base import Solution
from ..assignment import Assignment, within
from ..conditions import Condition, as_tuple
from ..interface import Interface, joints
from ..material import Material, checked_conductivity, named
from ..units import kinds
from ..units.stated import NUMBER, Given, Stated, checked, split, unit_of
from ..units.system import Units
from .conditions import Dirichlet, Neumann, Power, Radiation, ThermalCondition, adds_to
from .volumes import Volume


class Conduction(Problem):
    """What `Poisson` and `Heat` have in common: all but the term in du/dt."""

    def __init__(self, geometry: Geometry, source: Any, conductivity: Any, boundary: Any) -> None:
        super().__init__(geometry)
        self._sources = Assignment(source, geometry, "source", default=0)
        self._conductivities = Assignment(conductivity, geometry, "conductivity")
        is_listed = isinstance(boundary, Condition | Interface | list | tuple)
        is_value = not is_listed or split(boundary)[1] is not None
        self.boundary = (Dirichlet(boundary),) if is_value else as_tuple(boundary)
        listed = ThermalCondition._listed(self.boundary, geometry.dim)
        #: Each `Power` within a volume, and that volume.
        self._heaters = {
            x: Volume(geometry, cast(Geometry | None, x.on), repr(x))
            for x in listed
            if isinstance(x, Power) and not x.surface
        }
        self._conditions = _ordered([x for x in listed if x not in self._heaters])

    def _temperatures(self) -> list[tuple[str, Given]]:
        """All that the problem is given, each with its name."""
        return [pair for x in self._conditions for pair in x._temperatures()]

    def _units(self) -> Units:
        """A converter for one form."""
        radiates = any(isinstance(x, Radiation) for x in self._conditions)
        return Units(self.geometry.units, self.geometry.dim, self._temperatures(), radiates)

    @property
    def conductivity(self) -> tuple[Quantity, ...]:
        """One for all axes, or one for each."""
        return self._conductivity_in(self._units())

    @property
    def source(self) -> Quantity:
        """The power per volume, with each `Power` that acts within a volume."""
        return self._source_in(self._units())

    def _conductivity_in(self, units: Units) -> tuple[Quantity, ...]:
        given, rows = self._conductivities, []
        for value, name in zip(given.values, given.names, strict=True):
            value = checked_conductivity(_property(value, "conductivity", units), name)
            if isinstance(value, list) and len(value) != units.dim:
                raise ValueError(
                    f"conductivity per axis needs {units.dim} values, and has {len(value)}."
                )
            row = value if isinstance(value, list) else [value]
            rows.append([units.convert(x, kinds.CONDUCTIVITY, name) for x in row])
        axes = range(max(map(len, rows)))
        return tuple(given.quantity([x[k % len(x)] for x in rows], "conductivity") for k in axes)

    def _source_in(self, units: Units) -> Quantity:
        given, kind = self._sources, kinds.HEAT_SOURCE
        values = [
            units.convert(checked(value, kind, name), kind, name)
            for value, name in zip(given.values, given.names, strict=True)
        ]
        parts = [given.load(values, "source")]
        for power, volume in self._heaters.items():
            total = units.convert(power.total, kinds.POWER, power._name("total"))
            density = linear_in([total], partial(_divided, volume()))
            parts.append(within(cast(Geometry | None, power.on), density, self.geometry, "source"))
        if len(parts) == 1:
            return parts[0]
        return linear_in(parts, partial(reduce, partial(combined, torch.add)))

    def _weak_form(self) -> WeakForm:
        form = self._form_in(units := self._units())
        if isinstance(form.terms[0].datum.quantity, OfTemperature):
            if form.joints:
                raise ValueError(
                    "An Interface's conductance cannot be combined with OfTemperature. Give the "
                    "conductivity at a typical temperature."
                )
            if units.is_rescaled:
                units.note(f"The conductivity is taken to follow u in {units.scale}.")
        return replace(
            form,
            units=units.names("power", "temperature", "time"),
            absolute_zero=units.absolute_zero,
            notes=units.warnings(),
        )

    def _form_in(self, units: Units) -> WeakForm:
        """The form with its data in these units."""
        axes = number(1).expand(units.dim).diag()
        first, *others = conductivity = self._conductivity_in(units)
        tensors = list(axes.diag_embed()) if others else [axes]
        terms = [
            Term(Datum(k, "conductivity"), tensor[None, :, None])
            for k, tensor in zip(conductivity, tensors, strict=True)
        ]
        conditions = [
            replace(
                x._weak_condition(units),
                adds_to=tuple(k for k in range(position) if adds_to(self._conditions[k], x)),
            )
            for position, x in enumerate(self._conditions)
        ]
        return WeakForm(
            Solution,
            terms,
            (Datum(self._source_in(units), "source"),),
            conditions,
            NullSpace.constants(units.dim),
            shown={"conductivity": first} if not (others or placeholders(first)) else {},
            joints=joints(self.boundary, "conductance", units),
        )


class Poisson(Conduction):
    """Steady heat conduction or diffusion: -div(k grad u) = source. `solve` gives a `Solution`.

    geometry: the solid, in 2D or 3D. Lengths are in its unit; other units are yours.
    source: the power per volume; or a mapping to it, which leaves 0 where no key applies.
    conductivity: k, in power per length and degree. It may also be a list with one for each axis,
        an `OfTemperature`, a `Material`, or a name such as "steel", which needs a geometry with
        units and means watts. Or a mapping to these from a scan's labels, or from regions with None
        for the rest; but not to `OfTemperature`.
    boundary: the value of u on the whole boundary, or a list of `Dirichlet`, `Neumann`, `Robin`,
        `Radiation`, `Power` and `Interface`. The first that matches a point applies, and all other
        boundary is insulated.
    Any number may be a tensor that requires a gradient, a function from points [N, d] to [N], or a
    `Parameter`. If the geometry has a unit, it may carry one too, as in "25 degC" or (function,
    "W/m^3"). u is then in kelvin if all temperatures are, and otherwise in degrees Celsius.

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

    duration: the time from 0 to the end. With a named material or a unit, all times are in seconds.
        No time step is needed.
    capacity: the heat per volume and degree, which is the density times the specific heat. It is a
        number, a function from points [N, d] to [N], a material, or a mapping to these. By default
        it is that of the materials in `conductivity`, or 1.
    initial: u at the time 0, as a number or a function of points; by default 0.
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
        initial: Any = None,
    ) -> None:
        super().__init__(geometry, source, conductivity, boundary)
        self.duration = seconds(duration)
        #: The unit in which the duration was given, if any.
        self._time_unit = split(duration)[1]
        if capacity is None:
            self._capacities = _default_capacity(self._conductivities, geometry)
        else:
            self._capacities = Assignment(capacity, geometry, "capacity")
        self._has_capacity = capacity is not None or self._capacities is self._conductivities
        self._has_initial = initial is not None
        self.initial = checked(initial if self._has_initial else 0, kinds.TEMPERATURE, "initial")
        check_placeholders(self._weak_form())

    def _temperatures(self) -> list[tuple[str, Given]]:
        return super()._temperatures() + [("initial", self.initial)] * self._has_initial

    @property
    def capacity(self) -> Quantity:
        """The heat per volume and degree."""
        return self._capacity_in(self._units())

    def _capacity_in(self, units: Units) -> Quantity:
        given, kind, values = self._capacities, kinds.CAPACITY, []
        for value, name in zip(given.values, given.names, strict=True):
            value = checked(_property(value, "capacity", units), kind, name, positive_quantity)
            values.append(units.convert(value, kind, name))
        return given.quantity(values, "capacity")

    def _form_in(self, units: Units) -> WeakForm:
        form = super()._form_in(units)
        if self._time_unit is not None:
            second = units.convert(Stated(number(1), self._time_unit), kinds.TIME, "duration")
            if second != 1 and any(isinstance(x.quantity, InTime) for x in form.loads):
                units.note(f"Times are in seconds, though the duration is in {self._time_unit}.")
        if not self._has_capacity:
            units.note(f"capacity is not given, and is taken as 1 J/({self.geometry.units}^3 K).")
        if units.scale is not None and not self._has_initial:
            units.note(f"initial is not given, so the solid starts at 0 {units.scale}.")
        initial = Datum(units.convert(self.initial, kinds.TEMPERATURE, "initial"), "initial")
        mass = [Term.of_values(Datum(self._capacity_in(units), "capacity"))]
        return replace(form, mass=mass, evolution=Evolution(self.duration, initial))


def seconds(duration: Any) -> float:
    """A user's duration as a number; in seconds, if it has a unit."""
    value, unit = split(duration)
    check_positive(value, "duration")
    return float(value) * (1 if unit is None else unit_of(unit, kinds.TIME, "duration")[0].size)


def _is_material(value: Any) -> bool:
    return isinstance(value, Material) or (isinstance(value, str) and not NUMBER.match(value))


def _property(value: Any, name: str, units: Units) -> Any:
    """The property of that `name` if the user's value is a material, and else the value."""
    if not _is_material(value):
        return value
    material = named(value, units) if isinstance(value, str) else value
    if getattr(material, name) is None:
        raise ValueError(f"{material!r} has no {name}; give it one.")
    return getattr(material, name)


def _default_capacity(conductivity: Assignment, geometry: Geometry) -> Assignment:
    """The same materials if the conductivity has any, or else 1."""
    are_materials = set(map(_is_material, conductivity.values))
    if len(are_materials) > 1:
        raise ValueError("Only some of the materials have names; give the capacity of each.")
    if True in are_materials:
        return conductivity
    if any(split(x)[1] is not None for x in conductivity.values):
        raise ValueError(
            "The conductivity has a unit; give a capacity too, as in '2.4 J/(cm^3 K)'."
        )
    return Assignment(1, geometry, "capacity")


def _divided(volume: Tensor, totals: list[Quantity]) -> Quantity:
    return combined(torch.div, totals[0], volume)


def _ordered(given: Sequence[ThermalCondition]) -> list[ThermalCondition]:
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
