"""Readers of voxels and pixels. Each takes a path and a `Request`, and returns a `Scan`."""
