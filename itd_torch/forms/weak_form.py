"""The weak form: all that an equation tells a discretisation.

For a field u of m components in d dimensions, the equation in the solid is

    -div(flux) + reaction = source,

    flux[c, a]  = sum over gradient terms of  coefficient(x) tensor[c, a, e, b] strain[e, b],
    reaction[c] = sum over value terms of     coefficient(x) tensor[c, e] u[e],

where the strain is du[e]/dx[b] less the eigenstrains. Each tensor is constant and symmetric, and
each coefficient a number or a function of points. `BoundaryCondition` states what holds on the
boundary. An equation subclasses `Problem`, and returns all this as a `WeakForm`.

Letters: N points, R load cases, m components and d dimensions.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models import Geometry

from ..errors import UnmatchedError
from .kirchhoff import Potential
from .quantities import Quantity, identity_of, number, point_text
from .regions import Region

#: A function that replaces one quantity by another.
Change = Callable[[Quantity], Quantity]
#: A tensor may differ from its transpose by this share of its largest entry, as rounding.
_ASYMMETRY = 1e-5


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
    def of_gradients(datum: Datum, dim: int, components: int = 1) -> "Term":
        """coefficient * grad u : grad v"""
        identity = number(1).expand(components * dim).diag()
        return Term(datum, identity.view(components, dim, components, dim))


class Eigenstrain(NamedTuple):
    """A gradient that causes no flux, such as a thermal strain: the datum times the tensor."""

    datum: Datum
    tensor: Tensor  # [m, d]


class NonlinearFlux(NamedTuple):
    """coefficient * law(u) leaves through each unit of area, beside a condition's linear flux."""

    coefficient: Datum
    law: Callable[[Tensor], Tensor]


class Evolution(NamedTuple):
    """The form's mass times du/dt is added to the left side, from the time 0 until `duration`."""

    duration: float
    initial: Datum


class AreaMoments(NamedTuple):
    """The area of the boundary that a condition acts on, and its first and second moments.

    In a batch each has a further first axis, for the solids or for the points.
    """

    area: Tensor
    centroid: Tensor  # [d]
    second: Tensor  # [d, d], about the centroid

    def of(self, solids: Tensor) -> "AreaMoments":
        """From the moments of each solid to those at N points, which lie in `solids` [N]."""
        return AreaMoments(*(x[0] if len(x) == 1 else x[solids] for x in self))


@dataclass
class BoundaryCondition:
    """On part of the boundary, flux n = supply - stiffness P (u - value), with a projector P.

    With no stiffness it is a Neumann condition, with a finite one a Robin condition, and with an
    infinite one (see `infinite_stiffness`) the Dirichlet condition P u = P value.
    """

    on: Region
    #: What error messages and pictures call it.
    name: str
    stiffness: Datum | None = None
    #: These two have a datum for each component, or none for zero.
    value: tuple[Datum, ...] = ()
    supply: tuple[Datum, ...] = ()
    #: What P keeps: some components, or the one along the normal. By default it keeps all.
    directions: tuple[int, ...] | Literal["normal"] | None = None
    #: If False, only the first condition that matches a point applies there. If True, all do: their
    #: constraints hold together, and their supplies add.
    combines: bool = False
    #: Makes the supply [N, R, m] from its data [N, R, k] and the normals [N, d].
    from_normals: Callable[[Tensor, Tensor], Tensor] | None = None
    #: Makes the supply from totals [N, R, k] over its whole area, and the points [N, d].
    from_totals: Callable[[Tensor, Tensor, AreaMoments], Tensor] | None = None
    #: The positions of earlier conditions that it adds to, though they do not combine.
    adds_to: tuple[int, ...] = ()
    #: Whether its stiffness acts on the fourth powers of u and of the value.
    radiates: bool = False
    #: Whether its terms must stay linear in the stiffness. Otherwise a stiff Robin condition may be
    #: blended with Nitsche's method.
    is_plain_robin: bool = False
    #: The part of its flux that is not linear in u.
    nonlinear_flux: NonlinearFlux | None = None

    @property
    def is_dirichlet(self) -> bool:
        stiffness = self.stiffness and self.stiffness.quantity
        return isinstance(stiffness, Tensor) and bool(stiffness.isinf())

    @property
    def is_load(self) -> bool:
        """Whether it leaves the operator as it is. Its supply then counts as a source."""
        return self.combines and self.stiffness is None

    @property
    def data(self) -> list[Datum]:
        return [*filter(None, [self.stiffness]), *self.value, *self.supply]

    @property
    def kind(self) -> Hashable:
        """A key that is equal for conditions that differ in their values and supplies alone."""
        stiffness = self.stiffness and identity_of(self.stiffness.quantity)
        laws = self.directions, self.combines, self.from_normals, self.from_totals
        return identity_of(self.on), stiffness, *laws


