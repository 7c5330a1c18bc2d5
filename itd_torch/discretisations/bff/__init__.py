"""The body-fitted function, for a Dirichlet condition on the whole boundary.

The names below are all that the rest of the package may use.
"""

from .ansatz import Ansatz
from .field import FittedField
from .forms.base import DirichletProblem
from .method import BodyFitted

__all__ = ["Ansatz", "BodyFitted", "DirichletProblem", "FittedField"]
