"""How much of each lattice edge the solid fills, and how much boundary lies at each node."""

import itertools

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from .materials import neighbour


class CutCells:
    """`above[a]` is the solid's share of the edge above each node along axis a. In the last layer,
    as in `lowest[a]` for the first, it is the solid's share of the box's face."""

    def __init__(self, level: Tensor, is_scan: bool) -> None:
        self.level, self.inside, self.dim = level, level < 0, level.ndim
        self.slopes = list(torch.gradient(level))
        steepness = sum(slope.square() for slope in self.slopes)
        beside = [neighbour(self.inside, side, False) for side in range(2 * self.dim)]
        usable = ~self._bridges(beside)
        self.above, self.lowest = [], []
        for axis, slope in enumerate(self.slopes):
            up = 2 * axis + 1
            across = (steepness - slope.square()).clamp_min(1e-20)
            other = neighbour(level, up)
            width = ((other - level).square() + (across + neighbour(across, up)) / 2).sqrt()
            is_open = usable & neighbour(usable, up)
            if is_scan:
                is_open &= self._is_supported(axis)
            self.above.append((0.5 - (level + other) / (2 * width)).clamp(0, 1) * is_open)
            first = (0.5 - level.narrow(axis, 0, 1) / across.narrow(axis, 0, 1).sqrt()).clamp(0, 1)
            self.lowest.append(first * usable.narrow(axis, 0, 1))

    def _bridges(self, beside: list[Tensor]) -> Tensor:
        """Void nodes between parts of the solid that do not meet there. No heat may cross them."""
        found = torch.zeros_like(self.inside)
        for one, other in itertools.combinations(range(2 * self.dim), 2):
            both = beside[one] & beside[other]
            found |= (
                both if one // 2 == other // 2 else both & ~neighbour(beside[one], other, False)
            )
        return found & ~self.inside

    def _is_supported(self, axis: int) -> Tensor:
        """Edges that touch the solid or run beside it. Voxels then connect through faces only."""
        other = neighbour(self.inside, 2 * axis + 1)
        found, within = self.inside | other, self.inside & other
        for side in range(2 * self.dim):
            if side // 2 != axis:
                found |= neighbour(within, side, False)
        return found

    def below(self, axis: int) -> Tensor:
        edges = self.above[axis]
        return torch.cat([self.lowest[axis], edges.narrow(axis, 0, edges.shape[axis] - 1)], axis)

    def face(self, side: int) -> Tensor:
        edges = self.above[side // 2]
        return (
            edges.narrow(side // 2, edges.shape[side // 2] - 1, 1)
            if side % 2
            else self.lowest[side // 2]
        )

    def volumes(self) -> Tensor:
        """The solid's share of each node's cell."""
        return torch.stack([self.above[a] + self.below(a) for a in range(self.dim)]).sum(0) / (
            2 * self.dim
        )

    def areas(self, steps: Tensor) -> Tensor:
        """-grad(indicator) . normal, per node: the area of boundary there."""
        slopes = [slope / step for slope, step in zip(self.slopes, steps, strict=True)]
        length = (torch.stack(slopes).square().sum(0) + 1e-20).sqrt()
        drops = [
            ((self.below(a) - self.above[a]) * slopes[a]).abs() / steps[a] for a in range(self.dim)
        ]
        return torch.stack(drops).sum(0) * (steps.prod() / length)


def label_pieces(inside: Tensor, edges: list[Tensor]) -> tuple[Tensor, int]:
    """Number the connected pieces from 1. Void nodes join the piece that their edges reach."""
    found, count = ndimage.label(inside.cpu().numpy(), output=np.int32)
    labels = torch.from_numpy(found).to(inside.device)
    links = [edge > 0 for edge in edges]
    for _ in range(2):
        offered = torch.zeros_like(labels)
        for axis, link in enumerate(links):
            length = labels.shape[axis] - 1
            for start in (0, 1):
                given = labels.narrow(axis, 1 - start, length) * link.narrow(axis, 0, length)
                offered.narrow(axis, start, length).clamp_(min=given)
        labels = torch.where(labels > 0, labels, offered)
    return labels, count
