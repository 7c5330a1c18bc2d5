"""What the tests of a sample share: lists as one batch, oblique scans, and the sample's ends."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from geometry_models import Field, Geometry, Implicit, Voxels
from geometry_models.scans.placement import placement_of
from geometry_models.solid import Labels, Solid
from geometry_models.support.tensors import FLUSH, as_tensor

from ..adaptivity.options import IslandPolicy, Options
from ..equations.elasticity.materials import Material
from ..equations.units.stated import Stated
from ..errors import BatchError, ConvergenceError, UnconvergedBatchError, UnmatchedError
from ..forms.quantities import Composite, placeholders
from ..forms.weak_form import Problem
from ..solutions.base import Solution
from .solve import solve_all

T = TypeVar("T")


def is_list(given: Any) -> bool:
    return isinstance(given, list | tuple)


def listed(*arguments: Any) -> list[tuple[Any, ...]]:
    """The arguments of each sample. A list has one for each, and anything else serves all."""
    lengths = {len(x) for x in arguments if is_list(x)}
    if len(lengths) > 1:
        raise ValueError(
            f"The lists of geometries and materials have {min(lengths)} and {max(lengths)} "
            "entries. Give one material for each geometry, or one for all."
        )
    count = lengths.pop() if lengths else 1
    return list(zip(*(x if is_list(x) else [x] * count for x in arguments), strict=True))


def sample_options(options: dict[str, Any]) -> Options:
    """The user's settings, for a test between two ends. A piece that touches neither has no part in
    the result, so it is left out."""
    settings = Options(**options)
    settings.islands = max(settings.islands, IslandPolicy.UNTOUCHED)
    return settings


def upright(geometry: Geometry, data: Any) -> tuple[Geometry, Any]:
    """The sample with its axes along the world's, and its material or conductivity to match.

    An oblique scan is turned, and with it the Fields, functions of points and regions among these
    data.
    """
    turned = Labels(geometry).upright() if isinstance(geometry, Voxels) else geometry
    if turned is geometry:
        return geometry, data
    was, now = (as_tensor(Solid(x).scan_frame.affine) for x in (geometry, turned))  # type: ignore[union-attr]
    linear = was[:, :-1] @ now[:, :-1].inverse()
    shift = was[:, -1] - linear @ now[:, -1]

    def as_it_was(points: Tensor) -> Tensor:
        return points @ linear.to(points).T + shift.to(points)

    def moved(given: Any) -> Any:
        if isinstance(given, Field):
            axes = linear.inverse() @ (given.direction * given.spacing)
            frame = np.c_[axes.numpy(), (linear.inverse() @ (given.origin - shift)).numpy()]
            return Field(given.values, **placement_of(frame), smooth=given.smooth)
        if isinstance(given, Geometry):
            # Its box reaches past the sample, so that its sides are no part of the region's edge.
            lower, upper = Solid(turned).domain
            box = lower.lerp(upper, -0.1), lower.lerp(upper, 1.1)
            return Implicit(lambda points: Solid(given).level(as_it_was(points)), *box)
        if isinstance(given, Composite):
            return given.of(moved(given.operands))
        if isinstance(given, Stated):
            return given._replace(magnitude=moved(given.magnitude))
        if isinstance(given, Material):
            material = copy.copy(given)
            vars(material).update(moved(vars(given)))
            return material
        if isinstance(given, Mapping):
            return {moved(key): moved(x) for key, x in given.items()}
        if is_list(given):
            return list(map(moved, given))
        if callable(given) and not placeholders(given):
            return lambda points: given(as_it_was(points))
        return given

    return turned, moved(data)


def each(function: Callable[..., T], *columns: Sequence[Any]) -> list[T | Exception]:
    """The function of each sample's entries. A sample that has failed, before or now, has its
    exception instead, so that it does not cost the others."""
    outcomes: list[T | Exception] = []
    for row in zip(*columns, strict=True):
        failure = next((x for x in row if isinstance(x, Exception)), None)
        try:
            outcomes.append(function(*row) if failure is None else failure)
        except Exception as error:
            outcomes.append(error)
    return outcomes


def delivered(outcomes: list[Any], is_batch: bool, errors: str) -> Any:
    """The list of results, or the only one. Failures are treated as `solve` treats them."""
    if errors not in ("raise", "return"):
        raise ValueError(f"errors must be 'raise' or 'return', not {errors!r}.")
    failures = {k: x for k, x in enumerate(outcomes) if isinstance(x, Exception)}
    if not failures or (is_batch and errors == "return"):
        return outcomes if is_batch else outcomes[0]
    first = next(iter(failures.values()))
    if not is_batch:
        raise first
    are_unconverged = all(isinstance(x, ConvergenceError) for x in failures.values())
    results = [None if isinstance(x, Exception) else x for x in outcomes]
    raise (UnconvergedBatchError if are_unconverged else BatchError)(results, failures) from first


def solved_between_ends(
    problems: Sequence[Problem | Exception | None],
    axis: int,
    options: Options,
    is_shown: bool,
    start: Any,
) -> list[Solution | Exception | None]:
    """Solve, as one batch, problems whose conditions are on the sample's two ends along an axis.

    A problem gets None if its solid misses an end, or only touches it. `start` is as in `solve`,
    and an earlier test stands for its solution.
    """
    chosen = {
        k: x
        for k, x in enumerate(problems)
        if isinstance(x, Problem) and _reaches_both_ends(x.geometry, axis)
    }
    starts = start if is_list(start) else [start] * len(problems)
    if len(starts) != len(problems):
        raise ValueError(f"start has {len(starts)} entries, for {len(problems)} samples.")
    starts = [getattr(starts[k], "solution", starts[k]) for k in chosen]
    solved = dict(
        zip(chosen, solve_all([*chosen.values()], options, is_shown, starts), strict=True)
    )
    outcomes = [x if isinstance(x, Exception) else solved.get(k) for k, x in enumerate(problems)]
    return [None if isinstance(x, UnmatchedError) else x for x in outcomes]


def _reaches_both_ends(geometry: Geometry, axis: int) -> bool:
    """Whether the solid's bounds are those of the whole sample along an axis."""
    sample = Solid(geometry).domain.detach()
    gaps = (geometry.bounds.detach() - sample)[:, axis].abs()
    return bool(gaps.max() <= FLUSH * sample[:, axis].diff())
