"""Elastic materials, and their laws in space and in a plane."""

from collections.abc import Callable, Mapping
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

_IN_PLANE, _OUT_OF_PLANE = [0, 1, 5], [2, 3, 4]


class Material:
    """Isotropic, from `young` and `poisson`; or from `stiffness`, a Voigt matrix in the order xx,
    yy, zz, yz, xz, xy, with engineering shear. `expansion` is the strain of one degree."""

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
        self.young = None if young is None else positive_quantity(young, "young")
        self.poisson = None if poisson is None else checked_quantity(poisson, "poisson")
        if self.poisson is not None and (found := placeholders(self.poisson)):
            raise ValueError(f"poisson must be a number or a function. {found[0].misuse}")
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

        given = (f"{name}={shown(x)}" for name, x in vars(self).items() if x is not None)
        return f"Material({', '.join(given)})"


def _checked_stiffness(given: Any) -> Tensor:
    matrix = finite(given, "stiffness").double()
    if matrix.shape not in ((6, 6), (3, 3)):
        raise ValueError(
            f"stiffness must be 6 by 6, or 3 by 3 for plane stress; it is {list(matrix.shape)}."
        )
    if (matrix - matrix.T).abs().max() > 1e-3 * matrix.abs().max():
        raise ValueError("stiffness must be symmetric. Check it for a misplaced entry.")
    values = torch.linalg.eigvalsh((matrix + matrix.T).detach() / 2)
    if values[0] <= 1e-12 * values[-1]:
        raise ValueError(
            f"stiffness is not positive definite: its least eigenvalue is {values[0]:.3g}, so some "
            "strain would cost no energy. Check its entries, and that it is no compliance."
        )
    return matrix


