"""What the tests of a sample share: lists as one batch, oblique scans, and the sample's ends."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from geometry_models import Geometry, Voxels
from geometry_models.solid import Labels, Solid
from geometry_models.support.tensors import FLUSH, as_tensor

from ..adaptivity.options import IslandPolicy, Options
from ..equations.elasticity.materials import Material
from ..errors import BatchError, ConvergenceError, UnconvergedBatchError, UnmatchedError
from ..forms.quantities import placeholders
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

    An oblique scan is turned. Functions of points, such as a `Field`, are then still read where the
    scan was.
    """
    turned = Labels(geometry).upright() if isinstance(geometry, Voxels) else geometry
    if turned is geometry:
        return geometry, data
    was, now = (as_tensor(Solid(x).scan_frame.affine) for x in (geometry, turned))  # type: ignore[union-attr]
    linear = was[:, :-1] @ now[:, :-1].inverse()
    shift = was[:, -1] - linear @ now[:, -1]

    def moved(given: Any) -> Any:
        if isinstance(given, Material):
            material = copy.copy(given)
            vars(material).update(moved(vars(given)))
            return material
        if isinstance(given, Mapping):
            return {key: moved(x) for key, x in given.items()}
        if is_list(given):
            return list(map(moved, given))
        if callable(given) and not placeholders(given):
            return lambda points: given(points @ linear.to(points).T + shift.to(points))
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


def delivered(outcomes: list[Any], is_batch: bool) -> Any:
    """The list of results, or the only one. Failures are raised as `solve` raises them."""
    failures = {k: x for k, x in enumerate(outcomes) if isinstance(x, Exception)}
    if not failures:
        return outcomes if is_batch else outcomes[0]
    first = next(iter(failures.values()))
    if not is_batch:
        raise first
    are_unconverged = all(isinstance(x, ConvergenceError) for x in failures.values())
    results = [None if isinstance(x, Exception) else x for x in outcomes]
    raise (UnconvergedBatchError if are_unconverged else BatchError)(results, failures) from first


def solved_between_ends(
    problems: Sequence[Problem | Exception | None], axis: int, options: Options, is_shown: bool
) -> list[Solution | Exception | None]:
    """Solve, as one batch, problems whose conditions are on the sample's two ends along an axis.

    A problem gets None if its solid misses an end, or only touches it.
    """
    chosen = {
        k: x
        for k, x in enumerate(problems)
        if isinstance(x, Problem) and _reaches_both_ends(x.geometry, axis)
    }
    solved = dict(zip(chosen, solve_all([*chosen.values()], options, is_shown), strict=True))
    outcomes = [x if isinstance(x, Exception) else solved.get(k) for k, x in enumerate(problems)]
    return [None if isinstance(x, UnmatchedError) else x for x in outcomes]


def _reaches_both_ends(geometry: Geometry, axis: int) -> bool:
    """Whether the solid's bounds are those of the whole sample along an axis."""
    sample = Solid(geometry).domain.detach()
    gaps = (geometry.bounds.detach() - sample)[:, axis].abs()
    return bool(gaps.max() <= FLUSH * sample[:, axis].diff())
