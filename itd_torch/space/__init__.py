"""Grids, cells and the functions on them."""
