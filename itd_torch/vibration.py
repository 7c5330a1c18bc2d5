"""Natural vibration of an elastic solid."""

from typing import Any

import torch

from geometry_models.support.precision import with_precise_backward
from geometry_models.support.tensors import check_count

from .driver.choice import Chooser
from .driver.cut.modes import Vibrations
from .driver.loop import converge, solving
from .driver.options import Options
from .problem.elasticity import Elasticity, vibration_form
from .settings import PGD
from .solutions.modes import VibrationModes

_MOST_MODES = 100


def vibration_modes(
    problem: Elasticity, count: int = 6, *, progress: bool = False, **options: Any
) -> VibrationModes:
    """The lowest modes of a solid on its supports, or free. Rigid motions are left out, and loads
    play no part. `options` are those of `solve`; a frequency's relative error is within tol / 2."""
    if not isinstance(problem, Elasticity):
        raise ValueError(f"vibration_modes needs an Elasticity problem, not {problem!r:.60}.")
    check_count(count, "count", 1, _MOST_MODES)
    settings = Options(**options)
    if isinstance(settings.solver, PGD) or settings.fluxes:
        raise ValueError("vibration_modes takes neither PGD nor fluxes; leave them out.")
    form, choose = vibration_form(problem), Chooser(settings, torch.is_grad_enabled())
    with solving(progress) as shown:
        method = choose(form, problem.geometry, Vibrations)
        assert isinstance(method, Vibrations)
        (outcome,) = converge([method.of_modes(count)], shown)
    if isinstance(outcome, Exception):
        raise outcome
    with_precise_backward(outcome.frequencies)
    return outcome
