"""Learn a family of pin fins, and find the code that sheds the most heat at a fixed volume.

The gain is then confirmed on the exported meshes, which know nothing of the network.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import geometry_models as gm
import itd_torch as itd
from geometry_models.core.geometry import surface_of
from itd_torch.io.picture import draw_surface
from scripts.problems import cases
from scripts.support.pages import publish, table

#: The ranges of the radius at the root, the radius at the tip, and the height.
RANGES = np.array([[0.2, 0.5], [0.12, 0.4], [0.7, 1.6]])
ABOVE_THE_WALL = gm.Box([-1, -1, 0], [1, 1, 2])


def fin(root, tip, height):
    """A cone with a rounded end. Its root is sunk into the wall at z = 0."""

    def level(p):
        z = p[:, 2].clamp(0, height - tip)
        radius = root + (tip - root) * z / (height - tip)
        return torch.stack([p[:, 0], p[:, 1], p[:, 2] - z], 1).norm(dim=1) - radius

    return gm.Implicit(level, [-0.6, -0.6, -0.2], [0.6, 0.6, 1.7])


def heat_and_volume(shape, **options):
    solid = shape & ABOVE_THE_WALL
    cooled = itd.Poisson(solid, boundary=[itd.Dirichlet(1, "zmin"), itd.Robin(0.15, 0)])
    filled = itd.Poisson(
        solid, boundary=[itd.Dirichlet(1, "zmin")]
    )  # u = 1, whose integral is the volume
    first, second = itd.solve([cooled, filled], **options)
    return -first.flux("zmin"), second.integral()


def optimise(model, steps):
    """Projected gradient ascent within the convex hull of the training codes."""
    logits = torch.zeros(len(model.codes), requires_grad=True)
    history = []
    for step in range(steps + 1):
        code = logits.softmax(0) @ model.codes
        heat, volume = heat_and_volume(model.shape(code), cells=48)
        history.append((code.detach(), heat.item(), volume.item()))
        print(f"step {step}: heat {history[-1][1]:.4f}, volume {history[-1][2]:.4f}", flush=True)
        (gain,), (growth,) = (
            torch.autograd.grad(x, logits, retain_graph=True) for x in (heat, volume)
        )
        gain -= (gain @ growth) / (growth @ growth) * growth
        with torch.no_grad():
            logits += 0.8 * min(1, max(0, steps - 2 - step) / 4) * gain / gain.norm()
            logits += (history[0][2] - volume.item()) * growth / (growth @ growth)
    return history


def picture(model, history, path):
    figure = Figure((11, 6), layout="constrained")
    panels = figure.add_gridspec(2, 6)
    shown = [(panels[0, i], model.shape(i), "learned") for i in range(6)]
    shown += [
        (panels[1, i], model.shape(history[k][0]), title)
        for i, (k, title) in enumerate([(0, "start"), (-1, "optimised")])
    ]
    for panel, shape, title in shown:
        axes = figure.add_subplot(panel, title=title)
        points, faces = surface_of(shape & ABOVE_THE_WALL, 48)
        draw_surface(axes, points, faces, np.array([0.6, 0.72, 0.9]))
        axes.set(xlim=(-0.6, 0.6), ylim=(-0.9, 1.0))
    axes = figure.add_subplot(panels[1, 2:], xlabel="step", ylabel="relative to the start")
    for column, name in ((1, "heat"), (2, "volume")):
        axes.plot([entry[column] / history[0][column] for entry in history], label=name)
    axes.legend()
    figure.savefig(path, dpi=75)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the model, the meshes and the picture")
    parser.add_argument("--steps", type=int, default=16)
    parser.add_argument("--publish", action="store_true", help="rewrite the result in the docs")
    arguments = parser.parse_args()
    random, folder = np.random.default_rng(0), arguments.folder
    family = [fin(*random.uniform(*RANGES.T)) for _ in range(16)]
    model = gm.DeepSDF.train_on(family, folder / "model", code_length=4, progress=True)

    overlaps, points = [], random.uniform(*family[0].bounds.numpy(), (100_000, 3))
    for unseen in (fin(*random.uniform(*RANGES.T)) for _ in range(3)):
        learned, true = model.fit(unseen)(points) < 0, unseen(points) < 0
        overlaps.append(float((learned & true).sum() / (learned | true).sum()))

    history, rows = optimise(model, arguments.steps), []
    for name, (code, heat, volume) in (("start", history[0]), ("optimised", history[-1])):
        model.shape(code).export(folder / f"{name}.stl")
        afresh = heat_and_volume(gm.load(folder / f"{name}.stl"), tol=3e-3)
        rows.append([name, *(f"{float(x):.4f}" for x in (heat, volume, *afresh))])
    text = table(["shape", "heat", "volume", "heat, exported mesh", "volume, exported mesh"], rows)
    listed = ", ".join(f"{overlap:.3f}" for overlap in overlaps)
    text += f"\n\nCodes fitted to three fins outside the training set have an IoU of {listed}."
    print(text)
    picture(
        model,
        history,
        cases.ROOT / "docs/images/optimisation.png"
        if arguments.publish
        else folder / "optimisation.png",
    )
    if arguments.publish:
        publish("neural-shapes.md", "optimisation", text)


if __name__ == "__main__":
    main()
