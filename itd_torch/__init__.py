"""Mesh-free solutions of -div(k grad u) = f on meshes, scans, lattices and learned shapes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .conductivity import EffectiveConductivity, effective_conductivity
    from .driver.api import solve
    from .errors import BatchError, ConvergenceError
    from .problem.conditions import Dirichlet, Neumann, Robin
    from .problem.heat import Poisson
    from .report import Report
    from .settings import PGD, BSpline, CHiDeNN, CustomBFF, ExponentialBFF, FullOrder, Gauss
    from .solution import Solution, load
    from .study.runner import run_study

__version__ = "0.1.0"
__all__ = [
    "PGD",
    "BSpline",
    "BatchError",
    "CHiDeNN",
    "ConvergenceError",
    "CustomBFF",
    "Dirichlet",
    "EffectiveConductivity",
    "ExponentialBFF",
    "FullOrder",
    "Gauss",
    "Neumann",
    "Poisson",
    "Report",
    "Robin",
    "Solution",
    "effective_conductivity",
    "load",
    "run_study",
    "solve",
]

# Imported on first use, so that `itd --help` does not wait for torch.
_MODULES = {
    "conductivity": ("EffectiveConductivity", "effective_conductivity"),
    "driver.api": ("solve",),
    "errors": ("BatchError", "ConvergenceError"),
    "problem.conditions": ("Dirichlet", "Neumann", "Robin"),
    "problem.heat": ("Poisson",),
    "report": ("Report",),
    "settings": ("PGD", "BSpline", "CHiDeNN", "CustomBFF", "ExponentialBFF", "FullOrder", "Gauss"),
    "solution": ("Solution", "load"),
    "study.runner": ("run_study",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
