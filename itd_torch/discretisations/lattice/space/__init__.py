"""Unknowns by cell of a lattice, and by place within the cell."""
