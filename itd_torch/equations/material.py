"""A material, as heat and elasticity both take it."""

from typing import Any

import torch
from torch import Tensor

from geometry_models.support.tensors import finite

from ..forms.quantities import checked_quantity, placeholders, positive_quantity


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
        self.young: Any = None if young is None else positive_quantity(young, "young")
        self.poisson: Any = None if poisson is None else checked_quantity(poisson, "poisson")
        if self.poisson is not None and (misused := placeholders(self.poisson)):
            raise ValueError(f"poisson must be a number or a function. {misused[0].misuse}")
        if isinstance(self.poisson, Tensor) and not -1 < self.poisson < 0.5:
            raise ValueError(
                f"With poisson={self.poisson.item():g} the material is not positive definite. It "
                "must be above -1 and below 0.5; for rubber, take 0.49."
            )
        self.stiffness = None if stiffness is None else _checked_stiffness(stiffness)
        self.density = None if density is None else positive_quantity(density, "density")
        self.expansion = checked_quantity(expansion, "expansion")
        self.conductivity: Any = None
        if is_per_axis(conductivity):
            self.conductivity = [positive_quantity(x, "conductivity") for x in conductivity]
        elif conductivity is not None:
            self.conductivity = positive_quantity(conductivity, "conductivity")
        self.capacity = None if capacity is None else positive_quantity(capacity, "capacity")
        self.strength = None if strength is None else positive_quantity(strength, "strength")

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, list):
                return f"[{', '.join(map(shown, value))}]"
            if not isinstance(value, Tensor):
                return "<function>"
            return f"{value.item():g}" if value.numel() == 1 else "<matrix>"

        entries = (f"{name}={shown(x)}" for name, x in vars(self).items() if x is not None)
        return f"Material({', '.join(entries)})"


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


def is_per_axis(conductivity: Any) -> bool:
    """Whether a user's conductivity is a list or an array, with a value for each axis."""
    is_array = getattr(conductivity, "ndim", 0) == 1 and len(conductivity) > 1
    return is_array or isinstance(conductivity, list | tuple)
