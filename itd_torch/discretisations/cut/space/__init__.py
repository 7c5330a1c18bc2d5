"""Cells that a surface cuts, their refinement, and the splines on them."""
