"""Periodic lattices on two scales: cut cells within a period, low rank across periods.

`method` states the method. These words are used throughout the package:

    cell         one period of the lattice. Its grid of cut cells is the cell's grid.
    fragment     a connected piece of solid within one box of that grid.
    kind         a box of cells that have the same solid and the same boundary conditions.
    shape        one distinct solid within a cell. A graded kind blends several thicknesses.
    sample cell  one of Q per axis that, with weights, stand exactly for all (`space.axes`).
    slot         one of the N splines that a cell owns (`space.slots`).
    cell vector  the coefficients of the L splines that reach into a cell, each of m components.

The names below are all that the rest of the package may use.
"""

from .field import LatticeField
from .method import TwoScale
from .period import FacettedCell
from .periodic import LEAD_NOWHERE, Effective, Homogenisation, inverse, unit_gradients
from .space.axes import Segment

__all__ = [
    "LEAD_NOWHERE",
    "Effective",
    "FacettedCell",
    "Homogenisation",
    "LatticeField",
    "Segment",
    "TwoScale",
    "inverse",
    "unit_gradients",
]
