"""The base class of all geometries, and the algorithms that work on any level set function."""
