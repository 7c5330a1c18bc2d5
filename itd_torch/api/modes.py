"""The eigenproblems of an elastic solid: natural vibration, and buckling."""

import math
from dataclasses import replace
from typing import Any

import torch

from geometry_models.support.precision import with_precise_backward
from geometry_models.support.tensors import check_count

from ..adaptivity.loop import converge, solving
from ..adaptivity.options import Options
from ..analyses.buckling import CANNOT_BUCKLE, Buckling, Prestress, geometric_stiffness
from ..analyses.choice import Chooser
from ..analyses.eigen import Eigen, Vibration
from ..analyses.static import Static
from ..equations.elasticity.conditions import Pressure
from ..equations.elasticity.problem import Elasticity
from ..errors import ConvergenceError
from ..forms.weak_form import WeakForm
from ..settings import PGD
from ..solutions.modes import BucklingModes, VibrationModes

#: The largest `count`.
_MOST_MODES = 100
#: The stress and the eigenproblem each get this share of `tol`, and their errors add as squares.
_SHARE = 0.7
#: A stress is nothing but the solver's noise, as in free expansion, if its relative error is above
#: the first number and its strain is below the second times the displacement over the solid's size.
_NOISE, _LEAST_STRAIN = 0.7, 1e-4
_SHARED = f"The static solve and the eigenproblem each get {_SHARE} of tol."
_DEAD_PRESSURE = (
    "The pressure keeps its direction as the solid deflects. That of a fluid follows the wall, and "
    "can buckle a ring or a tube at three quarters of this factor."
)


def vibration_modes(
    problem: Elasticity, count: int = 6, *, progress: bool = False, **options: Any
) -> VibrationModes:
    """The lowest natural frequencies of a solid on its supports, or free, with their shapes.

    problem: its material needs a density. Loads play no part, and rigid motions are left out.
    count: how many modes.
    options: those of `solve`. A frequency's relative error is within tol / 2.
    Frequencies are in cycles per unit of time: in Hz for a named material.

        modes = itd.vibration_modes(itd.Elasticity(part, "steel", boundary=[itd.Fixed("zmin")]))
    """
    settings = _checked("vibration_modes", problem, count, options)
    return _modes(problem, problem._vibration_form(), Vibration(settings, count), progress)


def buckling_modes(
    problem: Elasticity, count: int = 3, *, progress: bool = False, **options: Any
) -> BucklingModes:
    """The lowest multiples of a problem's loads at which its solid buckles, with their shapes.

    problem: a supported solid. A factor multiplies all of its loads, with gravity, temperature and
        given displacements. One below 1 means that it buckles under the loads as they are.
    count: how many modes. A stocky solid may have fewer, and the report then says so.
    options: those of `solve`; `tol` bounds the relative error of each factor.
    Raises `ValueError` if the loads cannot buckle the solid.

        loads = [itd.Fixed("zmin"), itd.Force([0, 0, -1000], "zmax")]
        modes = itd.buckling_modes(itd.Elasticity(column, "steel", boundary=loads))
        critical_force = 1000 * modes.factors[0]
    """
    given = _checked("buckling_modes", problem, count, options)
    settings, form = replace(given, tol=_SHARE * given.tol), problem._weak_form()
    try:
        static = _run(problem, form, Prestress(settings), progress)
    except ConvergenceError as error:
        raise ConvergenceError(f"{_SHARED} In the first, {error}") from error
    strained, sides = static._strained_volume(form), static.bounds.diff(dim=0)
    is_tiny = strained <= float(
        (_LEAST_STRAIN * static.max().detach() / sides.max()) ** 2 * sides.prod()
    )
    if not strained or (is_tiny and (static.report.stress_estimate or 0) > _NOISE):
        raise ValueError(f"{CANNOT_BUCKLE}: they cause no stress. Add a load, or a support.")
    mass = geometric_stiffness(static._field.stresses, problem.geometry.dim)
    try:
        modes = _modes(
            problem, form.eigenproblem(mass), Buckling(settings, count, strained), progress
        )
    except ConvergenceError as error:
        raise ConvergenceError(f"{_SHARED} {error}", error.solution) from error
    report = modes.report
    report.tol = given.tol
    report.data_limited |= static.report.data_limited
    report.error_estimate = math.hypot(report.error_estimate, static.report.error_estimate)
    if any(isinstance(load, Pressure) for load in problem.boundary):
        report.warnings.append(_DEAD_PRESSURE)
    for stage, time in static.report.timings.items():
        report.timings[stage] = report.timings.get(stage, 0.0) + time
    return modes


def _checked(name: str, problem: Any, count: int, options: dict[str, Any]) -> Options:
    if not isinstance(problem, Elasticity):
        raise ValueError(f"{name} needs an Elasticity problem, not {problem!r:.60}.")
    check_count(count, "count", 1, _MOST_MODES)
    settings = Options(**options)
    if isinstance(settings.solver, PGD) or settings.fluxes:
        raise ValueError(f"{name} takes neither PGD nor fluxes; leave them out.")
    return settings


def _run(problem: Elasticity, form: WeakForm, analysis: Eigen | Static, is_shown: bool) -> Any:
    choose = Chooser(analysis.options, torch.is_grad_enabled())
    with solving(is_shown) as progress:
        (outcome,) = converge([choose.for_analysis(form, problem.geometry, analysis)], progress)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _modes(problem: Elasticity, form: WeakForm, analysis: Eigen, is_shown: bool) -> Any:
    modes = _run(problem, form, analysis, is_shown)
    with_precise_backward(modes._values)
    return modes
