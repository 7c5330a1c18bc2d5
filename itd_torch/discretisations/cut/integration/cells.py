"""The geometry of a run of leaves that are integrated together.

It converts between coordinates in the world and places in a leaf's cell, which run from 0 to 1. The
surface within the leaves is a list of simplices, each a part of one facet of the solid's surface.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.family import Family
from geometry_models.support.indexing import extremes, numbers, take, totals, where

from ....kernels.moments import points_along, points_on
from ..space.element import Element
from ..space.layers import Leaves
from ..space.pieces import along_sides, area_vectors
from ..space.tree import CellTree
from .weights import surface_weights, volume_weights

#: The rule for the volume that a moving surface sweeps over may err this many times as much as
#: that for the volume itself, since it only gives a derivative and cannot make a cell indefinite.
_SWEPT = 100


@dataclass
class Accuracy:
    """How exactly cut cells are integrated."""

    #: The error that the Gauss rule on one simplex may add to an integral over a cell of size 1.
    rule: float
    #: The least stiffness that the void of a cut cell is given, relative to the solid's.
    void: float

    @staticmethod
    def of(tol: float, keeps_stress: bool) -> "Accuracy":
        """For a solution to `tol`. A stress needs a finer rule, since on a sliver it shows errors
        that u does not."""
        # Both are small shares of `tol`. The void's floor of 1e-11 keeps it above rounding.
        return Accuracy((1e-3 if keeps_stress else 0.02) * tol, max(1e-4 * tol, 1e-11))


class Cells:
    """n leaves of one layer, numbered from 0. `index` [n] has their numbers in the layer."""

    #: Whether each cell is one voxel of a scan.
    are_voxels = False

    def __init__(
        self,
        tree: CellTree,
        leaves: Leaves,
        family: Family,
        element: Element,
        accuracy: Accuracy,
        motion: Tensor | None,
        nearby_volumes: Tensor,
    ) -> None:
        """`nearby_volumes` are the whole layer's. If given, `motion` [V, d] is a displacement of
        the surface's vertices that carries the derivatives of the shape."""
        self.nearby_volumes = take(nearby_volumes, leaves.index)
        self.tree, self.leaves, self.family, self.motion = tree, leaves, family, motion
        self.element, self.accuracy, self.dim = element, accuracy, element.dim
        self.layer, self.index = tree.layers[leaves.depth], leaves.index
        self.fragments, self.steps = self.layer.fragments.select(self.index), self.layer.steps
        #: [n, d]: the lower corner of each leaf's cell.
        self.lower = tree.world(leaves.depth, self.index, 0)
        self.by_solid, self.bounds = self.layer.by_solid(self.index), family.bounds.to(self.lower)
        self.deviations = take(tree.deviations, self.by_solid.solids)
        self.count, self.surface = len(self.index), leaves.chain[0]
        #: The leaf of each simplex of the surface.
        self.owners = leaves.leaves_of(self.surface)
        #: In an assembly, the piece that they all lie in.
        self.piece = int(self.layer.pieces(self.index[:1])) if tree.surface.assembly else 0
        #: For each solid, a function that is negative within it, or within that piece.
        self.levels = family.levels

    @cached_property
    def across(self) -> Tensor:
        """For each simplex of the surface of an assembly, the piece on its other side, or -1."""
        assert self.tree.surface.assembly is not None
        simplices = numbers(len(self.owners), self.owners)
        return take(self.tree.surface.assembly.partners, self.facets(simplices))

    def weights(self) -> Tensor:
        """[n, Q]: the quadrature weights of the solid. If no leaf is cut, they are one row that
        was expanded."""
        volume, cut = self.steps.prod(), where(self.fragments.is_cut)
        weights = (self.element.whole * volume).expand(self.count, -1)
        return weights.index_copy(0, cut, self._cut_weights(cut) * volume) if len(cut) else weights

    def _cut_weights(self, cut: Tensor) -> Tensor:
        """[k, Q]: the weights of the k leaves `cut`, for a cell of size 1."""
        element, error = self.element, self.accuracy.rule
        ranks = self.fragments.is_cut.cumsum(0) - 1
        chain = [(x, take(ranks, self.leaves.leaves_of(x))) for x in self.leaves.chain]
        weights = volume_weights(element, chain, take(self.fragments.wholes, cut), error)
        if self.motion is None:
            return weights
        # Clipping is not differentiated. The solid gains the volume that its surface sweeps over.
        surface, owners = self.surface, take(ranks, self.owners)
        corners = self.world(surface.corners, self.owners)
        moves = self.displacements(corners, numbers(len(owners), owners)) / self.steps
        swept = (moves.permute(2, 1, 0) * surface.normals[:, None]).sum(0)
        sizes = surface.normals.norm(dim=0)
        counts = points_along(surface.corners, sizes, element.degree, _SWEPT * error)
        at = points_on(surface.corners, owners, counts)
        speeds = points_on(torch.cat([surface.corners, swept[None]]), owners, counts).places[-1:]
        owners = take(owners, at.simplices)
        gains = surface_weights(element, at.places, speeds * at.shares, owners, len(cut))
        return weights + gains[:, 0]

    def world(self, places: Tensor, owners: Tensor) -> Tensor:
        """The coordinates [N, ..., d] of places [d, ..., N] in the leaves `owners` [N]."""
        lower = take(self.lower, owners).view(len(owners), *[1] * (places.ndim - 2), self.dim)
        return torch.addcmul(lower, places.transpose(0, -1), self.steps)

    def local(self, corners: Tensor, owners: Tensor) -> Tensor:
        """The places [axis, corner, N] of simplices [N, corner, d] in the leaves `owners` [N]."""
        return ((corners - take(self.lower, owners)[:, None]) / self.steps).permute(2, 1, 0)

    def area_vectors(self, corners: Tensor) -> Tensor:
        """[d, N]: normals times areas in the world, of simplices at places [axis, corner, N]."""
        return area_vectors(corners) * (self.steps.prod() / self.steps)[:, None]

    def facets(self, simplices: Tensor) -> Tensor:
        """The facets of the solid's surface that these simplices are parts of."""
        return take(self.leaves.facets, take(self.surface.polygons, simplices))

    def displacements(self, corners: Tensor, simplices: Tensor) -> Tensor:
        """[N, corner, d]: the motion of points [N, corner, d] on these simplices' facets."""
        assert self.motion is not None
        facets = self.facets(simplices)
        moves = take(self.motion, take(self.tree.surface.faces, facets))
        return self._interpolated(moves, facets, corners)

    def smooth_normals(self, points: Tensor, simplices: Tensor) -> Tensor:
        """[N, d]: the unit normals of the smooth surface that the facets stand for, at points
        [N, d] on these simplices."""
        facets = self.facets(simplices)
        at_corners = take(self.tree.creases.corner_normals, facets)
        normals = self._interpolated(at_corners, facets, points[:, None])[:, 0]
        return functional.normalize(normals, dim=1, eps=1e-300)

    def _interpolated(self, values: Tensor, facets: Tensor, points: Tensor) -> Tensor:
        """Interpolate values [N, corner, k] at the facets' vertices to points [N, j, d] on them."""
        vertices = take(self.tree.surface.vertices, take(self.tree.surface.faces, facets))
        sides = vertices[:, 1:] - vertices[:, :1]
        barycentric = along_sides(sides, points - vertices[:, :1]).clamp(0, 1)
        return values[:, :1] + barycentric @ (values[:, 1:] - values[:, :1])

    @cached_property
    def is_slanted(self) -> Tensor:
        """[n]: whether a leaf has a facet that is off the axes, so its weights may be inexact."""
        sizes = self.surface.normals.abs()
        # The lesser components of the area vectors add up to over 1e-5 of a cell's face.
        return totals(sizes.sum(0) - sizes.amax(0), self.owners, self.count) > 1e-5

    @cached_property
    def anchors(self) -> Tensor:
        """[n, d]: a point in each leaf's solid, even in a sliver. It lies just behind the leaf's
        largest simplex, or in the middle of an uncut cell."""
        vectors = self.area_vectors(self.surface.corners)
        areas = vectors.norm(dim=0)
        is_largest = areas == take(extremes(areas, self.owners, self.count, "amax"), self.owners)
        largest = extremes(numbers(len(areas), areas) * is_largest, self.owners, self.count, "amax")
        middles = self.lower + self.steps / 2
        if not len(areas):
            return middles
        inward = -functional.normalize(vectors[:, largest].T, dim=1, eps=1e-300)
        # Deeper than the facets can be off the true surface, and never zero.
        depth = self.deviations[:, None] + 1e-5 * self.steps.min()
        centroids = self.world(
            self.surface.corners[..., largest].mean(1), take(self.owners, largest)
        )
        return torch.where(self.fragments.is_cut[:, None], centroids + depth * inward, middles)
