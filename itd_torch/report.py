"""How a solution was found, and how far it can be trusted."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from geometry_models.support.files import printable


@dataclass
class PeakStress:
    """The largest von Mises stress. `status` is "settled", "singular" or "unsettled", and only a
    settled one has a `value`, with the relative `error`."""

    status: str
    location: list[float]
    value: float | None = None
    error: float | None = None
    #: What makes it singular, or why it was not refined until it settled.
    cause: str = ""
    #: The size of the cell there and the stress that it showed, grid by grid.
    history: list[list[float]] = field(default_factory=list)

    @property
    def is_singular(self) -> bool:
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
    """Prints as a table; `dict(report)` or `to_dict()` gives plain data. See docs/api.md."""

    solver: str
    reason: str
    cells: tuple[int, ...]
    tol: float
    converged: bool = False
    error_estimate: float = 1.0
    data_limited: bool = False
    unknowns: int = 0
    iterations: int | None = None
    modes: int | None = None
    ranks: dict[str, list[int]] | None = None
    energies: list[float] = field(default_factory=list, repr=False)
    gamma: float | None = None
    tucker_tol: float | None = None
    perturbations: dict[str, float] = field(
        default_factory=lambda: {"delta1": 0.0, "delta2": 0.0, "delta3": 0.0}
    )
    balance: dict[str, float] | None = None
    islands: int = 0
    levels: list[dict[str, Any]] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    depth: int = 0
    flux_estimates: list[float] = field(default_factory=list)
    stress_estimate: float | None = None
    peak_stress: dict[str, Any] | None = None
    frequency: float | None = None
    fresh_error: float | None = None
    units: dict[str, str] | None = None
    load_factor: float | None = None

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "cells": list(self.cells)}

    def keys(self) -> list[str]:
        return [entry.name for entry in fields(self)]

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __str__(self) -> str:
        return as_table(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        def listed(values: dict[str, float], form: str) -> str:
            return ", ".join(f"{name} {form.format(value)}" for name, value in values.items())

        # Release 1 always refined at least once, and did not record what was fixed.
        is_fixed = self.levels[-1].get("is_fixed", len(self.levels) == 1) if self.levels else True
        scope = " (solver only: cells were fixed)" if is_fixed and self.converged else ""
        halved = f", halved up to {self.depth} times" if self.depth else ""
        rows = [
            ("solver", f"{self.solver} ({self.reason})"),
            (
                "converged",
                "to the scan's voxels" if self.data_limited else "yes" if self.converged else "no",
            ),
            ("error estimate", f"{self.error_estimate:.1e}{scope}, tol {self.tol:g}"),
            ("cells", " x ".join(map(str, self.cells)) + halved),
            ("unknowns", f"{self.unknowns:,}"),
        ]
        if self.levels and (factor := self.levels[-1].get("extrapolation")):
            rows.insert(3, ("extrapolated", f"u, by {factor:.2g} times its last change"))
        if self.flux_estimates:
            rows.insert(3, ("flux estimates", ", ".join(f"{x:.1e}" for x in self.flux_estimates)))
        if self.peak_stress is not None:
            rows.insert(3, ("largest stress", str(PeakStress(**self.peak_stress))))
        if self.stress_estimate is not None:
            rows.insert(3, ("stress estimate", f"{self.stress_estimate:.1e}"))
        if self.fresh_error is not None:
            rows.insert(3, ("at fresh values", f"{self.fresh_error:.1e} from a direct solve"))
        if self.iterations is not None:
            rows.append(("iterations", str(self.iterations)))
        if self.modes is not None:
            rows.append(("modes", str(self.modes)))
        if self.ranks is not None:
            rows.append(
                ("ranks", ", ".join(f"{name} {tuple(r)}" for name, r in self.ranks.items()))
            )
            rows.append(("perturbations", listed(self.perturbations, "{:.1e}")))
        if self.balance is not None:
            rows.append(("balance", listed(self.balance, "{:.5g}")))
        if self.units is not None:
            rows.append(("units", ", ".join(f"{name} {x}" for name, x in self.units.items())))
        rows.append(("time", listed(self.timings, "{:.2f} s")))
        return rows + [("warning", warning) for warning in self.warnings]


def as_table(rows: list[tuple[str, str]]) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:<{width}}  {printable(text)}" for name, text in rows)
