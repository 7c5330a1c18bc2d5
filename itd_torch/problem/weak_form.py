"""What an equation tells an immersion, for a field u of m components.

In the solid, -div(flux) = source, with

    flux[c, a] = sum of modulus * tensor[c, a, e, b] (du[e]/dx[b] - sum of eigenstrains[e, b]).
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from geometry_models import Geometry

from ..errors import UnmatchedError
from .kirchhoff import Potential
from .quantities import Quantity, identity_of
from .regions import Region

Change = Callable[[Quantity], Quantity]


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


class Excess(NamedTuple):
    """coefficient * law(u) leaves through each unit of area, beside what a linear wall lets go."""

    coefficient: Datum
    law: Callable[[Tensor], Tensor]


class Evolution(NamedTuple):
    """inertia * du/dt is added to the left side."""

    duration: float
    initial: Datum


class AreaMoments(NamedTuple):
    """Of a wall; or, with a further first axis, of the wall at each point or on each solid."""

    area: Tensor
    centroid: Tensor  # [d]
    second: Tensor  # [d, d], about the centroid

    def of(self, solids: Tensor) -> "AreaMoments":
        """From those of each solid to those at points in these."""
        return AreaMoments(*(x[0] if len(x) == 1 else x[solids] for x in self))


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
    #: The positions of earlier walls that it adds to, though they do not combine.
    beside: tuple[int, ...] = ()
    #: Whether its stiffness acts on the fourth powers of u and of the value.
    radiates: bool = False
    #: Whether it stays a plain spring however stiff, so that its terms are linear in the stiffness.
    is_soft: bool = False
    excess: Excess | None = None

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
    #: So many of the data belong to the material; the rest are loads.
    constants: int = 0


@dataclass
class WeakForm:
    equation: str
    moduli: list[Modulus]
    source: tuple[Datum, ...]
    walls: list[Wall]
    null_space: NullSpace
    eigenstrains: list[Eigenstrain] = field(default_factory=list)
    stress: Stress | None = None
    #: Of the evolution; or else of the eigenproblem -div(flux) = eigenvalue * inertia * u.
    inertia: Datum | None = None
    evolution: Evolution | None = None
    #: If given, the form is one for this potential, and not for u.
    potential: Potential | None = None
    #: By quantity, if a material's name has fixed them.
    units: dict[str, str] | None = None

    @property
    def components(self) -> int:
        return len(self.source)

    @property
    def coefficients(self) -> list[Datum]:
        """The data of the operator."""
        found = [self.inertia, *(wall.stiffness for wall in self.walls)]
        return [*(datum for datum, _ in self.moduli), *filter(None, found)]

    @property
    def loads(self) -> list[Datum]:
        """The data in which the solution is linear."""
        found = [*(datum for datum, _ in self.eigenstrains), *self.source]
        return found + [datum for wall in self.walls for datum in (*wall.value, *wall.supply)]

    @property
    def data(self) -> list[Datum]:
        return self.coefficients + self.loads

    def mapped(self, coefficient: Change, load: Change) -> "WeakForm":
        """With other data."""

        def changed(change: Change, *data: Datum) -> tuple[Datum, ...]:
            return tuple(Datum(change(quantity), name) for quantity, name in data)

        walls = [
            replace(
                wall,
                stiffness=wall.stiffness and changed(coefficient, wall.stiffness)[0],
                value=changed(load, *wall.value),
                supply=changed(load, *wall.supply),
            )
            for wall in self.walls
        ]
        return replace(
            self,
            moduli=[Modulus(changed(coefficient, x)[0], tensor) for x, tensor in self.moduli],
            source=changed(load, *self.source),
            walls=walls,
            eigenstrains=[Eigenstrain(changed(load, x)[0], t) for x, t in self.eigenstrains],
            stress=self.stress and self.stress._replace(data=changed(load, *self.stress.data)),
        )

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
