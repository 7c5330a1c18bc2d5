"""`itd selftest`: problems with known solutions, on the CPU and on a device."""

import math
import platform
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import torch
import trimesh

import geometry_models as gm
from geometry_models.support.tensors import checked_device

from .. import (
    PGD,
    Dirichlet,
    Elasticity,
    Fixed,
    Force,
    Heat,
    Material,
    Poisson,
    Robin,
    solve,
    vibration_modes,
)
from .common import Printout
from .status import DONE, NOT_CONVERGED

#: A check passes if its relative error is at most this.
_TOL = 1e-2
#: The unit ball. With a source of 6 and u = 0 on its boundary, u = 1 - r^2.
_BALL = gm.Sphere([0, 0, 0], 1)
#: The ball's centre, as a list of points.
_CENTRE = [[0.0, 0.0, 0.0]]
#: A rod along x, with a cross-section of unit area.
_ROD = gm.Box([0, 0, 0], [4, 1, 1])
#: A material in which a stress equals its strain, and sound has the speed 1.
_UNIT = Material(young=1, poisson=0, density=1)
#: A check solves on a device, and returns its results divided by the exact ones.
Check = Callable[[torch.device], Any]


def _ball(device: torch.device, **options: Any) -> Any:
    """u is 1 at the centre."""
    return solve(Poisson(_BALL, source=6), device=device, **options)(_CENTRE)


def _cooled_mesh(device: torch.device) -> Any:
    """Convection raises the ball's boundary to u = 1, and so its centre to 2."""
    ball = trimesh.creation.icosphere(4)
    problem = Poisson(gm.Mesh(ball.vertices, ball.faces), source=6, boundary=[Robin(2, 0)])
    return solve(problem, device=device, cells=40)(_CENTRE) / 2


def _scan(device: torch.device) -> Any:
    """The same ball, from grey voxels."""
    line = torch.linspace(-1.2, 1.2, 49, device="cpu").square()
    grey = 1 - (line[:, None, None] + line[:, None] + line).sqrt()
    ball = gm.Voxels(grey, threshold=0, spacing=0.05, origin=-1.2)
    return solve(Poisson(ball, source=6), device=device)(_CENTRE)


def _shapes(device: torch.device, boundary: Any, rise: float) -> Any:
    """A batch of balls. For the radius r, u is rise * r on the boundary, plus r^2 at the centre."""
    radii = [0.6 + k / 50 for k in range(16)]
    balls = [gm.Implicit(lambda p, r=r: p.norm(dim=1) - r, *_BALL.bounds) for r in radii]  # type: ignore[misc]
    solutions = solve(
        [Poisson(x, source=6, boundary=boundary) for x in balls], device=device, cells=14
    )
    return torch.cat(
        [u(_CENTRE) / (r * r + rise * r) for u, r in zip(solutions, radii, strict=True)]
    )


def _pulled(device: torch.device) -> Any:
    """A batch of loads. A force F lengthens the rod by 4 F."""
    forces = [1e-4 * k for k in range(1, 17)]
    cases = [[Fixed("xmin"), Force([x, 0, 0], "xmax")] for x in forces]
    solutions = solve([Elasticity(_ROD, _UNIT, boundary=x) for x in cases], device=device, cells=24)
    return torch.stack([u.max() / (4 * x) for u, x in zip(solutions, forces, strict=True)])


def _ringing(device: torch.device) -> Any:
    """The third mode of this strip is its first along its length, with the frequency 1 / 16."""
    problem = Elasticity(gm.Box([0, 0], [4, 0.5]), _UNIT, boundary=Fixed("xmin"))
    return 16 * vibration_modes(problem, 3, device=device).frequencies[2]


def _cooling(device: torch.device) -> Any:
    """Half a sine wave along the rod decays as exp(-(pi / 4)^2 t)."""
    ends = [Dirichlet(0, "xmin"), Dirichlet(0, "xmax")]
    rod = Heat(_ROD, duration=2, initial=lambda p: (p[:, 0] * math.pi / 4).sin(), boundary=ends)
    return solve(rod, device=device).at(time=1)([[2, 0.5, 0.5]]) * math.exp((math.pi / 4) ** 2)


def _gradient(device: torch.device) -> Any:
    """With a unit source, the integral of u over a ball is 4 pi r^5 / 45."""
    radius = torch.tensor(1.0, device=device, requires_grad=True)
    u = solve(Poisson(gm.Sphere([0, 0, 0], radius), source=1), device=device, cells=32)
    return torch.autograd.grad(u.integral(), radius)[0] / (4 * math.pi / 9)


#: Each check, by the name under which it is printed.
_CHECKS: dict[str, Check] = {
    "a ball on 96^3 cells": partial(_ball, cells=96),
    "a ball by PGD": partial(_ball, cells=32, solver=PGD()),
    "a cooled mesh": _cooled_mesh,
    "a scan": _scan,
    "16 shapes, held": partial(_shapes, boundary=0, rise=0),
    "16 shapes, cooled": partial(_shapes, boundary=[Robin(2, 0)], rise=1),
    "16 loads on a rod": _pulled,
    "a natural frequency": _ringing,
    "a rod that cools": _cooling,
    "a gradient by the radius": _gradient,
}


def _outcome(check: Check, device: torch.device) -> dict[str, Any]:
    """Whether the check passed, with its error and time, or with the exception that it raised."""
    start = time.perf_counter()
    try:
        error = float((check(device).detach() - 1).abs().max())
    except Exception as fault:  # The report is wanted most when something breaks.
        return {"passed": False, "fault": f"{type(fault).__name__}: {fault}"[:300]}
    return {"passed": error <= _TOL, "error": error, "seconds": time.perf_counter() - start}


def _text(outcome: dict[str, Any]) -> str:
    """An outcome of `_outcome`, as a cell of the table."""
    if "fault" in outcome:
        return f"FAILED, {outcome['fault']}"
    verdict = "ok" if outcome["passed"] else "FAILED"
    return f"{verdict:7}{outcome['error']:8.1e}{outcome['seconds']:7.2f} s"


def selftest(arguments: Namespace) -> Printout:
    """Run every check on the CPU and on the chosen device. Any failure gives the exit code 3."""
    chosen = checked_device(arguments.device or ("cuda" if torch.cuda.is_available() else "cpu"))
    devices = list(dict.fromkeys([torch.device("cpu"), chosen]))
    machine = {
        "itd-torch": version("itd-torch"),
        "torch": str(torch.__version__),
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "cpu": f"{torch.get_num_threads()} threads",
        **{str(x): torch.cuda.get_device_name(x) for x in devices if x.type == "cuda"},
    }
    for device in devices:  # A first solve loads the libraries.
        _outcome(partial(_ball, cells=8), device)
    results = {
        name: {str(x): _outcome(check, x) for x in devices} for name, check in _CHECKS.items()
    }
    has_passed = all(x["passed"] for row in results.values() for x in row.values())
    rows = [*machine.items(), ("", "   ".join(f"{x!s:10}error     time" for x in devices))]
    rows += [(name, "   ".join(map(_text, row.values()))) for name, row in results.items()]
    rows.append(("result", f"all within {_TOL:g}" if has_passed else "FAILED"))
    data = {"machine": machine, "checks": results, "passed": has_passed}
    return Printout(data, rows, DONE if has_passed else NOT_CONVERGED)
