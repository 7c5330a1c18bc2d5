"""Some leaves of one depth, as places in the world."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.family import Family
from geometry_models.support.indexing import extremes, numbers, take, totals

from ..space.element import Element
from ..space.pieces import area_vectors
from ..space.tree import Leaves, Tree


@dataclass
class Accuracy:
    #: What the rule on one piece of surface may add to an integral over a cell of size 1.
    rule: float
    #: The least stiffness of a cut cell's void, relative to the solid's.
    void: float

    @staticmethod
    def of(tol: float, keeps_stress: bool) -> "Accuracy":
        """The stress on a sliver shows errors of the rule that u does not."""
        return Accuracy((1e-3 if keeps_stress else 0.02) * tol, max(1e-4 * tol, 1e-11))


class Cells:
    """Leaves are numbered from 0 here. With `motion`, the surface's vertices carry derivatives."""

    def __init__(
        self,
        tree: Tree,
        leaves: Leaves,
        family: Family,
        element: Element,
        accuracy: Accuracy,
        motion: Tensor | None,
        nearby_volumes: Tensor,
    ) -> None:
        self.nearby_volumes = take(nearby_volumes, leaves.index)
        self.tree, self.leaves, self.family, self.motion = tree, leaves, family, motion
        self.element, self.accuracy, self.dim = element, accuracy, element.dim
        self.layer, self.index = tree.layers[leaves.depth], leaves.index
        self.fragments, self.steps = self.layer.fragments.select(self.index), self.layer.steps
        self.lower = tree.world(leaves.depth, self.index, 0)
        self.by_solid, self.bounds = self.layer.by_solid(self.index), family.bounds.to(self.lower)
        self.deviations = take(tree.deviations, self.by_solid.solids)
        self.count, self.surface = len(self.index), leaves.chain[0]
        #: The leaf of each simplex of the surface.
        self.owners = leaves.leaves_of(self.surface)

    def world(self, places: Tensor, owners: Tensor) -> Tensor:
        """From [d, ..., N] within the cells of `owners` [N] to [N, ..., d]."""
        lower = take(self.lower, owners).view(len(owners), *[1] * (places.ndim - 2), self.dim)
        return torch.addcmul(lower, places.transpose(0, -1), self.steps)

    def local(self, corners: Tensor, owners: Tensor) -> Tensor:
        return ((corners - take(self.lower, owners)[:, None]) / self.steps).permute(2, 1, 0)

    def area_vectors(self, corners: Tensor) -> Tensor:
        """[d, N] in the world, for simplices [axis, corner, N] within their cells."""
        return area_vectors(corners) * (self.steps.prod() / self.steps)[:, None]

    def facets(self, simplices: Tensor) -> Tensor:
        """Those of the surface that these are parts of."""
        return take(self.leaves.facets, take(self.surface.polygons, simplices))

    def displacements(self, corners: Tensor, simplices: Tensor) -> Tensor:
        """[N, corner, d]: the motion of points [N, corner, d] on these simplices' facets."""
        assert self.motion is not None
        facets = self.facets(simplices)
        moves = take(self.motion, take(self.tree.surface.faces, facets))
        return self._interpolated(moves, facets, corners)

    def smooth_normals(self, points: Tensor, simplices: Tensor) -> Tensor:
        """[N, d]: of the wall that the facets stand for, at points [N, d] on these simplices."""
        facets = self.facets(simplices)
        at_corners = take(self.tree.creases.corner_normals, facets)
        found = self._interpolated(at_corners, facets, points[:, None])[:, 0]
        return functional.normalize(found, dim=1, eps=1e-300)

    def _interpolated(self, values: Tensor, facets: Tensor, corners: Tensor) -> Tensor:
        own = take(self.tree.surface.vertices, take(self.tree.surface.faces, facets))
        sides = own[:, 1:] - own[:, :1]
        gram = sides @ sides.mT
        floor = 1e-14 * gram.diagonal(dim1=1, dim2=2).sum(1, keepdim=True) + 1e-300
        gram = gram + floor.expand(-1, self.dim - 1).diag_embed()
        shares = torch.linalg.solve(gram, sides @ (corners - own[:, :1]).mT).mT.clamp(0, 1)
        return values[:, :1] + shares @ (values[:, 1:] - values[:, :1])

    @cached_property
    def is_slanted(self) -> Tensor:
        """[n]: whether any facet is off the axes, so that its rule may not be exact."""
        sizes = self.surface.normals.abs()
        return totals(sizes.sum(0) - sizes.amax(0), self.owners, self.count) > 1e-5

    @cached_property
    def anchors(self) -> Tensor:
        """[n, d]: a point in each leaf's solid, even in a sliver."""
        vectors = self.area_vectors(self.surface.corners)
        areas = vectors.norm(dim=0)
        is_largest = areas == take(extremes(areas, self.owners, self.count, "amax"), self.owners)
        largest = extremes(numbers(len(areas), areas) * is_largest, self.owners, self.count, "amax")
        middles = self.lower + self.steps / 2
        if not len(areas):
            return middles
        inward = -functional.normalize(vectors[:, largest].T, dim=1, eps=1e-300)
        depth = self.deviations[:, None] + 1e-5 * self.steps.min()
        found = self.world(self.surface.corners[..., largest].mean(1), take(self.owners, largest))
        return torch.where(self.fragments.is_cut[:, None], found + depth * inward, middles)
