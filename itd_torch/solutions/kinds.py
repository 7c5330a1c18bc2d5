"""The class of solution that each equation has."""

import torch

from ..fields.record import Record
from .base import Solution
from .elastic import CompressedSolution, ElasticSolution

KINDS: dict[str, type[Solution]] = {
    "heat": Solution,
    "elasticity": ElasticSolution,
    "compression": CompressedSolution,
}


def newly_solved(record: Record) -> Solution:
    solution = KINDS[record.equation](record)
    with torch.no_grad():
        record.report.warnings += solution._review()
    return solution
