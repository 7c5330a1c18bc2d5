"""Equations, their conditions, and the weak forms that they state."""
