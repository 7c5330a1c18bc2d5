"""Triangles and segments: distance, contours and booleans."""
