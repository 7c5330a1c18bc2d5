"""Divides facets where the data of a boundary condition jump, or have a narrow peak.

A few Gauss points on a facet would miss a small spot of flux, or give it the wrong size. So each
facet is probed as finely as the search for jumps has found necessary, and quartered (in 2D, halved)
while the data on it are not nearly linear. The smallest are then cut straight between the points at
which bisection finds the jump on their edges. The usual rule serves on all of those parts.

Shapes: T facets with d corners each in d dimensions, and J data.
"""

import itertools
import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from geometry_models.support.indexing import take, where
from geometry_models.support.tensors import CHUNK, at_once

from ....forms.jumps.rough import Features, features_of
from ....forms.jumps.scan import finite_values
from ....forms.jumps.segments import Segments, Values
from ....forms.weak_form import BoundaryCondition, Datum
from .cells import Cells
from .facets import Facets

#: A facet is rough if a plane through its corners misses a probe by this share of its values.
_ROUGH = 0.05
#: Those values count as at least this share of the largest on all facets.
_FAINT = 0.02
#: The smallest facets are this many spacings long, times the root of the error that is allowed.
_SMALLEST = 4
#: The halvings that locate a jump on an edge.
_BISECTIONS = 12
#: By dimension, the corners of a facet's children, among its own corners and then its midpoints.
_CHILDREN = {2: [[0, 2], [2, 1]], 3: [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]}


def _values(data: Sequence[Datum], points: Tensor) -> Tensor:
    return torch.cat([finite_values(datum, points) for datum in data], 1)


def _probes(size: float, features: Features, like: Tensor) -> Tensor:
    """[k, d]: barycentric places that meet every feature on a facet of this size. The corners come
    first. A layer must cross an edge, so only the edges need the finer step."""
    dim = like.shape[-1]
    corners, count = like.new_ones(dim).diag(), max(3, math.ceil(size / features.spacing))
    inner = like.new_tensor([*itertools.product(range(1, count), repeat=dim - 1)]) / count
    inner = torch.cat([inner, 1 - inner.sum(1, keepdim=True)], 1)
    count = max(2, math.ceil(size / features.step))
    along = like.new_tensor(range(1, count))[:, None, None] / count
    edges = corners.lerp(corners.roll(-1, 0), along)[:, : 2 * dim - 3].flatten(0, 1)
    # They keep a little off the edges, along which a jump belongs to neither side.
    return torch.cat([corners, edges, inner[inner[:, -1] > 0]]) * (1 - 1e-6) + 1e-6 / dim


def _misses(values_at: Values, corners: Tensor, probes: Tensor) -> tuple[Tensor, Tensor]:
    """[T, J] each: by how much the data miss a plane through their values at the `corners`
    [T, d, d], and their largest size."""
    parts = []
    for x in corners.split(max(1, at_once(CHUNK, corners) // len(probes))):
        values = values_at((probes @ x).flatten(0, 1)).view(len(x), len(probes), -1)
        misses = values - probes @ values[:, : probes.shape[1]]
        parts.append((misses.abs().amax(1), values.abs().amax(1)))
    misses, sizes = map(torch.cat, zip(*parts, strict=True))
    return misses, sizes


def _jumps_on_edges(values_at: Values, corners: Tensor) -> Tensor:
    """[T, edges, 1]: where each edge of these facets [T, d, d] crosses a jump, from 0 to 1; or its
    middle if it crosses none."""
    count = 2 * corners.shape[1] - 3
    inset = corners.lerp(corners.mean(1, keepdim=True), 1e-6)
    near, far = (x[:, :count].flatten(0, 1) for x in (inset, inset.roll(-1, 1)))
    edges = Segments.of(values_at, near, far)
    found = edges.bisected(values_at, _BISECTIONS)
    places = (found.middles - near).norm(dim=1) / (far - near).norm(dim=1).clamp_min(1e-300)
    return places.where(found.changes > 0.5 * edges.changes, 0.5).view(-1, count, 1)


def _split(facets: Facets, places: Tensor | float) -> Facets:
    """Each facet's children, whose new corners lie at these `places` on its edges."""
    corners, dim = facets.corners.permute(2, 1, 0), len(facets.corners)
    ends = (x[:, : 2 * dim - 3] for x in (corners, corners.roll(-1, 1)))
    children = facets.owners.new_tensor(_CHILDREN[dim])
    parts = torch.cat([corners, next(ends).lerp(next(ends), places)], 1)[:, children].flatten(0, 1)
    return Facets(parts.permute(2, 1, 0), *(x.repeat_interleave(len(children)) for x in facets[1:]))


def _chosen(facets: Facets, is_chosen: Tensor) -> Facets:
    rows = where(is_chosen)
    return Facets(facets.corners[..., rows], *(take(x, rows) for x in facets[1:]))


def _joined(parts: Sequence[Facets]) -> Facets:
    return Facets(*(torch.cat(column, -1) for column in zip(*parts, strict=True)))


def resolving(conditions: list[list[BoundaryCondition]], facets: Facets, cells: Cells) -> Facets:
    """The facets of one zone, divided until they resolve the rough data of its `conditions`."""
    data = [
        datum
        for condition in itertools.chain(*conditions)
        for datum in condition.data
        if not condition.is_dirichlet and features_of([datum.quantity])
    ]
    if (features := features_of([datum.quantity for datum in data])) is None:
        return facets
    smallest = min(features.step, _SMALLEST * features.spacing * features.error**0.5)
    values_at, size, settled = partial(_values, data), float(cells.steps.norm()), []
    largest = cells.steps.new_zeros(len(data))
    while len(facets.owners):
        # A round takes the facets of about one size, and the last takes all that are left.
        corners, is_last = cells.world(facets.corners, facets.owners).detach(), size <= smallest
        is_due = ((corners - corners.roll(1, 1)).norm(dim=2).amax(1) > size / 2) | is_last
        due, facets = _chosen(facets, is_due), _chosen(facets, ~is_due)
        if len(corners := corners[is_due]):
            with torch.no_grad():
                misses, sizes = _misses(values_at, corners, _probes(size, features, corners))
                largest = largest.maximum(sizes.amax(0))
                is_rough = (misses > _ROUGH * sizes.maximum(_FAINT * largest)).any(1)
                is_cut = is_last and bool(is_rough.any())
                places = _jumps_on_edges(values_at, corners[is_rough]) if is_cut else 0.5
            children = _split(_chosen(due, is_rough), places)
            settled += [_chosen(due, ~is_rough), *[children] * is_last]
            facets = facets if is_last else _joined([facets, children])
        size /= 2
    return _joined(settled) if settled else facets
