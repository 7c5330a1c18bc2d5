"""From a weak form to quadrature weights and loads on each leaf of the tree.

`form` drives the rest. `weights` and `coefficients` give the quadrature and the data of the solid,
from which `interior` and `laminates` make its terms. `facets` divides the surface among the
boundary conditions, `nitsche` states them at a point, and `boundary` integrates them. In an
assembly, `by_piece` has the data of each piece, and `joints` couples them.
"""
