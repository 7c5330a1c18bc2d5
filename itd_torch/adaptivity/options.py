"""The arguments of `solve`, checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from geometry_models.support.tensors import (
    FLUSH,
    check_count,
    check_positive,
    checked_device,
    finite,
)

from ..forms.regions import checked_region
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

#: The fewest cells along any side of a fixed grid, however thin the solid is.
FEWEST = 3
#: The classes that each setting may have.
_KINDS: dict[str, tuple[type, ...]] = {
    "basis": (BSpline, CHiDeNN),
    "bff": (ExponentialBFF, CustomBFF),
    "solver": (PGD, FullOrder),
    "quadrature": (Gauss,),
}


class IslandPolicy(IntEnum):
    """Which pieces are left out, of those that are free to move. Each policy includes those before
    it, and any other such piece is an error."""

    #: Only tiny ones.
    SPLINTERS = 0
    #: Those that no support touches, whatever load they carry.
    UNTOUCHED = 1
    #: Also those with too few supports. Together they may carry only a little of any load.
    UNLOADED = 2

    def on_scan(self, is_scan: bool) -> "IslandPolicy":
        """The policy for one solid. Any scan has specks, so they are no error there."""
        return max(self, IslandPolicy.UNTOUCHED) if is_scan else self


#: The policies that users can name.
_ISLANDS = {"raise": IslandPolicy.SPLINTERS, "drop": IslandPolicy.UNLOADED}


@dataclass
class Options:
    """`solve` describes each of them."""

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
    fluxes: Sequence[Any] = ()
    #: An `IslandPolicy`, which may be given by the name that users know.
    islands: Any = IslandPolicy.SPLINTERS

    def __post_init__(self) -> None:
        check_positive(self.tol, "tol", below=1)
        check_positive(self.memory_gb, "memory_gb")
        if not isinstance(self.fluxes, list | tuple):
            raise ValueError(f"fluxes must be a list of faces or regions, not {self.fluxes!r:.60}.")
        self.fluxes = [checked_region(on) for on in self.fluxes]
        if isinstance(self.islands, str):
            self.islands = _ISLANDS.get(self.islands, self.islands)
        if not isinstance(self.islands, IslandPolicy):
            raise ValueError(f"islands must be 'raise' or 'drop', not {self.islands!r:.60}.")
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

    def fixed_cells(self, sides: Sequence[float]) -> tuple[int, ...] | None:
        """The grid that `cells` asks for, over a box with these sides."""
        given = self.cells
        if isinstance(given, tuple) and len(given) != len(sides):
            raise ValueError(f"cells must be one number or {len(sides)}, not {given}.")
        if given is None or isinstance(given, tuple):
            return given
        # Less 1e-4, so that rounding adds no cell to a side that takes a whole number of them.
        return tuple(
            max(min(given, FEWEST), math.ceil(given * s / max(sides) - 1e-4)) for s in sides
        )

    def box_about(self, bounds: Tensor) -> Tensor:
        """The grid's corners, for a geometry with these bounds."""
        if self.box is None:
            return bounds
        if self.box.shape != bounds.shape:
            raise ValueError(f"box must have {bounds.shape[1]} coordinates, as the geometry has.")
        bounds = bounds.to(self.box)
        slack = FLUSH * (bounds[1] - bounds[0]).max()
        if ((self.box[0] > bounds[0] + slack) | (self.box[1] < bounds[1] - slack)).any():
            raise ValueError(
                f"box must hold the geometry's bounds {bounds.tolist()}; to solve on a part of it, "
                "intersect it with a Box."
            )
        return self.box

    def too_large(self, cells: Sequence[int], need: float, why: str = "") -> ValueError:
        """The error for fixed `cells` that `need` more bytes than are allowed."""
        return ValueError(
            f"{' x '.join(map(str, cells))} cells need about {need / 1e9:.3g} GB, and the limit is "
            f"{self.memory_gb:g} GB.{why} Use fewer cells, or raise memory_gb."
        )

    @property
    def solver_tol(self) -> float:
        """For the linear solver. It is below `tol` where grids are compared, so that the solver's
        error does not pass for the grid's."""
        return self.tol * (1 if self.cells is not None else 0.6)

    @property
    def memory(self) -> float:
        """In bytes."""
        return self.memory_gb * 1e9
