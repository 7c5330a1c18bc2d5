"""For one problem on one grid: the discretisation, the solver, and the memory that they take."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from geometry_models import Mesh
from geometry_models.support.tensors import call_on_points

from ..errors import UnmatchedError
from ..problem.heat import Poisson
from ..problem.quantities import ByLabel
from ..problem.regions import FACES
from ..settings import PGD, Basis, BSpline, ExponentialBFF, FullOrder, Solver
from ..space.bases import width_of
from ..terms.bff.materials import has_jumps
from .options import Options
from .survey import Survey

Kind = Literal["fixed", "mixed", "gauss"]

#: Lattices with more nodes than this are worth a try at cross approximation.
_LARGE = 2.5e7
#: Room for a lattice with a cut-out, which doubles its ranks.
_HIGHEST_RANK = 224


@dataclass(frozen=True)
class Plan:
    kind: Kind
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
    def bytes(self) -> float:
        return self.kept_bytes + self.scratch_bytes


def needs_mixed_form(problem: Poisson) -> bool:
    return problem._uniform_condition is None or isinstance(problem.conductivity[0], ByLabel)


def kind_of(problem: Poisson, survey: Survey, options: Options) -> Kind:
    """Also refuses what that kind cannot do."""
    if options.quadrature is not None:
        given = [*problem.conductivity, *problem._quantities[-1:]]
        if survey.is_mixed or not all(isinstance(value, Tensor) for value in given):
            raise ValueError(
                "Gauss quadrature needs one number on the boundary and constant conductivity."
            )
        with torch.enable_grad():
            is_smooth = survey.geometry._level(
                survey.inside[:2].clone().requires_grad_()
            ).requires_grad
        if not is_smooth or survey.geometry._voxel is not None or _holds_mesh(survey):
            raise ValueError(
                "Gauss quadrature needs an analytic shape; leave it out for meshes and scans."
            )
        return "gauss"
    if not survey.is_mixed:
        jumps = options.bff is None and any(
            has_jumps(k, survey.inside) for k in problem.conductivity
        )
        return "mixed" if jumps else "fixed"
    if options.bff is not None:
        raise ValueError("bff applies where the whole boundary is fixed; leave it out here.")
    for position, condition in enumerate(problem.boundary):
        name = f"Condition {position}, {condition!r}, matches no boundary"
        if isinstance(condition.on, str) and not survey.flat_faces[FACES.index(condition.on)]:
            raise UnmatchedError(
                f"{name}: nothing flat lies on that face of the bounds. Give a region."
            )
    return "mixed"


def _holds_mesh(survey: Survey) -> bool:
    pending = [survey.geometry]
    for geometry in pending:
        pending += getattr(geometry, "parts", ())
    return any(isinstance(geometry, Mesh) for geometry in pending)


def least_conductivity(problem: Poisson, survey: Survey) -> float:
    found = [
        k.to(survey.inside).reshape(1)
        if isinstance(k, Tensor)
        else call_on_points(k, survey.inside, "conductivity")
        for k in problem.conductivity
    ]
    values = torch.cat(found).detach()
    return float(torch.where(values > 0, values, torch.inf).min().nan_to_num(posinf=1))


def make_plan(
    kind: Kind, cells: tuple[int, ...], survey: Survey, options: Options, obstacle: str | None
) -> Plan:
    """`obstacle` says why the low-rank path is closed, if it is."""
    dim, count = len(cells), math.prod(cells)
    basis = options.basis or BSpline(1 if kind == "mixed" else 2)
    per_cell, samples = _lattice(kind, basis, cells, survey, options)
    is_plain = dim == 3 and options.tol >= 1e-3 and options.basis is None and options.bff is None
    is_single = is_plain and (
        kind == "fixed" or (count > 2e6 and not isinstance(options.solver, PGD))
    )
    dtype = options.dtype or (torch.float32 if is_single else torch.float64)
    dtype = torch.float64 if kind == "gauss" else dtype

    nodes, geometry = count * per_cell**dim, survey.geometry
    is_cheap = not geometry._is_costly and geometry._voxel is None
    may_cross = kind == "fixed" and is_cheap and nodes > _LARGE and obstacle is None
    solver, reason = options.solver, "as asked"
    if solver is None:
        solver = PGD() if may_cross else FullOrder()
        if may_cross:
            reason = "the grid is large, and the geometry has low rank"
        elif obstacle is not None:
            reason = f"PGD does not suit the geometry: {obstacle}"
        elif kind == "fixed" and is_cheap:
            reason = "on a grid this small, compression costs more than it saves"
        else:
            reason = "the fields of such a problem have ranks near the cell count"
    rank = 0
    if may_cross and isinstance(solver, PGD):
        rank = _HIGHEST_RANK if options.solver else min(_HIGHEST_RANK, max(cells) // 2)

    size, width = dtype.itemsize, width_of(basis)
    if rank:
        kept, scratch = 3e4 * sum(cells), 8e8 + 1e5 * max(cells)
    else:
        sampled = count * samples**dim
        layer = nodes / cells[0]
        kept, scratch = (
            sampled * size,
            max(sampled * 24, min(nodes, max(2**20, 2 * layer)) * 40 * size),
        )
        if kind == "mixed":
            kept, scratch = kept + nodes * 6 * size, nodes * (18 * size + 16)
        if isinstance(solver, PGD):
            kept += 4e6 + min(nodes, count * 2**dim) * 32
            scratch += nodes * 5 * size + 8 * (dim + 1) * (per_cell * max(cells)) ** 2
        else:
            step = float((survey.box[1] - survey.box[0]).max()) / max(cells)
            unknowns = count * min(1.0, survey.fill * (1 + 0.13 * width * step / survey.depth))
            row = 250 if per_cell == 1 else (2 * width - 1) ** dim * (2 * size + 4) + 100
            kept += unknowns * row + count * 16
            scratch = max(scratch, 0.5 * unknowns * row) - (
                0.5 * unknowns * row if per_cell == 1 else 0
            )
    return Plan(kind, cells, basis, per_cell, samples, dtype, solver, reason, rank, kept, scratch)


def _lattice(
    kind: Kind, basis: Basis, cells: tuple[int, ...], survey: Survey, options: Options
) -> tuple[int, int]:
    """Nodes and level-set samples along a cell."""
    dim = len(cells)
    if options.quadrature is not None:
        points = options.quadrature.boundary_points + options.quadrature.interior_points
        return points, 8 if dim == 2 else 4
    if kind == "mixed":
        return (1, 1) if basis == BSpline(1) else (3, 3)
    is_set = options.bff not in (None, ExponentialBFF())
    if not is_set and basis.order <= 2:
        return 3, 2
    # The lattice is of second order. It must be fine for a higher order, or a thin layer, to show.
    most = 16 if dim == 2 else 6
    per_cell = max(3, min(most, int((_LARGE / math.prod(cells)) ** (1 / dim))))
    return per_cell, per_cell if not survey.geometry._is_costly or dim == 2 else 3
