"""Solids in voxels."""