class Joint(NamedTuple):
    """Where two regions meet, flux n = stiffness times the jump of u. Without one, u is continuous.

    The first joint that matches a pair applies.
    """

    first: Geometry
    #: None stands for all that touches the first.
    second: Geometry | None
    #: Per unit of area, and alike for each component. Zero parts the two.
    stiffness: Datum
    #: What error messages and pictures call it.
    name: str


def unmatched(
    position: int, condition: BoundaryCondition, is_on_islands: bool = False
) -> UnmatchedError:
    """The error for a condition that matches no boundary, or only that of pieces left out."""
    cause = ". Check where it is given."
    if is_on_islands:
        cause = " but that of loose pieces. Support them, or move it."
    elif isinstance(condition.on, str):
        cause = ": nothing flat lies on that face of the bounds. Give a region."
    return UnmatchedError(f"Condition {position}, {condition.name}, matches no boundary{cause}")


def infinite_stiffness(name: str) -> Datum:
    """The infinite stiffness that makes a condition a Dirichlet condition."""
    return Datum(number(torch.inf), name)


class NullSpace(NamedTuple):
    """The Z fields that have no flux. Boundary conditions or a reaction must restrain them."""

    #: [Z, m, 1 + d]: each is this times (1, x), with x from the middle of the solid, over its size.
    fields: Tensor
    #: Words the error for combinations [Z, k] that are left free. It is also given the solid's
    #: middle and size, and a point of the piece if that is one of several.
    complaint: Callable[[Tensor, Tensor, float, Tensor | None], str]
    #: Ends the sentence "Left out floating islands, which ...".
    missing_restraint: str

    @staticmethod
    def constants(dim: int, components: int = 1) -> "NullSpace":
        """The null space of a field whose flux is zero only where each component is constant."""
        constant = functional.pad(number(1).expand(components).diag()[..., None], (0, dim))
        return NullSpace(constant, _unfixed_level, "no Dirichlet or Robin condition reaches")


def _unfixed_level(free: Tensor, middle: Tensor, size: float, place: Tensor | None) -> str:
    """The `NullSpace.complaint` of a field of one component."""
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

    #: The X further data that the components depend on.
    data: tuple[Datum, ...]
    #: From the flux [..., m d] and the data [..., X] to [..., S].
    components: Callable[[Tensor, Tensor], Tensor]
    #: From the components [..., S] to one number, such as the von Mises stress.
    intensity: Callable[[Tensor], Tensor]
    #: This many of the data, from the first on, belong to the material. The rest are loads.
    constants: int = 0


