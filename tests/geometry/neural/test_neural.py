import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FIXTURES, egg, points_in, relative

import geometry_models as gm
import itd_torch as itd
from geometry_models.neural.pools import Pool
from geometry_models.neural.specs import default_specs
from scripts.problems import cases

SMALL = {
    **default_specs(3),
    "NetworkSpecs": {"dims": [48] * 3, "octaves": 2, "sharpness": 40.0},
    "CodeLength": 2,
    "SamplesPerScene": 256,
}
STOCK = {
    "NetworkArch": "deep_sdf_decoder",
    "NetworkSpecs": {
        "dims": [32] * 3,
        "norm_layers": [0, 1, 2],
        "latent_in": [2],
        "weight_norm": True,
    },
    "CodeLength": 2,
    "NumEpochs": 300,
    "SamplesPerScene": 512,
    "CodeBound": 1.0,
    "LearningRateSchedule": [
        {"Type": "Step", "Initial": 3e-3, "Interval": 100, "Factor": 0.5},
        {"Type": "Constant", "Value": 1e-3},
    ],
}


def ball(radius):
    return gm.Sphere([10, 0, -5], radius)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("balls")
    gm.DeepSDF.train_on({f"r{r}": ball(r) for r in (2, 2.5, 3)}, folder, specs=SMALL, epochs=700)
    return folder


def test_training_remembers_names_frames_and_errors(trained, solve):
    model = gm.DeepSDF.load(trained)
    assert model.names == ["r2", "r2.5", "r3"]
    assert min(metrics["iou"] for metrics in model.metrics.values()) > 0.97
    assert model.metrics["r3"]["volume"] == pytest.approx(36 * np.pi, rel=2e-2)
    assert model.metrics["r3"]["chamfer"] < 0.03
    case = cases.ball(model.shape("r2"), np.array([10.0, 0, -5]), 2)
    assert case.error(solve(case.problem)) < 3e-2


@pytest.mark.parametrize("is_cloud", [False, True])
def test_a_code_is_fitted_to_an_unseen_member(trained, is_cloud):
    directions = np.random.default_rng(0).normal(size=(400, 3))
    directions = directions[directions[:, 2] > 0]
    cloud = [10, 0, -5] + 2.25 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    shape = gm.DeepSDF.load(trained).fit(cloud if is_cloud else ball(2.25), steps=100)
    points = points_in(ball(3), 3000)
    learned, true = shape(points) < 0, ball(2.25)(points) < 0
    assert (learned & true).sum() / (learned | true).sum() > 0.95


def test_interpolated_shapes_export(trained, tmp_path):
    gm.DeepSDF.load(trained).interpolate("r2", "r2.5", 0.5).export(tmp_path / "a.stl", cells=32)
    assert -2.45 < gm.load(tmp_path / "a.stl")([[10, 0, -5]]) < -2.05


def test_gradients_by_code_and_weights(trained, solver):
    model = gm.DeepSDF.load(trained).requires_grad_()
    code, direction = model.codes[1].clone().requires_grad_(), model.codes[2] - model.codes[0]

    def integral(code):
        return itd.solve(
            itd.Poisson(model.shape(code), source=1), cells=16, solver=solver, tol=3e-3
        ).integral()

    integral(code).backward()
    bias = model.decoder.last.bias
    with torch.no_grad():
        along_code = (integral(code + 0.05 * direction) - integral(code - 0.05 * direction)) / 0.1
        bias += 0.01
        above = integral(code)
        bias -= 0.02
        along_bias = (above - integral(code)) / 0.02
    assert float(code.grad @ direction) == pytest.approx(float(along_code), rel=3e-2)
    assert float(bias.grad) == pytest.approx(float(along_bias), rel=3e-2)


def test_the_command_solves_one_shape_or_all(trained, command, tmp_path):
    code, text, _ = command("solve", trained, "--shape", "r3", "--json")
    assert (code, json.loads(text)["max"]) == (0, pytest.approx(1.5, rel=3e-2))
    code, text, _ = command("solve", trained, "--cells", 10, "--json", "-o", tmp_path / "u.vti")
    assert [entry["shape"] for entry in json.loads(text)] == ["r2", "r2.5", "r3"]
    assert len(list(tmp_path.glob("u-*.vti"))) == 3
    assert command("solve", trained, "--shape", "r9")[0] == 2


