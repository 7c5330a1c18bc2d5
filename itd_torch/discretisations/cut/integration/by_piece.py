"""What differs from one piece of an assembly to the next, while its leaves are integrated.

Within a piece, a datum that is given by region is just that region's value. So it is as a rule a
number, and no cell holds two materials.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, replace
from functools import cache

import torch
from torch import Tensor

from geometry_models import Geometry
from geometry_models.core.levels import Levels
from geometry_models.meshes.sides import ClosedSurface
from geometry_models.support.indexing import take, totals, where
from geometry_models.surfaces.surface import Surface, area_normals

from ....forms.parts import form_within
from ....forms.quantities import raw_values
from ....forms.weak_form import BoundaryCondition, Joint, WeakForm, infinite_stiffness
from ..space.joints import THIN, PieceTraits
from .cells import Accuracy, Cells
from .records import distinct_rows

#: A piece's modulus is sampled at about this many of its facets.
_SAMPLES = 16
#: Quadrature is made finer for contrasts of moduli down to this ratio.
_LEAST_RATIO = 1e-3
#: A piece is stiff if its moduli are this many times those of the softest.
_CONTRAST = 30
#: The void of a thin layer may be this many times stiffer than that of other solids.
_LAYER_VOID = 100
#: A piece is a layer if this share of its area is bonded to others: nearly all of one face.
_BONDED = 0.45


class ByPiece:
    """Some forms on the pieces of a `surface`, into which the `regions` have divided a solid."""

    def __init__(
        self, forms: list[WeakForm], surface: Surface, regions: Sequence[Geometry]
    ) -> None:
        assert surface.assembly is not None
        self._surface, self._assembly, self._joints = surface, surface.assembly, forms[0].joints
        pieces, volumes = surface.assembly.pieces, surface.assembly.volumes
        #: For each piece, whether it lies in each region, by the region's `id`.
        self._inside = [dict(zip(map(id, regions), x, strict=True)) for x in self._assembly.members]
        #: The forms within each piece.
        self.forms = [[form_within(x, inside) for x in forms] for inside in self._inside]
        self._levels = [*map(self._sides, range(len(volumes)))]
        typical = replace(forms[0], terms=forms[0].typical_moduli or forms[0].moduli)
        corners = surface.corners
        #: [pieces]: the size of each one's moduli.
        self.stiffnesses = torch.stack(
            [
                _stiffness(form_within(typical, inside), take(corners, where(pieces == k)))
                for k, inside in enumerate(self._inside)
            ]
        )
        sizes, has_stress = area_normals(corners).abs(), forms[0].stress is not None
        areas, slants = (
            totals(x, pieces, len(volumes))
            for x in (sizes.norm(dim=1), sizes.sum(1) - sizes.amax(1))
        )
        # A stiff piece may move far more than it strains, and only slanted facets leave slivers
        # that Jacobi's method cannot smooth.
        are_stiff = self.stiffnesses > _CONTRAST * self.stiffnesses.min()
        are_sensitive = are_stiff & (slants > 1e-5 * areas) & has_stress
        self.traits = PieceTraits(2 * areas.new_tensor(volumes) / areas, are_sensitive)
        self.thicknesses = self.traits.thicknesses.tolist()
        # A stiff piece turns the error of a softer neighbour's strain into a large one of stress.
        ratios = (self.stiffnesses / self.stiffnesses.max()).clamp_min(_LEAST_RATIO)
        self._softness = ratios.sqrt().tolist() if has_stress else [1.0] * len(ratios)
        self._backings = self._backing_thicknesses(sizes.norm(dim=1))

    def _backing_thicknesses(self, areas: Tensor) -> list[float]:
        """For each piece that is a layer on others, the thickness at which it would be as stiff in
        bending as they are; and else zero. `areas` [F] are those of the facets."""
        assembly, count, moduli = self._assembly, len(self.forms), self.stiffnesses.tolist()
        (own, across), rows = distinct_rows([assembly.pieces, assembly.partners + 1])
        shares = totals(areas, rows, len(own)) / take(totals(areas, assembly.pieces, count), own)
        bonded, backings = [0.0] * count, [0.0] * count
        for a, b, share in zip(own.tolist(), (across - 1).tolist(), shares.tolist(), strict=True):
            if b >= 0 and self.condition(a, b).is_dirichlet:
                bonded[a] += share
                backings[a] = max(
                    backings[a], self.thicknesses[b] * (moduli[b] / moduli[a]) ** (1 / 3)
                )
        return [x * (share >= _BONDED) for x, share in zip(backings, bonded, strict=True)]

    def confine(self, cells: Cells) -> Tensor:
        """Give a run of leaves the accuracy and the level of its piece. Returns the simplices of
        its surface that are exposed."""
        piece, step, (rule, void) = cells.piece, float(cells.steps.min()), astuple(cells.accuracy)
        share, backing = (
            min(1, x / step) for x in (self.thicknesses[piece], self._backings[piece])
        )
        if share < THIN:
            # A layer's energy hardly tells how its strain varies across it. The void's does, and it
            # may be stiffer here than in a free sheet, whose bending it would lock.
            void = max(void, _LAYER_VOID * void * min(share, backing**3) / max(share, 1e-2))
        # The error of a rule is relative to a whole cell, of which a thin piece fills little.
        cells.accuracy = Accuracy(rule * share * self._softness[piece], void)
        cells.levels = self._levels[cells.piece]
        return where(cells.across < 0)

    def _sides(self, piece: int) -> Levels:
        """A function that is -1 within a piece, and 1 outside."""
        faces = take(self._surface.faces, where(self._assembly.pieces == piece))
        used, faces = faces.unique(return_inverse=True)
        closed = cache(lambda: ClosedSurface(take(self._surface.vertices, used), faces))
        return Levels.each([lambda points: 1 - 2 * closed().contains(points).to(points)])

    def joint_number(self, one: int, other: int) -> int | None:
        """The position of the first `Joint` that applies between two pieces, if any does."""
        for position, joint in enumerate(self._joints):
            if {self._side(joint, one), self._side(joint, other)} == {0, 1}:
                return position
        return None

    def _side(self, joint: Joint, piece: int) -> int | None:
        """0 if a piece is on the side of the joint's first region, and 1 if on the second's.

        Where the two overlap, as in a press fit, there must still be just one joint. What they
        share goes to the first, unless that holds all of the second.
        """
        first, second = id(joint.first), id(joint.second)
        inside = self._inside[piece]
        if joint.second is None:
            return int(not inside[first])
        if inside[first] and inside[second]:
            return int(all(x[first] for x in self._inside if x[second]))
        return 0 if inside[first] else 1 if inside[second] else None

    def condition(self, one: int, other: int) -> BoundaryCondition:
        """The joint of two pieces, as a condition on the first whose value is u of the other."""
        if (position := self.joint_number(one, other)) is None:
            return BoundaryCondition(None, "a joint", infinite_stiffness("a joint"))
        joint = self.forms[one][0].joints[position]
        is_plain = bool(self.forms[one][0].typical_moduli)
        return BoundaryCondition(None, joint.name, joint.stiffness, is_plain_robin=is_plain)

    def refuse_unmatched(self) -> None:
        """Raises for a `Joint` that applies nowhere."""
        assembly = self._assembly
        pairs = torch.stack([assembly.pieces, assembly.partners], 1)[assembly.leads].unique(dim=0)
        used = {self.joint_number(*pair) for pair in pairs.tolist()}
        for position, joint in enumerate(self._joints):
            if position not in used:
                raise ValueError(
                    f"{joint.name} matches no joint: its bodies do not touch, or an earlier one "
                    "has taken theirs. `itd inspect` lists the connections."
                )


@torch.no_grad()
def _stiffness(form: WeakForm, corners: Tensor) -> Tensor:
    """The largest modulus in any direction, as the median over a few of the facets [F, d, d]."""
    points = corners[:: max(1, len(corners) // _SAMPLES)].mean(1)
    sizes = [
        raw_values(quantity, points, name)
        * tensor.to(points).reshape(math.isqrt(tensor.numel()), -1).diagonal().max()
        for (quantity, name), tensor in form.moduli
    ]
    return torch.stack(sizes).sum(0).nanmedian().nan_to_num(1)
