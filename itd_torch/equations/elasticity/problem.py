"""Linear elasticity, for small strains:

    -div(stress) = body_force + density gravity,
    stress = C : (strain - expansion (temperature - reference_temperature) I).

In the weak form the flux is the stress, and the thermal strain is an eigenstrain.
"""

import re
from typing import Any

import torch
from torch import Tensor

from geometry_models import Geometry

from ...forms.dependence import check_placeholders
from ...forms.quantities import (
    Quantity,
    combined,
    number,
    placeholders,
)
from ...forms.voigt import von_mises
from ...forms.weak_form import Datum, Eigenstrain, Problem, Stress, Term, WeakForm
from ...solutions.base import Solution
from ..assignment import Assignment
from ..conditions import as_tuple
from ..interface import joints
from ..units import kinds
from ..units.stated import Given, checked, checked_components
from ..units.system import CELSIUS, Units
from .conditions import SupportOrLoad
from .materials import Materials, across_plane
from .rigid_motions import rigid_motions
from .solution import ElasticSolution

#: The direction of gravity, as a sign and an axis.
DIRECTION = re.compile(r"\s*([-+]?)([xyzXYZ])\s*")


class Elasticity(Problem):
    """An elastic solid under supports and loads. `solve` gives an `ElasticSolution`.

    geometry: the solid, in 2D or 3D. Lengths are in its unit; other units are yours. With
        millimetres and newtons, moduli and stresses are in MPa and density in t/mm^3.
    material: a `Material`, or a name such as "steel", which needs a geometry with units and means
        newtons. Or a mapping to these from a scan's labels, or from regions with None for the rest.
    boundary: a list of supports (`Fixed`, `Displacement`, `Sliding`) and loads (`Force`, `Moment`,
        `Traction`, `Pressure`). Where they overlap all apply. All other boundary is free.
        An `Interface` makes the joint of two bodies soft, or parts them.
    body_force: force per volume, as d components or a function from points [N, d] to [N, d].
    gravity: an acceleration, in the same forms; or a direction such as "-z", for standard
        gravity. The material then needs a density.
    temperature: a number, a function from points [N, d] to [N], or a heat `Solution`. The material
        then needs an expansion.
    reference_temperature: that at which there is no thermal strain; by default 0.
    plane: "stress" or "strain". It applies in 2D, where the solid is one unit thick.
    If the geometry has a unit, any datum may carry one too, as in "2 kN" or (function, "MPa").

        loads = [itd.Fixed("xmin"), itd.Force([0, 0, -50], on="xmax")]
        u = itd.solve(itd.Elasticity(part, "steel", boundary=loads))
    """

    def __init__(
        self,
        geometry: Geometry,
        material: Any,
        *,
        boundary: Any,
        body_force: Any = None,
        gravity: Any = None,
        temperature: Any = None,
        reference_temperature: Any = None,
        plane: str = "stress",
    ) -> None:
        super().__init__(geometry)
        if plane not in ("stress", "strain"):
            raise ValueError(f"plane must be 'stress' or 'strain', not {plane!r:.60}.")
        self.material, self.plane = material, plane
        self._assignment = Assignment(material, geometry, "material")
        self.boundary = as_tuple(boundary)
        self._conditions = SupportOrLoad._listed(boundary, geometry.dim)
        self.body_force = _vector(body_force, kinds.FORCE_PER_VOLUME, "body_force")
        self.gravity = _vector(_acceleration(gravity, geometry.dim), kinds.ACCELERATION, "gravity")
        self.temperature = (
            None if temperature is None else _temperature(temperature, geometry, "temperature")
        )
        self._has_reference = reference_temperature is not None
        self.reference_temperature = _temperature(
            reference_temperature if self._has_reference else 0, geometry, "reference_temperature"
        )
        expansions = [material.expansion for material in self._materials.all]
        if temperature is not None and not any(
            callable(x) or x.requires_grad or x != 0 for x in expansions
        ):
            raise ValueError("temperature strains nothing: give the Material an expansion.")
        check_placeholders(self._weak_form())

    def _units(self) -> Units:
        """A converter for one form. It warns of a temperature that has no reference."""
        given = [] if self.temperature is None else [("temperature", self.temperature)]
        if given and self._has_reference:
            given.append(("reference_temperature", self.reference_temperature))
        units = Units(self.geometry.units, self.geometry.dim, given)
        if given and not self._has_reference:
            units.note(
                "temperature has no reference_temperature, so the solid is taken to be free of "
                f"strain at 0 {units.scale or 'degrees'}. Give that at which it is, such as '20 "
                "degC'; or 0, if temperature is a rise."
            )
        return units

    def _materials_in(self, units: Units) -> Materials:
        return Materials(self._assignment, units, self.plane if units.dim == 2 else None)

    @property
    def _materials(self) -> Materials:
        return self._materials_in(self._units())

    def _weak_form(self) -> WeakForm:
        dim, units = self.geometry.dim, self._units()
        materials = self._materials_in(units)
        forces: list[Quantity] = [number(0)] * dim
        if self.body_force is not None:
            forces = units.vector(self.body_force, dim, kinds.FORCE_PER_VOLUME, "body_force")
        if self.gravity is not None:
            density = materials.density("gravity").quantity
            gravity = units.vector(self.gravity, dim, kinds.ACCELERATION, "gravity")
            forces = [
                combined(torch.addcmul, force, density, acceleration)
                for force, acceleration in zip(forces, gravity, strict=True)
            ]
        shown: dict[str, Quantity] = {}
        rise = None
        if self.temperature is not None:
            shown["temperature"], reference = (
                units.convert(getattr(self, name), kinds.TEMPERATURE, name)
                for name in ("temperature", "reference_temperature")
            )
            rise = combined(torch.sub, shown["temperature"], reference)
        if all(material.stiffness is None for material in materials.all):
            shown["modulus"] = materials.young(0).quantity
        eigenstrains, out_of_plane = self._thermal_strain(materials, rise)
        return WeakForm(
            ElasticSolution,
            materials.moduli(),
            tuple(Datum(force, "body_force or gravity") for force in forces),
            [condition._weak_condition(units) for condition in self._conditions],
            rigid_motions(dim),
            eigenstrains,
            Stress(out_of_plane, _stress, von_mises, len(out_of_plane[:3])),
            joints=joints(self.boundary, "stiffness", units),
            shown={name: x for name, x in shown.items() if not placeholders(x)},
            units=units.names("force", "stress", "energy", "frequency"),
            notes=units.warnings(),
        )

    def _vibration_form(self) -> WeakForm:
        """K u = eigenvalue M u, where the eigenvalue is the square of the angular frequency."""
        form, density = self._weak_form(), self._materials.density("vibration_modes")
        return form.eigenproblem([Term.of_values(density)])

    def _thermal_strain(
        self, materials: Materials, rise: Quantity | None
    ) -> tuple[list[Eigenstrain], tuple[Datum, ...]]:
        """The eigenstrains; and in plane strain, the data from which `_stress` finds zz.

        The free thermal strain is e = expansion rise along every axis, if there is a rise. In
        plane strain the solid cannot expand along z, so an isotropic one has the eigenstrain
        (1 + poisson) e in the plane, and

            stress zz = poisson (stress xx + stress yy) - young e.

        For any material, three ratios take the place of (poisson, poisson, 0) for xx, yy and xy.
        The data are those ratios, and then the thermal stress zz, young e.
        """
        name = "The thermal strain, from temperature and expansion,"
        strain: Quantity = number(0)
        if rise is not None:
            expansion = materials.datum([x.expansion for x in materials.all], "expansion").quantity
            strain = combined(torch.mul, expansion, rise)
        axes = number(1).expand(self.geometry.dim).diag()
        if materials.plane != "strain":
            return [Eigenstrain(Datum(strain, name), axes)], ()
        *ratios, modulus = (
            materials.datum(factors, "poisson")
            for factors in zip(*map(across_plane, materials.all), strict=True)
        )
        # What cannot expand along z does so in the plane.
        extra = [combined(torch.mul, ratio.quantity, strain) for ratio in ratios]
        strains = zip([strain, *extra], [axes, *axes.diag_embed(), axes.flip(0) / 2], strict=True)
        restraint = Datum(combined(torch.mul, modulus.quantity, strain), name)
        return [Eigenstrain(Datum(x, name), tensor) for x, tensor in strains], (*ratios, restraint)


