"""Mesh-free solutions for heat and stress on meshes, scans, lattices and learned shapes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api.conductivity import EffectiveConductivity, effective_conductivity
    from .api.loading import load
    from .api.modes import buckling_modes, vibration_modes
    from .api.solve import solve
    from .api.stiffness import (
        CompressionTest,
        EffectiveStiffness,
        compression_test,
        effective_stiffness,
    )
    from .api.viewing import view
    from .equations.elasticity.conditions import (
        Displacement,
        Fixed,
        Force,
        Moment,
        Pressure,
        Sliding,
        Traction,
    )
    from .equations.elasticity.materials import Material
    from .equations.elasticity.problem import Elasticity
    from .equations.elasticity.solution import ElasticSolution
    from .equations.heat.conditions import Dirichlet, Neumann, Radiation, Robin
    from .equations.heat.problems import Heat, Poisson
    from .errors import BatchError, ConvergenceError
    from .forms.varying import InTime, OfTemperature, Parameter
    from .report import PeakStress, Report
    from .settings import PGD, BSpline, CHiDeNN, CustomBFF, ExponentialBFF, FullOrder, Gauss
    from .solutions.base import Solution
    from .solutions.modes import BucklingModes, VibrationModes
    from .solutions.parametric import ParametricSolution
    from .solutions.transient import TransientSolution
    from .study.runner import run_study

__version__ = "0.1.0"
__all__ = [
    "PGD",
    "BSpline",
    "BatchError",
    "BucklingModes",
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
    "buckling_modes",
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
    "api.conductivity": ("EffectiveConductivity", "effective_conductivity"),
    "api.loading": ("load",),
    "api.modes": ("buckling_modes", "vibration_modes"),
    "api.solve": ("solve",),
    "api.stiffness": (
        "CompressionTest",
        "EffectiveStiffness",
        "compression_test",
        "effective_stiffness",
    ),
    "api.viewing": ("view",),
    "equations.elasticity.conditions": (
        "Displacement",
        "Fixed",
        "Force",
        "Moment",
        "Pressure",
        "Sliding",
        "Traction",
    ),
    "equations.elasticity.materials": ("Material",),
    "equations.elasticity.problem": ("Elasticity",),
    "equations.elasticity.solution": ("ElasticSolution",),
    "equations.heat.conditions": ("Dirichlet", "Neumann", "Radiation", "Robin"),
    "equations.heat.problems": ("Heat", "Poisson"),
    "errors": ("BatchError", "ConvergenceError"),
    "forms.varying": ("InTime", "OfTemperature", "Parameter"),
    "report": ("PeakStress", "Report"),
    "settings": ("PGD", "BSpline", "CHiDeNN", "CustomBFF", "ExponentialBFF", "FullOrder", "Gauss"),
    "solutions.base": ("Solution",),
    "solutions.modes": ("BucklingModes", "VibrationModes"),
    "solutions.parametric": ("ParametricSolution",),
    "solutions.transient": ("TransientSolution",),
    "study.runner": ("run_study",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
