"""The stiffness of a sample as one period of a material."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, overload

from torch import Tensor

from geometry_models import Geometry

from ..adaptivity.options import Options
from ..analyses.periodic import Effective, homogenised
from ..discretisations.lattice import inverse
from ..equations.elasticity.problem import Elasticity
from ..report import Report
from .samples import delivered, each, is_list, listed, upright


@dataclass
class EffectiveStiffness:
    """What `effective_stiffness` gives. Moduli are in the material's unit, and have gradients.

    tensor: the Voigt matrix, as `Material(stiffness=...)` takes it: [6, 6], or [3, 3] in 2D.
    young: [d], Young's modulus along each axis. It is 0 for a pull that the sample cannot carry.
    volume_fraction: the share of the period that is solid.
    report: that of the solve.
    """

    tensor: Tensor
    young: Tensor
    volume_fraction: float
    report: Report


@overload
def effective_stiffness(geometry: Geometry, material: Any, **options: Any) -> Any: ...


@overload
def effective_stiffness(
    geometry: Sequence[Geometry], material: Any, **options: Any
) -> list[EffectiveStiffness]: ...


def effective_stiffness(
    geometry: Geometry | Sequence[Geometry],
    material: Any,
    *,
    plane: str = "stress",
    errors: Literal["raise", "return"] = "raise",
    progress: bool = False,
    **options: Any,
) -> Any:
    """The homogenised stiffness of a material that repeats in all directions.

    geometry: the solid of one period, which is the whole scan or the geometry's bounds.
    material, plane: as `Elasticity` takes them.
    errors, options: those of `solve`. `tol` bounds each entry's error, relative to the diagonal.

    Returns an `EffectiveStiffness`. A list of geometries, of materials or of both gives a list.

        cell = gm.Gyroid([0, 0, 0], [1, 1, 1], period=1, thickness=0.1)
        print(itd.effective_stiffness(cell, itd.Material(young=1, poisson=0.3)).young)
    """

    def posed(pair: tuple[Geometry, Any]) -> Elasticity:
        return Elasticity(*upright(*pair), boundary=[], plane=plane)

    problems = each(posed, listed(geometry, material))
    periods = homogenised(problems, Options(**options), progress)
    return delivered(
        each(_of_period, problems, periods), is_list(geometry) or is_list(material), errors
    )


def _of_period(problem: Elasticity, period: Effective) -> EffectiveStiffness:
    tensor, dim = period.tensor, problem.geometry.dim
    compliance = inverse(tensor)
    # A pull that the sample cannot carry at all lies outside the tensor's range.
    is_carried = (tensor @ compliance).diagonal() > 1 - 1e-3
    young = is_carried / compliance.diagonal().where(is_carried, 1)
    return EffectiveStiffness(tensor, young[:dim], period.volume_fraction, period.report)
