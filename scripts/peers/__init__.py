"""The same problems in other solvers."""
