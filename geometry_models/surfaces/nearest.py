"""The nearest point of a surface."""

import numpy as np
import torch
from torch import Tensor

from .triangles import Triangles


class Nearest:
    """Nearest points on the surface with `vertices` [V, d] and `faces` [F, d].

    They run in libigl on the CPU, on a copy scaled to unit size. An outline in 2D is extruded along
    z, so that each segment becomes two triangles.
    """

    def __init__(self, vertices: Tensor, faces: Tensor) -> None:
        points, corners = vertices.cpu().numpy(), faces.cpu().numpy()
        self._lower = points.min(0)
        self._size = np.ptp(points, axis=0).max()
        self._dim = points.shape[1]
        points = (points - self._lower) / self._size
        if self._dim == 2:
            (a, b), count = corners.T, len(points)
            points = np.concatenate(
                [np.pad(points, ((0, 0), (0, 1)), constant_values=z) for z in (-1, 1)]
            )
            corners = np.c_[a, b, b + count, a, b + count, a + count].reshape(-1, 3)
        self._triangles = Triangles(points, corners)

    def _local(self, points: Tensor) -> np.ndarray:
        """Points [N, d] as [N, 3] in the scaled copy's coordinates."""
        # Points are brought within a million sizes, so that their squared distances stay finite.
        local = ((points.detach().cpu().numpy() - self._lower) / self._size).clip(-1e6, 1e6)
        return np.ascontiguousarray(np.pad(local, ((0, 0), (0, 3 - self._dim))))

    def feet(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """For points [N, d], the nearest facets [N] and the nearest points on them [N, d]."""
        _, faces, feet = self._triangles.closest(self._local(points))
        feet = self._lower + self._size * feet[:, : self._dim]
        facets = faces // 2 if self._dim == 2 else faces
        return torch.from_numpy(facets).to(points.device), torch.from_numpy(feet).to(points)
