"""The arguments of `solve`, checked."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from geometry_models.support.tensors import check_count, check_positive, checked_device, finite

from ..settings import (
    PGD,
    Basis,
    Bff,
    BSpline,
    CHiDeNN,
    CustomBFF,
    ExponentialBFF,
    FullOrder,
    Gauss,
    Solver,
)

_KINDS: dict[str, tuple[type, ...]] = {
    "basis": (BSpline, CHiDeNN),
    "bff": (ExponentialBFF, CustomBFF),
    "solver": (PGD, FullOrder),
    "quadrature": (Gauss,),
}


@dataclass
class Options:
    tol: float = 1e-2
    cells: Any = None
    box: Tensor | None = None
    basis: Basis | None = None
    bff: Bff | None = None
    solver: Solver | None = None
    quadrature: Gauss | None = None
    device: Any = None
    dtype: torch.dtype | None = None
    memory_gb: float = 4.0
    #: Whether `tol` also bounds the error of the flux through the first condition.
    watches_flux: bool = False

    def __post_init__(self) -> None:
        check_positive(self.tol, "tol", below=1)
        check_positive(self.memory_gb, "memory_gb")
        self.device = checked_device(self.device)
        if self.dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, not {self.dtype!r}.")
        if self.dtype == torch.float32 and self.tol < 1e-4:
            raise ValueError(
                f"tol={self.tol:g} is beyond float32; use float64, or a tol of 1e-4 or more."
            )
        for name, kinds in _KINDS.items():
            if not isinstance(value := getattr(self, name), (*kinds, type(None))):
                choices = " or ".join(f"{kind.__name__}(...)" for kind in kinds)
                raise ValueError(f"{name} must be {choices}, not {value!r:.60}.")
        if self.cells is not None:
            given = self.cells.tolist() if hasattr(self.cells, "tolist") else self.cells
            self.cells = tuple(given) if isinstance(given, list | tuple) else given
            for count in self.cells if isinstance(self.cells, tuple) else [self.cells]:
                check_count(count, "cells", 2, 1 << 20)
        if self.box is not None:
            self.box = finite(self.box, "box").detach().to(self.device, torch.float64)
            if self.box.shape not in ((2, 2), (2, 3)) or not (self.box[0] < self.box[1]).all():
                raise ValueError("box must be a lower and an upper corner, as [2, d].")
        if (
            self.quadrature is not None
            and self.quadrature.pinned
            and not isinstance(self.basis, CHiDeNN)
        ):
            raise ValueError("Gauss(pinned=True) needs basis=CHiDeNN(...), which interpolates.")

    @property
    def memory(self) -> float:
        return self.memory_gb * 1e9
