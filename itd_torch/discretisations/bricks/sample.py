"""A weak form on a scan's own voxels, one brick each."""

from functools import reduce

import torch
from torch import Tensor

from geometry_models import Geometry, Voxels
from geometry_models.solid import Labels, Solid
from geometry_models.support.indexing import cell_keys, take

from ...adaptivity.options import Options
from ...errors import ConvergenceError
from ...forms.quantities import raw_values, refuse
from ...forms.weak_form import WeakForm
from ...linalg.krylov import Energy, conjugate_gradients
from ...progress import Progress
from ...report import Report
from ...settings import BSpline, FullOrder
from ..cut.islands import left_out
from ..cut.space.element import element_of
from .multigrid import brick_cycle
from .operator import BrickOperator
from .space import Bricks, bodies_of

#: Of `tol`, for the residual. There is no other error.
_RESIDUAL_SHARE = 0.4
#: Measured: for each voxel, for each entry of its matrix, and for each unknown of each load.
_VOXEL_BYTES, _ENTRY_BYTES, _UNKNOWN_BYTES = 900, 1.5, 90


def wants_bricks(geometry: Geometry, options: Options) -> bool:
    is_blocky = isinstance(geometry, Voxels) and Labels(geometry).is_blocky
    return is_blocky and options.basis == BSpline(1) and options.cells is None


class VoxelSample:
    def __init__(self, form: WeakForm, scan: Voxels, options: Options) -> None:
        self.form, self.options, self.solid = form, options, Solid(scan)
        self.box = self.solid.domain.to(options.device)
        self.steps, self.element = (
            self.box.new_tensor(self.solid.voxel),
            element_of(BSpline(1), scan.dim, options.device),
        )
        self.counts = tuple((self.box.diff(dim=0)[0] / self.steps).round().long().tolist())
        cells = ((Labels(scan).centres(options.device) - self.box[0]) / self.steps).long()
        self.cells = take(cells, cell_keys(cells, self.counts).argsort())
        self.bodies, self.count = bodies_of(self.cells, self.counts)
        self.report = Report("FullOrder", "one brick for each voxel", self.counts, options.tol)
        self.report.units = form.units
        self.report.warnings = list(self.solid.notes)

    def keep(self, is_kept: Tensor, islands: int, lack: str) -> None:
        """These bodies."""
        cells = self.cells[take(is_kept, self.bodies)]
        self.report.islands = islands
        self.report.warnings += left_out(islands, 1 - len(cells) / len(self.cells), lack)
        self.cells = cells

    @property
    def centres(self) -> Tensor:
        return self.box[0] + (self.cells + 0.5) * self.steps

    def moduli(self) -> Tensor:
        """[n, J]."""
        centres, found = self.centres, []
        for (quantity, name), _ in self.form.moduli:
            found.append(raw_values(quantity, centres, name))
            refuse(
                ~(found[-1] > 0),
                centres,
                f"{name} is not positive",
                "it must be so in all of the solid",
            )
        return torch.stack(found, 1)

    def slopes(self, places: Tensor) -> Tensor:
        """[d, G, 2^d]: of the corners' functions, on the grid of these places along each axis."""
        values, slopes = (
            self.element.functions(places, slope).T.contiguous() for slope in (False, True)
        )
        axes = range(len(self.counts))
        return torch.stack(
            [
                reduce(torch.kron, [slopes / self.steps[a] if a == axis else values for a in axes])
                for axis in axes
            ]
        )

    def operator(self, is_periodic: bool, loads: int) -> BrickOperator:
        size = self.form.components << len(self.counts)
        need = len(self.cells) * (_VOXEL_BYTES + _ENTRY_BYTES * size**2)
        if need > self.options.memory:
            raise self._too_large(need)
        bricks = Bricks.of(self.cells, self.counts, is_periodic)
        self.report.unknowns = bricks.size * self.form.components
        if (need := need + _UNKNOWN_BYTES * loads * self.report.unknowns) > self.options.memory:
            raise self._too_large(need)
        return BrickOperator.on(bricks, self.matrices(), self.moduli())

    def _too_large(self, need: float) -> ValueError:
        return ValueError(
            f"{len(self.cells):,} voxels need at least {need / 1e9:.3g} GB, and the limit is "
            f"{self.options.memory_gb:g} GB. Crop the scan, or raise memory_gb."
        )

    def matrices(self) -> Tensor:
        """[J, k, k]: of one brick, for each modulus."""
        slopes, weights = self.slopes(self.element.nodes), self.element.whole * self.steps.prod()
        tensors = torch.stack([modulus.tensor.to(weights) for modulus in self.form.moduli])
        found = torch.einsum("q,aqi,jcaeb,bqk->jicke", weights, slopes, tensors, slopes)
        return found.flatten(3).flatten(1, 2)

    def solved(
        self,
        operator: BrickOperator,
        supported: BrickOperator,
        is_free: Tensor,
        loads: Tensor,
        energy: Energy,
        progress: Progress,
    ) -> Tensor:
        solver = self.options.solver if isinstance(self.options.solver, FullOrder) else FullOrder()
        limits, report = (_RESIDUAL_SHARE * self.options.tol, solver.max_iterations), self.report
        with progress.timing("assembly"):
            cycle = brick_cycle(operator, supported, is_free)
        with progress.timing("solver"):
            found = conjugate_gradients(
                lambda x: operator(x).mul_(is_free),
                cycle,
                loads,
                None,
                energy,
                *limits,
                progress,
                block=2,
            )
        report.iterations, report.error_estimate = found.iterations, float(found.errors.max())
        report.converged, report.timings = (
            report.error_estimate <= limits[0],
            dict(progress.timings),
        )
        if not report.converged:
            raise ConvergenceError(
                f"The solver stopped at {report.error_estimate:.1e}. Raise tol or max_iterations."
            )
        return found.x
