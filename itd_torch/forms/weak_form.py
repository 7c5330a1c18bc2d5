"""The weak form: all that an equation tells a discretisation.

For a field u of m components in d dimensions, the equation in the solid is

    -div(flux) + reaction = source,

    flux[c, a]  = sum over gradient terms of  coefficient(x) tensor[c, a, e, b] strain[e, b],
    reaction[c] = sum over value terms of     coefficient(x) tensor[c, e] u[e],

where the strain is du[e]/dx[b] less the eigenstrains. Each tensor is constant and symmetric, and
each coefficient a number or a function of points.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from geometry_models import Geometry

from ..errors import UnmatchedError
from .kirchhoff import Potential
from .quantities import Quantity, identity_of, number, point_text
from .regions import Region

Change = Callable[[Quantity], Quantity]


class Datum(NamedTuple):
    """A number or a function of points, with the name by which error messages call it."""

    quantity: Quantity
    name: str


class Term(NamedTuple):
    """A pointwise coefficient times a constant tensor, between the test and the trial function.

    A tensor [m, d, m, d] acts on their gradients, and one of [m, m] on their values. In the
    operator, tensors are positive semi-definite; a gradient term's coefficient is positive, and a
    value term's is not negative.
    """

    datum: Datum
    tensor: Tensor

    @property
    def acts_on_values(self) -> bool:
        return self.tensor.ndim == 2

    @staticmethod
    def of_values(datum: Datum, components: int = 1) -> "Term":
        """coefficient * u . v"""
        return Term(datum, number(1).expand(components).diag())

    @staticmethod
    def of_gradients(datum: Datum, dim: int) -> "Term":
        """coefficient * grad u . grad v, for a field of one component."""
        return Term(datum, number(1).expand(dim).diag()[None, :, None])


class Eigenstrain(NamedTuple):
    """A gradient that causes no flux."""

    datum: Datum
    tensor: Tensor  # [m, d]


class NonlinearFlux(NamedTuple):
    """coefficient * law(u) leaves through each unit of area, beside what a linear wall lets go."""

    coefficient: Datum
    law: Callable[[Tensor], Tensor]


class Evolution(NamedTuple):
    """The form's mass times du/dt is added to the left side, from the time 0 until `duration`."""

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
class BoundaryCondition:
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
    is_plain_robin: bool = False
    excess: NonlinearFlux | None = None

    @property
    def is_dirichlet(self) -> bool:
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


def unmatched(
    position: int, wall: BoundaryCondition, is_on_islands: bool = False
) -> UnmatchedError:
    cause = ". Check where it is given."
    if is_on_islands:
        cause = " but that of loose pieces. Support them, or move it."
    elif isinstance(wall.on, str):
        cause = ": nothing flat lies on that face of the bounds. Give a region."
    return UnmatchedError(f"Condition {position}, {wall.name}, matches no boundary{cause}")


def held(name: str) -> Datum:
    return Datum(torch.tensor(torch.inf, dtype=torch.float64, device="cpu"), name)


class NullSpace(NamedTuple):
    """The Z fields that have no flux. Boundary conditions or a reaction must restrain them."""

    #: [Z, m, 1 + d]: each is this times (1, x), with x from the middle of the solid, over its size.
    fields: Tensor
    #: Words the error for combinations [Z, k] that are left free. It is also given the solid's
    #: middle and size, and a point of the piece if that is one of several.
    complaint: Callable[[Tensor, Tensor, float, Tensor | None], str]
    #: Ends the sentence "Left out floating islands, which ...".
    lack: str

    @staticmethod
    def constants(dim: int) -> "NullSpace":
        """That of a field of one component."""
        constant = number(1).expand(1 + dim).diag()[None, :1]
        return NullSpace(constant, _unfixed_level, "no Dirichlet or Robin condition reaches")


def _unfixed_level(free: Tensor, middle: Tensor, size: float, place: Tensor | None) -> str:
    if place is None:
        return "Nothing fixes the level of u: no Dirichlet or Robin condition acts."
    return (
        f"Nothing fixes the level of u in the piece of the solid at {point_text(place)}. Give it "
        "a Dirichlet or Robin condition, or remove it."
    )


