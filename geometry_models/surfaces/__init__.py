"""Surfaces of triangles, or of segments in 2D: distances, contours, faces and booleans."""
