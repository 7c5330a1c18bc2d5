"""The base of all geometries, and what works on any level function."""
