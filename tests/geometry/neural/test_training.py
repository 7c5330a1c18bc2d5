"""A user's own decoder, tensors as shapes, and the mending of topology."""

import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import geometry_models as gm
from geometry_models.neural import metrics, training
from geometry_models.neural.mending import _critical
from geometry_models.neural.targets import as_target, named_shapes
from geometry_models.support.tensors import grid_points
from itd_torch.cli import shapes_demo

SHORT = {"SamplesPerScene": 256, "LearningRateSchedule": [{"Type": "Cosine", "Initial": 0.03}] * 2}


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr(training, "_FEWEST_SAMPLES", 4000)
    monkeypatch.setattr(training, "_MOST_SAMPLES", 4000)
    monkeypatch.setattr(metrics, "_CELLS", 40**3)
    monkeypatch.setattr(metrics, "_VOLUME_POINTS", 8000)


class Balls(nn.Module):
    """Only the radius is learned. The buffer of whole numbers must survive a checkpoint."""

    def __init__(self, length=2):
        super().__init__()
        self.radius = nn.Linear(length, 1, dtype=torch.float64)
        nn.init.ones_(self.radius.weight), nn.init.constant_(self.radius.bias, 0.5)
        self.register_buffer("order", torch.tensor([2, 0, 1]))

    def forward(self, codes, points):
        return points[:, self.order].norm(dim=1, keepdim=True) - self.radius(codes)


def level_of_ball(radius):
    """[17, 17, 17], about the middle voxel."""
    return grid_points([torch.arange(-8.0, 9)] * 3).norm(dim=1).view(17, 17, 17) - radius


def test_a_decoder_of_ones_own_is_trained_on_tensors_saved_and_loaded(tmp_path):
    points = 16 * torch.rand(6000, 3, generator=torch.Generator().manual_seed(0))
    rows = torch.cat([points, (points - 8).norm(dim=1, keepdim=True) - 4.5], 1)
    shapes, decoder = {"level": level_of_ball(6.5), "rows": rows}, Balls()
    options = {"specs": SHORT, "code_length": 2, "epochs": 60}
    model = gm.DeepSDF.train_on(shapes, tmp_path, decoder=decoder, **options)
    assert model.decoder is decoder
    loaded = gm.DeepSDF.load(tmp_path, decoder=Balls())
    resumed = gm.DeepSDF.train_on(shapes, tmp_path, decoder=Balls(), **options)
    for other in (model, loaded, resumed):
        radii = [-other.shape(name)([[8, 8, 8]]).item() for name in shapes]
        assert radii == pytest.approx([6.5, 4.5], abs=0.25)
        assert torch.equal(other.codes, model.codes)
    with pytest.raises(gm.GeometryError, match=r"Balls.*decoder=module"):
        gm.DeepSDF.load(tmp_path)
    with pytest.raises(gm.GeometryError, match="does not fit the decoder"):
        gm.DeepSDF.load(tmp_path, decoder=nn.Bilinear(2, 3, 1))


@pytest.mark.parametrize(
    ("decoder", "words"),
    [(Balls(3), "code_length"), (nn.Bilinear(8, 3, 2), r"\[5, 2\]"), (len, "torch.nn.Module")],
)
def test_a_decoder_that_does_not_fit_is_refused_at_once(decoder, words, tmp_path):
    with pytest.raises(gm.GeometryError, match=words):
        gm.DeepSDF.train_on([gm.Sphere([0] * 3, 1)], tmp_path / "model", decoder=decoder)
    assert not (tmp_path / "model").exists()


def test_volumes_of_each_kind_give_the_same_solid():
    level = level_of_ball(5.5)
    for volume in (level.numpy(), level < 0, (-level).sigmoid()):
        distances = as_target(volume, "a").distance(
            torch.tensor([[8.0, 8, 8], [8, 8, 15]]).double()
        )
        assert distances.tolist() == pytest.approx([-5.5, 1.5], abs=0.35)
    assert list(named_shapes(torch.stack([level] * 2))) == ["0", "1"]
    assert list(named_shapes(level)) == ["0"]
    for wrong, words in ((-200 * level, "threshold"), (torch.ones(200, 3), r"\[N, 4\]")):
        with pytest.raises(gm.GeometryError, match=words):
            as_target(wrong, "a")


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(4, 12), st.integers(4, 12), st.integers(1, 6))
def test_a_plug_is_a_flaw_and_a_dent_is_none(x, y, depth):
    true = np.zeros((24, 24, 12), bool)
    true[2:22, 2:22, 2:10] = True
    learned = true.copy()
    true[x, y] = False
    learned[x, y, 2 : 2 + depth] = False  # the tunnel is only begun
    learned[17:20, 17:20, 9] = False
    labels, patches = _critical(learned, true)
    plug = [[x, y, z] for z in range(2 + depth, 10)]
    assert np.argwhere(np.isin(labels, patches)).tolist() == plug


def test_the_demo_goes_from_files_to_a_page(command, tmp_path, monkeypatch):
    monkeypatch.setattr(shapes_demo, "_EPOCHS", 60)
    monkeypatch.setattr(shapes_demo, "_COUNT", 2)
    monkeypatch.setattr(training, "_MOST_ROUNDS", 0)
    report = json.loads(command("demo", "shapes", "--cells", 8, "-o", tmp_path, "--json")[1])
    assert list(report["metrics"]) == ["tube", "washer", "torus", "trilobe"]
    assert report["metrics"]["torus"]["true_volume"] == pytest.approx(28 * np.pi**2, rel=0.06)
    assert all(x["solver"] == "PGD" and 150 < x["volume"] < 450 for x in report["shapes"])
    assert "coolest for its volume" in (tmp_path / "shapes.html").read_text("utf-8")
