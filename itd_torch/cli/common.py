"""What several commands share: the flags for loading and solving, and what a command returns."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import Any, NamedTuple

from geometry_models.support.tensors import checked_device

from ..report import Rows, as_table
from ..study.settings import LOAD_KEYS, SOLVE_KEYS, solve_arguments
from .status import DONE


class Printout(NamedTuple):
    """What a command returns to `main`, which prints it unless it has no rows."""

    #: What is printed with --json.
    data: Any
    #: What is printed without it.
    rows: Rows
    exit_code: int = DONE

    def text(self, as_json: bool) -> str:
        """The JSON or the table."""
        return json.dumps(_finite(self.data), indent=1) if as_json else as_table(self.rows)


def _finite(value: Any) -> Any:
    """Nested data with None in place of infinity and NaN, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def flags(arguments: Namespace, keys: Iterable[str]) -> dict[str, Any]:
    """The values of those flags among `keys` that this command has, and that are set."""
    return {key: value for key in keys if (value := getattr(arguments, key, None)) is not None}


def load_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `geometry_models.load`."""
    options = flags(arguments, LOAD_KEYS)
    if "shape" in options:
        try:
            options["shape"] = [int(part) for part in options["shape"].split(",")]
        except ValueError:
            raise ValueError(
                "--shape is NX,NY,NZ for a raw file; names go with a DeepSDF folder."
            ) from None
    return options


def solve_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `solve`. Progress is shown only on a terminal."""
    checked_device(arguments.device)
    return {**solve_arguments(flags(arguments, SOLVE_KEYS)), "progress": sys.stderr.isatty()}
