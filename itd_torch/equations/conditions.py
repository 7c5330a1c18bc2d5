"""What the boundary conditions of all equations have in common."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from torch import Tensor

from ..forms.regions import Place, checked_region, region_text
from ..forms.weak_form import AreaMoments, BoundaryCondition, Datum
from .interface import Interface
from .units.kinds import Kind
from .units.stated import Given
from .units.system import Units


def as_tuple(boundary: Any) -> tuple[Any, ...]:
    """The entries of a user's `boundary`, which may be a single one."""
    return tuple(boundary) if isinstance(boundary, list | tuple) else (boundary,)


def evenly(totals: Tensor, points: Tensor, moments: AreaMoments) -> Tensor:
    """The supplies [N, R, m] of R totals [N, R, m] that are spread evenly over an area."""
    return totals / moments.area[..., None, None]


class Condition(ABC):
    """A boundary condition as the user states it, on the part of the boundary that `on` names."""

    #: The classes that one equation takes, as an error lists them.
    _choices: ClassVar[str]

    def __init__(self, on: Place) -> None:
        self.on = checked_region(on)

    @abstractmethod
    def _weak_condition(self, units: Units) -> BoundaryCondition:
        """The same in the terms of the weak form, in the problem's units."""

    def _name(self, what: str) -> str:
        """What messages call one of its data."""
        return f"The {what} of {self!r}"

    def _data(self, what: str, units: Units, kind: Kind, *given: Given) -> tuple[Datum, ...]:
        """Its data of one kind, in the problem's units."""
        name = self._name(what)
        return tuple(Datum(units.convert(x, kind, name), name) for x in given)

    @classmethod
    def _listed(cls, boundary: Any, dim: int) -> tuple[Self, ...]:
        """All but the interfaces of a user's `boundary`, checked to be of this class and to suit
        the solid."""
        conditions = tuple(x for x in as_tuple(boundary) if not isinstance(x, Interface))
        for condition in conditions:
            if not isinstance(condition, cls):
                raise ValueError(f"boundary lists {cls._choices}, not {condition!r:.60}.")
            checked_region(condition.on, dim)
        return conditions

    def __repr__(self) -> str:
        return f"{type(self).__name__}(on={region_text(self.on)})"
