"""Make a block of a million learned cells stiffer at the same volume, and export its cell as STL.

The round_cross model has one code, which sets the thickness of the struts. Here the struts along
each axis have a code of their own. The gain is then confirmed on the exported meshes.
"""

import argparse
from pathlib import Path

import torch

import geometry_models as gm
import itd_torch as itd
from scripts.problems import cases
from scripts.problems.elastic_cases import UNIT
from scripts.support.pages import publish, table

#: The struts thicken with the size of the code, so the codes keep to the positive ones.
COUNT, START, BOUNDS = 100, 0.55, (0.21, 1.0)
#: For the steps: it sets how finely the network's surface is traced.
COARSE = 0.1


def cell_of(model, codes):
    def level(points):
        shares = (8 * points.square()).softmax(1)
        return model(shares @ codes.to(points)[:, None], points)

    return gm.Implicit(level, [-1, -1, -1], [1, 1, 1])


def compliance(cell, **options):
    """The block stands on one face, and is pressed down and a little along x on the other."""
    boundary = [itd.Fixed("zmin"), itd.Force([0.1, 0, -1], "zmax")]
    return itd.solve(
        itd.Elasticity(gm.Tiled(cell, COUNT), UNIT, boundary=boundary), **options
    ).compliance()


def volume(cell):
    """The integral of u = 1."""
    problem = itd.Poisson(cell, boundary=itd.Robin(1, 1))
    return itd.solve(problem, cells=6, tol=COARSE).integral()


def optimise(model, steps):
    """Gradient descent along the codes of equal volume."""
    codes, history = torch.full((3,), START, dtype=torch.float64, requires_grad=True), []
    for step in range(steps + 1):
        cell = cell_of(model, codes)
        found = compliance(cell, cells=6 * COUNT, tol=COARSE), volume(cell)
        history.append((codes.detach().clone(), *(x.item() for x in found)))
        print(step, *history[-1], flush=True)
        (slope,), (growth,) = (torch.autograd.grad(x, codes) for x in found)
        slope -= (slope @ growth) / (growth @ growth) * growth
        with torch.no_grad():
            codes -= 0.1 * min(1, max(0, steps - 2 - step) / 2) * slope / slope.norm()
            codes += (history[0][2] - history[-1][2]) * growth / (growth @ growth)
            codes.clamp_(*BOUNDS)
    return history


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the meshes")
    parser.add_argument("--steps", type=int, default=6)
    parser.add_argument("--publish", action="store_true", help="rewrite the result in the docs")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    model = gm.DeepSDF.load(cases.SHARED / "data/deepsdf/round_cross")
    history, rows = optimise(model, arguments.steps), []
    for name, (codes, *numbers) in (("start", history[0]), ("optimised", history[-1])):
        cell_of(model, codes).export(path := arguments.folder / f"{name}.stl")
        mesh = gm.load(path)
        numbers += [compliance(mesh, tol=3e-2), volume(mesh)]
        rows.append(
            [name, ", ".join(f"{x:.2f}" for x in codes), *(f"{float(x):.4g}" for x in numbers)]
        )
    header = [
        "cell",
        "codes",
        "compliance",
        "volume",
        "compliance, from the STL",
        "volume, from the STL",
    ]
    print(text := table(header, rows))
    if arguments.publish:
        publish("lattices.md", "optimisation", text)


if __name__ == "__main__":
    main()
