"""Files of voxels and pixels."""
