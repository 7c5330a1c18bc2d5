"""What several commands share: reading their flags, and printing."""

import json
import math
import sys
from argparse import Namespace
from typing import Any

from torch import Tensor

from geometry_models.support.tensors import checked_device

from ..forms.regions import Region
from ..report import Report, as_table
from ..solutions.base import Solution
from ..solutions.separated import SeparatedSolution
from ..study.outputs import KEYS, Output
from ..study.settings import LOAD_KEYS, SOLVE_KEYS, solve_arguments
from ..study.words import split_commas


def given(arguments: Namespace, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(arguments, key, None)) is not None}


def load_options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, LOAD_KEYS)
    if "shape" in options:
        try:
            options["shape"] = [int(part) for part in options["shape"].split(",")]
        except ValueError:
            raise ValueError(
                "--shape is NX,NY,NZ for a raw file; names go with a DeepSDF folder."
            ) from None
    return options


def solve_options(arguments: Namespace) -> dict[str, Any]:
    checked_device(arguments.device)
    return {**solve_arguments(given(arguments, SOLVE_KEYS)), "progress": sys.stderr.isatty()}


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show(arguments: Namespace, data: Any, rows: list[tuple[str, str]]) -> None:
    print(json.dumps(_finite(data), indent=1) if arguments.json else as_table(rows))


def _pairs(texts: list[str], flag: str, form: str) -> dict[str, str]:
    pairs = [part.partition("=") for text in texts for part in split_commas(text)]
    found = {name.strip(): value for name, _, value in pairs}
    if len(found) < len(pairs) or not all(found.values()):
        raise ValueError(f"{flag} takes {form}, once for each name, not {', '.join(texts)!r:.60}.")
    return found


def parameters(arguments: Namespace) -> dict[str, list[str]]:
    pairs = _pairs(getattr(arguments, "parameter", []), "--parameter", "NAME=LOW:HIGH")
    return {name: ends.split(":") for name, ends in pairs.items()}


def output_of(arguments: Namespace) -> Output:
    at = _pairs(getattr(arguments, "at", None) or [], "--at", "NAME=VALUE")
    return Output({**given(arguments, KEYS), "at": at})


def summary(
    outcome: Solution | SeparatedSolution, output: Output, places: dict[str, Region]
) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    numbers, report = output.numbers(outcome, places), output.chosen(outcome).report
    rows = [(name, f"{value:.6g}") for name, value in numbers.items()]
    return {**report.to_dict(), **numbers}, rows + report._rows()


def show_tensor(
    arguments: Namespace, tensor: Tensor, numbers: dict[str, float], report: Report
) -> None:
    rows = [
        ("" if k else "tensor", " ".join(f"{x:12.6g}" for x in row))
        for k, row in enumerate(tensor.tolist())
    ]
    rows += [(name, f"{value:.6g}") for name, value in numbers.items()]
    show(
        arguments, {**report.to_dict(), "tensor": tensor.tolist(), **numbers}, rows + report._rows()
    )
