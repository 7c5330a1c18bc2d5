"""Refining a first grid until it resolves every thin member of a solid.

An error estimate sees only the solution that was found. A rib or a strut that is far thinner than
a cell shares its splines with the solid around it and cannot bend by itself, so its buckling mode
is absent from the grid, and nothing asks for finer cells there. So the geometry is asked instead.
"""

from functools import partial

from torch import Tensor
from torch.nn import functional

from geometry_models.core.probes import value_and_gradient

from ..discretisations.cut import System
from ..progress import Progress

#: Cells are halved until they are at most this many times as large as a member is thick.
_THICKNESSES = 4
#: The first grid suits the solid's mean thickness, so only members below this share of it count.
_SHARE_OF_MEAN = 0.55
#: A leaf is halved if this share of its boundary belongs to a thin member.
_SHARE_OF_BOUNDARY = 0.2
#: The least cosine between the two sides of a member. A wedge is thin at its tip on every grid.
_PARALLEL = 0.95
#: The most halvings, and the share of the memory that they may take.
_MOST_HALVINGS, _SHARE_OF_MEMORY = 8, 0.4
UNRESOLVED = (
    "Some members are far thinner than the cells, so a mode within one of them may be missed. "
    "Leave out cells and basis, raise memory_gb, or analyse those members on their own."
)


def _is_thin(system: System, points: Tensor, inward: Tensor, cell: float) -> Tensor:
    """[N]: whether the solid ends close behind each point of its boundary, in a parallel face."""
    reach = min(cell / _THICKNESSES, _SHARE_OF_MEAN * system.tree.surface.measures.thickness)
    distances = reach * 2 ** points.new_tensor(range(-4, 1))
    behind = points[:, None] + distances[:, None] * inward[:, None]
    # Nearer than this, a point may lie between a facet and the curved wall that it stands for.
    is_out = distances > 2 * system.tree.deviations.max()
    is_out = is_out & (system.solid.level(behind.flatten(0, 1)).view(behind.shape[:2]) > 0)
    is_thin = is_out.any(1)
    if is_thin.any():
        nearest = behind[is_thin, is_out[is_thin].byte().argmax(1)]
        normals = value_and_gradient(system.solid.level, nearest, 1e-3 * reach)[1]
        is_parallel = functional.cosine_similarity(normals, inward[is_thin]) > _PARALLEL
        is_thin = is_thin.masked_scatter(is_thin, is_parallel)
    return is_thin


def resolve_thin_members(system: System, progress: Progress) -> bool:
    """Returns False if some are left that are too thin for their cells."""
    options = system.options
    deepest = min(system.plan.deepest, _MOST_HALVINGS) if system.element.subdivides else 0
    while wanted := system.cells_on_boundary(partial(_is_thin, system), _SHARE_OF_BOUNDARY):
        is_deepest = len(wanted) > deepest and len(wanted[-1]) > 0
        if is_deepest or system.bytes_after(wanted) > _SHARE_OF_MEMORY * options.memory:
            return False
        system.tree.wanted = wanted
        system.split(progress)
    return True
