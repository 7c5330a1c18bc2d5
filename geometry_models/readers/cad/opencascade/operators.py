"""Instances that a STEP file mirrors or scales, by a CARTESIAN_TRANSFORMATION_OPERATOR_3D.

The standard maps a point u to origin + scale axes u, and a mirror has left-handed axes. OpenCASCADE
maps it to (origin + axes u) / scale, and ignores the second axis, so it would turn what should be
mirrored. Its own files follow that reading, and mirror by a negative scale.
"""

from typing import Any

from OCP.APIHeaderSection import APIHeaderSection_MakeHeader
from OCP.gp import gp_Vec
from OCP.StepGeom import (
    StepGeom_CartesianPoint,
    StepGeom_CartesianTransformationOperator3d,
    StepGeom_Direction,
)


def _vector(direction: Any, default: tuple[int, int, int]) -> Any:
    return gp_Vec(*(map(direction.DirectionRatiosValue, (1, 2, 3)) if direction else default))


def _direction(vector: Any, name: Any) -> Any:
    """A new entity, since others may share the old one."""
    (direction := StepGeom_Direction()).Init3D(name, *vector.Coord())
    return direction


def restate_operators(model: Any) -> None:
    """Change the operators of a file that was read, so that OpenCASCADE does what they mean."""
    writer = APIHeaderSection_MakeHeader(model).PreprocessorVersion()
    is_own = bool(writer) and "Open CASCADE" in writer.ToCString()
    for operator in map(model.Value, range(1, model.NbEntities() + 1)):
        if not isinstance(operator, StepGeom_CartesianTransformationOperator3d):
            continue
        origin, scale = operator.LocalOrigin(), operator.Scale() if operator.HasScale() else 1
        if origin is None:
            raise ValueError("the transformation of an instance cannot be read")
        x, z = _vector(operator.Axis1(), (1, 0, 0)), _vector(operator.Axis3(), (0, 0, 1))
        sign = (
            -1
            if operator.Axis2() and z.DotCross(x, _vector(operator.Axis2(), (0, 1, 0))) < 0
            else 1
        )
        if scale <= 0 or (is_own and sign > 0):
            continue
        name, divisor = origin.Name(), sign / scale
        point = StepGeom_CartesianPoint()
        point.Init3D(name, *(divisor * origin.CoordinatesValue(k) for k in (1, 2, 3)))
        operator.SetLocalOrigin(point)
        operator.SetScale(divisor)
        operator.SetAxis1(_direction(x * sign, name))
        operator.SetAxis3(_direction(z * sign, name))
