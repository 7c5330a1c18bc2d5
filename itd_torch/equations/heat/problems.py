"""The heat equation, steady and in time: capacity du/dt - div(k grad u) = source.

Its weak form has one gradient term for the conductivity k, or one for each axis if k differs by
axis. In time, the capacity is the form's mass.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from geometry_models import Geometry
from geometry_models.support.tensors import check_positive

from ...forms.dependence import check_placeholders
from ...forms.parts import ByPart, LabelledParts
from ...forms.quantities import Quantity, checked_quantity, number, placeholders, positive_quantity
from ...forms.weak_form import Datum, Evolution, NullSpace, Problem, Term, WeakForm
from ...solutions.base import Solution
from ..catalogue import Catalogue
from ..conditions import Condition
from .conditions import Dirichlet, Neumann, ThermalCondition, adds_to


class Conduction(Problem):
    """What `Poisson` and `Heat` have in common: all but the term in du/dt."""

    def __init__(self, geometry: Geometry, source: Any, conductivity: Any, boundary: Any) -> None:
        super().__init__(geometry)
        self.source = checked_quantity(source, "source")
        self._catalogue = Catalogue(geometry)
        #: One for all axes, or one for each.
        self.conductivity = _conductivities(self._looked_up(conductivity, "conductivity"), geometry)
        self.boundary = _conditions(boundary, geometry.dim)

    def _looked_up(self, value: Any, name: str) -> Any:
        """The user's value, with each material's name replaced by its property of that `name`."""
        if isinstance(value, Mapping):
            return {label: self._looked_up(x, name) for label, x in value.items()}
        return getattr(self._catalogue[value], name) if isinstance(value, str) else value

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
                adds_to=tuple(k for k in range(position) if adds_to(self.boundary[k], x)),
            )
            for position, x in enumerate(self.boundary)
        ]
        first, *others = self.conductivity
        return WeakForm(
            Solution,
            terms,
            (Datum(self.source, "source"),),
            conditions,
            NullSpace.constants(dim),
            units=self._catalogue.units("power", "temperature", "time"),
            shown={"conductivity": first} if not (others or placeholders(first)) else {},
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
        if all(isinstance(condition, Neumann) for condition in self.boundary):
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
        self.capacity = _coefficient(self._looked_up(capacity, "capacity"), geometry, "capacity")
        self.initial = checked_quantity(initial, "initial")
        check_placeholders(self._weak_form())

    def _weak_form(self) -> WeakForm:
        evolution = Evolution(self.duration, Datum(self.initial, "initial"))
        mass = [Term.of_values(Datum(self.capacity, "capacity"))]
        return replace(super()._weak_form(), mass=mass, evolution=evolution)


def _default_capacity(conductivity: Any) -> Any:
    """The same materials if the conductivity names any, or else 1."""
    values = conductivity.values() if isinstance(conductivity, Mapping) else [conductivity]
    are_named = {isinstance(x, str) for x in values}
    if len(are_named) > 1:
        raise ValueError("Only some of the materials have names; give the capacity of each.")
    return conductivity if True in are_named else 1


def _coefficient(value: Any, geometry: Geometry, name: str) -> Quantity:
    """A positive quantity, from one for the whole solid or from a mapping by label."""
    if not isinstance(value, Mapping):
        return positive_quantity(value, name)
    values = [positive_quantity(x, f"The {name} of label {label}") for label, x in value.items()]
    return ByPart(LabelledParts(geometry, value, name), values, name)


def _conductivities(conductivity: Any, geometry: Geometry) -> tuple[Quantity, ...]:
    """The user's conductivity, as one quantity for all axes or as one for each."""
    is_array = getattr(conductivity, "ndim", 0) == 1 and len(conductivity) > 1
    if not (is_array or isinstance(conductivity, list | tuple)):
        return (_coefficient(conductivity, geometry, "conductivity"),)
    if len(conductivity) != geometry.dim:
        raise ValueError(
            f"conductivity per axis needs {geometry.dim} values: {conductivity!r:.60}."
        )
    return tuple(positive_quantity(value, "conductivity") for value in conductivity)


def _conditions(boundary: Any, dim: int) -> tuple[Condition, ...]:
    """The user's `boundary`. A condition that an earlier one hides completely is refused."""
    if not isinstance(boundary, Condition | list | tuple):
        return (Dirichlet(boundary),)
    conditions = ThermalCondition._listed(boundary, dim)
    for earlier, later in itertools.combinations(conditions, 2):
        if earlier.on in (None, later.on) and not adds_to(earlier, later):
            raise ValueError(
                f"{later!r} matches no boundary, since {earlier!r} comes before it and the "
                "first match wins. Reorder the conditions, or remove one."
            )
    return conditions
