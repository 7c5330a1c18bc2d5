"""`itd demo`, which solves an example through the public API and writes its files."""

from argparse import Namespace
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

import numpy as np
import trimesh

import geometry_models as gm
from geometry_models.support.files import atomic_path

from .. import Dirichlet, Elasticity, Fixed, Force, Interface, Neumann, Poisson, Power, Robin, solve
from ..study.outputs import read_request
from .common import Printout, solve_options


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
    """Write the geometries' files, which the demos and the manual's examples read."""
    for name in ("bracket.step", "hot_end.step"):
        with atomic_path(folder / name) as scratch:
            scratch.write_bytes((files(__package__) / name).read_bytes())
    with atomic_path(folder / "heat_sink.stl") as scratch:
        heat_sink().export(scratch)


def _bracket(folder: Path) -> Elasticity:
    """A steel bracket, bolted down at two holes, with 500 N on the pin in its lug."""
    part = gm.load(folder / "bracket.step")
    bolts = [*part.face_at([42, 8.7, 4]).hole, *part.face_at([42, -8.7, 4]).hole]
    pin = part.face_at([4, 0, 27]).hole
    return Elasticity(part, "steel", boundary=[Fixed(bolts), Force([-500, 0, 0], on=pin)])


def _cooled_chip(folder: Path) -> Poisson:
    """An aluminium heat sink on a 20 W chip of 16 x 16 mm, in moving air at 25 degrees Celsius."""
    chip = gm.Box([-8, -8, -1], [8, 8, 1])
    conditions = [
        Neumann(20 / 16**2, on=chip),  # W / mm^2
        Neumann(0, on="zmin"),
        Robin(coefficient=4e-5, ambient=25),  # W / (mm^2 K)
    ]
    sink = gm.load(folder / "heat_sink.stl")
    return Poisson(sink, conductivity=0.2, boundary=conditions)  # W / (mm K)


def _lattice(folder: Path) -> Poisson:
    """A printed gyroid block of 6 x 6 x 6 cells, between a hot and a cold plate."""
    block = gm.Gyroid([0, 0, 0], [30, 30, 30], period=5, thickness=0.6).in_units("mm")
    plates = [Dirichlet(100, "zmin"), Dirichlet(20, "zmax")]
    return Poisson(block, conductivity="titanium", boundary=plates)


def _hot_end(folder: Path) -> Poisson:
    """A printer's hot end of six bodies and five materials, with 6 W in its cartridge."""
    head = gm.load(folder / "hot_end.step").without("Fan*")
    cartridge, block, throat, sink = map(
        head.body, ("Cartridge", "Heater block", "Heat break", "Heat sink")
    )
    materials = {
        cartridge: "stainless steel",
        throat: "titanium",
        head.body("Nozzle"): "brass",
        head.body("Mount"): "petg",
        None: "aluminium",
    }
    boundary = [
        Power("6 W", on=cartridge),
        Interface(cartridge, block, conductance="3000 W/(m^2 K)"),
        Interface(throat, sink, conductance="5000 W/(m^2 K)"),
        Robin("15 W/(m^2 K)", "25 degC"),
    ]
    return Poisson(head, conductivity=materials, boundary=boundary)


#: What poses each demo's problem, given the folder with its inputs.
_DEMOS: dict[str, Callable[[Path], Poisson | Elasticity]] = {
    "bracket": _bracket,
    "heat-sink": _cooled_chip,
    "hot-end": _hot_end,
    "lattice": _lattice,
}


def demo(arguments: Namespace) -> Printout:
    """Write the inputs, solve the named example, and export a volume, a picture and a page."""
    options, folder = solve_options(arguments), arguments.output
    folder.mkdir(parents=True, exist_ok=True)
    if arguments.name == "shapes":
        from .shapes_demo import learned_shapes  # only this one needs to train and to draw a batch

        return learned_shapes(folder, options)
    _copy_inputs(folder)
    solution = solve(_DEMOS[arguments.name](folder), **options)
    paths = [folder / f"{arguments.name.replace('-', '_')}.{x}" for x in ("vti", "png", "html")]
    for path in paths:
        solution.export(path)
    summary = solution._summary(read_request({}))
    return Printout(summary.data, summary.rows + [("wrote", str(path)) for path in paths])
