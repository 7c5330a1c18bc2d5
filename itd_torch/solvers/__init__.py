"""Solvers. They see terms, and know nothing of geometry or boundary conditions."""
