"""Files to geometries."""
