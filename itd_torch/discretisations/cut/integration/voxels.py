"""The geometry of leaves that are made of a scan's voxels.

The weight of a Gauss point is the integral of its Lagrange polynomial over the solid. So it is the
sum over the leaf's voxels of each one's solid fraction times the polynomial's integral over it: one
product with a constant table. Derivatives by the scan's grey values pass through that product.

A leaf is a connected part of the solid within a cell that is not split further.

Shapes: n leaves with Q Gauss points each, in cells that are s voxels wide.
"""

from functools import cached_property

from torch import Tensor

from geometry_models.support.indexing import any_of, cell_keys, numbers, take

from ....kernels.polynomials import along_axes
from ..space.voxel_tree import VoxelLayer
from .cells import Cells


class VoxelCells(Cells):
    """n leaves of one layer of a `VoxelTree`. Their faces never move: the fractions change."""

    layer: VoxelLayer

    @property
    def are_voxels(self) -> bool:  # type: ignore[override]
        return self.layer.size == 1

    def _cut_weights(self, cut: Tensor) -> Tensor:
        element, layer, size = self.element, self.layer, self.layer.size
        voxels, rows = layer.voxels_of(take(self.index, cut))
        places = rows * size**self.dim + cell_keys(layer.within(voxels), [size] * self.dim)
        fractions = self.steps.new_zeros(len(cut) * size**self.dim)
        fractions = fractions.index_copy(0, places, take(layer.scan.fractions(), voxels))
        # [points, s]: the integral of each Lagrange polynomial over each voxel along an axis.
        nodes = (numbers(size, rows)[:, None] + element.nodes) / size
        table = element.interpolants(nodes) @ element.weights / size
        return along_axes(fractions.view(len(cut), -1), [table] * self.dim)

    def displacements(self, corners: Tensor, simplices: Tensor) -> Tensor:
        return corners.new_zeros(corners.shape)

    @cached_property
    def anchors(self) -> Tensor:
        """[n, d]: the centre of one voxel of each leaf."""
        voxels, rows = self.layer.voxels_of(self.index)
        within = self.layer.within(take(voxels, any_of(rows, self.count)))
        return self.lower + (within.to(self.lower) + 0.5) * self.layer.scan.steps
