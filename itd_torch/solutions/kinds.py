"""The class of solution that each equation has."""

import torch

from geometry_models.support.files import PathLike

from ..fields.record import Record
from ..output import storage
from .base import Solution
from .elastic import CompressedSolution, ElasticSolution

_KINDS: dict[str, type[Solution]] = {
    "heat": Solution,
    "elasticity": ElasticSolution,
    "compression": CompressedSolution,
}


def newly_solved(record: Record) -> Solution:
    solution = _KINDS[record.equation](record)
    with torch.no_grad():
        record.report.warnings += solution._review()
    return solution


def load(path: PathLike, *, device: str | torch.device | None = None) -> Solution:
    """Read what `Solution.save` wrote. The geometry is not needed."""
    record = storage.read(path, device)
    if record.equation not in _KINDS:
        raise ValueError(f"{path}: its equation {record.equation!r} is unknown. Upgrade itd-torch.")
    return _KINDS[record.equation](record)
