"""The equations, each with its boundary conditions, its weak form and its class of result."""

# Importing a class of solution lets `load` find it.
from .elasticity import solution as solution
