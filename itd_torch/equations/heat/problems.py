"""The heat equation, steady and in time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from geometry_models import Geometry
from geometry_models.support.tensors import check_positive

from ...forms.dependence import check_placeholders
from ...forms.parts import ByPart, LabelledParts
from ...forms.quantities import Quantity, checked_quantity, number, positive_quantity
from ...forms.regions import checked_region
from ...forms.weak_form import Datum, Evolution, NullSpace, Problem, Term, WeakForm
from ...solutions.base import Solution
from ..catalogue import Catalogue
from .conditions import Condition, Dirichlet, Neumann, adds_to


class Conduction(Problem):
    def __init__(self, geometry: Geometry, source: Any, conductivity: Any, boundary: Any) -> None:
        super().__init__(geometry)
        self.source = checked_quantity(source, "source")
        self._catalogue = Catalogue(geometry)
        self.conductivity = _conductivities(self._looked_up(conductivity, "conductivity"), geometry)
        self.boundary = _conditions(boundary, geometry.dim)

    def _looked_up(self, given: Any, name: str) -> Any:
        if isinstance(given, Mapping):
            return {label: self._looked_up(x, name) for label, x in given.items()}
        return getattr(self._catalogue[given], name) if isinstance(given, str) else given

    def _weak_form(self) -> WeakForm:
        axes = number(1).expand(self.geometry.dim).diag()
        tensors = [axes] if len(self.conductivity) == 1 else list(axes.diag_embed())
        moduli = [
            Term(Datum(k, "conductivity"), tensor[None, :, None])
            for k, tensor in zip(self.conductivity, tensors, strict=True)
        ]
        walls = [condition._weak_condition() for condition in self.boundary]
        for position, (wall, own) in enumerate(zip(walls, self.boundary, strict=True)):
            wall.beside = tuple(k for k in range(position) if adds_to(self.boundary[k], own))
        level = NullSpace.constants(self.geometry.dim)
        units = self._catalogue.units("power", "temperature", "time")
        return WeakForm(
            Solution, moduli, (Datum(self.source, "source"),), walls, level, units=units
        )


class Poisson(Conduction):
    """-div(k grad u) = source in a geometry.

    `conductivity` is a number, a function, one of these per axis, a material's name, a mapping
    from labels, or `OfTemperature`. `boundary` is the value of u on the whole boundary, or a list
    of conditions: the first that matches wins, and unmatched boundary is insulated.
    """

    def __init__(
        self, geometry: Geometry, *, source: Any = 0, conductivity: Any = 1, boundary: Any = 0
    ) -> None:
        super().__init__(geometry, source, conductivity, boundary)
        if all(isinstance(condition, Neumann) for condition in self.boundary):
            raise ValueError("Nothing fixes the level of u: add a Dirichlet or a Robin condition.")
        check_placeholders(self._weak_form())


class Heat(Conduction):
    """capacity du/dt = div(k grad u) + source, from `initial` at the time 0 until `duration`.

    `capacity` is per volume, and may map labels to values. By default it is that of the material
    that `conductivity` names, or else 1. The rest is as for `Poisson`; the source and the
    boundary's values may also be `InTime`.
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
        capacity = self._looked_up(
            _default(conductivity) if capacity is None else capacity, "capacity"
        )
        self.duration, self.capacity = float(duration), _by_label(capacity, geometry, "capacity")
        self.initial = checked_quantity(initial, "initial")
        check_placeholders(self._weak_form())

    def _weak_form(self) -> WeakForm:
        evolution = Evolution(self.duration, Datum(self.initial, "initial"))
        mass = [Term.of_values(Datum(self.capacity, "capacity"))]
        return replace(super()._weak_form(), mass=mass, evolution=evolution)


def _default(conductivity: Any) -> Any:
    """The capacity that goes with it."""
    given = conductivity.values() if isinstance(conductivity, Mapping) else [conductivity]
    are_named = {isinstance(x, str) for x in given}
    if len(are_named) > 1:
        raise ValueError("Only some of the materials have names; give the capacity of each.")
    return conductivity if True in are_named else 1


def _by_label(given: Any, geometry: Geometry, name: str) -> Quantity:
    """Or one for the whole solid."""
    if not isinstance(given, Mapping):
        return positive_quantity(given, name)
    values = [positive_quantity(x, f"The {name} of label {label}") for label, x in given.items()]
    return ByPart(LabelledParts(geometry, given, name), values, name)


def _conductivities(conductivity: Any, geometry: Geometry) -> tuple[Quantity, ...]:
    """One for all axes, or one per axis."""
    is_array = getattr(conductivity, "ndim", 0) == 1 and len(conductivity) > 1
    if not (is_array or isinstance(conductivity, list | tuple)):
        return (_by_label(conductivity, geometry, "conductivity"),)
    if len(conductivity) != geometry.dim:
        raise ValueError(
            f"conductivity per axis needs {geometry.dim} values: {conductivity!r:.60}."
        )
    return tuple(positive_quantity(value, "conductivity") for value in conductivity)


def _conditions(boundary: Any, dim: int) -> tuple[Condition, ...]:
    if isinstance(boundary, Condition):
        boundary = [boundary]
    if not isinstance(boundary, list | tuple):
        return (Dirichlet(boundary),)
    conditions: Sequence[Condition] = boundary
    for position, condition in enumerate(conditions):
        if not isinstance(condition, Condition):
            raise ValueError(
                f"boundary lists Dirichlet, Neumann, Robin or Radiation, not {condition!r:.60}."
            )
        checked_region(condition.on, dim)
        for earlier in conditions[:position]:
            if earlier.on in (None, condition.on) and not adds_to(earlier, condition):
                raise ValueError(
                    f"{condition!r} matches no boundary, since {earlier!r} comes before it and the "
                    "first match wins. Reorder the conditions, or remove one."
                )
    return tuple(conditions)
