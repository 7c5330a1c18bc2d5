"""`solve`: choosing grids and solvers, refining to a tolerance, and batching."""
