"""The numbers that a command prints of a sample's test, and a study lists."""

import itertools

from torch import Tensor

from ..api.stiffness import CompressionTest, EffectiveStiffness

NO_PATH = "No piece reaches both platens. If the scan has empty slices at its ends, crop them."


def entries(letter: str, tensor: Tensor) -> dict[str, float]:
    """Those on and above the diagonal, as C11, C12, and so on."""
    pairs = itertools.combinations_with_replacement(range(len(tensor)), 2)
    return {f"{letter}{i + 1}{j + 1}": float(tensor[i, j]) for i, j in pairs}


def stiffness_numbers(found: EffectiveStiffness) -> dict[str, float]:
    young = dict(zip((f"young_{axis}" for axis in "xyz"), found.young.tolist(), strict=False))
    return {**young, "volume_fraction": found.volume_fraction}


def compression_numbers(test: CompressionTest) -> dict[str, float]:
    return {
        name: getattr(test, name) for name in ("reaction", "stiffness", "modulus", "failure_load")
    }
