"""A scan's own voxels as multilinear elements.

The names below are all that the rest of the package may use.
"""

from .platens import between_platens
from .sample import VoxelSample, wants_bricks
from .space import corners, neighbours

__all__ = ["VoxelSample", "between_platens", "corners", "neighbours", "wants_bricks"]
