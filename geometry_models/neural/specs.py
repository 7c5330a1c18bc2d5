"""Training settings, in the keys of DeepSDF's specs.json."""

import math
from collections.abc import Mapping
from typing import Any

from ..support.errors import GeometryError
from ..support.tensors import check_count, check_positive
from .networks import OWN, SMOOTH, is_share

#: The number of optimiser steps in a training with the default specs.
_STEPS = 4000
#: The number of samples in each of those steps, over all its shapes.
_POINTS = 3072
#: DeepSDF's usual settings, for the keys that a user's specs leave out. A "scene" is a shape.
_STOCK = {
    "NumEpochs": 2000,
    "SamplesPerScene": 16384,
    "ScenesPerBatch": 64,
    "ClampingDistance": 0.1,
    "LearningRateSchedule": [
        {"Type": "Step", "Initial": rate, "Interval": 500, "Factor": 0.5} for rate in (5e-4, 1e-3)
    ],
}


def default_specs(count: int) -> dict[str, Any]:
    """The specs for `count` shapes. They train in a few minutes on a CPU, however many."""
    # Batches of equal size, with at most 16 shapes each.
    batches = math.ceil(count / 16)
    scenes = math.ceil(count / batches)
    return {
        "NetworkArch": SMOOTH,
        "NetworkSpecs": {"dims": [128] * 4, "octaves": 5, "sharpness": 40.0},
        "CodeLength": 8,
        "NumEpochs": math.ceil(_STEPS / batches),
        "SamplesPerScene": _POINTS // scenes,
        "ScenesPerBatch": scenes,
        "ClampingDistance": 0.1,
        "CodeRegularizationLambda": 1e-4,
        "CodeInitStdDev": 0.1,
        "EikonalWeight": 0.002,
        "FocusOnErrors": 0.5,
        "LearningRateSchedule": [{"Type": "Cosine", "Initial": 2e-3}] * 2,
    }


def for_own_decoder(specs: Mapping[str, Any], decoder: object) -> dict[str, Any]:
    """The specs with a user's module as their network. Only its class's name is stored."""
    return {**specs, "NetworkArch": OWN, "NetworkSpecs": {"class": type(decoder).__qualname__}}


def completed(specs: dict[str, Any], epochs: int | None, code_length: int | None) -> dict[str, Any]:
    """The specs, checked, with defaults filled in and with `epochs` and `code_length` if given."""
    specs = {**_STOCK, **specs}
    for key, value in (("NumEpochs", epochs), ("CodeLength", code_length)):
        if value is not None:
            specs[key] = value
    for key in ("NumEpochs", "CodeLength", "ScenesPerBatch", "SamplesPerScene"):
        check_count(
            specs.get(key), {"NumEpochs": "epochs", "CodeLength": "code_length"}.get(key, key)
        )
    check_positive(specs["ClampingDistance"], "ClampingDistance")
    for key in (
        "CodeRegularizationLambda",
        "CodeBound",
        "CodeInitStdDev",
        "EikonalWeight",
        "GradientClipNorm",
    ):
        if specs.get(key) is not None and specs[key] != 0:
            check_positive(specs[key], key)
    if not is_share(specs.get("FocusOnErrors", 0)):
        raise GeometryError("FocusOnErrors must be a number from 0 to 1.")
    if not all(0 <= rate < math.inf for rate in learning_rates(specs, 1)):
        raise GeometryError("LearningRateSchedule gives a negative or infinite rate.")
    # A null is DeepSDF's way to leave a key out.
    return {key: value for key, value in specs.items() if value is not None}


def learning_rates(specs: dict[str, Any], epoch: int) -> tuple[float, float]:
    """The learning rates of the decoder and of the codes in this epoch.

    "Cosine" is not among DeepSDF's schedules. It rises over the first thirtieth of the epochs, and
    ends at a hundredth of its initial rate.
    """

    def rate(schedule: dict[str, Any]) -> float:
        match schedule["Type"]:
            case "Step":
                return schedule["Initial"] * schedule["Factor"] ** (epoch // schedule["Interval"])
            case "Warmup":
                share = min(1, epoch / schedule["Length"])
                return schedule["Initial"] + (schedule["Final"] - schedule["Initial"]) * share
            case "Constant":
                return schedule["Value"]
            case "Cosine":
                share = epoch / specs["NumEpochs"]
                # The rate warms up over the first thirtieth of the epochs, and falls along a cosine
                # to 1%.
                return (
                    schedule["Initial"]
                    * min(1, 30 * share)
                    * (0.505 + 0.495 * math.cos(math.pi * share))
                )
        raise KeyError(schedule["Type"])

    try:
        decoder, codes = (float(rate(schedule)) for schedule in specs["LearningRateSchedule"])
    except (KeyError, TypeError, ValueError, ArithmeticError) as error:
        raise GeometryError(
            "LearningRateSchedule needs two entries of the Type Step, Warmup, Constant or Cosine "
            f"({error!r})."
        ) from error
    return decoder, codes
