"""A solved field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from geometry_models import Geometry, Voxels
from geometry_models.support.files import PathLike
from geometry_models.support.tensors import as_points

from .lowrank.arrays import Array
from .problem.regions import Region, checked_region
from .report import Report
from .space.ansatz import Ansatz
from .terms.bff.form import Outflow, Totals
from .terms.bff.regions import lies_on

_CHUNK = 1 << 15
#: In cells. A point of the true boundary may lie this far outside the sampled one.
_GRADIENT_REACH = 0.5


@dataclass
class ScanFrame:
    """The voxel grid of the input, on which the solution can be written."""

    affine: list[list[float]]  # [d, d + 1], from voxel indices to the world
    shape: list[int]
    space: str | None

    @staticmethod
    def of(geometry: Geometry) -> "ScanFrame | None":
        if isinstance(geometry, Voxels):
            return ScanFrame(geometry._frame.tolist(), list(geometry._array.shape), geometry._space)
        return next(filter(None, map(ScanFrame.of, getattr(geometry, "parts", ()))), None)


class Ledger:
    """Sums over the solid and its boundary, worked out when first asked for."""

    def __init__(self, totals: Callable[[], Totals], outflow: Callable[[], Outflow | None]) -> None:
        self._totals, self._outflow = totals, outflow
        self.tracks_gradients = False

    @cached_property
    def totals(self) -> Totals:
        with torch.set_grad_enabled(self.tracks_gradients):
            return self._totals()

    @cached_property
    def outflow(self) -> Outflow | None:
        with torch.set_grad_enabled(self.tracks_gradients):
            return self._outflow()

    def settle(self) -> None:
        """Work everything out, and let go of the lattice."""
        self.__dict__ = self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("totals", "outflow", "tracks_gradients")}


class Solution:
    """u = Phi v + g. Points are [N, d] in the geometry's frame; results are on its device."""

    def __init__(
        self,
        ansatz: Ansatz,
        v: Array,
        ledger: Ledger,
        report: Report,
        dtype: torch.dtype,
        frame: ScanFrame | None,
    ) -> None:
        self._ansatz, self._v, self._ledger, self._dtype, self._frame = (
            ansatz,
            v,
            ledger,
            dtype,
            frame,
        )
        self._is_bridged = True
        self.report = report

    @property
    def bounds(self) -> Tensor:
        """[2, d]: the corners of the grid."""
        return self._ansatz.grid.box.detach().clone()

    def __call__(self, points: Any) -> Tensor:
        """[N] values. Outside the solid they are finite, and have no physical meaning."""
        return self._values(self._checked(points)).to(self._dtype)

    def gradient(self, points: Any) -> Tensor:
        """[N, d]."""
        keeps_graph = torch.is_grad_enabled() and self._ledger.tracks_gradients
        parts = []
        with torch.enable_grad():
            for part in self._checked(points).split(_CHUNK):
                part = part.detach().requires_grad_()
                total = self._values(part, _GRADIENT_REACH).sum()
                parts.append(torch.autograd.grad(total, part, create_graph=keeps_graph)[0])
        return torch.cat(parts).to(self._dtype)

    @torch.no_grad()
    def contains(self, points: Any) -> Tensor:
        """[N]: whether each point is in the solid, as the grid sees it."""
        places = self._ansatz.grid.places(self._checked(points))
        level = torch.cat(
            [self._ansatz.level.at(part.clamp(0, 1)) for part in places.split(_CHUNK)]
        )
        return (level < 0) & ((places >= 0) & (places <= 1)).all(1)

    def integral(self) -> Tensor:
        """The integral of u over the solid."""
        return self._ledger.totals.integral.to(self._dtype, copy=True)

    def max(self) -> Tensor:
        """The largest value of u."""
        return self._ledger.totals.largest.to(self._dtype, copy=True)

    def flux(self, on: Region = None) -> Tensor:
        """The total that leaves through a face, the boundary within a geometry, or all of it."""
        grid = self._ansatz.grid
        if checked_region(on, grid.dim) is None:
            return self._ledger.totals.source.to(self._dtype, copy=True)
        if (outflow := self._ledger.outflow) is None:
            raise ValueError(
                "This solution knows its total flux only, since it was found by cross "
                "approximation or Gauss quadrature. For a part of the boundary, solve with "
                "FullOrder()."
            )
        chosen = lies_on(on, grid, outflow.places, outflow.reaches, outflow.faces)
        return (outflow.amounts * chosen).sum().to(self._dtype)

    def save(self, path: PathLike) -> None:
        """Write the one file that `itd_torch.load` reads."""
        from .output.storage import save

        save(self, path)

    def export(self, path: PathLike) -> None:
        """Write .vti, .nii, .nii.gz or .nrrd (volumes), .vtp or .ply (surfaces), or .png."""
        from .output.export import export

        export(self, path)

    def plot(self, path: PathLike | None = None) -> Any:
        """Slices and, in 3D, a cut-away. Returns the matplotlib figure; no display is needed."""
        from .output.picture import plot

        return plot(self, path)

    def __repr__(self) -> str:
        cells = " x ".join(map(str, self.report.cells))
        return f"<Solution by {self.report.solver} on {cells} cells>"

    def _checked(self, points: Any) -> Tensor:
        tensor = as_points(points, self._ansatz.grid.dim).to(self._ansatz.grid.box)
        if tensor.isnan().any():
            raise ValueError("points holds NaN; give finite coordinates.")
        return tensor

    def _values(self, points: Tensor, reach: float = 0.0) -> Tensor:
        if len(points) > _CHUNK:
            return torch.cat([self._values(part, reach) for part in points.split(_CHUNK)])
        ansatz = self._ansatz
        margin = 0.1 / max(ansatz.grid.cells)  # keeps the gradient at points that round off the box
        places = ansatz.grid.places(points).clamp(-margin, 1 + margin)
        v = self._v.at(
            [line.rows(x) for line, x in zip(ansatz.lines, places.unbind(1), strict=True)]
        )
        return ansatz.combine(v, lambda field: field.at(places), reach)

    @torch.no_grad()
    def _on(self, axes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """u and the level on a tensor grid of box coordinates."""
        ansatz = self._ansatz
        v = self._v.on([line.rows(x) for line, x in zip(ansatz.lines, axes, strict=True)])
        return ansatz.combine(v, lambda field: field.on(axes)), ansatz.level.on(
            axes
        ) * ansatz.grid.unit

    def _balance(self) -> dict[str, float]:
        self._ledger.settle()
        assert self._ledger.outflow is not None
        amounts, source = (
            self._ledger.outflow.amounts.detach(),
            float(self._ledger.totals.source.detach()),
        )
        inflow, outflow = float((-amounts).clamp_min(0).sum()), float(amounts.clamp_min(0).sum())
        imbalance = abs(inflow + source - outflow) / max(inflow, outflow, abs(source), 1e-300)
        return {"inflow": inflow, "outflow": outflow, "source": source, "imbalance": imbalance}
