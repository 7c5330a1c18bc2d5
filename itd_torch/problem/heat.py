"""The steady heat equation."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from geometry_models import Geometry

from .conditions import Condition, Dirichlet, Neumann
from .parts import ByPart, LabelledParts
from .quantities import Quantity, checked_quantity, number, point_text, positive_quantity
from .regions import checked_region
from .weak_form import Datum, Modulus, NullSpace, Problem, WeakForm


class Poisson(Problem):
    """-div(k grad u) = source in a geometry.

    `conductivity` is a number, a function, one of these per axis, or a mapping from labels.
    `boundary` is the value of u on the whole boundary, or a list of conditions: the first that
    matches wins, and unmatched boundary is insulated.
    """

    def __init__(
        self, geometry: Geometry, *, source: Any = 0, conductivity: Any = 1, boundary: Any = 0
    ) -> None:
        super().__init__(geometry)
        self.source = checked_quantity(source, "source")
        self.conductivity = _conductivities(conductivity, geometry)
        self.boundary = _conditions(boundary, geometry.dim)

    def _weak_form(self) -> WeakForm:
        axes = number(1).expand(self.geometry.dim).diag()
        tensors = [axes] if len(self.conductivity) == 1 else list(axes.diag_embed())
        moduli = [
            Modulus(Datum(k, "conductivity"), tensor[None, :, None])
            for k, tensor in zip(self.conductivity, tensors, strict=True)
        ]
        walls = [condition._wall() for condition in self.boundary]
        constant = torch.cat([number(1)[None], 0 * axes[0]])[None, None]
        level = NullSpace(constant, _complaint, "no Dirichlet or Robin condition reaches")
        return WeakForm("heat", moduli, (Datum(self.source, "source"),), walls, level)


def _complaint(free: Tensor, middle: Tensor, size: float, place: Tensor | None) -> str:
    if place is None:
        return "Nothing fixes the level of u: no Dirichlet or Robin condition acts."
    return (
        f"Nothing fixes the level of u in the piece of the solid at {point_text(place)}. Give it "
        "a Dirichlet or Robin condition, or remove it."
    )


def _conductivities(conductivity: Any, geometry: Geometry) -> tuple[Quantity, ...]:
    """One for all axes, or one per axis."""
    if isinstance(conductivity, Mapping):
        parts = LabelledParts(geometry, conductivity, "conductivity")
        values = [
            positive_quantity(value, f"The conductivity of label {label}")
            for label, value in conductivity.items()
        ]
        return (ByPart(parts, values, "conductivity"),)
    is_array = getattr(conductivity, "ndim", 0) == 1 and len(conductivity) > 1
    if not (is_array or isinstance(conductivity, list | tuple)):
        return (positive_quantity(conductivity, "conductivity"),)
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
            raise ValueError(f"boundary lists Dirichlet, Neumann or Robin, not {condition!r:.60}.")
        checked_region(condition.on, dim)
        for earlier in conditions[:position]:
            if earlier.on is None or earlier.on == condition.on:
                raise ValueError(
                    f"{condition!r} matches no boundary, since {earlier!r} comes before it and the "
                    "first match wins. Reorder the conditions, or remove one."
                )
    if all(isinstance(condition, Neumann) for condition in conditions):
        raise ValueError("Nothing fixes the level of u: add a Dirichlet or a Robin condition.")
    return tuple(conditions)
