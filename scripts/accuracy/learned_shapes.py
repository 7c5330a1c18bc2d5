"""The figures of docs/neural-shapes.md: the errors of batches, and a bone with thin tunnels.

python -m scripts.accuracy.learned_shapes heated|stressed|pgd|bone
"""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import torch

import geometry_models as gm
import itd_torch as itd
from geometry_models.support.tensors import uniform
from scripts.problems import batch_cases


def _error(solution, reference, geometry):
    lower, upper = geometry.bounds
    points = lower + (upper - lower) * uniform(30_000, 3, seed=0, like=lower)
    points = points[geometry(points) < 0]
    return float((solution(points) - reference(points)).norm() / reference(points).norm())


def batch(make_problems, every, **options):
    """One in `every` of 64 codes as a batch, against full-order solves to a quarter of `tol`."""
    problems, errors = make_problems()[every // 2 :: every], []
    for problem, u in zip(problems, itd.solve(problems, **options), strict=True):
        errors.append(_error(u, itd.solve(problem, tol=2.5e-3, memory_gb=6), problem.geometry))
        print(f"error {errors[-1]:.1e}, estimate {u.report.error_estimate:.1e}", flush=True)
    print(f"{len(errors)} errors, from {min(errors):.1e} to {max(errors):.1e}")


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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=("heated", "stressed", "pgd", "bone"))
    parser.add_argument("--every", type=int, default=1, help="check only every so many codes")
    given = parser.parse_args()
    {
        "heated": partial(batch, batch_cases.learned_shapes, given.every),
        "stressed": partial(batch, batch_cases.stressed_shapes, given.every),
        "pgd": partial(batch, batch_cases.fixed_shapes, given.every, solver=itd.PGD()),
        "bone": bone,
    }[given.figure]()
