"""Supports and loads on the boundary of an elastic solid.

Unlike the conditions of heat, all that match a point apply there: supports hold together, and loads
add. Each is a `BoundaryCondition` whose supply is a traction. Any datum may carry its
unit, and a vector one for all of its components, as in "0, 0, -2 kN".
"""

from typing import Any

import torch
from torch import Tensor

from ...forms.quantities import (
    Quantity,
    number,
    value_at_low_parameters,
)
from ...forms.regions import Place
from ...forms.weak_form import AreaMoments, BoundaryCondition, Datum, infinite_stiffness
from ..conditions import Condition, evenly
from ..units import kinds
from ..units.stated import Given, checked, checked_components, components, magnitude
from ..units.system import Units


class SupportOrLoad(Condition):
    """The base of the conditions that `Elasticity` takes."""

    _choices = "Fixed, Displacement, Sliding, Force, Moment, Traction, Pressure or Interface"

    def _support(self, **law: Any) -> BoundaryCondition:
        """A Dirichlet condition here. `law` has further fields of `BoundaryCondition`."""
        return BoundaryCondition(
            self.on, repr(self), infinite_stiffness(repr(self)), combines=True, **law
        )

    def _load(self, quantities: list[Quantity], **law: Any) -> BoundaryCondition:
        """A Neumann condition here, whose traction `law` may make from the quantities."""
        supply = tuple(Datum(x, self._name("value")) for x in quantities)
        return BoundaryCondition(self.on, repr(self), supply=supply, combines=True, **law)


class Fixed(SupportOrLoad):
    """A clamp: no displacement in any direction.

    on: a side of the bounds from "xmin" to "zmax", some of `part.faces`, a geometry for the
        boundary within it, or None for the whole boundary.

        base = itd.Fixed("zmin")
    """

    def _weak_condition(self, units: Units) -> BoundaryCondition:
        return self._support()


class Displacement(SupportOrLoad):
    """A support that holds some components of the displacement, and leaves the others free.

    x, y, z: the displacement along each axis, in the geometry's unit of length. Each is a number, a
        function from points [N, d] to [N], a `Parameter`, or None to leave it free.
    on: as for `Fixed`.

        pressed = itd.Displacement(z=-0.1, on="zmax")
    """

    def __init__(self, x: Any = None, y: Any = None, z: Any = None, on: Place = None) -> None:
        super().__init__(on)
        self.x, self.y, self.z = (
            None if value is None else checked(value, kinds.LENGTH, f"Displacement's {name}")
            for name, value in zip("xyz", (x, y, z), strict=True)
        )
        if x is None and y is None and z is None:
            raise ValueError("Displacement holds nothing: give x, y or z.")

    def _weak_condition(self, units: Units) -> BoundaryCondition:
        dim = units.dim
        if dim == 2 and self.z is not None:
            raise ValueError(f"{self!r} holds z, and the solid is 2D; give x or y.")
        given = [self.x, self.y, self.z][:dim]
        axes = tuple(axis for axis, x in enumerate(given) if x is not None)
        held = (number(0) if x is None else x for x in given)
        values = self._data("value", units, kinds.LENGTH, *held)
        return self._support(value=values, directions=axes if len(axes) < dim else None)


class Sliding(SupportOrLoad):
    """A roller: no displacement along the normal, and no friction. It pulls as well as pushes.

    It also serves for a plane of symmetry, and on a round wall for a pin.

    on: as for `Fixed`.
    """

    def _weak_condition(self, units: Units) -> BoundaryCondition:
        return self._support(directions="normal")


class Traction(SupportOrLoad):
    """A load that is given as a force on each unit of area.

    vector: in the unit of stress. It is a list of d numbers or functions of points, or one function
        from points [N, d] to [N, d].
    on: as for `Fixed`.

        shear = itd.Traction([5, 0, 0], on="zmax")
    """

    def __init__(self, vector: Any, on: Place) -> None:
        super().__init__(on)
        self.vector = checked_components(vector, kinds.STRESS, "Traction's vector")

    def _weak_condition(self, units: Units) -> BoundaryCondition:
        return self._load(units.vector(self.vector, units.dim, kinds.STRESS, self._name("vector")))


class Pressure(SupportOrLoad):
    """A load along the normal. A positive pressure pushes into the solid.

    value: in the unit of stress; a number, a function from points [N, d] to [N], or a `Parameter`.
    on: as for `Fixed`.

        water = itd.Pressure(lambda x: 9.81e-6 * (100 - x[:, 2]), on="xmin")  # MPa, with mm
    """

    def __init__(self, value: Any, on: Place) -> None:
        super().__init__(on)
        self.value = checked(value, kinds.STRESS, "Pressure's value")

    def _weak_condition(self, units: Units) -> BoundaryCondition:
        pressure = units.convert(self.value, kinds.STRESS, self._name("value"))
        return self._load([pressure], from_normals=_pushing)


class Force(SupportOrLoad):
    """A total force, spread evenly over an area.

    total: d numbers, each of which may be a `Parameter`. In 2D it is per unit of thickness.
    on: as for `Fixed`.

        weight = itd.Force([0, 0, -50], on="xmax")
    """

    def __init__(self, total: Any, on: Place) -> None:
        super().__init__(on)
        self.total = _checked_total(total, kinds.FORCE, "Force")

    def _weak_condition(self, units: Units) -> BoundaryCondition:
        total = units.vector(self.total, units.dim, kinds.FORCE, self._name("total"))
        return self._load(total, from_totals=evenly)


class Moment(SupportOrLoad):
    """A total moment about the centroid of an area, with no net force.

    It is applied by tractions that grow in proportion to the distance from the centroid.

    total: in force times length. In 3D it is a vector by the right-hand rule. In 2D it is one
        number, which turns from x towards y.
    on: as for `Fixed`.

        torque = itd.Moment([0, 0, 200], on="zmax")
    """

    def __init__(self, total: Any, on: Place) -> None:
        super().__init__(on)
        bare = magnitude(components(total))
        is_number = not isinstance(bare, list | tuple) and getattr(bare, "ndim", 0) == 0
        self.total = _checked_total([total] if is_number else total, kinds.MOMENT, "Moment")

    def _weak_condition(self, units: Units) -> BoundaryCondition:
        total = units.vector(self.total, 2 * units.dim - 3, kinds.MOMENT, self._name("total"))
        return self._load(total, from_totals=_turning)


def _checked_total(total: Any, kind: kinds.Kind, title: str) -> list[Given]:
    """The components of a total, which must not be functions of points."""
    parts = checked_components(total, kind, f"{title}'s total")
    if not isinstance(parts, list) or any(
        value_at_low_parameters(magnitude(x)) is None for x in parts
    ):
        raise ValueError(f"{title}'s total must be numbers; for a load that varies, use Traction.")
    return parts


def _pushing(pressures: Tensor, normals: Tensor) -> Tensor:
    """The tractions [N, R, d] of R pressures [N, R, 1], at points with these normals [N, d]."""
    return -pressures * normals[:, None]


def _turning(totals: Tensor, points: Tensor, moments: AreaMoments) -> Tensor:
    """The tractions [N, R, d] of R total moments M: (J^-1 M) x r, with the arm r from the centroid
    and the area's tensor of inertia J."""
    arms = (points - moments.centroid)[:, None]
    polar = moments.second.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    if points.shape[1] == 2:
        return totals / polar * arms.flip(2) * arms.new_tensor([-1, 1])
    inertia = polar * points.new_ones(3).diag() - moments.second
    return torch.linalg.cross(totals @ torch.linalg.inv(inertia), arms)
