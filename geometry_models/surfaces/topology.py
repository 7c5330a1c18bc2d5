"""How many pieces, tunnels and cavities a closed surface bounds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .triangles import area_vectors, components, dot, edge_groups

#: A shell with less than this share of the volume is a speck of rounding.
_SPECK = 1e-6


class Topology(NamedTuple):
    pieces: int
    tunnels: int
    cavities: int


def topology(vertices: NDArray, faces: NDArray) -> Topology:
    """A shell that faces inward is a cavity, and Euler's formula gives each shell's handles."""
    shell_of = components(faces[:, :2].ravel(), faces[:, 1:].ravel(), len(vertices))
    shells, triangles = shell_of[faces[:, 0]], vertices[faces] - vertices.mean(0)
    volumes = np.bincount(shells, dot(triangles[:, 0], area_vectors(triangles)))
    edges = np.unique(edge_groups(faces)[0], return_index=True)[1]
    euler = sum(
        sign * np.bincount(owners, minlength=len(volumes))
        for sign, owners in ((1, shell_of[np.unique(faces)]), (-1, shells[edges // 3]), (1, shells))
    )
    counts = np.abs(volumes) > _SPECK * np.abs(volumes).sum()
    return Topology(
        int((volumes[counts] > 0).sum()),
        int(np.maximum(0, (2 - np.asarray(euler)[counts]) // 2).sum()),
        int((volumes[counts] < 0).sum()),
    )
