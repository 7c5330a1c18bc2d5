"""A solution in time, as modes in space times functions of time."""
