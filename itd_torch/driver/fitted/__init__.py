"""Solving with a body-fitted function, on ever finer uniform grids."""
