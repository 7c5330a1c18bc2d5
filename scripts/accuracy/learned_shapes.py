"""The figures of docs/neural-shapes.md: a batch of codes by PGD, and a bone with thin tunnels.

python -m scripts.accuracy.learned_shapes batch|bone
"""

import argparse
import tempfile
import time
from pathlib import Path

import torch

import geometry_models as gm
import itd_torch as itd
from geometry_models.support.tensors import uniform
from scripts.problems import cases


def _error(solution, reference, geometry):
    lower, upper = geometry.bounds
    points = lower + (upper - lower) * uniform(30_000, 3, seed=0, like=lower)
    points = points[geometry(points) < 0]
    return float((solution(points) - reference(points)).norm() / reference(points).norm())


def batch():
    """64 codes of round_cross. Every eighth is compared with full order on a finer grid."""
    model = gm.DeepSDF.load(cases.SHARED / "data/deepsdf/round_cross")
    problems = [itd.Poisson(x, source=1) for x in model.shape(torch.linspace(-1, 1, 64)[:, None])]
    itd.solve(problems[0], cells=6, solver=itd.PGD())  # imports
    start = time.process_time()
    solutions = itd.solve(problems, solver=itd.PGD())
    print(f"{time.process_time() - start:.1f} s, cells", [u.report.cells[0] for u in solutions])
    for problem, u in list(zip(problems, solutions, strict=True))[3::8]:
        reference = itd.solve(problem, cells=min(2 * u.report.cells[0] + 8, 110), tol=2e-3)
        error = _error(u, reference, problem.geometry)
        print(f"error {error:.1e}, estimate {u.report.error_estimate:.1e}", flush=True)


def _bone_level(points):
    """A shaft with knobs, 100 long, and a tunnel of diameter 1 through each end."""
    x, y, z = points.T
    shaft = torch.stack([x - x.clamp(-40, 40), y, z]).norm(dim=0) - 5
    knobs = ([-41, 3, 0], 8), ([-41, -3, 0], 7), ([41, 2, 1], 9)
    ends = [(points - points.new_tensor(centre)).norm(dim=1) - size for centre, size in knobs]
    solid = -3 * torch.logsumexp(-torch.stack([shaft, *ends]) / 3, 0)
    return solid.maximum(0.5 - torch.minimum((x + 39).hypot(y - 1), (x - 38).hypot(z)))


def bone():
    """The bone's mesh, trained beside a stout part, and its solution against the mesh's."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bone.stl")
        gm.Implicit(_bone_level, [-53, -14, -13], [53, 14, 13]).export(path, cells=330)
        mesh, stout = gm.load(path), gm.Box([0, 0, 0], [3, 2, 2]) - gm.Sphere([0, 0, 0], 1)
        start = time.process_time()
        model = gm.DeepSDF.train_on({"bone": mesh, "stout": stout}, f"{folder}/model", epochs=1200)
        state = torch.load(f"{folder}/model/OptimizerParameters/latest.pth")
    print(f"{time.process_time() - start:.0f} s, {state['rounds']} rounds", model.metrics["bone"])
    shapes = model.shape("bone"), mesh
    learned, true = (itd.solve(itd.Poisson(x, source=1), cells=160) for x in shapes)
    print(f"difference {_error(learned, true, mesh):.1e}")


if __name__ == "__main__":
    figures = {"batch": batch, "bone": bone}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=figures)
    figures[parser.parse_args().figure]()
