"""The matrix-free operator on cut cells, its multigrid, and its solvers."""
