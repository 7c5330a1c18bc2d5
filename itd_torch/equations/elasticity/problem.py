"""Linear elasticity, for small strains."""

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
)
from ...forms.regions import checked_region
from ...forms.voigt import von_mises
from ...forms.weak_form import Datum, Eigenstrain, Problem, Stress, Term, WeakForm
from .conditions import SupportOrLoad
from .materials import Materials, across_plane
from .rigid_motions import rigid_motions
from .solution import ElasticSolution


class Elasticity(Problem):
    """A solid under the supports and loads that `boundary` lists. All other boundary is free.

    `material` is a `Material` or a name such as "steel", or maps a scan's labels, or regions, to
    these. `body_force` is per volume, and `gravity` an acceleration. `temperature` is a number, a
    function or a heat `Solution`. `plane` is "stress" or "strain", and applies in 2D.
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
        self.boundary = tuple(boundary) if isinstance(boundary, list | tuple) else (boundary,)
        for condition in self.boundary:
            if not isinstance(condition, SupportOrLoad):
                raise ValueError(
                    "boundary lists Fixed, Displacement, Sliding, Force, Moment, Traction or "
                    f"Pressure, not {condition!r:.60}."
                )
            checked_region(condition.on, dim)
        self.body_force, self.gravity = (
            None if given is None else components_of(checked_vector(given, name), dim, name)
            for given, name in ((body_force, "body_force"), (gravity, "gravity"))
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
        eigenstrains, across = self._expansion()
        return WeakForm(
            ElasticSolution,
            materials.moduli(),
            tuple(Datum(force, "body_force or gravity") for force in forces),
            [condition._weak_condition(dim) for condition in self.boundary],
            rigid_motions(dim),
            eigenstrains,
            Stress(across, _stress, von_mises, len(across[:3])),
            units=materials.catalogue.units("force", "stress", "energy", "frequency"),
        )

    def _vibration_form(self) -> WeakForm:
        """K u = eigenvalue M u, where the eigenvalue is the square of the angular frequency."""
        form, density = self._weak_form(), self._materials.density("vibration_modes")
        return form.eigenproblem([Term.of_values(density)])

    def _expansion(self) -> tuple[list[Eigenstrain], tuple[Datum, ...]]:
        """The thermal strain in the solid's own dimensions, and the data of stress zz in 2D."""
        materials, name = self._materials, "The thermal strain, from temperature and expansion,"
        strain: Quantity = number(0)
        if self.temperature is not None:
            rise = combined(torch.sub, self.temperature, self.reference_temperature)
            expansion = materials.field(lambda x: x.expansion, "expansion").quantity
            strain = combined(torch.mul, expansion, rise)
        axes = number(1).expand(self.geometry.dim).diag()
        if materials.plane != "strain":
            return [Eigenstrain(Datum(strain, name), axes)], ()
        *ratios, modulus = (
            materials.field(lambda x, k=k: across_plane(x)[k], "poisson")  # type: ignore[misc]
            for k in range(4)
        )
        # What cannot expand along z does so in the plane.
        extra = [combined(torch.mul, ratio.quantity, strain) for ratio in ratios]
        strains = zip([strain, *extra], [axes, *axes.diag_embed(), axes.flip(0) / 2], strict=True)
        restraint = Datum(combined(torch.mul, modulus.quantity, strain), name)
        return [Eigenstrain(Datum(x, name), tensor) for x, tensor in strains], (*ratios, restraint)


def _stress(flux: Tensor, across: Tensor) -> Tensor:
    """In Voigt's order; in 2D as xx, yy, xy and then zz."""
    if flux.shape[-1] == 9:
        # Callers keep the points of a leaf side by side in memory, so whole rows are copied.
        return torch.stack([flux[..., k] for k in (0, 4, 8, 5, 2, 1)], -2).mT
    own = flux[..., [0, 3, 1]]
    normal = (
        (own * across[..., :3]).sum(-1) - across[..., 3] if across.shape[-1] else own[..., 0] * 0
    )
    return torch.cat([own, normal[..., None]], -1)
