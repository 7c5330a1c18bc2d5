"""Divides leaves into boxes along the faces of a `Field`'s voxels, and puts samples in each.

Stepwise data are constant in each box, so one sample at its centre integrates them exactly. Other
data get two Gauss points along each axis of a box; a smooth field's boxes end at its voxels'
centres. An oblique field has no faces along the axes, and gets boxes half as wide as its voxels.

A leaf is a connected part of the solid within a cell that is not split further. A place is a point
in a cell's own coordinates, from 0 to 1.

Shapes: r leaves in d dimensions, with K boxes and P samples along an axis, and S samples in all.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models import Field, Voxels
from geometry_models.scans.values import are_in_voxels, first_scan, has_voxels_of, moved_into
from geometry_models.solid import Labels
from geometry_models.support.indexing import numbers, take, where

from ....forms.quantities import Quantity
from ....forms.voxel_data import fields_in, is_stepwise
from .cells import Cells

#: A face within this share of a voxel or a cell from a side of the cell lies on that side.
_FLUSH = 1e-4
#: By dimension, the least number of samples along an axis of a leaf that holds void, or of one
#: whose data vary within a voxel.
_FEWEST = {2: 8, 3: 4}
#: The two Gauss points of a box lie this share of its width from its centre.
_GAUSS = 0.5 / math.sqrt(3)


def _planes(field: Field) -> list[tuple[float, float]]:
    """For each axis of the world, a plane that divides the field, and the distance to the next."""
    sides = (field.direction * field.spacing).abs()
    if not field._is_aligned:
        return [(0.0, float(field.spacing.min()) / 2)] * field.dim
    steps = sides.amax(1)
    firsts = field.origin if field.smooth else field.origin - steps / 2
    return list(zip(firsts.tolist(), steps.tolist(), strict=True))


class Division:
    """How the leaves of a run are divided for some quantities, of which one holds a field."""

    def __init__(self, quantities: Sequence[Quantity], cells: Cells) -> None:
        self.cells, fields = cells, fields_in(quantities)
        self.is_stepwise = all(map(is_stepwise, quantities))
        self._planes = [sorted({*x}) for x in zip(*map(_planes, fields), strict=True)]
        self._sides: list[float] = cells.steps.tolist()
        scan = first_scan(cells.family.members[0].geometry)
        #: The scan that the solid is made of, if the fields have a value for each of its voxels.
        self.scan = scan if scan and all(has_voxels_of(x, scan) for x in fields) else None

    @property
    def most_samples(self) -> int:
        """An upper bound on the samples of one leaf."""
        pairs = zip(self._sides, self._planes, strict=True)
        boxes = (1 + sum(math.ceil(side / step) for _, step in planes) for side, planes in pairs)
        each = 1 if self.is_stepwise else 2
        return math.prod(max(each * count, _FEWEST[self.cells.dim]) for count in boxes)

    def edges(self, rows: Tensor, axis: int, has_void: bool) -> Tensor:
        """[r, K + 1]: the rising places at which the boxes of these leaves meet. Some boxes may
        have no width."""
        lower, side = take(self.cells.lower, rows)[:, axis, None], self._sides[axis]
        ends = lower.new_tensor([0, 1]).expand(len(rows), 2)
        if has_void:
            ends = ((self.cells.bounds[:, axis] - lower) / side).clamp(0, 1)
        (low, high), inner = ends.split(1, 1), []
        for first, step in self._planes[axis]:
            count, flush = math.ceil(side / step), _FLUSH * min(1, step / side)
            passed = ((lower - first) / step + flush * side / step).floor()
            places = (first + (passed + 1 + numbers(count, rows)) * step - lower) / side
            inner.append(places.where((places > low + flush) & (places < high - flush), high))
        edges = torch.cat([low, *inner, high], 1).sort(1)[0]
        edges = edges[:, : max(1, int((edges < high).sum(1).max())) + 1]
        if self.is_stepwise and not has_void:
            return edges
        samples = (edges.shape[1] - 1) * (1 if self.is_stepwise else 2)
        parts = math.ceil(_FEWEST[self.cells.dim] / samples)
        finer = edges[:, :-1, None] + edges.diff()[..., None] * numbers(parts, rows) / parts
        return torch.cat([finer.flatten(1), high], 1)


class Boxes:
    """The samples of the leaves `rows` [r], which all have void or all have none."""

    def __init__(self, division: Division, rows: Tensor, has_void: bool) -> None:
        cells = self._cells = division.cells
        self.rows, self.has_void, self.is_stepwise = rows, has_void, division.is_stepwise
        #: For each axis, the places [r, K + 1] at which the boxes meet.
        self.edges = [division.edges(rows, axis, has_void) for axis in range(cells.dim)]
        nodes = cells.lower.new_tensor([0.5] if self.is_stepwise else [0.5 - _GAUSS, 0.5 + _GAUSS])
        places = [(x[:, :-1, None] + x.diff()[..., None] * nodes).flatten(1) for x in self.edges]
        self._widths = [x.diff().repeat_interleave(len(nodes), 1) / len(nodes) for x in self.edges]
        #: The number P of samples along each axis. The last axis runs fastest among the S.
        self.shape = [x.shape[1] for x in places]
        #: [r, S, d]: the samples' places, and the points at which the data are read.
        self.places = self._combined(places)
        self.points = torch.addcmul(take(cells.lower, rows)[:, None], self.places, cells.steps)
        shares = self._combined(self._widths).prod(2)
        if has_void:
            shares = shares * self._are_inside(shares > 0)
            # A sliver that no sample has hit is read at its anchor.
            if len(missed := where(~shares.any(1))):
                shares[missed, 0] = 1
                self.points[missed, 0] = take(cells.anchors, take(rows, missed))
        if division.scan is not None:
            # A smooth surface takes in corners of void voxels, whose values must not count.
            self.points = moved_into(division.scan, self.points.flatten(0, 1)).view_as(self.points)
        #: [r, S]: the share of the leaf's solid that each sample stands for.
        self.shares = functional.normalize(shares, p=1, dim=1, eps=1e-300)

    def _combined(self, along: list[Tensor]) -> Tensor:
        """[r, S, d]: all combinations of the entries [r, P] for each axis."""
        dim = len(along)
        views = [x.view(len(x), *[1] * a, -1, *[1] * (dim - 1 - a)) for a, x in enumerate(along)]
        return torch.stack(torch.broadcast_tensors(*views), -1).flatten(1, dim)

    @torch.no_grad()
    def _are_inside(self, is_asked: Tensor) -> Tensor:
        """[r, S]: True for those of the samples that are asked about and lie in the solid."""
        cells, (leaves, _) = self._cells, is_asked.nonzero(as_tuple=True)
        solid, points = cells.family.members[0], self.points[is_asked]
        if solid.voxel is None or cells.tree.surface.assembly is not None:
            is_in = cells.levels(points, take(cells.by_solid.solids, take(self.rows, leaves))) < 0
        elif isinstance(solid.geometry, Voxels) and Labels(solid.geometry).is_blocky:
            is_in = are_in_voxels(solid.geometry, points)
        else:
            is_in = solid.near_field().level(points) < 0
        return torch.zeros_like(is_asked).masked_scatter(is_asked, is_in)

    @cached_property
    def offsets(self) -> tuple[Tensor, Tensor]:
        """The centroids [r, 1, d] of the leaves' solid, and the samples' places from there."""
        centroids = self.shares[:, None] @ self.places
        return centroids, self.places - centroids

    @cached_property
    def covariances(self) -> Tensor:
        """[r, d, d]: the second moments of the leaves' solid about their centroids."""
        offsets = self.offsets[1]
        between = offsets.mT @ (self.shares[..., None] * offsets)
        if not self.is_stepwise:
            return between
        # One sample at a box's centre lacks the box's own second moment.
        own = (self.shares[:, None] @ self._combined(self._widths).square())[:, 0] / 12
        return between + own.diag_embed()

    def projected(self, values: Tensor) -> Tensor:
        """[r, J, Q]: at the Gauss points, the polynomial that has the same integral as the data
        [r, J, S] against every Lagrange polynomial of the whole cell."""
        element = self._cells.element
        # The constant, or the two lines through a box's samples, at the box's own Gauss points.
        slopes = (element.nodes[:, None] - 0.5) / (2 * _GAUSS) * element.nodes.new_tensor([-1, 1])
        in_box = torch.ones_like(slopes[:, :1]) if self.is_stepwise else 0.5 + slopes
        # Taking off one value leaves a uniform leaf exactly uniform.
        first = values[..., :1]
        result = (values - first).unflatten(2, self.shape)
        for edges in self.edges:
            widths = edges.diff()[..., None]
            lagrange = element.interpolants(edges[:, :-1, None] + widths * element.nodes)
            integrals = (lagrange * element.weights) @ in_box * widths
            table = integrals.flatten(2).transpose(0, 1) / element.weights[:, None]
            result = torch.einsum("rjp...,rqp->rj...q", result, table)
        return first + result.flatten(2)
