"""Proper generalised decomposition: a solution as a sum of products of 1D functions."""
