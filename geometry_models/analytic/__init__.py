"""Solids given by formulas: simple shapes, implicit functions and lattices."""
