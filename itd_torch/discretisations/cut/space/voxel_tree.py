"""The tree of cells on a scan's voxels, which needs no facets and no clipping.

A cell is 2^k voxels wide, and can be halved until it is one. Its fragments are the pieces of its
solid voxels that connect through faces within it, so a gap stays open on any grid. Two fragments
are linked if a voxel of one is beside a voxel of the other.

The surface that conditions act on is made of the voxels' exposed faces. If the conditions name only
sides of the bounds, it has only the faces on those sides. So a leaf may be cut and have no surface,
or be whole and have some.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement.

Shapes: V voxels, n fragments, F facets and d dimensions. The sides of a cell or a voxel are
numbered 2 a for the lower face along the axis a, and 2 a + 1 for the upper.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from geometry_models.scans.occupancy import Occupancy
from geometry_models.solid import Solid
from geometry_models.support.indexing import any_of, cell_keys, numbers, take, totals, where
from geometry_models.surfaces.surface import Facetting, Surface

from ....fields.grid import Grid
from ....kernels.graphs import components, distinct_pairs
from .fragments import Fragments, Passages, uncut
from .layers import Layer, Leaves
from .pieces import Simplices
from .ties import Ties
from .tree import CellTree, Shown, Tree

#: The weights of this many leaves take as much memory to find as the terms of one facet.
_LEAVES_A_SIMPLEX = 4
#: The most facets of the smooth surface on which a solution is shown.
_MOST_SHOWN = 3_000_000


def unit_corners(dim: int, like: Tensor) -> Tensor:
    """[2^d, d]: the corners of a cell of size 1, in the order of its linear splines."""
    return like.new_tensor(list(itertools.product((0, 1), repeat=dim)))


def _facet_corners(dim: int, like: Tensor) -> Tensor:
    """[2 d, d - 1, corner, axis]: the outward facets on each side of a cell of size 1. A side is
    one segment, or two triangles."""
    within = [[[0], [1]]] if dim == 2 else [[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]]
    sides = []
    for axis, end in itertools.product(range(dim), (0, 1)):
        corners = like.new_tensor([[[end, *x] for x in facet] for facet in within]).roll(axis, 2)
        sides.append(corners.flip(1) if end == (axis if dim == 2 else 0) else corners)
    return torch.stack(sides)


def _facets(scan: Occupancy, voxels: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
    """The vertices, and the facets [k (d - 1), d], of these `sides` [k] of these `voxels` [k]."""
    strides = scan.keys.new_tensor(scan.mask.stride())
    shifts = (_facet_corners(scan.dim, strides) * strides).sum(3)
    # A vertex has the key of the voxel whose lower corner it is.
    keys = (take(scan.keys, voxels)[:, None, None] + take(shifts, sides)).flatten(0, 1)
    ranks = torch.zeros_like(scan.mask, dtype=torch.int32).flatten()
    used = where(ranks.index_fill_(0, keys.flatten(), 1))
    ranks[used] = numbers(len(used), used).int()
    indices = used[:, None] // strides % strides.new_tensor(scan.mask.shape) - 1
    return scan.box[0] + indices * scan.steps, take(ranks, keys).long()


class VoxelFaces(Surface):
    """Exposed faces of a scan's voxels: those on some `sides` of its bounds, or else all.

    Its `measures` are those of the whole solid.

    shares_corners: whether the voxels of one body share the nodes at which they meet, as they do in
        micro-FE programs. The cells must then be the voxels.
    """

    def __init__(
        self, scan: Occupancy, sides: Iterable[int] | None, shares_corners: bool = False
    ) -> None:
        self.shares_corners = shares_corners
        self.scan, is_exposed = scan, scan.is_exposed
        if sides is not None:
            is_exposed = torch.zeros_like(is_exposed)
            for side in sides:
                is_exposed[side] = scan.is_at_end(side)
        #: [F / (d - 1)] each: the side and the voxel of each face.
        self.sides, self.voxels = is_exposed.nonzero().T
        super().__init__(*_facets(scan, self.voxels, self.sides), uncertainty=scan.uncertainty)
        vars(self)["measures"] = scan.measures


@dataclass
class VoxelLayer(Layer):
    """A layer whose cells are `size` voxels wide."""

    scan: Occupancy
    size: int
    #: [V]: the fragment of each voxel, or -1 if this layer does not reach it.
    owners: Tensor

    def voxels_of(self, fragments: Tensor) -> tuple[Tensor, Tensor]:
        """The voxels [k] of these distinct fragments, and the position [k] in `fragments` of each
        one's own."""
        if not len(fragments):
            return fragments, fragments
        # The voxels are sorted along the first axis, so a run of fragments needs only a slab.
        low, high = take(self.fragments.cells[:, 0], fragments).aminmax()
        ends = (self.size * torch.stack([low, high + 1])).int()
        start, stop = torch.searchsorted(self.scan.indices[0], ends).tolist()
        ranks = fragments.new_full((len(self.fragments) + 1,), -1)
        ranks[fragments + 1] = numbers(len(fragments), fragments)
        rows = take(ranks, self.owners[start:stop] + 1)
        voxels = where(rows >= 0)
        return start + voxels, take(rows, voxels)

    def within(self, voxels: Tensor) -> Tensor:
        """[k, d]: the positions of these voxels within their cells, from 0."""
        return torch.stack([take(x, voxels) & self.size - 1 for x in self.scan.indices], 1).long()

    def simplices(self, voxels: Tensor, sides: Tensor) -> Tensor:
        """[k (d - 1), corner, axis]: the places in their cells of the facets on these faces."""
        corners = take(_facet_corners(self.scan.dim, self.steps), sides)
        return ((self.within(voxels)[:, None, None] + corners) / self.size).flatten(0, 1)

    def corners_in(self, is_chosen: Tensor) -> tuple[Tensor, Tensor]:
        """Of each leaf, the voxel's corner that lies farthest along each diagonal of its cell."""
        leaves, dim = where(is_chosen & self.is_leaf), self.scan.dim
        voxels, rows = self.voxels_of(leaves)
        within, corners = self.within(voxels), unit_corners(dim, leaves)
        # The distance along a diagonal, with the voxel's position in the digits below it.
        scores = (within[:, None] * (2 * corners - 1)).sum(2) * len(rows)
        scores += numbers(len(rows), rows)[:, None]
        best = scores.new_zeros(len(leaves), len(corners)).scatter_reduce_(
            0, rows[:, None].expand_as(scores), scores, "amax", include_self=False
        )
        places = (take(within, best % max(1, len(rows))) + corners).to(self.steps) / self.size
        return leaves.repeat_interleave(len(corners)), places.flatten(0, 1)

    def walls_of(self, fragments: Tensor) -> tuple[Tensor, Tensor]:
        voxels, rows = self.voxels_of(fragments)
        sides, faces = self.scan.is_exposed[:, voxels].nonzero().T
        owners = take(rows, faces).repeat_interleave(self.scan.dim - 1)
        return self.simplices(take(voxels, faces), sides), owners


