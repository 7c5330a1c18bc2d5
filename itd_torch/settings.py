"""Small settings objects, checked when made. `None` lets `solve` choose."""

from dataclasses import dataclass

from geometry_models.support.tensors import PointFunction, check_count, check_positive


@dataclass(frozen=True)
class PGD:
    """The separated solver, on Tucker-compressed fields.

    `modes` fixes the number of modes; otherwise they are added until `tol` is met, up to
    `max_modes`. A new mode gets `sweeps` passes over the axes, and earlier ones are improved by
    `updates` passes at intervals. `tucker_tol` and `gamma` (void stabilisation) follow `tol`.
    """

    modes: int | None = None
    max_modes: int = 300
    sweeps: int = 1
    updates: int = 2
    tucker_tol: float | None = None
    gamma: float | None = None

    def __post_init__(self) -> None:
        if self.modes is not None:
            check_count(self.modes, "modes")
        check_count(self.max_modes, "max_modes")
        check_count(self.sweeps, "sweeps")
        check_count(self.updates, "updates", 0)
        for name in ("tucker_tol", "gamma"):
            if getattr(self, name) is not None:
                check_positive(getattr(self, name), name, below=1)


@dataclass(frozen=True)
class FullOrder:
    """The uncompressed solver: preconditioned CG on the unknowns that touch the solid."""

    max_iterations: int = 2000

    def __post_init__(self) -> None:
        check_count(self.max_iterations, "max_iterations")


@dataclass(frozen=True)
class BSpline:
    """Uniform B-splines of polynomial degree `order`."""

    order: int = 2

    def __post_init__(self) -> None:
        check_count(self.order, "order", 1, 5)


@dataclass(frozen=True)
class CHiDeNN:
    """C-HiDeNN functions of degree `order`, from `patch` nodes on each side (default: `order`).

    `dilation` is the reach of the radial kernel, in cells.
    """

    order: int = 2
    patch: int | None = None
    dilation: float = 50

    def __post_init__(self) -> None:
        check_count(self.order, "order", 1, 5)
        if self.patch is None:
            object.__setattr__(self, "patch", self.order)
        check_count(self.patch, "patch", self.order, 8)
        check_positive(self.dilation, "dilation")


@dataclass(frozen=True)
class ExponentialBFF:
    """Phi = 1 - exp(level / beta) inside, with `beta` in the geometry's units."""

    beta: float | None = None

    def __post_init__(self) -> None:
        if self.beta is not None:
            check_positive(self.beta, "beta")


@dataclass(frozen=True)
class CustomBFF:
    """Phi = function(points): positive inside, zero on the boundary, and smooth across it."""

    function: PointFunction

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"CustomBFF needs a function of points, not {self.function!r:.60}.")


@dataclass(frozen=True)
class Gauss:
    """The paper's two-level Gauss quadrature, with its void stiffness `gamma`.

    A cell where Phi at the corners exceeds `exterior` and falls short of `interior` gets
    `boundary_points` a side, any other `interior_points`. `gamma` acts everywhere, or in the void
    only. `pinned` sets v to zero on the box, and needs the `CHiDeNN` basis.
    """

    boundary_points: int = 20
    interior_points: int = 6
    gamma: float = 1e-10
    void_only: bool = False
    pinned: bool = False
    exterior: float = 1e-12
    interior: float = 0.999

    def __post_init__(self) -> None:
        check_count(self.boundary_points, "boundary_points", 2, 64)
        check_count(self.interior_points, "interior_points", 2, 64)
        for name in ("gamma", "exterior", "interior"):
            check_positive(getattr(self, name), name, below=1)


Basis = BSpline | CHiDeNN
Bff = ExponentialBFF | CustomBFF
Solver = PGD | FullOrder
