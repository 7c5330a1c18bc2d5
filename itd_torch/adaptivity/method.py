"""What the loop of solve, estimate and refine asks of a discretisation.

A member is one of the problems that are solved together.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from geometry_models.solid import Solid
from geometry_models.support.tensors import call_on_points

from ..fields.record import Record
from ..forms.weak_form import WeakForm
from ..progress import Progress
from ..report import Report
from .options import Options

#: A flux is measured against at least this share of all that passes through the solid.
_SMALL_FLUX = 0.05
#: Messages that every discretisation gives.
NO_SOURCE = "The source is zero at every node; if it is a small spot, use more cells."
EMPTY = (
    "The solid is empty: no point within its bounds is inside it. Check the parts, and that the "
    "function is negative inside."
)


def relative_flux(error: float, flux: float, passing: float) -> float:
    """The `error` of a `flux`, relative to it. `passing` is all that flows through the solid."""
    return error / max(abs(flux), _SMALL_FLUX * passing, 1e-300)


@dataclass
class Approximation:
    """A solution on one grid. Each method adds what it needs for its estimate."""

    report: Report
    #: The relative error that the linear solver left, and whether that met its own target.
    error: float
    converged: bool
    #: Why it is no solution, and the remedy, if that is known.
    failure: str = field(default="", kw_only=True)


@dataclass
class Estimate:
    """Relative errors of u, and of the fluxes that were asked for."""

    u: float
    fluxes: list[float] = field(default_factory=list)
    #: Whether more is to be found out by refining, though `tol` may be met.
    goes_on: bool = False
    #: If u is extrapolated, the multiple of its last change that is added.
    extrapolation: float = 0.0
    #: The part of each error that comes from unresolved data, which no extrapolation removes.
    unresolved: float = 0.0

    @property
    def worst(self) -> float:
        return max([self.u, *self.fluxes])


class NotReachedError(Exception):
    """No finer grid is within reach. The message gives the remedy."""


class DataLimitError(Exception):
    """The grid is as fine as a scan's voxels warrant."""


class Method(ABC):
    """One problem in one discretisation, with the grid that it is to be solved on next."""

    #: An earlier solution that the user gave to begin from, and whether the method could.
    start: Record | None = None
    is_started = False

    def __init__(
        self, form: WeakForm, solid: Solid, options: Options, tracks_gradients: bool
    ) -> None:
        """tracks_gradients: True if autograd was on at the call. The solve itself runs without."""
        self.form, self.solid, self.options, self.tracks_gradients = (
            form,
            solid,
            options,
            tracks_gradients,
        )

    @property
    def is_fixed(self) -> bool:
        """Whether the grid is given, so that its error is neither estimated nor lowered."""
        return self.options.cells is not None

    @property
    def holds_grid(self) -> bool:
        """Whether it keeps a large system from one grid to the next."""
        return False

    def release(self) -> None:
        """Lets go of whatever it keeps of its last grid."""
        return

    def needs_gradient(self, points: Tensor, forms: Sequence[WeakForm] = ()) -> bool:
        """Whether the geometry or any datum requires a gradient, as seen at a few `points` [N, d]
        of the solid. `forms` are asked in place of its own, if any are given."""
        with torch.enable_grad():
            is_shape_tracked = self.tracks_gradients and self.solid.requires_grad(points)
        return is_shape_tracked or self.data_need_gradient(points, forms)

    def data_need_gradient(self, points: Tensor, forms: Sequence[WeakForm] = ()) -> bool:
        """`needs_gradient` without the geometry."""
        if not self.tracks_gradients:
            return False
        with torch.enable_grad():
            values = [
                given if isinstance(given, Tensor) else call_on_points(given, points, name)
                for form in forms or [self.form]
                for given, name in form.data
            ]
            values += [modulus.tensor for modulus in self.form.terms]
            return any(x.requires_grad for x in values)

    @classmethod
    def batches(cls, members: list[Any]) -> Iterator[list[Any]]:
        """The groups that are solved together. By default each is solved alone."""
        return ([member] for member in members)

    @classmethod
    @abstractmethod
    def solve(cls, batch: list[Any], progress: Progress) -> list[Any]:
        """An `Approximation` for each, or the exception to `recover` from; or None for one that
        is to wait for a later round."""

    @abstractmethod
    def estimate(self, now: Any, before: Any) -> Estimate:
        """The error of the approximation `now`. `before` is that of the last grid, or None."""

    @abstractmethod
    def refine(self, now: Any, estimate: Estimate) -> "Method":
        """The method for the next grid, as a rule itself. Raises `NotReachedError` or
        `DataLimitError` if there is none."""

    @classmethod
    def prepare(cls, requests: Sequence[tuple[Any, Any, Estimate]]) -> None:
        """Lets a batch mark its shared cells at once. Each request is a member that is about to
        `refine`, with the arguments of that call."""
        return

    def recover(self, error: Exception) -> "Method":
        """The method that goes on after a solve has failed. By default there is none."""
        raise error

    def still_has(self, best: Any) -> bool:
        """Whether the last good approximation can still be made an outcome, after a failure."""
        return True

    @abstractmethod
    def warnings(self, best: Any) -> list[str]:
        """What the user should know about the last approximation."""

    @abstractmethod
    def outcome(self, best: Any) -> Any:
        """What the user gets: a solution, or anything else with the `report` of `best`."""
