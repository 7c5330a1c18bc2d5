"""Solvers and low-rank arrays. They see operators and vectors, and no geometry."""
