"""Integrates the joints between the pieces of an assembly, by Nitsche's method.

A joint is a boundary condition on one of its two sides, whose value is u on the other: a Dirichlet
condition if it is bonded, and else a Robin condition. So its terms are those of `nitsche`, with
each value of u and of the test function replaced by its jump. The flux is taken on that side alone.

The textbook averages the two fluxes, with weights that favour the softer material and the larger
fragment. Here each pair of leaves takes the flux from the side that needs the smaller penalty. That
at most doubles the penalty, and halves the terms.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. The leaves are integrated in runs, each of which lies in one piece.

Shapes: T simplices, n leaves, S samples; m components, and a jet of K = m (1 + d) entries.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.errors import TangledError
from geometry_models.support.indexing import by_group, expand, numbers, take, totals, where

from ..space.element import Element
from ..space.joints import partners_of
from ..space.pieces import area_vectors, lengths
from .boundary import NEUMANN_FACTOR, BoundaryTerms, Functionals, Residuals
from .by_piece import ByPiece
from .cells import Cells
from .facets import Facets
from .interior import Interior, eigenstrains_on
from .nitsche import BoundaryZone, ConditionAtPoints
from .records import JointWeights, Pattern, Terms, Trials, Weights, distinct_rows, plus_image

#: On the first grid, at most this share of the joints' area may find no solid on its other side.
_MOST_UNMATCHED = 0.01


@dataclass
class JointResiduals(Residuals):
    """Residuals that also depend on u across a joint, at the same places."""

    partners: Tensor  # [S]
    partner_rows: Tensor  # [S, m, K]

    def values(self, element: Element, coefficients: Tensor, steps: Tensor) -> Tensor:
        across = Functionals(self.partners, self.places, self.partner_rows, 0 * self.given)
        given = element, coefficients, steps
        return super().values(*given) + across.values(*given)


class Side(NamedTuple):
    """A run of leaves with its data."""

    cells: Cells
    interior: Interior


class Joined(NamedTuple):
    """The integrals over some of the joints."""

    terms: Terms
    residuals: JointResiduals


class _Contacts(NamedTuple):
    """The simplices of the joints, each as seen from the side that gives the flux."""

    corners: Tensor  # [axis, corner, T]
    #: [T] each: the fragment on that side, and the one across.
    fragments: Tensor
    partners: Tensor


def integrate_joints(
    runs: list[Side], pieces: ByPiece, offsets: Tensor, penalty_scale: float
) -> Iterator[Joined]:
    """The joints among runs that together hold all leaves of their cells. What eigenstrains add to
    the right side goes into the `loads` of the runs' interiors."""
    contacts = _contacts([x.cells for x in runs], pieces.stiffnesses)
    if not len(contacts.fragments):
        return
    run_of = torch.zeros_like(runs[0].cells.layer.is_leaf, dtype=torch.long)
    row_of = run_of.clone()
    for k, (cells, _) in enumerate(runs):
        run_of[cells.index], row_of[cells.index] = k, numbers(cells.count, row_of)
    for chosen in _with_one_partner(contacts, run_of, len(runs)):
        corners, ends = contacts.corners[..., chosen], [take(x, chosen) for x in contacts[1:]]
        own, other = (runs[int(run_of[x[0]])] for x in ends)
        owners, partners = (take(row_of, x) for x in ends)
        # The offsets are the same on both sides, so they cancel in a jump.
        given = torch.zeros_like(offsets), penalty_scale
        condition = [pieces.condition(own.cells.piece, other.cells.piece)] * len(offsets)
        zone = BoundaryTerms([condition], [None], Facets(corners, owners, chosen), *own, *given)
        zone.rule = min(zone.rule, other.cells.accuracy.rule)
        across = BoundaryZone([], [], Facets(corners.flip(1), partners, chosen), *other, *given)
        partner_of = torch.zeros_like(run_of).index_put_((ends[0],), ends[1])
        one_sided = zone.operator(pieces.forms[own.cells.piece][0])
        terms = dict(_across(*x, partner_of, offsets.shape[1]) for x in one_sided.items())
        if own.interior.eigenstrains.shape[2]:
            _add_eigenstrain_loads(terms, own, other, row_of)
        yield Joined(terms, _residuals(zone, across, pieces.thicknesses[other.cells.piece]))


