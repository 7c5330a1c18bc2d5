"""Shapes, implicit functions and lattices."""
