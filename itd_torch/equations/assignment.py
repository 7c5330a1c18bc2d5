"""A datum as users give it: one value for the whole solid, or a mapping from its parts."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from geometry_models import Geometry, Voxels
from geometry_models.solid import Labels

from ..forms.parts import ByPart, LabelledParts, Parts, RegionalParts
from ..forms.quantities import Quantity, identity_of, number
from ..forms.varying import linear_in


class Assignment:
    """The user's `values`, and the parts of the solid that have each.

    The keys of a mapping are regions or a scan's labels, and None stands for the rest. If it has no
    such key, the rest gets `default`; and without that, the keys must cover the solid. `name` is
    what errors call the datum.
    """

    def __init__(self, given: Any, geometry: Geometry, name: str, default: Any = None) -> None:
        self.parts: Parts | None = None
        self.values, self.names = [given], [name]
        if not isinstance(given, Mapping):
            return
        if not given:
            raise ValueError(f"{name} must give a value to some label or region, and is empty.")
        entries = dict(given) if default is None or None in given else {**given, None: default}
        keys = [key for key in entries if key is not None]
        if all(isinstance(key, Geometry) for key in keys):
            self.parts = RegionalParts(geometry, list(entries), name)
        elif any(isinstance(key, Geometry | str) for key in keys):
            raise ValueError(
                f"The keys of {name} must be all labels, or all regions such as part.body('Pin')."
            )
        else:
            if None in entries and isinstance(geometry, Voxels):
                rest, labels = entries.pop(None), set(map(float, keys))
                entries |= {x: rest for x in Labels(geometry).distinct() if x not in labels}
            self.parts = LabelledParts(geometry, entries, name)
        self.values = list(entries.values())
        self.names = [f"The {name} of {_key_text(key, k)}" for k, key in enumerate(entries)]

    def quantity(self, values: Sequence[Quantity], name: str) -> Quantity:
        """The quantity that has one of these values in each part."""
        if self.parts is None or are_equal(values):
            return values[0]
        return ByPart(self.parts, values, name)

    def load(self, values: Sequence[Quantity], name: str) -> Quantity:
        """The same for values that may follow time."""
        return linear_in(values, lambda profiles: self.quantity(profiles, name))


def within(region: Geometry | None, value: Quantity, geometry: Geometry, name: str) -> Quantity:
    """A load that is `value` within a region of the solid, or all of it, and zero elsewhere."""
    if region is None or region is geometry:
        return value
    return Assignment({region: value}, geometry, name, 0).load([value, number(0)], name)


def _key_text(key: Any, position: int) -> str:
    if isinstance(key, Geometry):
        return repr(key.name) if key.name else f"region {position}"
    return "the rest" if key is None else f"label {key}"


def are_equal(values: Sequence[Quantity]) -> bool:
    """Whether one can stand for all. Equal numbers that each want their own gradient cannot."""
    tracks_gradients = any(isinstance(x, Tensor) and x.requires_grad for x in values)
    return len({id(x) if tracks_gradients else identity_of(x) for x in values}) == 1