def train_command(tmp_path, folder, epochs):
    egg().export(tmp_path / "egg.stl")
    (tmp_path / "small.json").write_text(json.dumps(SMALL))
    return [
        "train",
        tmp_path / "egg.stl",
        "-o",
        tmp_path / folder,
        "--specs",
        tmp_path / "small.json",
        "--epochs",
        str(epochs),
        "--json",
    ]


def test_a_killed_training_resumes_to_the_same_model(tmp_path, command):
    words = train_command(tmp_path, "killed", 400)
    with subprocess.Popen([sys.executable, "-m", "itd_torch", *words]) as process:
        while (
            process.poll() is None and not (tmp_path / "killed/ModelParameters/latest.pth").exists()
        ):
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert torch.load(tmp_path / "killed/ModelParameters/latest.pth")["epoch"] < 400
    assert command(*words)[0] == command(*train_command(tmp_path, "whole", 400))[0] == 0
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (100, 3))
    resumed, whole = (
        gm.DeepSDF.load(tmp_path / name).shape("egg")(points) for name in ("killed", "whole")
    )
    assert relative(resumed, whole) < 1e-3
    assert "other shapes or settings" in command(*words, "--seed", 1)[2]


def test_a_model_of_release_1_resumes(tmp_path):
    folder = shutil.copytree(FIXTURES / "model-v1", tmp_path / "model")
    names = gm.DeepSDF.load(folder).names
    balls = {name: gm.Sphere([5, 0, 0], r) for name, r in zip(names, (1, 1.5), strict=True)}
    model = gm.DeepSDF.train_on(balls, folder, epochs=1210)
    assert min(metrics["iou"] for metrics in model.metrics.values()) > 0.9


def test_what_is_lost_or_gained_is_reported(tmp_path):
    bar = gm.Box([0, 0, 0], [4, 2, 2])
    pierced = bar - gm.Box([1, 1, -1], [1.02, 1.02, 3]) - gm.Box([3, 1, 1], [3.1, 1.1, 1.1])
    specs = json.loads((FIXTURES / "model-v1/specs.json").read_text())
    words = r"lost 1 tunnel \(0 for 1\) and lost 1 cavity"
    with pytest.warns(gm.GeometryWarning, match=f"{words}.*more epochs"):
        model = gm.DeepSDF.train_on({"bar": pierced}, tmp_path, specs=specs, epochs=300)
    report = itd.solve(itd.Poisson(gm.DeepSDF.load(tmp_path).shape(0), source=1), cells=8).report
    assert "lost 1 tunnel" in report.warnings[0]
    with pytest.warns(gm.GeometryWarning, match=words):
        model.fit(pierced, steps=5)


def test_samples_are_drawn_where_the_fit_is_poor():
    torch.manual_seed(0)
    pool, rows = Pool(torch.zeros(1000, 4), 0.5), torch.arange(1000)
    pool.record(rows, torch.where(rows < 10, 0.099, 0.001))
    assert (pool.draw(100_000) < 10).double().mean() == pytest.approx(0.005 + 0.25, abs=0.01)


@pytest.mark.parametrize(
    ("key", "value"),
    [("dropout", 0.2), ("norm_layers", 3), ("dims", 64), ("dropout_prob", [0]), ("latent_in", [0])],
)
def test_a_wrong_setting_is_named(key, value, tmp_path, command):
    specs = {**STOCK, "NetworkSpecs": {**STOCK["NetworkSpecs"], key: value}}
    (tmp_path / "specs.json").write_text(json.dumps(specs))
    egg().export(tmp_path / "a.stl")
    code, _, message = command(
        "train", tmp_path / "a.stl", "--specs", tmp_path / "specs.json", "-o", tmp_path / "model"
    )
    assert (code, message.count("\n")) == (2, 1)
    assert key in message