class VoxelTree(CellTree):
    """The layers of fragments of one scan. The `grid` begins at the corner of its voxels' box."""

    layers: list[VoxelLayer]  # type: ignore[assignment]
    surface: VoxelFaces

    def __init__(self, surface: VoxelFaces, grid: Grid) -> None:
        super().__init__([surface], grid)
        self.scan = scan = surface.scan
        self._size = round(float(grid.sides[0] / scan.steps[0]) / grid.cells[0])
        everywhere = torch.ones_like(scan.keys, dtype=torch.bool)
        self.fresh = [self._grow(0, everywhere)]
        if surface.shares_corners:
            self.ties = self.ties_within(self.bodies()[0] + 1, [False] * scan.dim)

    def _grow(self, depth: int, is_new: Tensor) -> Leaves:
        """Add to the layer at `depth` the fragments of the voxels that `is_new` [V] marks."""
        scan, size, new = self.scan, self._size >> depth, where(is_new)
        if depth == len(self.layers):
            self.layers.append(self._empty_layer(depth, size))
        layer, inner, outer = self.layers[depth], [], []
        for axis, along in enumerate(scan.indices):
            is_linked, is_first = ~scan.is_exposed[2 * axis : 2 * axis + 2].flip(0)
            is_last, at_start = along & size - 1 == size - 1, along & size - 1 == 0
            # Moving voxels by a step keeps their order. So the k-th that has a neighbour above it
            # is beside the k-th that has one below.
            inner.append(
                (where(is_linked & ~is_last & is_new), where(is_first & ~at_start & is_new))
            )
            outer.append((where(is_linked & is_last), where(is_first & at_start)))
        lower, upper = map(torch.cat, zip(*inner, strict=True))
        pieces, count = components(lower, upper, len(is_new))
        del inner, lower, upper
        if len(new) < len(is_new):  # Each of the other voxels was a piece by itself.
            distinct, pieces = take(pieces, new).unique(return_inverse=True)
            count = len(distinct)
        start = len(layer.fragments)
        layer.owners[new] = start + pieces
        layer.fragments += self._fragments(depth, new, pieces, count)
        layer.is_leaf = torch.cat([layer.is_leaf, is_new.new_ones(count)])
        self._link(layer, outer)
        return self._leaves(depth, start + numbers(count, new))

    def _empty_layer(self, depth: int, size: int) -> VoxelLayer:
        scan, none = self.scan, self.scan.keys[:0]
        counts = tuple(n << depth for n in self.grid.cells)
        return VoxelLayer(
            counts=counts,
            steps=size * scan.steps,
            fragments=uncut(none.view(0, scan.dim), none),
            is_leaf=none > 0,
            links=[],
            frontier=Passages(none, none, none),
            pitch=self.pitch << depth,
            solids=1,
            scan=scan,
            size=size,
            owners=torch.full_like(scan.keys, -1),
        )

    def _fragments(self, depth: int, voxels: Tensor, pieces: Tensor, count: int) -> Fragments:
        """The `count` fragments that these `voxels` make up, without their openings."""
        scan, size = self.scan, self._size >> depth
        first = take(voxels, any_of(pieces, count))
        fractions = take(scan.fractions().detach(), voxels)
        # A voxel at a smooth wall counts as cut even if its fraction is 1, for it may move.
        is_whole = ~take(scan.is_exposed.any(0), voxels) | scan.is_blocky
        volumes = totals(fractions, pieces, count) / size**scan.dim
        return Fragments(
            torch.stack([take(x, first).long() // size for x in scan.indices], 1),
            take(self.layers[depth - 1].owners, first) if depth else 0 * first,
            volumes,
            volumes.new_zeros(count, 2 * scan.dim),
            volumes.new_zeros(1).expand(count),
            totals(is_whole.long(), pieces, count) < size**scan.dim,
        )

    def _link(self, layer: VoxelLayer, pairs: Sequence[tuple[Tensor, Tensor]]) -> None:
        """Set the links, openings and frontier of a whole layer. For each axis, `pairs` has the
        voxels below and above the faces of its cells."""
        count, layer.links, frontier = len(layer.fragments), [], []
        for axis, pair in enumerate(pairs):
            lower, upper = (take(layer.owners, x) for x in pair)
            for side, own, other in ((2 * axis + 1, lower, upper), (2 * axis, upper, lower)):
                faces = (own + 1).bincount(minlength=count + 1)[1:]
                layer.fragments.openings[:, side] = faces / layer.size ** (len(pairs) - 1)
                ending = own[(own >= 0) & (other < 0)]
                frontier.append(Passages(ending, ending, torch.full_like(ending, side)))
            if layer is not self.layers[0]:
                both = where((lower >= 0) & (upper >= 0))
                lower, upper = take(lower, both), take(upper, both)
            is_single = layer.size == 1
            layer.links.append((lower, upper) if is_single else distinct_pairs(lower, upper, count))
        layer.frontier = frontier[0].followed_by(frontier[1:])

    def _leaves(self, depth: int, index: Tensor) -> Leaves:
        """The fragments with the rising numbers `index`, and the surface on their voxels."""
        layer, surface, each = self.layers[depth], self.surface, self.scan.dim - 1
        ranks = index.new_full((len(layer.fragments) + 1,), -1)
        ranks[index + 1] = numbers(len(index), index)
        owners = take(ranks, take(layer.owners, surface.voxels) + 1)
        faces = where(owners >= 0)
        corners = layer.simplices(take(surface.voxels, faces), take(surface.sides, faces))
        facets = (each * faces[:, None] + numbers(each, faces)).flatten()
        simplices = Simplices(corners.permute(2, 1, 0).contiguous(), numbers(len(facets), faces))
        return Leaves(
            depth, index, [simplices], take(owners, facets // each), facets, 0, _LEAVES_A_SIMPLEX
        )

    def leaves(self) -> list[Leaves]:
        by_depth = enumerate(where(layer.is_leaf) for layer in self.layers)
        return [self._leaves(depth, index) for depth, index in by_depth if len(index)]

    def _halve(self, depth: int, is_split: Tensor) -> Leaves:
        owners = self.layers[depth].owners
        return self._grow(depth + 1, take(is_split, owners.clamp_min(0)) & (owners >= 0))

    def on_facets(self, flags: Tensor) -> Tensor:
        owners = take(self.layers[0].owners, self.surface.voxels)
        return take(flags, owners).repeat_interleave(self.scan.dim - 1)

    def shown(self, is_kept: Tensor) -> list[Shown]:
        return [partial(_shown, self.scan, take(is_kept, self.layers[0].owners))]

    def explained(self, reason: str) -> str:
        if self.surface.shares_corners:
            return "one linear element for each voxel"
        return f"{reason}; the weights come from the scan's voxels"

    def ties_within(self, bodies: Tensor, are_periodic: Sequence[bool]) -> Ties:
        """The ties between voxels that touch but have no link, for cells that are the voxels.

        bodies: [V]. Only voxels with the same positive number are tied.
        are_periodic: for each axis, whether its last voxels touch the first.
        """
        scan, dim = self.scan, self.scan.dim
        grid = torch.zeros_like(scan.mask, dtype=torch.int32)
        grid.view(-1)[scan.keys] = (1 + numbers(len(bodies), bodies)).int() * (bodies > 0)
        for axis in itertools.compress(range(dim), are_periodic):
            grid.select(axis, 0).copy_(grid.select(axis, -2))
            grid.select(axis, -1).copy_(grid.select(axis, 1))
        is_solid, ties = grid > 0, []

        def moved(values: Tensor, step: Sequence[int]) -> Tensor:
            return values[
                *(slice(1 + s, 1 + s + n) for s, n in zip(step, scan.counts, strict=True))
            ]

        zero = (0,) * dim
        for step in (x for x in itertools.product((-1, 0, 1), repeat=dim) if x > zero):
            is_tied = moved(is_solid, zero) & moved(is_solid, step)
            # Any other solid voxel about their common edge or corner joins them already.
            for between in {*itertools.product(*((0, s) for s in step))} - {zero, step}:
                is_tied &= ~moved(is_solid, between)
            if step.count(0) == dim - 1:  # Faces are linked, but for those between two periods.
                is_tied.narrow(step.index(1), 0, scan.counts[step.index(1)] - 1).fill_(False)
            at = is_tied.nonzero().unbind(1)
            first, second = (moved(grid, x)[at].long() - 1 for x in (zero, step))
            ties.append(Ties(first, second, first.new_tensor(step).repeat(len(first), 1)))
        every = ties[0].followed_by(ties[1:])
        return every.select(where(take(bodies, every.first) == take(bodies, every.second)))


def tree_of(surfaces: Sequence[Surface], grid: Grid, is_fitted: bool) -> CellTree:
    """The tree that these surfaces are made for. The arguments are those of `Tree`."""
    if isinstance(surfaces[0], VoxelFaces):
        return VoxelTree(surfaces[0], grid)
    return Tree(surfaces, grid, is_fitted)


@torch.no_grad()
def _shown(scan: Occupancy, is_kept: Tensor) -> tuple[Tensor, Tensor]:
    """The vertices and facets of the whole surface of the voxels that `is_kept` [V] marks."""
    if scan.is_blocky:
        sides, voxels = (scan.is_exposed & is_kept).nonzero().T
        return _facets(scan, voxels, sides)
    surface = Solid(scan.scan).surface(Facetting(1e-2, _MOST_SHOWN, scan.device))
    # A vertex lies between the centres of a solid voxel and a void one. Their indices are its own,
    # rounded down and up.
    places = (take(surface.vertices, surface.faces[:, 0]) - scan.box[0]) / scan.steps + 0.5
    is_left_out = torch.zeros_like(scan.mask).flatten().index_copy_(0, scan.keys, ~is_kept)
    below, above = (
        take(is_left_out, cell_keys(x.long(), scan.mask.shape))
        for x in ((places + 1e-6).floor(), (places - 1e-6).ceil())
    )
    return surface.vertices, surface.faces[~(below | above)]