@dataclass
class WeakForm:
    """One steady or evolving problem, or an eigenproblem."""

    #: The class of its solution.
    result: type[ResultClass]
    terms: list[Term]
    #: The source has a datum for each component.
    source: tuple[Datum, ...]
    conditions: list[BoundaryCondition]
    null_space: NullSpace
    eigenstrains: list[Eigenstrain] = field(default_factory=list)
    stress: Stress | None = None
    #: The terms of a second operator M, which acts on each component alike, so their tensors have
    #: m = 1. It multiplies du/dt in an evolution, and the eigenvalue in K u = eigenvalue M u.
    mass: list[Term] = field(default_factory=list)
    evolution: Evolution | None = None
    #: If given, the unknown is this Kirchhoff potential, and not u itself.
    potential: Potential | None = None
    #: The unit of each kind of quantity, if a material's name has fixed them.
    units: dict[str, str] | None = None
    #: Data that its solution can show beside u, by name, such as "modulus".
    shown: dict[str, Quantity] = field(default_factory=dict)
    joints: list[Joint] = field(default_factory=list)
    #: For one of several forms whose operators are to be mixed linearly, the moduli of a typical
    #: one. A discretisation bases its choices on these, so that it makes the same for all.
    typical_moduli: list[Term] = field(default_factory=list)
    #: The value of u at absolute zero, from which radiation counts: -273.15 in degrees Celsius.
    absolute_zero: float = 0.0
    #: Warnings about the data as they were given, which the report repeats.
    notes: list[str] = field(default_factory=list)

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
        stiffnesses = [x.stiffness for x in self.conditions] + [x.stiffness for x in self.joints]
        return [*(term.datum for term in (*self.terms, *self.mass)), *filter(None, stiffnesses)]

    @property
    def loads(self) -> list[Datum]:
        """The data in which the solution is linear."""
        on_boundary = [datum for x in self.conditions for datum in (*x.value, *x.supply)]
        return [*(datum for datum, _ in self.eigenstrains), *self.source, *on_boundary]

    @property
    def data(self) -> list[Datum]:
        return self.coefficients + self.loads

    def mapped(self, coefficient: Change, load: Change) -> "WeakForm":
        """A copy with `coefficient` applied to the data of the operator K, and `load` to the loads.
        The mass and the initial field stay as they are."""

        def changed(change: Change, *data: Datum) -> tuple[Datum, ...]:
            return tuple(Datum(change(quantity), name) for quantity, name in data)

        conditions = [
            replace(
                x,
                stiffness=x.stiffness and changed(coefficient, x.stiffness)[0],
                value=changed(load, *x.value),
                supply=changed(load, *x.supply),
            )
            for x in self.conditions
        ]
        return replace(
            self,
            terms=[Term(changed(coefficient, x)[0], tensor) for x, tensor in self.terms],
            source=changed(load, *self.source),
            conditions=conditions,
            joints=[
                x._replace(stiffness=changed(coefficient, x.stiffness)[0]) for x in self.joints
            ],
            eigenstrains=[Eigenstrain(changed(load, x)[0], t) for x, t in self.eigenstrains],
            stress=self.stress and self.stress._replace(data=changed(load, *self.stress.data)),
        )

    def check(self, dim: int) -> None:
        """Raises `ValueError` for a form that the solvers would get wrong."""
        m = self.components
        for quantity, name in self.data:
            if not (isinstance(quantity, Tensor) or callable(quantity)):
                raise ValueError(f"{name} must be a tensor or a function; see checked_quantity.")
        for (_, name), tensor in self.terms:
            if tensor.shape not in ((m, m), (m, dim, m, dim)):
                raise ValueError(
                    f"The tensor of {name} must be [{m}, {m}] or [{m}, {dim}, {m}, {dim}]."
                )
            matrix = tensor.detach().reshape(round(tensor.numel() ** 0.5), -1)
            if (matrix - matrix.T).abs().max() > _ASYMMETRY * matrix.abs().max():
                raise ValueError(f"The tensor of {name} is not symmetric, as the solvers need.")
        if not self.moduli or self.null_space.fields.shape[1:] != (m, 1 + dim):
            raise ValueError(f"A form needs a gradient term, and a null space of {m} components.")
        if self.evolution and m > 1:
            raise ValueError("Only a field of one component can evolve in time.")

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
        """A key that is equal for forms that differ in their loads alone."""
        terms = [(identity_of(d.quantity), t.ndim, *t.flatten().tolist()) for d, t in self.terms]
        joints = [(id(a), id(b), identity_of(k.quantity)) for a, b, k, _ in self.joints]
        return *terms, *joints, *(x.kind for x in self.conditions if not x.is_load)


def aligned_conditions(forms: list[WeakForm]) -> list[list[BoundaryCondition]]:
    """For forms that share an operator, a row for each condition with its version in each form.

    A form that lacks a load gets a copy of it with no supply.
    """
    rows: dict[Hashable, dict[int, BoundaryCondition]] = {}
    for member, form in enumerate(forms):
        seen: Counter[Hashable] = Counter()
        for condition in form.conditions:
            rows.setdefault((condition.kind, seen[condition.kind]), {})[member] = condition
            seen[condition.kind] += 1
    return [
        [row.get(k) or replace(row[min(row)], supply=()) for k in range(len(forms))]
        for row in rows.values()
    ]


class Problem(ABC):
    """An equation on a geometry, as `solve` takes it. A subclass checks its own arguments."""

    def __init__(self, geometry: Geometry) -> None:
        if not isinstance(geometry, Geometry):
            raise ValueError(
                f"{type(self).__name__} needs a geometry, not {geometry!r:.60}; "
                "geometry_models.load reads files."
            )
        self.geometry = geometry

    @abstractmethod
    def _weak_form(self) -> WeakForm:
        """It is built anew for each solve, so that data with gradients get a fresh graph."""


class Derivative(NamedTuple):
    """The derivative of one component of a field along one axis."""

    component: int
    axis: int | None  # None for the value itself


class DerivativePair(NamedTuple):
    """A product of a derivative of the test function and one of the trial function."""

    test: Derivative
    trial: Derivative
    factor: float | Tensor = 1.0
