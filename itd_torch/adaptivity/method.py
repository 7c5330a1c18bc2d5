"""What the loop of solve, estimate and refine asks of an immersion."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from geometry_models.solid import Solid
from geometry_models.support.tensors import call_on_points

from ..forms.weak_form import WeakForm
from ..progress import Progress
from ..report import Report
from .options import Options

#: A flux is measured against at least this share of all that passes through the solid.
_SMALL_FLUX = 0.05
NO_SOURCE = "The source is zero at every node; if it is a small spot, use more cells."
EMPTY = (
    "The solid is empty: no point within its bounds is inside it. Check the parts, and that the "
    "function is negative inside."
)


def relative_flux(error: float, flux: float, passing: float) -> float:
    return error / max(abs(flux), _SMALL_FLUX * passing, 1e-300)


@dataclass
class Approximation:
    """A solution in one space."""

    report: Report
    #: The solver's own share of the relative error, and whether that is as small as it should be.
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

    @property
    def worst(self) -> float:
        return max([self.u, *self.fluxes])


class NotReachedError(Exception):
    """No finer space is within reach. The message gives the remedy."""


class DataLimitError(Exception):
    """The space is as fine as a scan's voxels warrant."""


class Method(ABC):
    """One problem in one immersion, and the space that it is to be solved in next."""

    def __init__(
        self, form: WeakForm, solid: Solid, options: Options, tracks_gradients: bool
    ) -> None:
        """`tracks_gradients` says whether autograd was on."""
        self.form, self.solid, self.options, self.tracks_gradients = (
            form,
            solid,
            options,
            tracks_gradients,
        )

    def needs_gradient(self, points: Tensor, forms: Sequence[WeakForm] = ()) -> bool:
        """Asked at a few points of the solid. `forms` stand in for its own."""
        if not self.tracks_gradients:
            return False
        with torch.enable_grad():
            values = [
                given if isinstance(given, Tensor) else call_on_points(given, points, name)
                for form in forms or [self.form]
                for given, name in form.data
            ]
            values += [modulus.tensor for modulus in self.form.terms]
            return self.solid.requires_grad(points) or any(x.requires_grad for x in values)

    @classmethod
    def batches(cls, members: list[Any]) -> Iterator[list[Any]]:
        """The groups that are solved together. By default each is solved alone."""
        return ([member] for member in members)

    @classmethod
    @abstractmethod
    def solve(cls, batch: list[Any], progress: Progress) -> list[Any]:
        """An `Approximation` for each, or the exception to `recover` from."""

    @abstractmethod
    def estimate(self, now: Any, before: Any) -> Estimate:
        """Of the space's error. `before` is the last approximation by this method, or None."""

    @abstractmethod
    def refine(self, now: Any, estimate: Estimate) -> "Method":
        """What goes on; or raise `NotReachedError` or `DataLimitError`."""

    @classmethod
    def prepare(cls, wishes: Sequence[tuple[Any, Any, Estimate]]) -> None:
        """Each of these members of a batch is about to `refine`, with these arguments."""
        return

    def recover(self, error: Exception) -> "Method":
        """The method that goes on after a solve has failed. By default there is none."""
        raise error

    def still_has(self, best: Any) -> bool:
        """Whether an earlier approximation can be made an outcome."""
        return True

    @abstractmethod
    def warnings(self, best: Any) -> list[str]: ...

    @abstractmethod
    def outcome(self, best: Any) -> Any:
        """What the user gets: a solution, or anything else with the `report` of `best`."""
