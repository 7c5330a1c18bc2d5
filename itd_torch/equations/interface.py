"""Joints between the bodies or regions of a solid, for heat and for elasticity."""

from collections.abc import Sequence
from typing import Any

from geometry_models import Geometry

from ..forms.quantities import Quantity, checked_quantity, value_at_low_parameters
from ..forms.weak_form import Datum, Joint, infinite_stiffness


class Interface:
    """The joint between two bodies or regions, for `boundary`. Without one, they are bonded.

    a, b: geometries, such as `part.body("Heat sink")`. `b=None` is all that touches `a`.
    conductance: the heat that crosses a unit of area for each degree between the two sides, which
        is one over the contact resistance. `Poisson` and `Heat` read it.
    stiffness: the traction for each unit of length by which the two sides move apart or slide. For
        a layer of glue, it is near a modulus over the thickness. `Elasticity` reads it.
    Each is a number, a tensor that requires a gradient, a function of points or a `Parameter`. 0
    parts the two sides, and None bonds them. The first `Interface` that matches a pair applies.

        pad = itd.Interface(chip, sink, conductance=3e-3)  # W/(mm^2 K)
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
        self.conductance = _checked(conductance, "Interface's conductance")
        self.stiffness = _checked(stiffness, "Interface's stiffness")

    def __repr__(self) -> str:
        sides = (x for x in (self.a, self.b) if x is not None)
        names = (repr(x.name) if x.name else f"<{type(x).__name__}>" for x in sides)
        return f"Interface({', '.join(names)})"


def _checked(value: Any, name: str) -> Quantity | None:
    if value is None:
        return None
    quantity = checked_quantity(value, name)
    if (least := value_at_low_parameters(quantity)) is not None and least < 0:
        raise ValueError(f"{name} must not be negative: {value!r}. 0 parts the two sides.")
    return quantity


def joints(boundary: Sequence[Any], law: str, dim: int) -> list[Joint]:
    """The interfaces in `boundary`, with their attribute `law` as the stiffness."""
    interfaces = [x for x in boundary if isinstance(x, Interface)]
    for x in interfaces:
        if any(side is not None and side.dim != dim for side in (x.a, x.b)):
            raise ValueError(f"{x!r} needs {dim}D geometries, as the solid is.")
    # A bonded joint matters only as an exception to a later one.
    while interfaces and getattr(interfaces[-1], law) is None:
        interfaces.pop()

    def joint(x: Interface) -> Joint:
        value, name = getattr(x, law), f"The {law} of {x!r}"
        stiffness = infinite_stiffness(name) if value is None else Datum(value, name)
        return Joint(x.a, x.b, stiffness, repr(x))

    return list(map(joint, interfaces))