def _isotropic(bulk: Tensor, shear: Tensor, dim: int) -> Tensor:
    """In Voigt's notation."""
    normal = bulk.new_tensor([1] * dim + [0] * (dim * (dim - 1) // 2))
    return (bulk - 2 * shear / dim) * normal.outer(normal) + shear * (1 + normal).diag()


def _shear(young: Tensor, poisson: Tensor) -> Tensor:
    return young / (2 + 2 * poisson)


#: The bulk modulus in space, and the one of areas in a plane.
_BULK: dict[str | None, Callable[[Tensor, Tensor], Tensor]] = {
    None: lambda young, poisson: young / (3 - 6 * poisson),
    "stress": lambda young, poisson: young / (2 - 2 * poisson),
    "strain": lambda young, poisson: _shear(young, poisson) / (1 - 2 * poisson),
}


class Materials:
    """Those of one solid. `plane` is None in 3D."""

    def __init__(self, given: Any, geometry: Geometry, plane: str | None) -> None:
        self.dim, self.plane = geometry.dim, plane
        self.parts: Parts | None = None
        self.catalogue = Catalogue(geometry)
        self.all = [
            self._named(x) for x in (given.values() if isinstance(given, Mapping) else [given])
        ]
        if not self.all or not all(isinstance(material, Material) for material in self.all):
            raise ValueError(
                "material must be a Material or a name, or map labels or regions to them, not "
                f"{given!r:.60}."
            )
        if isinstance(given, Mapping):
            if all(key is None or isinstance(key, Geometry) for key in given):
                self.parts = RegionalParts(geometry, list(given), "material")
            elif any(key is None or isinstance(key, Geometry | str) for key in given):
                raise ValueError("The keys of material must be all labels, or all regions.")
            else:
                self.parts = LabelledParts(geometry, given, "material")
        if plane != "stress" and any(len(x) == 3 for x in self._matrices):
            raise ValueError("A stiffness of 3 by 3 serves for plane stress only; give all 6 by 6.")

    def _named(self, given: Any) -> Material:
        if not isinstance(given, str):
            return given
        own = self.catalogue[given]
        return Material(
            young=own.young, poisson=own.poisson, density=own.density, expansion=own.expansion
        )

    @property
    def _matrices(self) -> list[Tensor]:
        return [x.stiffness for x in self.all if x.stiffness is not None]

    def field(self, of: Callable[[Material], Quantity], name: str) -> Datum:
        return self._datum([of(material) for material in self.all], name)

    def _datum(self, values: list[Quantity], name: str) -> Datum:
        if self.parts is None or _are_one(values):
            return Datum(values[0], name)
        return Datum(ByPart(self.parts, values, name), name)

    def density(self, user: str) -> Datum:
        densities = [x.density for x in self.all if x.density is not None]
        if len(densities) < len(self.all):
            raise ValueError(f"{user} needs a density; give one to each Material.")
        return self._datum(densities, "density")

    def young(self, axis: int) -> Datum:
        """Along an axis."""

        def of(material: Material) -> Quantity:
            if material.stiffness is None:
                return _isotropy(material)[0]
            return 1 / torch.linalg.inv(material.stiffness)[axis, axis]

        return self.field(of, "young")

    def moduli(self) -> list[Term]:
        """As few as the materials allow, since each is integrated on its own."""
        if self._matrices:
            return self._anisotropic()
        ratios, one = [_isotropy(material)[1] for material in self.all], number(1)
        if isinstance(ratios[0], Tensor) and _are_one(ratios):
            young = self.field(lambda x: _isotropy(x)[0], "young")
            return [Term(young, self._tensor(self._of_constants(one, ratios[0])))]
        bulk, shear = (
            self.field(lambda x, of=of: combined(of, *_isotropy(x)), name)  # type: ignore[misc]
            for of, name in (
                (_BULK[self.plane], "The bulk modulus, from young and poisson,"),
                (_shear, "The shear modulus, from young and poisson,"),
            )
        )
        return [
            Term(bulk, self._tensor(_isotropic(one, 0 * one, self.dim))),
            Term(shear, self._tensor(_isotropic(0 * one, one, self.dim))),
        ]

    def _anisotropic(self) -> list[Term]:
        """Moduli must be positive, so each material has a trace of the others' tensors."""
        matrices = [self._matrix(material) for material in self.all]
        matrices = [x.to(matrices[0]) for x in matrices]
        count, total = len(matrices), torch.stack(matrices).sum(0)
        least = min(float(torch.linalg.eigvalsh(x.detach())[0]) for x in matrices)
        trace = 0.5 * least / float(total.detach().trace()) * (count > 1)
        return [
            Term(
                self._datum([number(trace + (j == k)) for j in range(count)], "stiffness"),
                self._tensor(matrix - trace / (1 + count * trace) * total),
            )
            for k, matrix in enumerate(matrices)
        ]

    def _of_constants(self, young: Tensor, poisson: Tensor) -> Tensor:
        young, poisson = (x.double().reshape(()) for x in (young, poisson))
        return _isotropic(_BULK[self.plane](young, poisson), _shear(young, poisson), self.dim)

    def _matrix(self, material: Material) -> Tensor:
        if material.stiffness is None:
            young, poisson = _isotropy(material)
            if not (isinstance(young, Tensor) and isinstance(poisson, Tensor)):
                raise ValueError("Beside an anisotropic material, young and poisson are numbers.")
            return self._of_constants(young, poisson)
        matrix = (material.stiffness + material.stiffness.T) / 2
        if self.plane is None or len(matrix) == 3:
            return matrix
        inner, coupling = matrix[_IN_PLANE][:, _IN_PLANE], matrix[_OUT_OF_PLANE][:, _IN_PLANE]
        if self.plane == "strain":
            return inner
        outer = matrix[_OUT_OF_PLANE][:, _OUT_OF_PLANE]
        return inner - coupling.T @ torch.linalg.solve(outer, coupling)

    def _tensor(self, matrix: Tensor) -> Tensor:
        places = torch.tensor(VOIGT[self.dim], device=matrix.device)
        return matrix[places][..., places]


def _isotropy(material: Material) -> tuple[Quantity, Quantity]:
    assert material.young is not None
    assert material.poisson is not None
    return material.young, material.poisson


def _are_one(values: list[Quantity]) -> bool:
    """Equal numbers that each want a gradient are not."""
    tracks_gradients = any(isinstance(x, Tensor) and x.requires_grad for x in values)
    return len({id(x) if tracks_gradients else identity_of(x) for x in values}) == 1


def across_plane(material: Material) -> list[Quantity]:
    """In plane strain, stress zz is the first three times the stresses xx, yy and xy, less the
    last times the thermal strain."""
    if material.stiffness is None:
        young, poisson = _isotropy(material)
        return [poisson, poisson, number(0), young]
    matrix = material.stiffness
    ratios = torch.linalg.solve(matrix[_IN_PLANE][:, _IN_PLANE], matrix[2, _IN_PLANE])
    return [*ratios, matrix[2, 2] - ratios @ matrix[2, _IN_PLANE]]
