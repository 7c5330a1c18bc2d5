"""Solving on cut cells, which are refined where the residual is."""
