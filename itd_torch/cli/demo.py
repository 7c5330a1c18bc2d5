"""`itd demo`."""

from argparse import Namespace
from importlib.resources import files
from pathlib import Path

import numpy as np
import trimesh

import geometry_models as gm
from geometry_models.support.files import atomic_path

from ..api.solve import solve
from ..equations.elasticity.conditions import Fixed, Force
from ..equations.elasticity.problem import Elasticity
from ..equations.heat.conditions import Dirichlet, Neumann, Robin
from ..equations.heat.problems import Poisson
from ..forms.weak_form import Problem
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


def _copy_inputs(folder: Path) -> None:
    """The manual's examples read these."""
    with atomic_path(folder / "bracket.step") as scratch:
        scratch.write_bytes((files(__package__) / "bracket.step").read_bytes())
    with atomic_path(folder / "heat_sink.stl") as scratch:
        heat_sink().export(scratch)


def _bracket(folder: Path) -> Problem:
    """Steel, bolted down at two holes, with 500 N on the pin in its lug."""
    part = gm.load(folder / "bracket.step")
    bolts = [*part.face_at([42, 8.7, 4]).hole, *part.face_at([42, -8.7, 4]).hole]
    pin = part.face_at([4, 0, 27]).hole
    return Elasticity(part, "steel", boundary=[Fixed(bolts), Force([-500, 0, 0], on=pin)])


def _cooled_chip(folder: Path) -> Problem:
    """An aluminium heat sink on a 20 W chip, in moving air."""
    chip = gm.Box([-_CHIP / 2, -_CHIP / 2, -1], [_CHIP / 2, _CHIP / 2, 1])
    conditions = [Neumann(_POWER / _CHIP**2, on=chip), Neumann(0, on="zmin"), Robin(_AIR, _AMBIENT)]
    return Poisson(gm.load(folder / "heat_sink.stl"), conductivity=_ALUMINIUM, boundary=conditions)


def _lattice(folder: Path) -> Problem:
    """A printed gyroid block of 6 x 6 x 6 cells, between a hot and a cold plate."""
    block = gm.Gyroid([0, 0, 0], [30, 30, 30], period=5, thickness=0.6).in_units("mm")
    plates = [Dirichlet(100, "zmin"), Dirichlet(20, "zmax")]
    return Poisson(block, conductivity="titanium", boundary=plates)


_DEMOS = {"bracket": _bracket, "heat-sink": _cooled_chip, "lattice": _lattice}


def demo(arguments: Namespace) -> int:
    options, folder = solve_options(arguments), arguments.output
    folder.mkdir(parents=True, exist_ok=True)
    _copy_inputs(folder)
    solution = solve(_DEMOS[arguments.name](folder), **options)
    paths = [folder / f"{arguments.name.replace('-', '_')}.{x}" for x in ("vti", "png", "html")]
    for path in paths:
        solution.export(path)
    data, rows = summary(solution, output_of(arguments), {})
    show(arguments, data, rows + [("wrote", str(path)) for path in paths])
    return DONE