def _vector(value: Any, kind: kinds.Kind, name: str) -> Any:
    return None if value is None else checked_components(value, kind, name)


def _acceleration(gravity: Any, dim: int) -> Any:
    """The user's `gravity`, with a direction such as "-z" as standard gravity along it."""
    if not isinstance(gravity, str) or not (match := DIRECTION.fullmatch(gravity)):
        return gravity
    if (axis := "xyz".index(match[2].lower())) >= dim:
        raise ValueError(f"gravity is along {match[2]}, and the solid is 2D; give x or y.")
    size = -kinds.STANDARD_GRAVITY if match[1] == "-" else kinds.STANDARD_GRAVITY
    return [size * (k == axis) for k in range(dim)], kinds.ACCELERATION.unit


def _temperature(value: Any, geometry: Geometry, name: str) -> Given:
    """A user's temperature. A heat solution carries its scale, if its report names one."""
    if isinstance(value, Solution) and geometry.units is not None:
        scale = (value.report.units or {}).get("temperature")
        value = (value, scale) if scale in ("K", CELSIUS) else value
    return checked(value, kinds.TEMPERATURE, name)


def _stress(flux: Tensor, out_of_plane: Tensor) -> Tensor:
    """The stress in Voigt's order, from the flux [..., d d]. In 2D it is xx, yy, xy and then zz.

    out_of_plane: [..., 4] in plane strain, and otherwise empty. It has the material's three ratios
        of the stress zz to xx, yy and xy, and then the thermal stress zz, which is subtracted.
    """
    if flux.shape[-1] == 9:  # 3D: xx, yy, zz, yz, xz and xy, from a 3 by 3 matrix in rows
        # Callers keep the points of a leaf side by side in memory, so whole rows are copied.
        return torch.stack([flux[..., k] for k in (0, 4, 8, 5, 2, 1)], -2).mT
    plane = flux[..., [0, 3, 1]]
    zz = (
        (plane * out_of_plane[..., :3]).sum(-1) - out_of_plane[..., 3]
        if out_of_plane.shape[-1]
        else plane[..., 0] * 0
    )
    return torch.cat([plane, zz[..., None]], -1)
