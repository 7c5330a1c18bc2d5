"""Solids in arrays of voxels or pixels: segmentation, and the surface between the voxels."""
