"""Mesh-free solutions for heat and stress on meshes, scans, lattices and learned shapes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .conductivity import EffectiveConductivity, effective_conductivity
    from .driver.api import solve
    from .errors import BatchError, ConvergenceError
    from .problem.conditions import Dirichlet, Neumann, Radiation, Robin
    from .problem.elasticity import Elasticity
    from .problem.heat import Heat, Poisson
    from .problem.materials import Material
    from .problem.supports import Displacement, Fixed, Force, Moment, Pressure, Sliding, Traction
    from .problem.varying import InTime, OfTemperature, Parameter
    from .report import PeakStress, Report
    from .settings import PGD, BSpline, CHiDeNN, CustomBFF, ExponentialBFF, FullOrder, Gauss
    from .solutions.base import Solution
    from .solutions.elastic import ElasticSolution
    from .solutions.loading import load
    from .solutions.modes import VibrationModes
    from .solutions.parametric import ParametricSolution
    from .solutions.transient import TransientSolution
    from .stiffness import (
        CompressionTest,
        EffectiveStiffness,
        compression_test,
        effective_stiffness,
    )
    from .study.runner import run_study
    from .vibration import vibration_modes
    from .viewing import view

__version__ = "0.1.0"
__all__ = [
    "PGD",
    "BSpline",
    "BatchError",
    "CHiDeNN",
    "CompressionTest",
    "ConvergenceError",
    "CustomBFF",
    "Dirichlet",
    "Displacement",
    "EffectiveConductivity",
    "EffectiveStiffness",
    "ElasticSolution",
    "Elasticity",
    "ExponentialBFF",
    "Fixed",
    "Force",
    "FullOrder",
    "Gauss",
    "Heat",
    "InTime",
    "Material",
    "Moment",
    "Neumann",
    "OfTemperature",
    "Parameter",
    "ParametricSolution",
    "PeakStress",
    "Poisson",
    "Pressure",
    "Radiation",
    "Report",
    "Robin",
    "Sliding",
    "Solution",
    "Traction",
    "TransientSolution",
    "VibrationModes",
    "compression_test",
    "effective_conductivity",
    "effective_stiffness",
    "load",
    "run_study",
    "solve",
    "vibration_modes",
    "view",
]

# Imported on first use, so that `itd --help` does not wait for torch.
_MODULES = {
    "conductivity": ("EffectiveConductivity", "effective_conductivity"),
    "driver.api": ("solve",),
    "errors": ("BatchError", "ConvergenceError"),
    "problem.conditions": ("Dirichlet", "Neumann", "Radiation", "Robin"),
    "problem.heat": ("Heat", "Poisson"),
    "problem.varying": ("InTime", "OfTemperature", "Parameter"),
    "solutions.parametric": ("ParametricSolution",),
    "solutions.transient": ("TransientSolution",),
    "problem.elasticity": ("Elasticity",),
    "problem.materials": ("Material",),
    "problem.supports": (
        "Displacement",
        "Fixed",
        "Force",
        "Moment",
        "Pressure",
        "Sliding",
        "Traction",
    ),
    "report": ("PeakStress", "Report"),
    "settings": ("PGD", "BSpline", "CHiDeNN", "CustomBFF", "ExponentialBFF", "FullOrder", "Gauss"),
    "solutions.base": ("Solution",),
    "solutions.elastic": ("ElasticSolution",),
    "solutions.loading": ("load",),
    "stiffness": (
        "CompressionTest",
        "EffectiveStiffness",
        "compression_test",
        "effective_stiffness",
    ),
    "study.runner": ("run_study",),
    "solutions.modes": ("VibrationModes",),
    "vibration": ("vibration_modes",),
    "viewing": ("view",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
