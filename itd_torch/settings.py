"""The objects that `solve` takes as its `solver`, `basis`, `bff` and `quadrature`.

Each is checked when it is made. An entry that is None is chosen by `solve`.
"""

from dataclasses import dataclass

from geometry_models.support.tensors import PointFunction, check_count, check_positive


@dataclass(frozen=True)
class PGD:
    """The solver that seeks u as a sum of modes, each a product of functions of one coordinate.

    This proper generalised decomposition works on Tucker-compressed fields, and suits lattices and
    other shapes of low rank on large grids.

    modes: a fixed number of modes. By default they are added until `tol` is met.
    max_modes: the most modes. In time and over parameters it is the only entry that may be given.
    sweeps: the passes over the axes that a new mode gets.
    updates: the passes over all modes that are made at intervals; 0 for a purely greedy method.
    tucker_tol: the relative error of the compressed fields. By default it follows `tol`.
    gamma: the stiffness of the void, relative to the solid's. By default it follows `tol`.

        u = itd.solve(problem, solver=itd.PGD(max_modes=100))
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
    """The uncompressed solver: preconditioned CG on the degrees of freedom that touch the solid.

    max_iterations: the most iterations on one grid. It bounds the steps of Newton's method too.
    """

    max_iterations: int = 2000

    def __post_init__(self) -> None:
        check_count(self.max_iterations, "max_iterations")


@dataclass(frozen=True)
class BSpline:
    """The basis of uniform B-splines. `BSpline(1)` is the trilinear finite element.

    order: the polynomial degree, from 1 to 5.
    """

    order: int = 2

    def __post_init__(self) -> None:
        check_count(self.order, "order", 1, 5)


@dataclass(frozen=True)
class CHiDeNN:
    """The basis of C-HiDeNN functions, which interpolate the values at their nodes.

    order: the degree of the polynomials that it reproduces, from 1 to 5.
    patch: the nodes on each side that a function draws on, from `order` (the default) to 8.
    dilation: the reach of the radial kernel, in cells.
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
    """The body-fitted function Phi = 1 - exp(level / beta), from the geometry's level function.

    Where the whole boundary has a Dirichlet condition, u is sought as its value plus Phi times a
    field on the grid. Phi is zero on the boundary, so the condition holds exactly.

    beta: the width of the layer in which Phi rises, in the geometry's units. By default 0.4 cells.
    """

    beta: float | None = None

    def __post_init__(self) -> None:
        if self.beta is not None:
            check_positive(self.beta, "beta")


@dataclass(frozen=True)
class CustomBFF:
    """Your own body-fitted function Phi, in the place of `ExponentialBFF`.

    function: from points [N, d] to [N]; positive inside, zero on the boundary, smooth across it.

        u = itd.solve(itd.Poisson(ball, source=1), bff=itd.CustomBFF(lambda x: 1 - (x**2).sum(1)))
    """

    function: PointFunction

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"CustomBFF needs a function of points, not {self.function!r:.60}.")


@dataclass(frozen=True)
class Gauss:
    """The two-level Gauss quadrature of the original method (docs/method.md), for comparison.

    It needs an analytic shape, one number on the whole boundary, and a constant conductivity.

    boundary_points: Gauss points along each side of a cell that the layer of Phi crosses.
    interior_points: the same for any other cell.
    gamma: a small stiffness that keeps the operator definite outside the solid.
    void_only: whether `gamma` acts in the void alone, and not everywhere.
    pinned: whether the field that Phi multiplies is zero on the box. It needs the `CHiDeNN` basis.
    exterior, interior: a cell is in the layer if Phi at its corners exceeds the first, and falls
        short of the second.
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
