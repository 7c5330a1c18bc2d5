"""From a study's [output], or the same made from a command's flags, to a `Request`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from geometry_models.support.tensors import check_count, finite

from ..equations.heat.problems import seconds
from ..fields.arrays import checked_shape
from ..fields.outside import checked_fill
from ..io.formats import SERIES, holds_arrays, holds_solution, suffix_of
from ..solutions.base import field_names
from ..solutions.result import Request
from .arguments import duration
from .places import region, window
from .values import Scope, constant

#: The keys that say what to report and to write of a result. `Request` explains them.
KEYS = ("fluxes", "reactions", "field", "grid", "outside", "window", "at", "probes", "frames")


def reported_places(table: Mapping[str, Any]) -> list[Any]:
    """The words for the places whose flux or reaction is asked for."""
    return [*table.get("fluxes", []), *table.get("reactions", [])]


def read_request(table: Mapping[str, Any], scope: Scope | None = None) -> Request:
    """The checked request. Its places are those on the scope's geometry; with no scope, none."""
    if not isinstance(at := table.get("at", {}), dict):
        raise ValueError("at must be a table, as in {time = 10}.")
    probes = finite(table["probes"], "probes").double() if "probes" in table else None
    if probes is not None and probes.ndim != 2:
        raise ValueError("probes must be a list of points, each a list of coordinates.")
    check_count(table.get("frames", 2), "frames", 2, 10_000)
    if "grid" in table:
        checked_shape(table["grid"], "grid")
    return Request(
        fields=field_names(table["field"]) if "field" in table else None,
        grid=table.get("grid"),
        outside=checked_fill(table.get("outside", 0)),
        window=window(table.get("window")),
        at={name: constant(value) for name, value in at.items()},
        probes=probes,
        frames=table.get("frames"),
        places={on: region(on, scope) for on in reported_places(table)} if scope else {},
    )


def array_suffix(table: Mapping[str, Any]) -> str | None:
    """The extension of the first of a study's `files` that holds arrays, if any does."""
    suffixes = (f".{kind}" for kind in table["files"])
    return next((x for x in suffixes if holds_arrays(x, table.get("grid"))), None)


def check_arrays(table: Mapping[str, Any], paths: Sequence[Path]) -> None:
    """Refuse a setting of arrays if none of the files is to hold any."""
    if not any(holds_arrays(suffix_of(path), table.get("grid")) for path in paths):
        for key in {"grid", "outside"} & set(table):
            raise ValueError(f"{key} goes with a .npz file, or with .safetensors and a grid.")


def check_output(
    table: Mapping[str, Any], problem: Mapping[str, Any], paths: Sequence[Path]
) -> None:
    """Check before any work that the problem's result will have what the table and the files'
    extensions ask for."""
    at = read_request(table).at
    parameters = Scope().with_parameters(problem.get("parameters", {})).parameters
    ranges = {name: (low, high) for name, low, high in parameters}
    if is_in_time := "duration" in problem:
        ranges = {"time": (0, seconds(duration(problem["duration"])))}
    if at and set(at) != set(ranges):
        raise ValueError(
            f"at needs a value for each of {', '.join(ranges)}, and no other."
            if ranges
            else "at goes with a duration or with parameters, and there are none."
        )
    for name, value in at.items():
        if not (low := ranges[name][0]) <= value <= (high := ranges[name][1]):
            raise ValueError(f"{name}={value:g} is out of the range, {low:g} to {high:g}.")
    check_arrays(table, paths)
    for path in paths:
        if (suffix := suffix_of(path)) in SERIES and not is_in_time:
            raise ValueError(f"{suffix} holds a solution in time, and this is a steady one.")
        if ranges and not (is_in_time or at or holds_solution(suffix, table.get("grid"))):
            raise ValueError(f"{suffix} holds one solution; choose it with `at`.")
