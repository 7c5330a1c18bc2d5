"""For one problem on one grid: the lattice, the solver, and the memory that they take."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import torch

from ...adaptivity.options import Options
from ...linalg.pgd import solver as pgd
from ...settings import PGD, Basis, BSpline, ExponentialBFF, FullOrder, Solver
from ..bases import width_of
from ..extent import Extent
from .level import sampling_bytes
from .solvers import full_order
from .windows import field_bytes

#: Lattices with more nodes than this are worth a try at cross approximation.
_LARGE = 2.5e7
#: Room for a lattice with a cut-out, which doubles its ranks.
_HIGHEST_RANK = 224


@dataclass(frozen=True)
class Plan:
    cells: tuple[int, ...]
    basis: Basis
    per_cell: int  # lattice nodes or Gauss points along a cell
    samples: int  # of the level set along a cell
    dtype: torch.dtype
    solver: Solver
    reason: str
    #: The highest rank that cross approximation may use, or 0 where fields are sampled in full.
    cross_rank: int
    kept_bytes: float
    scratch_bytes: float

    @property
    def kind(self) -> Hashable:
        """Equal for plans that differ in their memory alone."""
        return replace(self, reason="", kept_bytes=0, scratch_bytes=0)

    @property
    def bytes(self) -> float:
        return self.kept_bytes + self.scratch_bytes


def make_plan(
    cells: tuple[int, ...], extent: Extent, options: Options, obstacle: str | None
) -> Plan:
    """`obstacle` says why the low-rank path is closed, if it is."""
    dim, count, basis = len(cells), math.prod(cells), options.basis or BSpline(2)
    per_cell, samples = _lattice(basis, cells, extent, options)
    is_plain = dim == 3 and options.tol >= 1e-3 and options.basis is None and options.bff is None
    dtype = options.dtype or (torch.float32 if is_plain else torch.float64)
    dtype = dtype if options.quadrature is None else torch.float64

    solid = extent.opened
    is_cheap = not solid.is_costly and solid.voxel is None and options.quadrature is None
    # Cross approximation knows no flux through a part of the boundary.
    may_cross = (
        is_cheap and count * per_cell**dim > _LARGE and obstacle is None and not options.fluxes
    )
    solver, reason = options.solver, "as asked"
    if solver is None:
        solver = PGD() if may_cross else FullOrder()
        if may_cross:
            reason = "the grid is large, and the geometry has low rank"
        elif obstacle is not None:
            reason = f"PGD does not suit the geometry: {obstacle}"
        elif is_cheap:
            reason = "on a grid this small, compression costs more than it saves"
        else:
            reason = "the fields of such a problem have ranks near the cell count"
    rank = 0
    if may_cross and isinstance(solver, PGD):
        rank = _HIGHEST_RANK if options.solver else min(_HIGHEST_RANK, max(cells) // 2)

    size, width = dtype.itemsize, width_of(basis)
    if rank:
        kept, scratch = pgd.low_rank_bytes(cells)
    else:
        kept, scratch = sampling_bytes(count * samples**dim, size)
        scratch = max(scratch, field_bytes(cells, per_cell, size))
        if isinstance(solver, PGD):
            more, transient = pgd.bytes_needed(cells, per_cell, size)
            kept, scratch = kept + more, scratch + transient
        else:
            step = max(extent.sides) / max(cells)
            # Splines reach past the solid, by a layer whose share follows from its mean depth.
            unknowns = count * min(1.0, extent.fill * (1 + 0.13 * width * step / extent.depth))
            more, transient = full_order.bytes_needed(count, unknowns, (2 * width - 1) ** dim, size)
            kept, scratch = kept + more, max(scratch, transient)
    return Plan(cells, basis, per_cell, samples, dtype, solver, reason, rank, kept, scratch)


def _lattice(
    basis: Basis, cells: tuple[int, ...], extent: Extent, options: Options
) -> tuple[int, int]:
    """Nodes and level-set samples along a cell."""
    dim = len(cells)
    if options.quadrature is not None:
        points = options.quadrature.boundary_points + options.quadrature.interior_points
        return points, 8 if dim == 2 else 4
    is_set = options.bff not in (None, ExponentialBFF())
    if not is_set and basis.order <= 2:
        return 3, 2
    # The lattice is of second order. It must be fine for a higher order, or a thin layer, to show.
    most = 16 if dim == 2 else 6
    per_cell = max(3, min(most, int((_LARGE / math.prod(cells)) ** (1 / dim))))
    return per_cell, per_cell if not extent.opened.is_costly or dim == 2 else 3