def _contacts(runs: list[Cells], stiffnesses: Tensor) -> _Contacts:
    """Only the leading side's facets are taken, since the other's may differ a little."""
    layer, assembly, columns = runs[0].layer, runs[0].tree.surface.assembly, []
    assert assembly is not None
    for cells in runs:
        simplices = where(cells.across >= 0)
        corners, owners = cells.surface.corners[..., simplices], take(cells.owners, simplices)
        if cells.motion is not None and len(simplices):
            moves = cells.displacements(cells.world(corners, owners), simplices)
            corners = corners + (moves / cells.steps).permute(2, 1, 0)
        leads = take(assembly.leads, cells.facets(simplices))
        across = take(cells.across, simplices)
        columns.append((corners.permute(2, 1, 0), take(cells.index, owners), across, leads))
    corners, fragments, across, leads = map(torch.cat, zip(*columns, strict=True))
    corners, leaves = corners.permute(2, 1, 0), torch.cat([x.index for x in runs])
    partners = partners_of(layer.copies, leaves, corners.detach(), fragments, across)
    areas = lengths(area_vectors(corners.detach())) * leads
    if not runs[0].leaves.depth and areas[partners < 0].sum() > _MOST_UNMATCHED * areas.sum():
        raise TangledError("The two sides of a joint do not meet")
    kept = where((partners >= 0) & (areas > 1e-100))
    corners, fragments, partners = corners[..., kept], take(fragments, kept), take(partners, kept)
    # The penalty that a side needs is in proportion to its modulus over its volume.
    own, other = (
        take(stiffnesses, layer.pieces(x)) / take(layer.fragments.volumes, x).clamp_min(1e-30)
        for x in (fragments, partners)
    )
    gives_flux = own <= other
    return _Contacts(
        corners.where(gives_flux, corners.flip(1)),
        fragments.where(gives_flux, partners),
        partners.where(gives_flux, fragments),
    )


def _with_one_partner(contacts: _Contacts, run_of: Tensor, runs: int) -> list[Tensor]:
    """Sets of simplices that each lie between two runs, and in which no leaf has two partners."""
    own, other = take(run_of, contacts.fragments), take(run_of, contacts.partners)
    (leaves, _), pairs = distinct_rows([contacts.fragments * runs + other, contacts.partners])
    ranks = expand(leaves.unique_consecutive(return_counts=True)[1])[1]
    kinds, sets = ((take(ranks, pairs) * runs + own) * runs + other).unique(return_inverse=True)
    order, sizes = by_group(sets, len(kinds))
    return [*order.split(sizes)]


def _across(
    pattern: Pattern, weights: Weights, partner_of: Tensor, components: int
) -> tuple[Pattern, Weights]:
    """A term of one side's condition as one of the joint. A term in gradients alone stays."""
    if all(x.test.axis is not None and x.trial.axis is not None for x in pattern.terms):
        return pattern, weights
    partners = take(partner_of, weights.fragments)
    return pattern.across_joint(components), JointWeights(
        weights.fragments, weights.values, partners
    )


def _add_eigenstrain_loads(terms: Terms, own: Side, other: Side, row_of: Tensor) -> None:
    """The terms act on the eigenstrains in the place of the gradient, so that a solid which is free
    to follow those has no flux. Rows of the other side are counted after this side's."""
    count, cells = own.cells.count, own.cells
    by_row = {
        pattern: x.like([take(row_of, y) + k * count for k, y in enumerate(x.sides)], x.values)
        for pattern, x in terms.items()
    }

    def trials_on(rows: Tensor) -> Trials:
        return eigenstrains_on(own.interior, cells.dim, rows.clamp_max(count - 1))

    loads = torch.cat([own.interior.loads, other.interior.loads])
    loads = plus_image(loads, by_row, trials_on, cells.element, cells.steps)
    own.interior.loads, other.interior.loads = loads[:count], loads[count:]


@torch.no_grad()
def _residuals(zone: BoundaryTerms, across: BoundaryZone, thickness: float) -> JointResiduals:
    """On the side that gives the flux, the residual of its condition. On the other, which is of
    this `thickness`, that side's flux less what arrives."""
    own, law = zone.residuals(), zone.at_samples
    # 1 for the entries of a jet that are values.
    is_value = law.value_rows.sum(1, keepdim=True)
    other = ConditionAtPoints(across, law.places, law.facets)
    arriving, constant = law.smooth_outflow
    cells, count = across.cells, len(other.owners)
    reach = cells.steps.min().clamp_max(thickness)
    areas = take(
        zone.leaf_areas / totals(torch.ones_like(own.weights), law.owners, zone.cells.count),
        law.owners,
    )
    first = JointResiduals(
        **vars(own),
        partners=take(cells.index, other.owners),
        partner_rows=-own.rows * is_value.float(),
    )
    return first + JointResiduals(
        first.partners,
        own.places,
        (other.flux + arriving * is_value).float(),
        (other.eigenflux - constant).expand(count, -1, -1),
        NEUMANN_FACTOR * reach * areas / take(across.interior.stiffness, other.owners),
        across.behind(other),
        own.nonlinear_coefficients,
        own.fragments,
        -arriving.float().expand(count, -1, -1),
    )
