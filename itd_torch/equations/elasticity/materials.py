"""Elastic materials, and Hooke's law for a solid of several as terms of the weak form.

A term is a coefficient that may vary in space, times a constant tensor. Each is integrated on its
own, so the law is put in as few as the materials allow:

    one Poisson's ratio     Young's modulus times one tensor;
    any isotropic ones      the bulk modulus and the shear modulus, each times a tensor;
    anisotropic ones        a term for each material.

Matrices are in Voigt's order, with engineering shear. In 2D they are reduced to plane stress or to
plane strain.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from geometry_models import Geometry
from geometry_models.support.tensors import finite

from ...forms.parts import ByPart, LabelledParts, Parts, RegionalParts
from ...forms.quantities import (
    Quantity,
    checked_quantity,
    combined,
    identity_of,
    number,
    placeholders,
    positive_quantity,
)
from ...forms.voigt import VOIGT
from ...forms.weak_form import Datum, Term
from ..catalogue import Catalogue

#: The positions of xx, yy and xy in Voigt's order.
_IN_PLANE = [0, 1, 5]
#: The positions of zz, yz and xz.
_OUT_OF_PLANE = [2, 3, 4]


class Material:
    """A linear elastic material: isotropic from `young` and `poisson`, or else from `stiffness`.

    young: Young's modulus, in force per area. With millimetres and newtons that is MPa.
    poisson: Poisson's ratio, above -1 and below 0.5.
    stiffness: a symmetric, positive definite matrix [6, 6] in Voigt's order xx, yy, zz, yz, xz, xy,
        with engineering shear. For plane stress, [3, 3] in the order xx, yy, xy serves too.
    density: mass per volume, for gravity and vibration; in t/mm^3 with millimetres and newtons.
    expansion: the thermal strain of one degree, the same in all directions.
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
    ) -> None:
        if [young is None, poisson is None] != [stiffness is not None] * 2:
            raise ValueError("A Material takes young and poisson, or else a stiffness matrix.")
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

    def __repr__(self) -> str:
        def shown(value: Quantity) -> str:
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

    def __init__(self, material: Any, geometry: Geometry, plane: str | None) -> None:
        """`material` is as `Elasticity` takes it. `plane` is too, but None in 3D."""
        self.dim, self.plane = geometry.dim, plane
        self.catalogue = Catalogue(geometry)
        entries = material.values() if isinstance(material, Mapping) else [material]
        self.all = [self._named(x) if isinstance(x, str) else x for x in entries]
        if not self.all or not all(isinstance(x, Material) for x in self.all):
            raise ValueError(
                "material must be a Material or a name, or map labels or regions to them, not "
                f"{material!r:.60}."
            )
        self.parts = _parts(list(material), geometry) if isinstance(material, Mapping) else None
        sizes = [len(x.stiffness) for x in self.all if x.stiffness is not None]
        if plane != "stress" and 3 in sizes:
            raise ValueError("A stiffness of 3 by 3 serves for plane stress only; give all 6 by 6.")

    def _named(self, name: str) -> Material:
        x = self.catalogue[name]
        return Material(young=x.young, poisson=x.poisson, density=x.density, expansion=x.expansion)

    def datum(self, values: Sequence[Quantity], name: str) -> Datum:
        """The datum that has one of these values in each material."""
        if self.parts is None or _are_equal(values):
            return Datum(values[0], name)
        return Datum(ByPart(self.parts, values, name), name)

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
        if isinstance(ratios[0], Tensor) and _are_equal(ratios):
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


def _parts(keys: list[Any], geometry: Geometry) -> Parts:
    """The parts that the keys of a mapping of materials name."""
    if all(key is None or isinstance(key, Geometry) for key in keys):
        return RegionalParts(geometry, keys, "material")
    if any(key is None or isinstance(key, Geometry | str) for key in keys):
        raise ValueError("The keys of material must be all labels, or all regions.")
    return LabelledParts(geometry, keys, "material")


def _are_equal(values: Sequence[Quantity]) -> bool:
    """Whether one can stand for all. Equal numbers that each want their own gradient cannot."""
    tracks_gradients = any(isinstance(x, Tensor) and x.requires_grad for x in values)
    return len({id(x) if tracks_gradients else identity_of(x) for x in values}) == 1


def across_plane(material: Material) -> list[Quantity]:
    """The four factors of the stress zz in plane strain.

    It is the first three times the stresses xx, yy and xy, less the last times the thermal strain.
    """
    if (matrix := material.stiffness) is None:
        return [material.poisson, material.poisson, number(0), material.young]
    ratios = torch.linalg.solve(matrix[_IN_PLANE][:, _IN_PLANE], matrix[2, _IN_PLANE])
    return [*ratios, matrix[2, 2] - ratios @ matrix[2, _IN_PLANE]]
