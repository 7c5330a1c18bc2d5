"""The report of a solve: how the solution was found, and how far it can be trusted."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, fields
from functools import partial
from typing import Any

from geometry_models.support.files import printable

#: The lines of a printed table, each as its name and its text.
Rows = list[tuple[str, str]]


@dataclass
class PeakStress:
    """The largest von Mises stress of an elastic solution, as `max_stress` gives it.

    At a sharp inner corner the true stress is unbounded, so no number would be right. Hence only a
    peak that has settled under refinement has a `value`.
    """

    #: "settled", "singular" (it grows with each finer grid) or "unsettled" (it is not known which).
    status: str
    #: The coordinates of the peak.
    location: list[float]
    #: The stress, in the unit of Young's modulus; None unless it has settled.
    value: float | None = None
    #: The estimated relative error of `value`.
    error: float | None = None
    #: What makes it singular, or why it was not refined until it settled.
    cause: str = ""
    #: For each grid in turn, the size of the cell at the peak and the stress that it showed.
    history: list[list[float]] = field(default_factory=list)

    @property
    def is_singular(self) -> bool:
        """True if the stress grows without bound as the cells are refined."""
        return self.status == "singular"

    def __str__(self) -> str:
        place = f"({', '.join(f'{x:.5g}' for x in self.location)})"
        if self.value is not None:
            return f"{self.value:.4g} (within about {self.error:.1%}) at {place}"
        if self.is_singular:
            return f"singular at {place}, {self.cause}: it grows with each finer grid"
        return f"not settled at {place}: {self.cause}"


@dataclass
class Report:
    """How a solution was found, and how far it can be trusted. It is a solution's `report`.

    It prints as a table; `dict(report)` or `to_dict()` gives plain data. An entry that does not
    apply to the problem or the solver is None or empty.
    """

    #: "FullOrder" or "PGD".
    solver: str
    #: Why that solver was used.
    reason: str
    #: The number of cells along each axis of the last grid, before any was halved.
    cells: tuple[int, ...]
    #: The relative L2 error that was asked for.
    tol: float
    converged: bool = False
    #: The estimated relative L2 error. With fixed `cells` it covers the solver alone.
    error_estimate: float = 1.0
    #: Whether a scan's voxels ended the refinement above `tol`.
    data_limited: bool = False
    #: The number of degrees of freedom.
    unknowns: int = 0
    #: The number of iterations of CG, or of LOBPCG.
    iterations: int | None = None
    #: The number of modes of PGD, or of a family of solutions.
    modes: int | None = None
    #: The Tucker ranks of each compressed field; on a lattice, "u" has the shape of the core.
    ranks: dict[str, list[int]] | None = None
    #: PGD's energy after each mode.
    energies: list[float] = field(default_factory=list, repr=False)
    #: The values that PGD used for its settings `gamma` and `tucker_tol`.
    gamma: float | None = None
    tucker_tol: float | None = None
    #: The largest relative errors of compression in the load, stiffness and mass fields.
    perturbations: dict[str, float] = field(
        default_factory=lambda: {"delta1": 0.0, "delta2": 0.0, "delta3": 0.0}
    )
    #: The total "inflow", "outflow" and "source", and their relative "imbalance".
    balance: dict[str, float] | None = None
    #: The number of loose pieces of the solid that were left out.
    islands: int = 0
    #: One entry for each grid that was solved on, with its estimates.
    levels: list[dict[str, Any]] = field(default_factory=list)
    #: Seconds, by stage of the solve.
    timings: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    #: The most times that any cell of the grid was halved.
    depth: int = 0
    #: The estimated relative error of each of `solve`'s `fluxes`.
    flux_estimates: list[float] = field(default_factory=list)
    #: The estimated relative error of the stress.
    stress_estimate: float | None = None
    #: The fields of the `PeakStress`, as plain data.
    peak_stress: dict[str, Any] | None = None
    #: The natural frequency, if the solution is the shape of a mode of vibration.
    frequency: float | None = None
    #: Over parameters: the relative difference from direct solves at values not used before.
    fresh_error: float | None = None
    #: With a named material: the unit of each quantity.
    units: dict[str, str] | None = None
    #: The factor on the loads, if the solution is the shape of a mode of buckling.
    load_factor: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """A copy of all entries as plain data, which JSON can hold."""
        return {**asdict(self), "cells": list(self.cells)}

    def keys(self) -> list[str]:
        """The names of the entries, so that `dict(report)` works."""
        return [entry.name for entry in fields(self)]

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __str__(self) -> str:
        return as_table(self._rows())

    def _rows(self) -> Rows:
        """The lines of the printed table."""
        last_level = self.levels[-1] if self.levels else {}
        # The first release did not record "is_fixed", but refined at least once unless it was so.
        is_fixed = last_level.get("is_fixed", len(self.levels) <= 1)
        scope = " (solver only: cells were fixed)" if is_fixed and self.converged else ""
        halved = f", halved up to {self.depth} times" if self.depth else ""
        verdict = "yes" if self.converged else "no"
        # Each line has a name, a value and a way to write it. It is left out if the value is None.
        lines: list[tuple[str, Any, Callable[[Any], str]]] = [
            ("solver", f"{self.solver} ({self.reason})", str),
            ("converged", "to the scan's voxels" if self.data_limited else verdict, str),
            ("error estimate", f"{self.error_estimate:.1e}{scope}, tol {self.tol:g}", str),
            ("at fresh values", self.fresh_error, "{:.1e} from a direct solve".format),
            ("stress estimate", self.stress_estimate, "{:.1e}".format),
            ("largest stress", self.peak_stress, lambda peak: str(PeakStress(**peak))),
            ("flux estimates", ", ".join(f"{x:.1e}" for x in self.flux_estimates) or None, str),
            (
                "extrapolated",
                last_level.get("extrapolation") or None,
                "u, by {:.2g} times its last change".format,
            ),
            ("cells", " x ".join(map(str, self.cells)) + halved, str),
            ("unknowns", self.unknowns, "{:,}".format),
            ("iterations", self.iterations, str),
            ("modes", self.modes, str),
            ("ranks", self.ranks, lambda ranks: _listed("{}", {k: tuple(ranks[k]) for k in ranks})),
            (
                "perturbations",
                None if self.ranks is None else self.perturbations,
                partial(_listed, "{:.1e}"),
            ),
            ("balance", self.balance, partial(_listed, "{:.5g}")),
            ("units", self.units, partial(_listed, "{}")),
            ("time", self.timings, partial(_listed, "{:.2f} s")),
            *(("warning", warning, str) for warning in self.warnings),
        ]
        return [(name, write(value)) for name, value, write in lines if value is not None]

    def _columns(self) -> dict[str, Any]:
        """What a study enters in its table, by the name of the column."""
        columns = {
            "error_estimate": self.error_estimate,
            "solver": self.solver,
            "cells": "x".join(map(str, self.cells)),
            "message": " ".join(self.warnings),
        }
        if (peak := self.peak_stress) is not None:
            columns |= {
                "max_stress": peak["value"],
                "max_stress_status": peak["status"],
                **{f"max_stress_{a}": x for a, x in zip("xyz", peak["location"], strict=False)},
                "stress_estimate": self.stress_estimate,
            }
        if self.units:
            columns["units"] = _listed("{}", self.units)
        return columns


def _listed(form: str, values: dict[str, Any]) -> str:
    """Names and values on one line, as in "inflow 2, outflow 2". `form` formats each value."""
    return ", ".join(f"{name} {form.format(value)}" for name, value in values.items())


def as_table(rows: Rows) -> str:
    """The rows in two aligned columns, with any character that could steer a terminal escaped."""
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:<{width}}  {printable(text)}" for name, text in rows)
