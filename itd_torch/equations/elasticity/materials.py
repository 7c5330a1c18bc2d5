"""Hooke's law for a solid of one or several materials, as terms of the weak form.

A term is a coefficient that may vary in space, times a constant tensor. Each is integrated on its
own, so the law is put in as few as the materials allow:

    one Poisson's ratio     Young's modulus times one tensor;
    any isotropic ones      the bulk modulus and the shear modulus, each times a tensor;
    anisotropic ones        a term for each material.

Matrices are in Voigt's order, with engineering shear. In 2D they are reduced to plane stress or to
plane strain.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...forms.quantities import Quantity, combined, number
from ...forms.voigt import VOIGT
from ...forms.weak_form import Datum, Term
from ..assignment import Assignment, are_equal
from ..material import Material, named
from ..units.system import Units

#: The positions of xx, yy and xy in Voigt's order.
_IN_PLANE = [0, 1, 5]
#: The positions of zz, yz and xz.
_OUT_OF_PLANE = [2, 3, 4]


def _isotropic(bulk: Tensor, shear: Tensor, dim: int) -> Tensor:
    """The matrix of an isotropic material with these moduli."""
    normal = bulk.new_tensor([1] * dim + [0] * (dim * (dim - 1) // 2))
    return (bulk - 2 * shear / dim) * normal.outer(normal) + shear * (1 + normal).diag()


def _shear(young: Tensor, poisson: Tensor) -> Tensor:
    return young / (2 + 2 * poisson)


#: The bulk modulus from Young's modulus and Poisson's ratio, by `plane`. In 2D it is that of areas.
_BULK: dict[str | None, Callable[[Tensor, Tensor], Tensor]] = {
    None: lambda young, poisson: young / (3 - 6 * poisson),
    "stress": lambda young, poisson: young / (2 - 2 * poisson),
    "strain": lambda young, poisson: _shear(young, poisson) / (1 - 2 * poisson),
}


class Materials:
    """The materials of one solid, and the parts of it that have each."""

    def __init__(self, given: Assignment, units: Units, plane: str | None) -> None:
        """`given` has a `Material` or a name for each part. `plane` is None in 3D."""
        self.dim, self.plane, self._assignment = units.dim, plane, given
        self.all = [_elastic(x, units) for x in given.values]
        sizes = [len(x.stiffness) for x in self.all if x.stiffness is not None]
        if plane != "stress" and 3 in sizes:
            raise ValueError("A stiffness of 3 by 3 serves for plane stress only; give all 6 by 6.")

    def datum(self, values: Sequence[Quantity], name: str) -> Datum:
        """The datum that has one of these values in each material."""
        return Datum(self._assignment.quantity(values, name), name)

    def density(self, user: str) -> Datum:
        """`user` is what needs it, for the error if a material has none."""
        densities = [x.density for x in self.all if x.density is not None]
        if len(densities) < len(self.all):
            raise ValueError(f"{user} needs a density; give one to each Material.")
        return self.datum(densities, "density")

    def young(self, axis: int) -> Datum:
        """Young's modulus for a pull along one axis."""
        moduli = [
            x.young if x.stiffness is None else 1 / torch.linalg.inv(x.stiffness)[axis, axis]
            for x in self.all
        ]
        return self.datum(moduli, "young")

    def moduli(self) -> list[Term]:
        """Hooke's law, as the gradient terms of the weak form."""
        if any(x.stiffness is not None for x in self.all):
            return self._anisotropic()
        ratios, one = [x.poisson for x in self.all], number(1)
        if isinstance(ratios[0], Tensor) and are_equal(ratios):
            return [Term(self.young(0), self._tensor(self._of_numbers(one, ratios[0])))]
        bulk = [combined(_BULK[self.plane], x.young, x.poisson) for x in self.all]
        shear = [combined(_shear, x.young, x.poisson) for x in self.all]
        return [
            Term(
                self.datum(bulk, "The bulk modulus, from young and poisson,"),
                self._tensor(_isotropic(one, 0 * one, self.dim)),
            ),
            Term(
                self.datum(shear, "The shear modulus, from young and poisson,"),
                self._tensor(_isotropic(0 * one, one, self.dim)),
            ),
        ]

    def _anisotropic(self) -> list[Term]:
        """A term for each material, whose coefficient is 1 in that material and 0 in the others.

        But a coefficient must be positive everywhere. So a small `floor` is added to each, and the
        tensors are lowered by just what that adds to their sum.
        """
        matrices = [self._matrix(material) for material in self.all]
        matrices = [x.to(matrices[0]) for x in matrices]
        count, total = len(matrices), torch.stack(matrices).sum(0)
        least = min(float(torch.linalg.eigvalsh(x.detach())[0]) for x in matrices)
        floor = 0.5 * least / float(total.detach().trace()) * (count > 1)
        return [
            Term(
                self.datum([number(floor + (j == k)) for j in range(count)], "stiffness"),
                self._tensor(matrix - floor / (1 + count * floor) * total),
            )
            for k, matrix in enumerate(matrices)
        ]

    def _of_numbers(self, young: Tensor, poisson: Tensor) -> Tensor:
        """The matrix of an isotropic material, in the solid's dimensions."""
        young, poisson = (x.double().reshape(()) for x in (young, poisson))
        return _isotropic(_BULK[self.plane](young, poisson), _shear(young, poisson), self.dim)

    def _matrix(self, material: Material) -> Tensor:
        """The matrix of a uniform material: [6, 6] in 3D, and [3, 3] in 2D."""
        if material.stiffness is None:
            if callable(material.young) or callable(material.poisson):
                raise ValueError("Beside an anisotropic material, young and poisson are numbers.")
            return self._of_numbers(material.young, material.poisson)
        matrix = (material.stiffness + material.stiffness.T) / 2
        if self.plane is None or len(matrix) == 3:
            return matrix
        inner, coupling = matrix[_IN_PLANE][:, _IN_PLANE], matrix[_OUT_OF_PLANE][:, _IN_PLANE]
        if self.plane == "strain":
            return inner
        # In plane stress the other strains are condensed out.
        outer = matrix[_OUT_OF_PLANE][:, _OUT_OF_PLANE]
        return inner - coupling.T @ torch.linalg.solve(outer, coupling)

    def _tensor(self, matrix: Tensor) -> Tensor:
        """[d, d, d, d], from its matrix."""
        places = torch.tensor(VOIGT[self.dim], device=matrix.device)
        return matrix[places][..., places]


def _elastic(given: Any, units: Units) -> Material:
    """A user's material or name, in these units."""
    if not isinstance(given, Material | str):
        raise ValueError(
            "material must be a Material or a name, or map labels or regions to them, not "
            f"{given!r:.60}."
        )
    material = named(given, units) if isinstance(given, str) else given._elastic_in(units)
    if material.young is None and material.stiffness is None:
        raise ValueError(
            f"{given!r} serves for heat alone. For stress give a Material with young and poisson, "
            "or leave its body out."
        )
    return material


def across_plane(material: Material) -> list[Quantity]:
    """The four factors of the stress zz in plane strain.

    It is the first three times the stresses xx, yy and xy, less the last times the thermal strain.
    """
    if (matrix := material.stiffness) is None:
        return [material.poisson, material.poisson, number(0), material.young]
    ratios = torch.linalg.solve(matrix[_IN_PLANE][:, _IN_PLANE], matrix[2, _IN_PLANE])
    return [*ratios, matrix[2, 2] - ratios @ matrix[2, _IN_PLANE]]
