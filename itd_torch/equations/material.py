"""A material, as heat and elasticity both take it."""

import copy
from typing import Any

import torch
from torch import Tensor

from geometry_models.support.materials import CATALOGUE, checked_name
from geometry_models.support.tensors import finite

from ..forms.quantities import Quantity, checked_quantity, placeholders, positive_quantity
from .units import kinds
from .units.stated import Given, Stated, checked, components, split, unit_of
from .units.system import Units

#: The kind of each property that has a unit.
KINDS = {
    "young": kinds.MODULUS,
    "stiffness": kinds.STRESS,
    "density": kinds.DENSITY,
    "expansion": kinds.EXPANSION,
    "conductivity": kinds.CONDUCTIVITY,
    "capacity": kinds.CAPACITY,
    "strength": kinds.MODULUS,
}


class Material:
    """A material for heat, for stress or for both. Each problem reads what it needs.

    It is isotropic and linear elastic from `young` and `poisson`, or anisotropic from `stiffness`.

    young: Young's modulus, in force per area. With millimetres and newtons that is MPa.
    poisson: Poisson's ratio, above -1 and below 0.5.
    stiffness: a symmetric, positive definite matrix [6, 6] in Voigt's order xx, yy, zz, yz, xz, xy,
        with engineering shear. For plane stress, [3, 3] in the order xx, yy, xy serves too.
    density: mass per volume, for gravity and vibration; in t/mm^3 with millimetres and newtons.
    expansion: the thermal strain of one degree, the same in all directions.
    conductivity: in power per length and degree; or a list with one for each axis.
    capacity: the heat per volume and degree, which is the density times the specific heat.
    strength: the yield stress.
    Each number may be a tensor that requires a gradient, or a function from points [N, d] to [N].
    It may carry its unit, as in "70 GPa" or (tensor, "GPa").

        steel = itd.Material(young=210e3, poisson=0.3, density=7.85e-9)
    """

    def __init__(
        self,
        *,
        young: Any = None,
        poisson: Any = None,
        stiffness: Any = None,
        density: Any = None,
        expansion: Any = 0,
        conductivity: Any = None,
        capacity: Any = None,
        strength: Any = None,
    ) -> None:
        elastic = [x is not None for x in (young, poisson, stiffness)]
        is_thermal = not any(elastic) and any(x is not None for x in (conductivity, capacity))
        if not is_thermal and elastic not in ([True, True, False], [False, False, True]):
            raise ValueError(
                "A Material takes young and poisson, or else a stiffness matrix. For heat alone, a "
                "conductivity is enough."
            )
        self.young: Any = _positive(young, "young")
        self.poisson: Any = None if poisson is None else checked_quantity(poisson, "poisson")
        if self.poisson is not None and (misused := placeholders(self.poisson)):
            raise ValueError(f"poisson must be a number or a function. {misused[0].misuse}")
        if isinstance(self.poisson, Tensor) and not -1 < self.poisson < 0.5:
            raise ValueError(
                f"With poisson={self.poisson.item():g} the material is not positive definite. It "
                "must be above -1 and below 0.5; for rubber, take 0.49."
            )
        self.stiffness: Any = None
        if stiffness is not None:
            matrix, unit = split(stiffness)
            self.stiffness = _checked_stiffness(matrix)
            if unit is not None:
                unit_of(unit, kinds.STRESS, "stiffness")
                self.stiffness = Stated(self.stiffness, unit)
        self.density: Any = _positive(density, "density")
        self.expansion: Any = checked(expansion, kinds.EXPANSION, "expansion")
        self.conductivity: Any = (
            None if conductivity is None else checked_conductivity(conductivity, "conductivity")
        )
        self.capacity: Any = _positive(capacity, "capacity")
        self.strength: Any = _positive(strength, "strength")

    def _elastic_in(self, units: Units) -> "Material":
        """A copy whose mechanical properties are bare, and in these units."""
        material = copy.copy(self)
        for name in ("young", "density", "expansion", "strength"):
            if (value := getattr(self, name)) is not None:
                setattr(material, name, units.convert(value, KINDS[name], name))
        matrix, unit = split(self.stiffness)
        if unit is not None:
            size = unit_of(unit, kinds.STRESS, "stiffness")[0].size
            material.stiffness = matrix * units.from_si(size, kinds.STRESS, "stiffness")
        return material

    def _density_in(self, length: str | None) -> Quantity | None:
        """The density for a part in this unit of length."""
        if self.density is None:
            return None
        return Units(length, 3).convert(self.density, kinds.DENSITY, "density")

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, Stated):
                return f"{shown(value.magnitude)} {value.unit}"
            if isinstance(value, list):
                return f"[{', '.join(map(shown, value))}]"
            if not isinstance(value, Tensor):
                return "<function>"
            return f"{value.item():g}" if value.numel() == 1 else "<matrix>"

        entries = (f"{name}={shown(x)}" for name, x in vars(self).items() if x is not None)
        return f"Material({', '.join(entries)})"


def named(name: str, units: Units) -> Material:
    """The material of this name, with bare numbers in these units."""
    key = checked_name(name)
    values = CATALOGUE[key]._asdict()
    for entry, value in values.items():
        if entry in KINDS and value is not None:
            values[entry] = units.from_si(value, KINDS[entry], f"The material {key}")
    return Material(**values)


def _positive(value: Any, name: str) -> Given | None:
    return None if value is None else checked(value, KINDS[name], name, positive_quantity)


def _checked_stiffness(stiffness: Any) -> Tensor:
    matrix = finite(stiffness, "stiffness").double()
    if matrix.shape not in ((6, 6), (3, 3)):
        raise ValueError(
            f"stiffness must be 6 by 6, or 3 by 3 for plane stress; it is {list(matrix.shape)}."
        )
    # An asymmetry of up to 0.1% passes, as from entries that were rounded.
    if (matrix - matrix.T).abs().max() > 1e-3 * matrix.abs().max():
        raise ValueError("stiffness must be symmetric. Check it for a misplaced entry.")
    values = torch.linalg.eigvalsh((matrix + matrix.T).detach() / 2)
    # An eigenvalue under 1e-12 of the largest is zero but for rounding.
    if values[0] <= 1e-12 * values[-1]:
        raise ValueError(
            f"stiffness is not positive definite: its least eigenvalue is {values[0]:.3g}, so some "
            "strain would cost no energy. Check its entries, and that it is no compliance."
        )
    return matrix


def checked_conductivity(value: Any, name: str) -> Given | list[Given]:
    """A user's conductivity: one for all axes, or a list with one for each."""
    value = components(value)
    is_array = getattr(value, "ndim", 0) == 1 and len(value) > 1
    if split(value)[1] is None and (is_array or isinstance(value, list | tuple)):
        return [checked(x, kinds.CONDUCTIVITY, name, positive_quantity) for x in value]
    return checked(value, kinds.CONDUCTIVITY, name, positive_quantity)
