"""Joints between the bodies or regions of a solid, for heat and for elasticity."""

from collections.abc import Sequence
from typing import Any

from geometry_models import Geometry

from ..forms.weak_form import Datum, Joint, infinite_stiffness
from .units import kinds
from .units.stated import Given, checked, not_negative
from .units.system import Units

#: The kind of each law that a joint may have.
_KINDS = {"conductance": kinds.CONDUCTANCE, "stiffness": kinds.JOINT_STIFFNESS}


class Interface:
    """The joint between two bodies or regions, for `boundary`. Without one, they are bonded.

    a, b: geometries, such as `part.body("Heat sink")`. `b=None` is all that touches `a`.
    conductance: the heat that crosses a unit of area for each degree between the two sides, which
        is one over the contact resistance. `Poisson` and `Heat` read it.
    stiffness: the traction for each unit of length by which the two sides move apart or slide. For
        a layer of glue, it is near a modulus over the thickness. `Elasticity` reads it.
    Each is a number, a tensor that requires a gradient, a function of points or a `Parameter`. 0
    parts the two sides, and None bonds them. The first `Interface` that matches a pair applies.

        pad = itd.Interface(chip, sink, conductance="3000 W/(m^2 K)")
    """

    def __init__(
        self,
        a: Geometry,
        b: Geometry | None = None,
        *,
        conductance: Any = None,
        stiffness: Any = None,
    ) -> None:
        for side in (a,) if b is None else (a, b):
            if not isinstance(side, Geometry):
                raise ValueError(
                    f"An Interface joins geometries, such as part.body('Pin'); not {side!r:.60}."
                )
        if a is b:
            raise ValueError("An Interface joins two bodies, and a and b are the same one.")
        self.a, self.b = a, b
        self.conductance = _checked(conductance, "conductance")
        self.stiffness = _checked(stiffness, "stiffness")

    def __repr__(self) -> str:
        sides = (x for x in (self.a, self.b) if x is not None)
        names = (repr(x.name) if x.name else f"<{type(x).__name__}>" for x in sides)
        return f"Interface({', '.join(names)})"


def _checked(value: Any, law: str) -> Given | None:
    name = f"Interface's {law}"
    return None if value is None else checked(value, _KINDS[law], name, not_negative)


def joints(boundary: Sequence[Any], law: str, units: Units) -> list[Joint]:
    """The interfaces in `boundary`, with their attribute `law` as the stiffness."""
    interfaces = [x for x in boundary if isinstance(x, Interface)]
    for x in interfaces:
        if any(side is not None and side.dim != units.dim for side in (x.a, x.b)):
            raise ValueError(f"{x!r} needs {units.dim}D geometries, as the solid is.")
    # A bonded joint matters only as an exception to a later one.
    while interfaces and getattr(interfaces[-1], law) is None:
        interfaces.pop()

    def joint(x: Interface) -> Joint:
        value, name = getattr(x, law), f"The {law} of {x!r}"
        if value is None:
            return Joint(x.a, x.b, infinite_stiffness(name), repr(x))
        return Joint(x.a, x.b, Datum(units.convert(value, _KINDS[law], name), name), repr(x))

    return list(map(joint, interfaces))
