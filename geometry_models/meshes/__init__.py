"""Solids bounded by triangles, and the repair of their defects."""
