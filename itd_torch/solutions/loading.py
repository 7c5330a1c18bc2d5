"""Reading a solution of any kind."""

from typing import Any

import torch

from geometry_models.support.files import PathLike

from ..fields.separated import Separated
from ..output import storage
from ..space.history import History
from .kinds import KINDS
from .parametric import ParametricSolution
from .transient import TransientSolution


def load(path: PathLike, *, device: str | torch.device | None = None) -> Any:
    """Read what a solution's `save` wrote. The geometry is not needed."""
    found = storage.read(path, device)
    record = found.sample if isinstance(found, Separated) else found
    if record.equation not in KINDS:
        raise ValueError(f"{path}: its equation {record.equation!r} is unknown. Upgrade itd-torch.")
    if not isinstance(found, Separated):
        return KINDS[record.equation](record)
    return (TransientSolution if isinstance(found.axis, History) else ParametricSolution)(found)
