"""The choices for one problem on one grid: how to integrate, which solver, and the memory needed.

There are three paths. `FullOrder` assembles the matrix. `PGD` may sample the fields in full and
then compress them. Or, for a cheap level set on a large grid, `PGD` gets them by cross
approximation and never visits the grid; only then is it the default.
"""

import math
from dataclasses import dataclass, field

import torch

from ...adaptivity.options import Options
from ...linalg.pgd import solver as pgd
from ...settings import PGD, Basis, BSpline, ExponentialBFF, FullOrder, Solver
from ..bases import width_of
from ..extent import Extent
from .level import sampling_bytes
from .solvers import full_order
from .windows import field_bytes

#: Cross approximation is tried on grids with more integration sites than this.
_LARGE = 2.5e7
#: The highest Tucker rank of cross approximation. It leaves room for a periodic solid with a part
#: cut out, which doubles the ranks.
_HIGHEST_RANK = 224


@dataclass(frozen=True)
class Plan:
    """Plans are equal if they do the same, whatever their reasons and their memory."""

    cells: tuple[int, ...]
    basis: Basis
    #: The integration sites along a cell: nodes of the lattice, or Gauss points.
    per_cell: int
    #: The samples of the level set along a cell.
    samples: int
    dtype: torch.dtype
    solver: Solver
    #: The highest rank that cross approximation may use, or 0 if the fields are sampled in full.
    cross_rank: int
    #: Why this solver was chosen, for the report.
    reason: str = field(compare=False)
    #: The memory that is held until the solve ends.
    kept_bytes: float = field(compare=False)
    #: The memory that is needed for a while besides, and so only once in a batch.
    scratch_bytes: float = field(compare=False)

    @property
    def bytes(self) -> float:
        return self.kept_bytes + self.scratch_bytes


def make_plan(
    cells: tuple[int, ...], extent: Extent, options: Options, obstacle: str | None
) -> Plan:
    """The plan for a grid. `obstacle` says why cross approximation is ruled out, if it is."""
    dim, count, basis = len(cells), math.prod(cells), options.basis or BSpline(2)
    per_cell, samples = _sites_and_samples(basis, cells, extent, options)
    # Float32 is enough for the default basis in 3D, down to a `tol` of 1e-3.
    is_plain = not (options.basis or options.bff) and dim == 3 and options.tol >= 1e-3
    dtype = options.dtype or (torch.float32 if is_plain else torch.float64)
    dtype = dtype if options.quadrature is None else torch.float64

    solid = extent.opened
    is_cheap = not solid.is_costly and solid.voxel is None and options.quadrature is None
    # Cross approximation cannot give the flux through a part of the boundary.
    may_cross = (
        is_cheap and count * per_cell**dim > _LARGE and obstacle is None and not options.fluxes
    )
    solver = options.solver or (PGD() if may_cross else FullOrder())
    if options.solver:
        reason = "as asked"
    elif may_cross:
        reason = "the grid is large, and the geometry has low rank"
    elif obstacle is not None:
        reason = f"PGD does not suit the geometry: {obstacle}"
    elif is_cheap:
        reason = "on a grid this small, compression costs more than it saves"
    else:
        reason = "the fields of such a problem have ranks near the cell count"

    rank, size, width = 0, dtype.itemsize, width_of(basis)
    if may_cross and isinstance(solver, PGD):
        rank = _HIGHEST_RANK if options.solver else min(_HIGHEST_RANK, max(cells) // 2)
        kept, scratch = pgd.low_rank_bytes(cells)
    else:
        kept, scratch = sampling_bytes(count * samples**dim, size)
        scratch = max(scratch, field_bytes(cells, per_cell, size))
        if isinstance(solver, PGD):
            cores, compression = pgd.bytes_needed(cells, per_cell, size)
            kept, scratch = kept + cores, scratch + compression
        else:
            step = max(extent.sides) / max(cells)
            # Splines reach past the solid, by a layer whose share follows from its mean depth.
            unknowns = count * min(1.0, extent.fill * (1 + 0.13 * width * step / extent.depth))
            rows, assembly = full_order.bytes_needed(count, unknowns, (2 * width - 1) ** dim, size)
            kept, scratch = kept + rows, max(scratch, assembly)
    return Plan(cells, basis, per_cell, samples, dtype, solver, rank, reason, kept, scratch)


def _sites_and_samples(
    basis: Basis, cells: tuple[int, ...], extent: Extent, options: Options
) -> tuple[int, int]:
    """The integration sites along a cell, and the samples of the level set along it."""
    dim = len(cells)
    if (rule := options.quadrature) is not None:
        return rule.boundary_points + rule.interior_points, 8 if dim == 2 else 4
    if options.bff in (None, ExponentialBFF()) and basis.order <= 2:
        return 3, 2
    # The lattice is of second order. It must be fine for a higher order, or a thin layer, to show.
    most = 16 if dim == 2 else 6
    per_cell = max(3, min(most, int((_LARGE / math.prod(cells)) ** (1 / dim))))
    return per_cell, per_cell if not extent.opened.is_costly or dim == 2 else 3
