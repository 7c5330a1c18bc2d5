"""What an equation tells an immersion, for a field u of m components.

In the solid, -div(flux) = source, with

    flux[c, a] = sum of modulus * tensor[c, a, e, b] (du[e]/dx[b] - sum of eigenstrains[e, b]).
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from geometry_models import Geometry

from ..errors import UnmatchedError
from .quantities import Quantity, identity_of
from .regions import Region


class Datum(NamedTuple):
    quantity: Quantity
    name: str  # for messages


class Modulus(NamedTuple):
    datum: Datum  # positive
    tensor: Tensor  # [m, d, m, d], symmetric and not negative


class Eigenstrain(NamedTuple):
    """A gradient that causes no flux."""

    datum: Datum
    tensor: Tensor  # [m, d]


class AreaMoments(NamedTuple):
    area: Tensor
    centroid: Tensor  # [d]
    second: Tensor  # [d, d], about the centroid


@dataclass
class Wall:
    """On part of the boundary, flux n = supply - stiffness P (u - value). Data are per component.

    An infinite stiffness holds P u at the value. The first wall that matches applies, unless the
    walls combine: then all their holds apply, and their supplies add.
    """

    on: Region
    name: str
    stiffness: Datum | None = None
    value: tuple[Datum, ...] = ()
    supply: tuple[Datum, ...] = ()
    #: What P keeps: some components, or the one along the normal. By default it keeps all.
    directions: tuple[int, ...] | Literal["normal"] | None = None
    combines: bool = False
    #: Makes the supply [N, R, m] from its data [N, R, k] and the normals [N, d].
    from_normals: Callable[[Tensor, Tensor], Tensor] | None = None
    #: Or from the points [N, d], for data that are totals over the wall.
    from_totals: Callable[[Tensor, Tensor, AreaMoments], Tensor] | None = None

    @property
    def is_held(self) -> bool:
        given = self.stiffness and self.stiffness.quantity
        return isinstance(given, Tensor) and bool(given.isinf())

    @property
    def is_load(self) -> bool:
        """Whether it leaves the operator as it is. Its supply then counts as a source."""
        return self.combines and self.stiffness is None

    @property
    def data(self) -> list[Datum]:
        return [*filter(None, [self.stiffness]), *self.value, *self.supply]

    @property
    def kind(self) -> Hashable:
        """Equal for walls that differ in their values and supplies alone."""
        stiffness = self.stiffness and identity_of(self.stiffness.quantity)
        laws = self.directions, self.combines, self.from_normals, self.from_totals
        return identity_of(self.on), stiffness, *laws


def unmatched(position: int, wall: Wall, is_on_islands: bool = False) -> UnmatchedError:
    cause = ". Check where it is given."
    if is_on_islands:
        cause = " but that of loose pieces. Support them, or move it."
    elif isinstance(wall.on, str):
        cause = ": nothing flat lies on that face of the bounds. Give a region."
    return UnmatchedError(f"Condition {position}, {wall.name}, matches no boundary{cause}")


def held(name: str) -> Datum:
    return Datum(torch.tensor(torch.inf, dtype=torch.float64, device="cpu"), name)


class NullSpace(NamedTuple):
    """The Z fields that have no energy, and that the walls must therefore restrain."""

    #: [Z, m, 1 + d]: each is this times (1, x), with x from the middle of the solid, over its size.
    fields: Tensor
    #: The message for some that are left free [Z, k], given that middle and size, and the place of
    #: the piece if it is one of several.
    complaint: Callable[[Tensor, Tensor, float, Tensor | None], str]
    #: What a piece that is left out lacks.
    lack: str


class Stress(NamedTuple):
    """S components that are kept beside u, and whose largest intensity is sought."""

    data: tuple[Datum, ...]
    #: From the flux [..., m d] and the data [..., X] to [..., S].
    components: Callable[[Tensor, Tensor], Tensor]
    intensity: Callable[[Tensor], Tensor]


@dataclass
class WeakForm:
    equation: str
    moduli: list[Modulus]
    source: tuple[Datum, ...]
    walls: list[Wall]
    null_space: NullSpace
    eigenstrains: list[Eigenstrain] = field(default_factory=list)
    stress: Stress | None = None
    #: Of the eigenproblem -div(flux) = eigenvalue * inertia * u.
    inertia: Datum | None = None

    @property
    def components(self) -> int:
        return len(self.source)

    @property
    def data(self) -> list[Datum]:
        found = [datum for datum, _ in (*self.moduli, *self.eigenstrains)]
        found += [*self.source, *filter(None, [self.inertia])]
        return found + [datum for wall in self.walls for datum in wall.data]

    @property
    def operator(self) -> Hashable:
        """Equal for forms that differ in their loads alone."""
        moduli = [(identity_of(d.quantity), *t.flatten().tolist()) for d, t in self.moduli]
        return *moduli, *(wall.kind for wall in self.walls if not wall.is_load)


def aligned_walls(forms: list[WeakForm]) -> list[list[Wall]]:
    """Each wall's versions in forms that share an operator. A form that lacks a load gets a copy
    with no supply."""
    found: dict[Hashable, dict[int, Wall]] = {}
    for member, form in enumerate(forms):
        seen: Counter[Hashable] = Counter()
        for wall in form.walls:
            found.setdefault((wall.kind, seen[wall.kind]), {})[member] = wall
            seen[wall.kind] += 1
    walls = []
    for versions in found.values():
        absent = Wall(**{**vars(next(iter(versions.values()))), "supply": ()})
        walls.append([versions.get(member, absent) for member in range(len(forms))])
    return walls


class Problem(ABC):
    def __init__(self, geometry: Geometry) -> None:
        if not isinstance(geometry, Geometry):
            raise ValueError(
                f"{type(self).__name__} needs a geometry, not {geometry!r:.60}; "
                "geometry_models.load reads files."
            )
        self.geometry = geometry

    @abstractmethod
    def _weak_form(self) -> WeakForm: ...


class Derivative(NamedTuple):
    component: int
    axis: int | None  # None for the value itself


class Term(NamedTuple):
    """A product of a derivative of the test function and one of the trial function."""

    test: Derivative
    trial: Derivative
    factor: float | Tensor = 1.0
