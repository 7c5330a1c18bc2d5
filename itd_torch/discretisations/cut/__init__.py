"""Cut cells: splines on a tree of cells, integrated over the part within the solid.

The names below are all that the rest of the package may use.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement. A zone is the part of the surface
on which one set of boundary conditions applies. A member is one problem of a batch: one solid under
one load. The offsets are constants, one for each load and component, that are subtracted from u
before it is solved for.
"""

from .analysis import Analysis, GridSequence, Member
from .divided import dividing_regions
from .estimation.estimator import LEAST_SIZE, Assessment, snapshot, worst_of
from .estimation.history import ErrorHistory
from .integration.form import CutForm
from .integration.nonlinear import (
    Fields,
    NonlinearTerm,
    as_temperature_rates,
    boundary_nonlinearities,
    minus_nonlinear,
    range_of_means,
    secant,
    storage_nonlinearities,
    tangent_terms,
    temperature_nonlinearities,
    with_fixed_fluxes,
    with_losses,
)
from .integration.records import mixture
from .islands import island_warnings
from .method import CutCells, OnTree
from .operators.hierarchical import HierarchicalOperator, weighted_sum
from .operators.multigrid import Multigrid
from .operators.solvers import Solved, by_multigrid, by_pgd
from .period import Responses, VoxelPeriod, period_bytes
from .plan import bytes_needed
from .problem import Answer, DiscreteProblem
from .results.field import PiecewiseField
from .results.separated import Separated, SpatialModes, Spots, summed
from .results.tabulation import Tabulation, products, projected
from .results.totals import DiscreteSolution
from .space.element import element_of
from .step import Step
from .system import System
from .voxel_plan import voxel_cells

__all__ = [
    "LEAST_SIZE",
    "Analysis",
    "Answer",
    "Assessment",
    "CutCells",
    "CutForm",
    "DiscreteProblem",
    "DiscreteSolution",
    "ErrorHistory",
    "Fields",
    "GridSequence",
    "HierarchicalOperator",
    "Member",
    "Multigrid",
    "NonlinearTerm",
    "OnTree",
    "PiecewiseField",
    "Responses",
    "Separated",
    "Solved",
    "SpatialModes",
    "Spots",
    "Step",
    "System",
    "Tabulation",
    "VoxelPeriod",
    "as_temperature_rates",
    "boundary_nonlinearities",
    "by_multigrid",
    "by_pgd",
    "bytes_needed",
    "dividing_regions",
    "element_of",
    "island_warnings",
    "minus_nonlinear",
    "mixture",
    "period_bytes",
    "products",
    "projected",
    "range_of_means",
    "secant",
    "snapshot",
    "storage_nonlinearities",
    "summed",
    "tangent_terms",
    "temperature_nonlinearities",
    "voxel_cells",
    "weighted_sum",
    "with_fixed_fluxes",
    "with_losses",
    "worst_of",
]
