"""A mesh that stands for round surfaces, and is tessellated again more finely when `tol` asks."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray

from ..core.tracing import SHARE
from ..support.errors import GeometryWarning
from ..surfaces.booleans import Facets
from ..surfaces.surface import Facetting, Surface
from ..surfaces.triangles import area_vectors, dot, facet_pairs, unit
from .mesh import Mesh


class Tessellated(Mesh):
    """The base of STEP parts and 3MF models.

    tessellate: takes the number of sides that a circle is to have, or None for its default. It
        returns facets that keep the volume, and the number of sides used, or None if nothing is
        round.
    """

    #: (c, p): circles with n sides cause a relative error of about c / n^p in a solution.
    _error = 6.0, 3
    #: What a finer tessellation is made into.
    _finer_type: type[Mesh] = Mesh

    def __init__(self, tessellate: Callable[[int | None], tuple[Facets, int | None]]) -> None:
        facets, self._sides = tessellate(None)
        self._tessellate = tessellate if self._sides else None
        self._finer: dict[int, Mesh] = {}
        super().__init__(*facets)

    def _sides_for(self, facetting: Facetting) -> int | None:
        """The number of sides that a circle needs, or None if nothing is round."""
        if (sides := self._sides) is None:
            return None
        affordable = sides * math.sqrt(facetting.most / len(self._repaired.faces))
        factor, power = self._error
        wanted = min((factor / (SHARE * facetting.tol)) ** (1 / power), affordable)
        # Under 15% more sides are not worth a new tessellation.
        return sides if wanted < 1.15 * sides else 4 * math.ceil(wanted / 4)

    def _surface(self, facetting: Facetting) -> Surface:
        if self._tessellate is None or (sides := self._sides_for(facetting)) is None:
            return super()._surface(facetting)
        if sides == self._sides:
            return self._rounded(super()._surface(facetting), sides)
        if sides not in self._finer:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", GeometryWarning)  # they were given on loading
                self._finer = {sides: self._finer_type(*self._tessellate(sides)[0])}
        return self._rounded(self._finer[sides]._surface(facetting), sides)

    def _rounded(self, surface: Surface, sides: int) -> Surface:
        """The surface, with the error and the true areas of circles that have so many sides."""
        shares = _round_areas(surface.vertices.cpu().numpy(), surface.faces.cpu().numpy(), sides)
        factor, power = self._error
        surface.error = factor / sides**power
        surface.true_areas = torch.from_numpy(shares).to(surface.vertices.device)
        return surface


def _round_areas(vertices: NDArray, faces: NDArray, sides: int) -> NDArray:
    """[F]: the true area divided by each facet's, which is below 1 on round surfaces.

    A polygon has a longer outline than a circle of its area. Its sides are recognised by the angle
    to their neighbours, which no boolean changes.
    """
    pairs = facet_pairs(faces)
    normals, turn = unit(area_vectors(vertices[faces])), 2 * math.pi / sides
    cosines = dot(normals[pairs[:, 0]], normals[pairs[:, 1]])
    shares = np.ones(len(faces))
    # Facets that meet within 40% of the angle of one side are taken for those of a round face.
    shares[pairs[np.abs(np.arccos(cosines.clip(-1, 1)) / turn - 1) < 0.4]] = 1 - turn**2 / 24
    return shares
