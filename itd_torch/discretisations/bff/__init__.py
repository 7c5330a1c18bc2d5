"""The body-fitted function (BFF), for Poisson's equation with a Dirichlet condition everywhere.

The problem is -lap(u) = b in a solid, with u = g on its whole boundary. A Cartesian grid covers the
solid. Phi is positive in the solid, and zero on its boundary and in the void around it. With

    u = Phi v + g,

the boundary condition holds for any v, so v is sought in a tensor-product basis on the whole grid.
Testing with Phi w, and integrating by parts, gives the weak form

    int (Phi^2 + gamma) grad(w) . grad(v) - int Phi lap(Phi) w v = int Phi w (lap(g) + b).

The geometry thus enters through three fields: the stiffness Phi^2, the mass -Phi lap(Phi), and the
load. A small gamma keeps v determined in the void. A conductivity multiplies each derivative term.
docs/method.md lists where this departs from the paper on immersed tensor decomposition.

One solve goes through these modules:

    method      chooses each grid (with `grids`), and what to do if a solve on it fails
    plan        chooses the solver and the integration for a grid, and predicts their memory
    stacks      solves a batch on one grid each, sharing all that its problems have in common
    level       samples the level set, from which `ansatz` makes Phi
    build       makes one of the `forms`, which give the three fields
    solvers     finds v, in full order or by PGD
    estimator   compares u with that of the grid before, and looks for `thin_features`
    gradients   joins v to autograd's graph

The names below are all that the rest of the package may use.
"""

from .ansatz import Ansatz
from .field import FittedField
from .forms.base import DirichletProblem
from .method import BodyFitted

__all__ = ["Ansatz", "BodyFitted", "DirichletProblem", "FittedField"]
