"""Linear elasticity, for small strains:

    -div(stress) = body_force + density gravity,
    stress = C : (strain - expansion (temperature - reference_temperature) I).

In the weak form the flux is the stress, and the thermal strain is an eigenstrain.
"""

from typing import Any

import torch
from torch import Tensor

from geometry_models import Geometry

from ...forms.dependence import check_placeholders
from ...forms.quantities import (
    Quantity,
    checked_quantity,
    checked_vector,
    combined,
    components_of,
    number,
    placeholders,
)
from ...forms.voigt import von_mises
from ...forms.weak_form import Datum, Eigenstrain, Problem, Stress, Term, WeakForm
from ..conditions import as_tuple
from ..interface import joints
from .conditions import SupportOrLoad
from .materials import Materials, across_plane
from .rigid_motions import rigid_motions
from .solution import ElasticSolution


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
    gravity: an acceleration, in the same forms. The material then needs a density.
    temperature: a number, a function from points [N, d] to [N], or a heat `Solution`. The material
        then needs an expansion.
    reference_temperature: that at which there is no thermal strain.
    plane: "stress" or "strain". It applies in 2D, where the solid is one unit thick.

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
        reference_temperature: Any = 0,
        plane: str = "stress",
    ) -> None:
        super().__init__(geometry)
        if plane not in ("stress", "strain"):
            raise ValueError(f"plane must be 'stress' or 'strain', not {plane!r:.60}.")
        dim, self.material, self.plane = geometry.dim, material, plane
        self._materials = Materials(material, geometry, plane if dim == 2 else None)
        self.boundary = as_tuple(boundary)
        self._conditions = SupportOrLoad._listed(boundary, dim)
        self.body_force, self.gravity = (
            None if vector is None else components_of(checked_vector(vector, name), dim, name)
            for vector, name in ((body_force, "body_force"), (gravity, "gravity"))
        )
        self.temperature = (
            None if temperature is None else checked_quantity(temperature, "temperature")
        )
        self.reference_temperature = checked_quantity(
            reference_temperature, "reference_temperature"
        )
        expansions = [material.expansion for material in self._materials.all]
        if temperature is not None and not any(
            callable(x) or x.requires_grad or x != 0 for x in expansions
        ):
            raise ValueError("temperature strains nothing: give the Material an expansion.")
        check_placeholders(self._weak_form())

    def _weak_form(self) -> WeakForm:
        dim, materials = self.geometry.dim, self._materials
        forces = self.body_force or [number(0)] * dim
        if self.gravity is not None:
            density = materials.density("gravity").quantity
            forces = [
                combined(torch.addcmul, force, density, acceleration)
                for force, acceleration in zip(forces, self.gravity, strict=True)
            ]
        eigenstrains, out_of_plane = self._thermal_strain()
        return WeakForm(
            ElasticSolution,
            materials.moduli(),
            tuple(Datum(force, "body_force or gravity") for force in forces),
            [condition._weak_condition(dim) for condition in self._conditions],
            rigid_motions(dim),
            eigenstrains,
            Stress(out_of_plane, _stress, von_mises, len(out_of_plane[:3])),
            units=materials.catalogue.units("force", "stress", "energy", "frequency"),
            shown=self._shown(),
            joints=joints(self.boundary, "stiffness", dim),
        )

    def _shown(self) -> dict[str, Quantity]:
        """The temperature, and Young's modulus if all is isotropic; unless they hold parameters."""
        data = {} if self.temperature is None else {"temperature": self.temperature}
        if all(material.stiffness is None for material in self._materials.all):
            data["modulus"] = self._materials.young(0).quantity
        return {name: x for name, x in data.items() if not placeholders(x)}

    def _vibration_form(self) -> WeakForm:
        """K u = eigenvalue M u, where the eigenvalue is the square of the angular frequency."""
        form, density = self._weak_form(), self._materials.density("vibration_modes")
        return form.eigenproblem([Term.of_values(density)])

    def _thermal_strain(self) -> tuple[list[Eigenstrain], tuple[Datum, ...]]:
        """The eigenstrains; and in plane strain, the data from which `_stress` finds zz.

        The free thermal strain is e = expansion (temperature - reference) along every axis. In
        plane strain the solid cannot expand along z, so an isotropic one has the eigenstrain
        (1 + poisson) e in the plane, and

            stress zz = poisson (stress xx + stress yy) - young e.

        For any material, three ratios take the place of (poisson, poisson, 0) for xx, yy and xy.
        The data are those ratios, and then the thermal stress zz, young e.
        """
        materials, name = self._materials, "The thermal strain, from temperature and expansion,"
        strain: Quantity = number(0)
        if self.temperature is not None:
            rise = combined(torch.sub, self.temperature, self.reference_temperature)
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
