"""A weak form on a scan's own voxels, with one multilinear brick each, as in micro-FE programs.

The moduli are constant in each voxel. The mesh is never refined, so `tol` bounds only the error of
the solver, which is conjugate gradients with multigrid.

Letters: n voxels, each with k = 2^d m unknowns for m components; J moduli; N unknowns, and R loads.
"""

import torch
from torch import Tensor

from geometry_models import Geometry, Voxels
from geometry_models.solid import Labels, Solid
from geometry_models.support.indexing import cell_keys, take

from ...adaptivity.options import Options
from ...errors import ConvergenceError
from ...forms.quantities import raise_at_first, raw_values
from ...forms.weak_form import WeakForm
from ...linalg.krylov import Energy, conjugate_gradients
from ...progress import Progress
from ...report import Report
from ...settings import BSpline, FullOrder
from ..cut.islands import island_warnings
from ..cut.space.element import element_of
from .multigrid import brick_cycle
from .operator import BrickOperator
from .space import Bricks, bodies_of

#: The target of CG as a share of `tol`. It can be large, since no other error is counted.
_RESIDUAL_SHARE = 0.4
#: The measured bytes of a solve for each voxel, apart from its matrix and unknowns.
_VOXEL_BYTES = 900
#: The further bytes for each entry of a voxel's matrix, which the coarser levels store.
_ENTRY_BYTES = 1.5
#: The further bytes for each unknown under each load.
_UNKNOWN_BYTES = 90


def wants_bricks(geometry: Geometry, options: Options) -> bool:
    """True for a scan that is not smoothed, with linear splines and no `cells` asked for."""
    is_blocky = isinstance(geometry, Voxels) and Labels(geometry).is_blocky
    return is_blocky and options.basis == BSpline(1) and options.cells is None


class VoxelSample:
    """A scan's solid voxels with a form on them, and the report that their solve fills in."""

    def __init__(self, form: WeakForm, scan: Voxels, options: Options) -> None:
        self.form, self.options, self.solid = form, options, Solid(scan)
        self.box = self.solid.domain.to(options.device)
        self.steps = self.box.new_tensor(self.solid.voxel)
        self.element = element_of(BSpline(1), scan.dim, options.device)
        self.counts = tuple((self.box.diff(dim=0)[0] / self.steps).round().long().tolist())
        cells = ((Labels(scan).centres(options.device) - self.box[0]) / self.steps).long()
        #: [n, d]: the voxels' indices, sorted by their keys.
        self.cells = take(cells, cell_keys(cells, self.counts).argsort())
        #: The connected body of each voxel before `keep`, and the number of bodies.
        self.bodies, self.count = bodies_of(self.cells, self.counts)
        self.report = Report(
            "FullOrder",
            "one brick for each voxel",
            self.counts,
            options.tol,
            units=form.units,
            warnings=list(self.solid.notes),
        )

    def keep(self, is_kept: Tensor, islands: int, missing_restraint: str) -> None:
        """Keep only the bodies that `is_kept` [count] marks, and warn of the `islands` left out.

        `missing_restraint` ends the warning's sentence, as in "do not reach both platens".
        """
        cells = self.cells[take(is_kept, self.bodies)]
        self.report.islands = islands
        self.report.warnings += island_warnings(
            islands, 1 - len(cells) / len(self.cells), missing_restraint
        )
        self.cells = cells

    @property
    def centres(self) -> Tensor:
        """[n, d]: the voxels' centres, in the world."""
        return self.box[0] + (self.cells + 0.5) * self.steps

    def moduli(self) -> Tensor:
        """[n, J]: the form's moduli at the voxels' centres. They must be positive."""
        centres, columns = self.centres, []
        for (quantity, name), _ in self.form.moduli:
            columns.append(raw_values(quantity, centres, name))
            raise_at_first(
                ~(columns[-1] > 0),
                centres,
                f"{name} is not positive",
                "it must be so in all of the solid",
            )
        return torch.stack(columns, 1)

    def operator(self, is_periodic: bool, loads: int) -> BrickOperator:
        """The operator on the kept voxels, unless a solve for so many `loads` would not fit in
        memory. That is checked before the mesh is made, and again once its unknowns are known."""
        size = self.form.components << len(self.counts)
        need = len(self.cells) * (_VOXEL_BYTES + _ENTRY_BYTES * size**2)
        self._check_memory(need)
        bricks = Bricks.of(self.cells, self.counts, is_periodic)
        self.report.unknowns = bricks.size * self.form.components
        self._check_memory(need + _UNKNOWN_BYTES * loads * self.report.unknowns)
        return BrickOperator.on(bricks, self.matrices(), self.moduli())

    def _check_memory(self, need: float) -> None:
        if need > self.options.memory:
            raise ValueError(
                f"{len(self.cells):,} voxels need at least {need / 1e9:.3g} GB, and the limit is "
                f"{self.options.memory_gb:g} GB. Crop the scan, or raise memory_gb."
            )

    def matrices(self) -> Tensor:
        """[J, k, k]: a brick's element matrix for a unit value of each modulus."""
        slopes = torch.stack([self.element.table(a, self.steps) for a in range(len(self.counts))])
        weights = self.element.whole * self.steps.prod()
        tensors = torch.stack([modulus.tensor.to(weights) for modulus in self.form.moduli])
        matrices = torch.einsum("q,aqi,jcaeb,bqk->jicke", weights, slopes, tensors, slopes)
        return matrices.flatten(3).flatten(1, 2)

    def solved(
        self,
        operator: BrickOperator,
        supported: BrickOperator,
        is_free: Tensor,
        loads: Tensor,
        energy: Energy,
        progress: Progress,
    ) -> Tensor:
        """The solution [N, R] for `loads`, which is zero where `is_free` [N, 1] is not set.

        `supported` is as in `brick_cycle`, and the error is measured against `energy`. Raises
        `ConvergenceError` if the target is missed.
        """
        solver = self.options.solver if isinstance(self.options.solver, FullOrder) else FullOrder()
        limits, report = (_RESIDUAL_SHARE * self.options.tol, solver.max_iterations), self.report
        with progress.timing("assembly"):
            cycle = brick_cycle(operator, supported, is_free)
        with progress.timing("solver"):
            result = conjugate_gradients(
                lambda x: operator(x).mul_(is_free),
                cycle,
                loads,
                None,
                energy,
                *limits,
                progress,
                block=2,
            )
        report.iterations, report.error_estimate = result.iterations, float(result.errors.max())
        report.converged = report.error_estimate <= limits[0]
        report.timings = dict(progress.timings)
        if not report.converged:
            raise ConvergenceError(
                f"The solver stopped at {report.error_estimate:.1e}. Raise tol or max_iterations."
            )
        return result.x
