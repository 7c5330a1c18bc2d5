"""The operator with no matrix, and its solvers."""
