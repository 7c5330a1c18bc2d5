"""Periodic lattices on two scales: cut cells within a period, low rank across periods.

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
