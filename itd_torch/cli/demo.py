"""`itd demo`: an aluminium heat sink on a 20 W chip, in moving air."""

from argparse import Namespace

import numpy as np
import trimesh

import geometry_models as gm
from geometry_models.support.files import atomic_path

from ..driver.api import solve
from ..problem.conditions import Neumann, Robin
from ..problem.heat import Poisson
from .common import output_of, show, solve_options, summary
from .status import DONE

# In millimetres, watts and degrees Celsius.
_ALUMINIUM, _AIR, _AMBIENT = 0.2, 4e-5, 25
_CHIP, _POWER = 16, 20


def heat_sink() -> trimesh.Trimesh:
    """A plate and tapered fins that merely overlap, as CAD exports often leave them."""
    bodies = [trimesh.creation.box(bounds=[[-25, -25, 0], [25, 25, 4]])]
    for x in np.linspace(-22.5, 22.5, 7):
        for near, far in ((-25, -2), (2, 25)):
            fin = trimesh.creation.box(bounds=[[-1.5, near, 3], [1.5, far, 28]])
            fin.vertices[:, 0] = x + fin.vertices[:, 0] * np.where(fin.vertices[:, 2] > 4, 0.65, 1)
            bodies.append(fin)
    return sum(bodies[1:], bodies[0])


def demo(arguments: Namespace) -> int:
    options, folder = solve_options(arguments), arguments.output
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"heat_sink.{kind}" for kind in ("stl", "vti", "png")]
    with atomic_path(paths[0]) as scratch:
        heat_sink().export(scratch)
    chip = gm.Box([-_CHIP / 2, -_CHIP / 2, -1], [_CHIP / 2, _CHIP / 2, 1])
    conditions = [Neumann(_POWER / _CHIP**2, on=chip), Neumann(0, on="zmin"), Robin(_AIR, _AMBIENT)]
    solution = solve(
        Poisson(gm.load(paths[0]), conductivity=_ALUMINIUM, boundary=conditions), **options
    )
    for path in paths[1:]:
        solution.export(path)
    data, rows = summary(solution, output_of(arguments), {})
    show(arguments, data, rows + [("wrote", str(path)) for path in paths])
    return DONE
