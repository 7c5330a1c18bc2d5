"""A function that is known to have jumps or narrow peaks, with how finely it must be sampled."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models import Geometry
from geometry_models.support.indexing import numbers

from ..parts import ByPart, RegionalParts
from ..quantities import Composite, Quantity, identity_of, raw_values
from ..weak_form import Datum
from .scan import Scan, finite_values, is_a_jump
from .segments import Segments

#: Distances from a jump to the next are measured down to the spacing over 2 to this power.
_RUNGS = 7
#: This share of the jumps may lie nearer to the next than the samples resolve, as at an edge.
_IGNORED = 0.02
#: A narrow peak is sampled this many times within one spacing.
_ON_A_PEAK = 6
#: A function that is found rough at no more than so many places may have spots between samples.
_FEW = 48
#: A peak that is not narrow is at least about this share of the solid's size wide.
_BROAD = 0.03
#: The most distinct values of a function that counts as piecewise constant.
_FEW_VALUES = 16
#: The share of `tol` that the error of a rough function's integral may take.
_SHARE_OF_TOL = 0.15
#: In `has_jumps`, each segment is halved this often, to 1/512 of its length.
_BISECTIONS = 9


class Features(NamedTuple):
    """How to find all that a scan has found of a function again."""

    #: Samples this far apart along each axis hit every blob.
    spacing: float
    #: Samples this far apart on a line hit every layer that it crosses.
    step: float
    #: [K, d]: points on blobs that are so small that the scan hit them by luck.
    spots: Tensor
    #: The relative error that the function's integral may have.
    error: float
    #: Whether it takes only a few values.
    is_piecewise: bool

    @staticmethod
    def of(datum: Datum, scan: Scan, tol: float) -> "Features":
        step = scan.spacing / (_ON_A_PEAK if len(scan.flanks) else 1)
        if len(scan.jumps.near):
            # A layer may be just over half as thick as the distance that was measured.
            step = min(step, _least_width(datum, scan) / 2.2)
        places = scan.places
        spots = places if len(places) <= _FEW else places[:0]
        values = scan.values.nan_to_num(0).unique_consecutive()
        is_piecewise = len(values) < len(scan.values) / 2 and len(values.unique()) <= _FEW_VALUES
        return Features(scan.spacing, step, spots, _SHARE_OF_TOL * tol, is_piecewise)

    @staticmethod
    def of_smooth(bounds: Tensor, tol: float) -> "Features":
        """For a function in which a scan of these `bounds` [2, d] has found nothing narrow."""
        spacing = _BROAD * float(bounds.diff(dim=0).max())
        return Features(spacing, spacing / 4, bounds[:0], _SHARE_OF_TOL * tol, False)


def _least_width(datum: Datum, scan: Scan) -> float:
    """About the least distance from a jump to the next, or twice the spacing if that is less."""
    jumps, distances = scan.jumps, scan.spacing * 0.5 ** numbers(_RUNGS + 1, scan.points).double()
    along = (jumps.far - jumps.near) / (jumps.far - jumps.near).norm(dim=1, keepdim=True)
    lower, upper = scan.points.aminmax(dim=0)
    is_back = []
    for sign, value in ((-1, jumps.at_near), (1, jumps.at_far)):
        points = jumps.middles[:, None] + sign * distances[:, None] * along[:, None]
        values = finite_values(datum, points.clamp(lower, upper).flatten(0, 1))
        is_back.append((values.view(len(along), -1) - value).abs() > jumps.changes[:, None] / 2)
    widths = distances.where(is_back[0] | is_back[1], 2.2 * scan.spacing).amin(1)
    return float(widths.quantile(_IGNORED, interpolation="higher"))


class Rough(Composite):
    """A user's function, unchanged, with its `features`."""

    def __init__(self, datum: Datum, features: Features) -> None:
        self.operands, self.name, self.features = (datum.quantity,), datum.name, features

    def of(self, operands: Sequence[Quantity]) -> Quantity:
        return Rough(Datum(operands[0], self.name), self.features)

    @property
    def identity(self) -> Hashable:
        return identity_of(self.operands[0])

    def __call__(self, points: Tensor) -> Tensor:
        return raw_values(self.operands[0], points, self.name)


class FoundParts(RegionalParts):
    """The regions that some functions were found to consist of. Their `features` serve if the solid
    cannot be divided after all."""

    def __init__(
        self, geometry: Geometry, regions: Sequence[Geometry | None], features: Features
    ) -> None:
        super().__init__(geometry, regions, "function")
        self.features = features


def _all_features(quantity: Quantity) -> Iterator[Features]:
    owner = quantity.parts if isinstance(quantity, ByPart) else quantity
    if isinstance(owner, Rough | FoundParts):
        yield owner.features
    if isinstance(quantity, Composite):
        for operand in quantity.operands:
            yield from _all_features(operand)


def features_of(quantities: Sequence[Quantity]) -> Features | None:
    """The finest features of all rough functions that the quantities are made of, if any are."""
    if not (known := [x for quantity in quantities for x in _all_features(quantity)]):
        return None
    spacings, steps, spots, errors, flags = zip(*known, strict=True)
    return Features(min(spacings), min(steps), torch.cat(spots), min(errors), all(flags))


def has_jumps(quantity: Quantity, name: str, inside: Tensor) -> bool:
    """Whether a coefficient is discontinuous: because it is known to be, or on a segment between
    two of the points [N, d]. The latter finds the jumps that are everywhere, as in voxels."""
    if features_of([quantity]):
        return True
    function = partial(finite_values, Datum(quantity, name))
    short = Segments.of(function, inside, inside.roll(1, 0)).bisected(function, _BISECTIONS)
    return bool((is_a_jump(short) & (short.at_near * short.at_far > 0)[:, 0]).any())
