"""The keys that say how to load a geometry and how to solve, in studies and as flags."""

import re
from collections.abc import Mapping
from typing import Any

import torch

from ..adaptivity.options import Options
from ..settings import PGD, BSpline, CHiDeNN, ExponentialBFF, FullOrder
from .words import one_of

#: The keys that are passed to `geometry_models.load` as they are.
LOAD_KEYS = (
    "threshold", "label", "spacing", "side", "crop", "smooth", "min_island", "series", "channel",
    "key", "shape", "voxel_type", "max_voxels", "units",
)  # fmt: skip
#: The keys that `solve_arguments` reads.
SOLVE_KEYS = (
    "tol", "cells", "solver", "modes", "basis", "order", "beta", "device", "dtype", "memory_gb",
    "islands",
)  # fmt: skip


def solve_arguments(table: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `solve`, checked. Whether the device exists is left to the solve."""
    arguments = {
        key: table[key] for key in ("tol", "cells", "memory_gb", "islands") if key in table
    }
    solver = one_of(
        str(table.get("solver", "auto")).lower(), ("auto", "pgd", "fullorder"), "The solver"
    )
    if solver == "pgd":
        arguments["solver"] = PGD(modes=table.get("modes"))
    elif "modes" in table:
        raise ValueError("modes goes with the solver pgd.")
    elif solver == "fullorder":
        arguments["solver"] = FullOrder()
    if "basis" in table or "order" in table:
        name = one_of(
            str(table.get("basis", "bspline")).lower(), ("bspline", "chidenn"), "The basis"
        )
        arguments["basis"] = (BSpline if name == "bspline" else CHiDeNN)(table.get("order", 2))
    if "beta" in table:
        arguments["bff"] = ExponentialBFF(table["beta"])
    if "dtype" in table:
        arguments["dtype"] = getattr(
            torch, one_of(table["dtype"], ("float32", "float64"), "The dtype")
        )
    Options(**arguments)
    if "device" in table:
        if not re.fullmatch(r"cpu|cuda(:\d+)?", str(table["device"])):
            raise ValueError(
                f"device {table['device']!r} is unknown; use 'cpu', 'cuda' or 'cuda:N'."
            )
        arguments["device"] = table["device"]
    return arguments