class ResultClass(Protocol):
    """`Solution`, or a subclass of it. Solutions build on this module, so it cannot name them."""

    _kind: ClassVar[str]

    @classmethod
    def _solved(cls, record: Any) -> Any: ...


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
    """One steady or evolving problem, or an eigenproblem."""

    #: The class of its solution.
    result: type[ResultClass]
    terms: list[Term]
    #: One for each component.
    source: tuple[Datum, ...]
    conditions: list[BoundaryCondition]
    null_space: NullSpace
    eigenstrains: list[Eigenstrain] = field(default_factory=list)
    stress: Stress | None = None
    #: The terms of a second operator M, which acts on each component alike, so their tensors have
    #: m = 1. It multiplies du/dt in an evolution, and the eigenvalue in K u = eigenvalue M u.
    mass: list[Term] = field(default_factory=list)
    evolution: Evolution | None = None
    #: If given, the form is one for this potential, and not for u.
    potential: Potential | None = None
    #: By quantity, if a material's name has fixed them.
    units: dict[str, str] | None = None

    @property
    def components(self) -> int:
        return len(self.source)

    @property
    def moduli(self) -> list[Term]:
        """The gradient terms, which make the flux."""
        return [term for term in self.terms if not term.acts_on_values]

    @property
    def reactions(self) -> list[Term]:
        """The value terms."""
        return [term for term in self.terms if term.acts_on_values]

    @property
    def coefficients(self) -> list[Datum]:
        """The data of the operators."""
        stiffnesses = (condition.stiffness for condition in self.conditions)
        return [*(term.datum for term in (*self.terms, *self.mass)), *filter(None, stiffnesses)]

    @property
    def loads(self) -> list[Datum]:
        """The data in which the solution is linear."""
        found = [*(datum for datum, _ in self.eigenstrains), *self.source]
        return found + [datum for wall in self.conditions for datum in (*wall.value, *wall.supply)]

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
            for wall in self.conditions
        ]
        return replace(
            self,
            terms=[Term(changed(coefficient, x)[0], tensor) for x, tensor in self.terms],
            source=changed(load, *self.source),
            conditions=walls,
            eigenstrains=[Eigenstrain(changed(load, x)[0], t) for x, t in self.eigenstrains],
            stress=self.stress and self.stress._replace(data=changed(load, *self.stress.data)),
        )

    def eigenproblem(self, mass: list[Term]) -> "WeakForm":
        """K u = eigenvalue M u for this `mass`. It has no loads, and its supports hold at zero."""
        zero = Datum(number(0), "")
        restraints = [replace(x, value=(), supply=()) for x in self.conditions if not x.is_load]
        stress = self.stress
        if stress is not None:
            kept = stress.data[: stress.constants]
            stress = stress._replace(data=kept + (zero,) * (len(stress.data) - len(kept)))
        return replace(
            self,
            source=(zero,) * self.components,
            conditions=restraints,
            eigenstrains=[],
            stress=stress,
            mass=mass,
        )

    @property
    def operator(self) -> Hashable:
        """Equal for forms that differ in their loads alone."""
        terms = [(identity_of(d.quantity), t.ndim, *t.flatten().tolist()) for d, t in self.terms]
        return *terms, *(wall.kind for wall in self.conditions if not wall.is_load)


def aligned_conditions(forms: list[WeakForm]) -> list[list[BoundaryCondition]]:
    """Each wall's versions in forms that share an operator. A form that lacks a load gets a copy
    with no supply."""
    found: dict[Hashable, dict[int, BoundaryCondition]] = {}
    for member, form in enumerate(forms):
        seen: Counter[Hashable] = Counter()
        for wall in form.conditions:
            found.setdefault((wall.kind, seen[wall.kind]), {})[member] = wall
            seen[wall.kind] += 1
    walls = []
    for versions in found.values():
        absent = BoundaryCondition(**{**vars(next(iter(versions.values()))), "supply": ()})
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


class DerivativePair(NamedTuple):
    """A product of a derivative of the test function and one of the trial function."""

    test: Derivative
    trial: Derivative
    factor: float | Tensor = 1.0
