"""Reading a solution of any kind."""

from typing import Any

import torch

from geometry_models.support.files import PathLike

from .. import equations  # noqa: F401  (It defines the classes of solution that files name.)
from ..fields.history import History
from ..io import storage
from ..solutions.base import class_of
from ..solutions.modes import modes_of
from ..solutions.parametric import ParametricSolution
from ..solutions.transient import TransientSolution


def load(path: PathLike, *, device: str | torch.device | None = None) -> Any:
    """Read what a solution's `save` wrote. The geometry is not needed.

    path: an .itd or .safetensors file, of this release or an earlier one.
    device: where its tensors are put; by default torch's own.
    Returns an object of the class that was saved.
    """
    found = storage.read(path, device)
    if isinstance(found, list):
        return modes_of(found)
    if isinstance(found, storage.Separated):
        return (TransientSolution if isinstance(found.axis, History) else ParametricSolution)(found)
    return class_of(found)(found)
