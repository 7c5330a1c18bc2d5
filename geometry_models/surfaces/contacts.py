"""The facets of closed surfaces that lie on each other, and how to move one past the other.

Flat faces coincide if they do so to rounding. Two sets of facets for one curved face lie apart by
up to their "sag", the height of the arc over a facet. But they cross or touch somewhere, which the
two sides of a clearance or of a thin coating do not.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .boxes import overlapping
from .triangles import Triangles, area_vectors, components, dot, joined, unit

#: Facets that meet at a larger angle than this, in radians, meet at a sharp edge.
SMOOTH = 0.56
#: Facets that meet at a smaller angle than this lie in one plane.
_FLAT = 1e-3
#: A plane with this many times the area of each of its smooth neighbours is a flat face.
_BROAD = 6
#: Facets of one curved face may lie apart by this many times the sum of their sags.
_REACH = 2.0
#: So many pairs of facets are clipped at a time.
_CHUNK = 1 << 15


@dataclass
class Skin:
    """The closed, outward triangles of one or more solids."""

    vertices: NDArray  # [V, 3]
    faces: NDArray  # [F, 3]
    #: [F]: the solid that each facet bounds.
    owners: NDArray
    #: [F]: a bound on each facet's distance from the true surface.
    deviations: NDArray
    #: Whether curved facets are known to lie as much outside the true surface as inside.
    is_centred: bool = False
    #: Whether it stands for a plane solid, as `prisms` makes them.
    is_prism: bool = False

    @staticmethod
    def of(vertices: NDArray, faces: NDArray, deviation: float) -> "Skin":
        """The skin of one solid."""
        return Skin(vertices, faces, np.zeros(len(faces), int), np.full(len(faces), deviation))

    @staticmethod
    def joined(parts: list["Skin"]) -> "Skin":
        """The skins of single solids as one."""
        owners = np.repeat(np.arange(len(parts)), [len(x.faces) for x in parts])
        vertices, faces = joined([(x.vertices, x.faces) for x in parts])
        deviations = np.concatenate([x.deviations for x in parts])
        return Skin(vertices, faces, owners, deviations, is_prism=parts[0].is_prism)

    @cached_property
    def corners(self) -> NDArray:
        """[F, 3, 3]: the coordinates of each facet's vertices."""
        return self.vertices[self.faces]

    @cached_property
    def box(self) -> NDArray:
        """[2, 3]: the lower and the upper corner."""
        return np.stack([self.vertices.min(0), self.vertices.max(0)])

    @cached_property
    def areas(self) -> NDArray:
        return np.linalg.norm(area_vectors(self.corners), axis=1)

    @cached_property
    def normals(self) -> NDArray:
        return unit(area_vectors(self.corners))

    @cached_property
    def heights(self) -> NDArray:
        """[F, 3]: each facet's height over each of its edges. Edge k starts at corner k."""
        sides = np.roll(self.corners, -1, 1) - self.corners
        return 2 * self.areas[:, None] / np.sqrt(dot(sides, sides) + 1e-300)

    @cached_property
    def volumes(self) -> NDArray:
        """[solids]: the volume of each."""
        moments = self.areas * dot(self.normals, self.corners[:, 0] - self.vertices[0])
        return np.bincount(self.owners, moments) / 3

    @cached_property
    def triangles(self) -> Triangles:
        """The facets, for finding nearest points."""
        return Triangles(self.vertices, self.faces)

    @property
    def is_closed(self) -> bool:
        """Whether each edge has a facet that runs the other way along it."""
        starts, ends = self.faces.ravel(), np.roll(self.faces, -1, 1).ravel()
        return bool(((starts == ends[self.opposites]) & (ends == starts[self.opposites])).all())

    @cached_property
    def opposites(self) -> NDArray:
        """[3 F]: the half-edge that runs the other way along each. 3 f + k is edge k of facet f."""
        starts, ends = self.faces.ravel(), np.roll(self.faces, -1, 1).ravel()
        opposites = np.empty(len(starts), int)
        opposites[np.argsort(starts << 32 | ends)] = np.argsort(ends << 32 | starts)
        return opposites

    @cached_property
    def turns(self) -> NDArray:
        """[3 F]: the angle between the two facets at each half-edge."""
        change = self.normals.repeat(3, 0) - self.normals[self.opposites // 3]
        return 2 * np.arcsin((np.sqrt(dot(change, change)) / 2).clip(max=1))

    def patches(self, turn: float) -> NDArray:
        """[F]: the patch of each facet, where patches end at edges that turn by more than this."""
        edges = np.flatnonzero(self.turns < turn)
        return components(edges // 3, self.opposites[edges] // 3, len(self.faces))

    @cached_property
    def sags(self) -> NDArray:
        """[F]: how far a curved face may lie from each facet, by the angles to its neighbours."""
        edges = np.flatnonzero((self.turns >= _FLAT) & (self.turns < SMOOTH))
        if not len(edges):
            return np.zeros(len(self.faces))
        planes = self.patches(_FLAT)
        areas = np.bincount(planes, self.areas)
        beside, sags = np.zeros(len(areas)), np.zeros(len(areas))
        ours, theirs = planes[edges // 3], planes[self.opposites[edges] // 3]
        np.maximum.at(beside, ours, areas[theirs])
        # A chord of length h whose normal turns by t lies h t / 8 from its arc.
        np.maximum.at(sags, ours, self.heights.ravel()[edges] * self.turns[edges] / 8)
        # Near the pole of a sphere, a ring of facets turns by little at each of its edges.
        shadows = np.linalg.norm(
            [np.bincount(planes, self.areas * x) for x in self.normals.T], axis=0
        )
        is_flat = (areas >= _BROAD * beside) & (shadows >= (1 - _FLAT**2) * areas)
        # Marching cubes leave small planes amid slivers. A true one would sag by far too much.
        is_small = (areas < _BROAD**3 * beside)[planes] & (sags[planes] < self.deviations)
        sags = sags[planes] * (~is_flat[planes] | is_small)
        # A narrow facet among wide ones lies as far from the face as their corners do.
        at_vertices = np.zeros(len(self.vertices))
        np.maximum.at(at_vertices, self.faces.ravel(), sags.repeat(3))
        return np.minimum(at_vertices[self.faces].max(1) * (sags > 0), self.deviations)


class Contacts(NamedTuple):
    """Pairs of facets of two solids that lie on each other over some area."""

    facets: NDArray  # [N, 2]
    areas: NDArray  # [N]
    #: [N, 3]: the least, the mean and the greatest height of the second facet over the first.
    gaps: NDArray
    #: [N]: the largest gap that would count as contact.
    reaches: NDArray
    #: [N, 2, 3]: whether the shared area comes up to each edge of each facet.
    edges: NDArray
    #: [N, 3]: a point of the shared area, on the first facet.
    points: NDArray

    def take(self, rows: NDArray) -> "Contacts":
        return Contacts(*(column[rows] for column in self))


def inward_normals(corners: NDArray, normals: NDArray) -> NDArray:
    """[N, 3, 3]: the unit vector across each edge of triangles [N, 3, 3], into the triangle."""
    return unit(np.cross(normals[:, None], np.roll(corners, -1, 1) - corners))


def _clipped(polygons: NDArray, depths: NDArray) -> NDArray:
    """[N, K + 1, 3]: the parts of convex polygons [N, K, 3] where a linear function is positive.

    depths: [N, K], its values at the corners. Spare places repeat the first corner.
    """
    count, ahead = polygons.shape[1], np.roll(depths, -1, 1)
    is_crossed = (depths > 0) != (ahead > 0)
    shares = depths / np.where(is_crossed, depths - ahead, 1)
    crossings = polygons + shares[..., None] * (np.roll(polygons, -1, 1) - polygons)
    points = np.stack([polygons, crossings], 2).reshape(len(polygons), 2 * count, 3)
    is_kept = np.stack([depths > 0, is_crossed], 2).reshape(len(polygons), 2 * count)
    order = np.argsort(~is_kept, axis=1, kind="stable")[:, : count + 1]
    order = np.where(np.arange(count + 1) < is_kept.sum(1, keepdims=True), order, order[:, :1])
    return points[np.arange(len(points))[:, None], order]


def _measured(skin: Skin, facets: NDArray, reaches: NDArray, rounding: float) -> Contacts:
    """Those of the pairs of `facets` [N, 2] that share an area, with gaps within `reaches` [N]."""
    # The narrower facet is projected onto the wider, whose normal is the more exact.
    is_swapped = np.less(*skin.heights.min(1)[facets].T)
    wide, narrow = np.where(is_swapped, facets.T[::-1], facets.T)
    origins = skin.corners[wide, :1]
    base, polygons = skin.corners[wide] - origins, skin.corners[narrow] - origins
    inward = inward_normals(base, skin.normals[wide])
    offsets = dot(inward, base)
    heights = dot(polygons, skin.normals[wide, None])
    rows = np.flatnonzero(
        ((polygons @ inward.mT).max(1) - offsets > 1e-3 * rounding).all(1)
        & (heights.min(1) <= reaches)
        & (heights.max(1) >= -reaches)
    )
    facets, reaches, is_swapped, wide, narrow, inward, offsets, other = (
        x[rows] for x in (facets, reaches, is_swapped, wide, narrow, inward, offsets, polygons)
    )
    polygons, normals = other, skin.normals[wide, None]
    for k in range(3):
        polygons = _clipped(polygons, dot(polygons, inward[:, k, None]) - offsets[:, k, None])
    arms, heights = polygons[:, 1:] - polygons[:, :1], dot(polygons, normals)
    fan = np.abs(dot(np.cross(arms[:, :-1], arms[:, 1:]), normals)) / 2
    areas, lengths = fan.sum(1), np.sqrt(dot(arms, arms).max(1))
    means = dot(fan, heights[:, :1] + heights[:, 1:-1] + heights[:, 2:]) / (3 * areas + 1e-300)
    gaps = np.c_[heights.min(1), means, heights.max(1)]
    is_reversed = is_swapped & (dot(normals[:, 0], skin.normals[narrow]) > 0)
    gaps[is_reversed] = -gaps[is_reversed, ::-1]
    across = inward_normals(other, skin.normals[narrow])
    clear = [
        (polygons @ inward.mT).min(1) - offsets,
        (polygons @ across.mT).min(1) - dot(across, other),
    ]
    edges = np.where(is_swapped[:, None, None], np.stack(clear[::-1], 1), np.stack(clear, 1))
    # Facets that only meet along an edge share a strip that is as narrow as the rounding.
    is_shared = areas > np.minimum(rounding * lengths, skin.areas[narrow] / 2)
    points = skin.corners[wide, 0] + polygons.mean(1)
    points -= normals[:, 0] * (heights.mean(1) * ~is_swapped)[:, None]
    found = Contacts(facets, areas, gaps, reaches, edges <= reaches[:, None, None], points)
    return found.take(is_shared & (np.abs(gaps).max(1) <= reaches))


def find_contacts(skin: Skin, rows: NDArray, rounding: float, sense: int = -1) -> Contacts:
    """The pairs of the facets `rows` that are near enough to touch. The first of a pair is of the
    earlier solid.

    sense: -1 for facets that face each other, and 1 for those that face the same way.
    """
    rows = rows[skin.heights[rows].min(1) > 1e-6 * rounding]
    if skin.is_prism:  # Its ends are no boundary of the plane solid.
        rows = rows[np.abs(skin.normals[rows, 2]) < 0.5]
    corners, normals, sags = skin.corners[rows], skin.normals[rows], skin.sags[rows]
    margins = (_REACH * sags + rounding)[:, None]
    lower, upper = corners.min(1) - margins, corners.max(1) + margins
    # The normals are three more coordinates of the boxes. A narrow facet's is less certain.
    tilts = np.where(sags > 0, SMOOTH, _FLAT + rounding / skin.heights[rows].min(1))
    tilts = tilts.clip(max=SMOOTH)[:, None] / 2
    first, second = (
        np.stack([np.c_[lower, x - tilts], np.c_[upper, x + tilts]], 1)
        for x in (normals, sense * normals)
    )
    facets = rows[np.stack(overlapping(first, second, (skin.owners[rows],) * 2), 1)]
    sags = skin.sags[facets]
    reaches = rounding + _REACH * sags.sum(1) * (sags.min(1) > 0)
    parts = [
        _measured(skin, facets[k : k + _CHUNK], reaches[k : k + _CHUNK], rounding)
        for k in range(0, max(1, len(facets)), _CHUNK)
    ]
    return Contacts(*map(np.concatenate, zip(*parts, strict=True)))


class FacePairs(NamedTuple):
    """For each of N contacts, the two smooth faces that it is between."""

    #: [N]: a number that all contacts between the same two faces share.
    numbers: NDArray
    #: [N]: whether the second face is on or under the first anywhere, and on or over it anywhere.
    is_under: NDArray
    is_over: NDArray
    #: [N]: the mean gap between the faces, and the mean sum of their sags.
    gaps: NDArray
    sags: NDArray


def face_pairs(skin: Skin, contacts: Contacts, rounding: float) -> FacePairs:
    keys = skin.patches(SMOOTH)[contacts.facets].astype(int) @ [len(skin.faces), 1]
    numbers = np.unique(keys, return_inverse=True)[1]
    (least, mean, greatest), areas = contacts.gaps.T, contacts.areas
    columns = least <= rounding, greatest >= -rounding, mean, skin.sags[contacts.facets].sum(1)
    under, over, gaps, sags = (
        (np.bincount(numbers, areas * x) / np.bincount(numbers, areas))[numbers] for x in columns
    )
    return FacePairs(numbers, under > 0, over > 0, gaps, sags)


def pushed(skin: Skin, advances: NDArray) -> Skin:
    """The skin with its vertices moved so that each facet goes outward by at least `advances` [F].

    A negative advance is one inward. A vertex at a sharp edge slides within the other face.
    """
    if not advances.any():
        return skin
    is_moved = np.zeros(len(skin.vertices), bool)
    is_moved[skin.faces[advances != 0]] = True
    # A facet with no area has no normal to keep.
    is_proper = skin.heights.min(1) > 1e-9 * skin.heights.max(1)
    facets, places = np.nonzero(is_moved[skin.faces] & is_proper[:, None])
    moved, at = np.unique(skin.faces[facets, places], return_inverse=True)
    normals = skin.normals[facets] * np.where(advances[facets] < 0, -1, 1)[:, None]
    wanted, moves = np.abs(advances[facets]), np.zeros((len(moved), 3))
    # Each pass serves the facet that lags most at each vertex, and those on its smooth face.
    for _ in range(8):
        lags = (wanted - dot(normals, moves[at])) * (wanted > 0)
        if not (lags > 1e-6 * wanted).any():
            break
        order = np.lexsort((-lags, at))
        worst = order[np.diff(at[order], prepend=-1) > 0]
        is_alike = np.abs(dot(normals, normals[worst][at])) > np.cos(SMOOTH)
        means, matrices = np.zeros_like(moves), np.tile(np.eye(3), (len(moved), 1, 1))
        senses = np.sign(dot(normals, normals[worst][at]))
        np.add.at(means, at, normals * (is_alike * senses)[:, None])
        kept = normals[~is_alike]
        np.add.at(matrices, at[~is_alike], 1e8 * kept[:, None] * kept[..., None])
        means = unit(means)
        ways = np.linalg.solve(matrices, means[..., None])[..., 0]
        # Where the other faces leave no way forward, they have to give.
        ways = np.where(dot(ways, normals[worst])[:, None] > 0.05, ways, means)
        rates = np.where(is_alike & (lags > 0), lags / dot(normals, ways[at]).clip(0.05), 0)
        moves += (
            ways
            * np.maximum.reduceat(rates[order], np.flatnonzero(np.diff(at[order], prepend=-1)))[
                :, None
            ]
        )
    vertices = skin.vertices.copy()
    vertices[moved] += moves
    return replace(skin, vertices=vertices)
