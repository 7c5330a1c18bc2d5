"""Everything, on a stand-in for CUDA with TF32 and autocast on, against the plain CPU."""

from contextlib import contextmanager
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
import trimesh
from helpers import FIXTURES
from torch.utils._python_dispatch import TorchDispatchMode

import geometry_models as gm
import itd_torch as itd
from itd_torch.cli import selftest
from itd_torch.discretisations.bff import plan, stacks
from scripts.problems import batch_cases, cases
from scripts.support.stand_in import DEVICE, StandIn

DISC, BAR = gm.Sphere([0, 0], 1), gm.Box([0, 0], [3, 1])
COOLED = [itd.Dirichlet(1, "xmin"), itd.Robin(0.5, 0)]
PULLED = [itd.Fixed("xmin"), itd.Force([1e-3, 1e-4], "xmax")]


class RefusedRounding(TorchDispatchMode):
    """No product in float32 may run where a GPU would round its inputs."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        if function.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm", "mv", "addmv"):
            is_full = torch.get_float32_matmul_precision() == "highest"
            assert arguments[0].dtype in (torch.float64, torch.complex128) or (
                is_full and arguments[0].dtype == torch.float32
            )
        return function(*arguments, **(keywords or {}))


@contextmanager
def as_in_training():
    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast("cpu"):
            yield
            assert torch.is_autocast_enabled("cpu")
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def material(scale):
    return itd.Material(young=scale, poisson=0.3, density=1, expansion=1e-4)


def scan(scale, is_grey):
    values = torch.from_numpy(cases.ball_voxels(8, is_grey=is_grey)[0]).to(scale)
    return gm.Voxels(values * scale if is_grey else values, threshold=0.5)


def mesh(scale):
    ball = trimesh.creation.icosphere(1)
    return gm.Mesh(scale.new_tensor(np.array(ball.vertices)) * scale, ball.faces)


def learned(scale):
    model = gm.DeepSDF.load(FIXTURES / "model-v1", device=scale.device)
    return model.shape(model.codes[0] * scale)


SHAPES = {
    "ball": lambda scale: gm.Sphere([0, 0, 0], scale),
    "polygon": lambda scale: gm.Polygon([[0, 0], [2, 0], [0, 1]]) | gm.Sphere([0, 0], scale / 2),
    "function": lambda s: gm.Implicit(lambda p: (p**4).sum(1) - s / 2, [-1, -1], [1, 1]),
    "gyroid": lambda scale: gm.Gyroid([0] * 3, [1] * 3, period=1, thickness=0.3 * scale),
    "mesh": mesh,
    "step": lambda _: gm.load(FIXTURES / "tube.step"),
    "mask": lambda scale: scan(scale, False),
    "grey": lambda scale: scan(scale, True),
    "network": learned,
}


def on_shape(name, boundary, **options):
    def run(scale, device):
        problem = itd.Poisson(SHAPES[name](scale), source=scale, boundary=boundary)
        return itd.solve(problem, device=device, **options)

    return run


def solved(make, **options):
    return lambda scale, device: itd.solve(make(scale), device=device, **options)


def lattice():
    return gm.Tiled(gm.Box([0] * 3, [1] * 3), [2, 2, 20])


def transient(scale, device):
    pulse = itd.InTime(lambda t: np.less(t, 0.5) * 1.0)
    problem = itd.Heat(BAR, duration=1, conductivity=scale, source=pulse, boundary=COOLED)
    return itd.solve(problem, device=device, tol=5e-2).at(time=0.7)


def parametric(scale, device):
    problem = itd.Poisson(BAR, conductivity=itd.Parameter("k", 0.5, 2), boundary=COOLED)
    return itd.solve(problem, device=device, tol=5e-2).at(k=scale)


def radiating(scale, kind, **more):
    walls = [itd.Dirichlet(2 * scale, "xmin"), itd.Radiation(0.1, 1)]
    return kind(BAR, conductivity=itd.OfTemperature(lambda u: 1 + u / 4), boundary=walls, **more)


RUNS = {
    **{f"{name}, fixed": on_shape(name, 0, cells=8) for name in SHAPES},
    **{f"{name}, cooled": on_shape(name, [itd.Robin(2, 0)], cells=4, tol=5e-2) for name in SHAPES},
    "by tol": on_shape("ball", lambda p: p[:, 0], tol=5e-2),
    "pgd": on_shape("ball", 0, cells=8, solver=itd.PGD()),
    "pgd on cut cells": on_shape("function", [itd.Robin(2, 0)], cells=8, solver=itd.PGD()),
    "chidenn": on_shape("function", 0, cells=8, basis=itd.CHiDeNN(2)),
    "fluxes": solved(lambda s: itd.Poisson(BAR, source=s, boundary=COOLED), fluxes=["xmin"]),
    "layers": solved(
        lambda s: itd.Poisson(BAR, conductivity=lambda p: s + (p[:, 0] > 1.1), boundary=COOLED)
    ),
    "stress": solved(
        lambda s: itd.Elasticity(BAR, material(s), boundary=PULLED, temperature=lambda p: p[:, 0]),
        tol=5e-2,
    ),
    "sliding": solved(
        lambda s: itd.Elasticity(
            gm.Box([0] * 3, [1] * 3),
            material(s),
            boundary=[itd.Fixed("xmin"), itd.Sliding("zmin"), itd.Moment([0, 0, 1e-3], "xmax")],
        ),
        cells=3,
    ),
    "two scales": solved(
        lambda s: itd.Poisson(lattice(), conductivity=s, boundary=COOLED), cells=(8, 8, 80)
    ),
    "two scales, stress": solved(
        lambda s: itd.Elasticity(
            lattice(), material(s), boundary=[itd.Fixed("zmin"), itd.Force([0, 0, 1e-3], "zmax")]
        ),
        cells=(8, 8, 80),
    ),
    "in time": transient,
    "parameters": parametric,
    "radiation": solved(lambda s: radiating(s, itd.Poisson), cells=6),
    "radiation in time": lambda s, device: itd.solve(
        radiating(s, itd.Heat, duration=1, initial=1), cells=6, device=device, tol=5e-2
    ).at(time=1),
    "modes": lambda s, device: (
        itd.vibration_modes(
            itd.Elasticity(BAR, material(s), boundary=PULLED), 2, cells=6, device=device
        ).frequencies
    ),
    "conductivity": lambda s, device: (
        itd.effective_conductivity(BAR, conductivity=s, cells=6, device=device).solution
    ),
    "periodic": lambda s, device: (
        itd.effective_stiffness(
            BAR - gm.Sphere([1, 0.5], 0.3), material(s), cells=6, device=device
        ).tensor
    ),
    "voxels": lambda s, device: itd.compression_test(
        gm.Voxels(np.ones((12,) * 3), smooth=0), material(s), basis=itd.BSpline(1), device=device
    ).solution.compliance()[None],
    "periodic voxels": lambda s, device: (
        itd.effective_stiffness(
            gm.Voxels(np.ones((6, 5)), smooth=0), material(s), basis=itd.BSpline(1), device=device
        ).tensor
    ),
}


def measured(run, device):
    scale = torch.tensor(1.0, dtype=torch.float64, device=device, requires_grad=True)
    found = run(scale, device)
    if isinstance(found, itd.Solution):
        points = found.bounds.mean(0, keepdim=True) * 0.9 + 0.1 * found.bounds[1]
        found = found.integral().sum() + found.max() + found(points).sum()
    assert found.device.type == torch.device(device).type
    slope = torch.autograd.grad(found.sum(), scale)[0]
    return [float(found.detach().sum()), float(slope)]


@pytest.mark.parametrize("name", RUNS)
def test_values_and_gradients_are_those_of_the_cpu(name):
    expected = measured(RUNS[name], "cpu")
    with as_in_training(), StandIn() as device, RefusedRounding():
        assert measured(RUNS[name], "cuda") == pytest.approx(expected, rel=1e-3, abs=1e-9)
    assert device.launches.total() > 100


@pytest.mark.parametrize("name", ["mask, fixed", "pgd", "mesh, cooled", "sliding", "two scales"])
def test_exports(name, tmp_path):
    with as_in_training(), StandIn():
        u = RUNS[name](torch.ones((), device=DEVICE), "cuda")
        window = gm.Box(*u.bounds.cpu().lerp(u.bounds.cpu()[0], 0.5))
        for suffix in ("vti", "nii", "vtp", "png", "html"):
            u.export(tmp_path / f"u.{suffix}", window=None if name == "pgd" else window)
        u.save(tmp_path / "u.itd")
        there = itd.load(tmp_path / "u.itd", device="cuda")(u.bounds.mean(0)[None])
        assert there.device == DEVICE
        there = there.tolist()
    here = itd.load(tmp_path / "u.itd")
    assert np.allclose(here(here.bounds.mean(0)[None]), there)


def test_cross_approximation_and_gauss_points(monkeypatch):
    monkeypatch.setattr(plan, "_LARGE", 0)
    case, disc = cases.ellipsoids(1), cases.disc()
    with as_in_training(), StandIn():
        crossed = itd.solve(case.problem, cells=14, solver=itd.PGD(), device="cuda")
        paper = itd.solve(disc.problem, cells=16, quadrature=itd.Gauss(4, 2), device="cuda")
        assert max(case.error(crossed), disc.error(paper)) < 5e-2


def test_functions_may_use_numpy_or_tensors_of_either_device(tmp_path):
    with StandIn():
        here, there = torch.ones(3), torch.ones(3, device=DEVICE)
        ball = gm.Implicit(lambda p: p.square() @ there - 1, [-1] * 3, [1] * 3)
        for source in (lambda p: 6 + 0 * np.sin(p[:, 0]), lambda p: 6 + 0 * p @ here):
            u = itd.solve(itd.Poisson(ball, source=source), cells=10, device="cuda")
            assert float(u([[0, 0, 0]])) == pytest.approx(1, rel=2e-2)
        ball.export(tmp_path / "ball.stl", cells=24)
    assert trimesh.load(tmp_path / "ball.stl").volume == pytest.approx(4.19, rel=2e-2)


def test_the_stand_in_refuses_what_cuda_does():
    with StandIn() as device:
        x = torch.ones(2, device="cuda")
        with pytest.raises(RuntimeError, match="same device"):
            x + torch.ones(2)
        with pytest.raises(TypeError, match="numpy"):
            np.sin(x)
        assert (x * torch.tensor(2.0)).cpu().numpy().tolist() == x[x > 0].add(1).tolist()
    assert device.waits.total() == 3


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="an older torch")
def test_the_newer_setting_of_tf32_is_restored():
    matmul, seen = torch.backends.cuda.matmul, set()
    matmul.fp32_precision = "tf32"
    try:
        itd.solve(itd.Poisson(DISC, source=lambda p: seen.add(matmul.fp32_precision) or 1), cells=6)
        assert (seen, matmul.fp32_precision) == ({"ieee"}, "tf32")
    finally:
        matmul.fp32_precision = "none"


def test_no_larger_solver_is_tried_once_memory_has_run_out(monkeypatch):
    def exhausted(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(plan, "_LARGE", 0)
    monkeypatch.setattr(stacks, "solve_pgd", exhausted)
    with pytest.raises(itd.ConvergenceError, match="ran out of memory"):
        itd.solve(itd.Poisson(DISC, source=1), cells=12)


def test_the_selftest_reports_both_devices_and_any_failure(command, monkeypatch):
    checks = {name: selftest._CHECKS[name] for name in ("a scan", "a natural frequency")}
    monkeypatch.setattr(selftest, "_CHECKS", checks)
    with StandIn():
        status, table, _ = command("selftest", "--device", "cuda")
    assert (status, table.count(" ok ")) == (0, 4)
    checks.update({"a scan": lambda _: torch.tensor(1.1), "a natural frequency": lambda _: 1 / 0})
    status, table, _ = command("selftest", "--device", "cpu")
    assert (status, table.count("FAILED"), "ZeroDivisionError" in table) == (3, 3, True)


def test_training_seeds_the_device_and_restores_its_generator(tmp_path):
    """The stand-in draws from the CPU's generator, so only the calls can be checked."""
    shapes, options = {"ball": gm.Sphere([0] * 3, 1)}, {"epochs": 2, "seed": 3}
    expected = gm.DeepSDF.train_on(shapes, tmp_path / "cpu", **options)
    names = "device", "manual_seed", "get_rng_state", "set_rng_state"
    with mock.patch.multiple(torch.cuda, **dict.fromkeys(names, mock.DEFAULT)) as calls, StandIn():
        codes = gm.DeepSDF.train_on(shapes, tmp_path / "cuda", device="cuda", **options).codes.cpu()
    assert torch.allclose(codes, expected.codes, atol=1e-6)
    assert len({call.args for call in calls["manual_seed"].call_args_list}) == 2
    assert calls["set_rng_state"].call_args.args[0] is calls["get_rng_state"].return_value


def learned_and_held(count):
    problems = batch_cases.learned_shapes(count, FIXTURES / "model-v1")
    return [itd.Poisson(problem.geometry, source=1) for problem in problems]


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (batch_cases.ellipsoids, {"solver": itd.PGD(), "cells": 8}),
        (learned_and_held, {"cells": 8}),
        (partial(batch_cases.learned_shapes, folder=FIXTURES / "model-v1"), {"cells": 6}),
        (partial(batch_cases.load_cases, gm.Box([0] * 3, [1, 1, 2])), {"cells": 4}),
    ],
)
def test_launches_and_waits_hardly_grow_with_the_batch(make, options):
    problems, counts = make(16), []
    for batch in (problems[:1], problems[:4], problems):
        with StandIn() as device:
            itd.solve(batch, device="cuda", **options)
        counts.append((device.launches.total(), device.waits.total()))
    assert counts[2][0] <= 2 * counts[0][0]
    assert counts[2][1] <= 1.2 * counts[1][1]