def test_two_ranks_train_one_model(tmp_path):
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    ]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    done = subprocess.run(
        [*launch, "-m", "itd_torch", *train_command(tmp_path, "model", 300)],
        capture_output=True,
        text=True,
        env=environment,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["egg"]["iou"] > 0.9


def test_the_stock_network_trains_from_sdf_samples(tmp_path):
    points = np.random.default_rng(0).uniform(-0.8, 0.8, (20_000, 3))
    for name, radius in (("b", 0.6), ("a", 0.4)):
        rows = np.c_[points, np.linalg.norm(points, axis=1) - radius]
        for kind, arrays in {
            "SdfSamples": {
                "pos": np.r_[rows[rows[:, 3] > 0], [[np.nan] * 4]],
                "neg": rows[rows[:, 3] <= 0],
            },
            "NormalizationParameters": {"offset": [-7.0, 0, 0], "scale": [0.1]},
        }.items():
            (tmp_path / "data" / kind / "set/balls").mkdir(parents=True, exist_ok=True)
            np.savez(tmp_path / "data" / kind / f"set/balls/{name}.npz", **arrays)
    (tmp_path / "split.json").write_text(json.dumps({"set": {"balls": ["b", "a"]}}))
    (tmp_path / "specs.json").write_text(
        json.dumps({**STOCK, "DataSource": "data", "TrainSplit": "split.json"})
    )
    model = gm.DeepSDF.train_on([], tmp_path / "model", specs=tmp_path / "specs.json")
    assert model.names == ["b", "a"]
    assert min(metrics["iou"] for metrics in model.metrics.values()) > 0.8
    assert model.shape("a")([[7, 0, 0]]) < 0 < model.shape("a")([[12, 0, 0]])
    weights = torch.load(tmp_path / "model/ModelParameters/latest.pth")
    assert weights["epoch"] == 300
    assert weights["model_state_dict"]["module.lin1.weight_v"].shape == (27, 32)
    assert torch.load(tmp_path / "model/LatentCodes/latest.pth")["latent_codes"][
        "weight"
    ].shape == (2, 2)


def test_a_field_with_no_surface_is_an_error(tmp_path):
    with pytest.raises(gm.GeometryError, match="no surface"):
        gm.DeepSDF.train_on(
            [ball(1)],
            tmp_path,
            specs={**STOCK, "LearningRateSchedule": [{"Type": "Constant", "Value": 0}] * 2},
            epochs=1,
            seed=1,
        )


class Intruder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("fault", ["truncated", "does not fit", "Python object", "version"])
def test_a_bad_folder_is_refused(fault, tmp_path):
    folder = shutil.copytree(FIXTURES / "model-v1", tmp_path / "model")
    weights, specs = (
        folder / "ModelParameters/latest.pth",
        json.loads((folder / "specs.json").read_text()),
    )
    if fault == "truncated":
        weights.write_bytes(weights.read_bytes()[:3000])
    elif fault == "does not fit":
        (folder / "specs.json").write_text(json.dumps({**specs, "CodeLength": 5}))
    elif fault == "version":
        (folder / "shapes.json").write_text('{"version": 99}')
    else:
        torch.save({"model_state_dict": Intruder(tmp_path / "ran")}, weights)
    with pytest.raises(gm.GeometryError, match=fault):
        gm.DeepSDF.load(folder)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["round_cross", "original_layout"])
def test_published_folders_give_their_values(name, shared):
    model, expected = (
        gm.DeepSDF.load(shared / "data/deepsdf" / name),
        np.load(shared / f"reference/{name}-values.npz"),
    )
    found = torch.stack([model(code, expected["points"]) for code in model.codes])
    assert np.abs(found.numpy() - expected["values"]).max() < 1e-5


def test_other_spellings_of_a_checkpoint(shared, tmp_path):
    folder = tmp_path / "model"
    for name in ("ModelParameters", "LatentCodes"):
        (folder / name).mkdir(parents=True)
    source = shared / "data/deepsdf/original_layout"
    shutil.copyfile(source / "specs.json", folder / "specs.json")
    model = gm.DeepSDF.load(source)
    renamed = {
        name.replace("weight_g", "parametrizations.weight.original0").replace(
            "weight_v", "parametrizations.weight.original1"
        ): tensor
        for name, tensor in model.decoder.state_dict().items()
    }
    torch.save({"epoch": 1, "model_state_dict": renamed}, folder / "ModelParameters/latest.pth")
    torch.save(
        {"epoch": 1, "latent_codes": model.codes[:, None]}, folder / "LatentCodes/latest.pth"
    )
    other = gm.DeepSDF.load(folder)
    assert torch.equal(
        other(other.codes[1], [[0.1, 0.2, 0.3]]), model(model.codes[1], [[0.1, 0.2, 0.3]])
    )


def test_round_cross_alone_and_in_a_batch(shared, solve):
    model = gm.DeepSDF.load(shared / "data/deepsdf/round_cross")
    case = cases.referenced("round_cross-10", model.shape(model.codes[10]))
    alone = solve(case.problem)
    assert case.error(alone) < 2e-2
    batch = solve([itd.Poisson(model.shape(code), source=1) for code in model.codes[9:12]])
    assert relative(batch[1](case.points), alone(case.points)) < 1e-2
