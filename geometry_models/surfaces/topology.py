"""How many pieces, tunnels and cavities a closed surface bounds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .triangles import area_vectors, dot, edge_groups, vertex_components

#: A shell with less than this share of the volume comes from rounding, and is not counted.
_SPECK = 1e-6


class Topology(NamedTuple):
    """The Betti numbers of a solid."""

    pieces: int
    tunnels: int
    cavities: int


def topology(vertices: NDArray, faces: NDArray) -> Topology:
    """Count on closed triangles [F, 3].

    A connected shell is a piece if it faces outward, and a cavity if it faces inward. It has (2 - V
    + E - F) / 2 tunnels, by Euler's formula.
    """
    shell_of = vertex_components(faces, len(vertices))
    shells, triangles = shell_of[faces[:, 0]], vertices[faces] - vertices.mean(0)
    volumes = np.bincount(shells, dot(triangles[:, 0], area_vectors(triangles)))
    edges = np.unique(edge_groups(faces)[0], return_index=True)[1]
    euler = sum(
        sign * np.bincount(owners, minlength=len(volumes))
        for sign, owners in ((1, shell_of[np.unique(faces)]), (-1, shells[edges // 3]), (1, shells))
    )
    is_counted = np.abs(volumes) > _SPECK * np.abs(volumes).sum()
    return Topology(
        int((volumes[is_counted] > 0).sum()),
        int(np.maximum(0, (2 - np.asarray(euler)[is_counted]) // 2).sum()),
        int((volumes[is_counted] < 0).sum()),
    )
