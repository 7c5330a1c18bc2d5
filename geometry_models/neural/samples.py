"""Signed distances to train on: drawn from any geometry, or read from DeepSDF's SdfSamples.

Samples are rows (x, y, z, distance) in the network's coordinates, where a shape fits the unit ball.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.errors import GeometryError
from .layout import read_json
from .targets import AnyTarget, SampledTarget

#: The unit ball is this many times as large as the shape that is scaled into it.
_MARGIN = 1.03
#: The standard deviations by which samples scatter about the surface, in the network's lengths.
_SPREADS = (0.006, 0.025, 0.08)


@dataclass
class Frame:
    """The map from a shape's world to the network: network = (world + offset) * scale.

    `box` [2, 3] holds the shape, in the network's coordinates.
    """

    offset: list[float]
    scale: float
    box: list[list[float]]

    @staticmethod
    def around(points: Tensor) -> "Frame":
        """The frame that centres points [N, 3] and scales them into the unit ball."""
        lower, upper = points.aminmax(dim=0)
        centre = (lower + upper) / 2
        scale = 1 / (_MARGIN * float((points - centre).norm(dim=1).max()))
        # The frame's box is that of the points, with a margin of 0.06 in the network's units.
        half = (upper - centre) * scale + 0.06
        return Frame((-centre).tolist(), scale, torch.stack([-half, half]).tolist())

    @staticmethod
    def unit() -> "Frame":
        """The identity, for a shape in [-1, 1]^3."""
        return Frame([0.0] * 3, 1.0, [[-1.0] * 3, [1.0] * 3])

    def to_network(self, points: Tensor) -> Tensor:
        return (points + points.new_tensor(self.offset)) * self.scale

    def to_world(self, points: Tensor) -> Tensor:
        return points / self.scale - points.new_tensor(self.offset)

    def rows(self, points: Tensor, target: AnyTarget) -> Tensor:
        """[N, 4]: the samples of a target at the network's points [N, 3]."""
        distances = target.distance(self.to_world(points)) * self.scale
        return torch.cat([points, distances[:, None]], 1).float()


def clamped_errors(predicted: Tensor, true: Tensor, limit: float | Tensor) -> Tensor:
    """[N]: DeepSDF's loss, |predicted - true| with both clamped to `limit`, but for one change.

    Where the true distance is within the limit, the prediction is not clamped. Its gradient then
    never vanishes there, so training cannot stall.
    """
    predicted = torch.where(
        true.abs() < limit, predicted, (predicted * true.sign()).clamp_max(limit) * true.sign()
    )
    return (predicted - true.clamp_min(-limit).clamp_max(limit)).abs()


@torch.no_grad()
def draw_samples(target: AnyTarget, frame: Frame, count: int, seed: int) -> Tensor:
    """[count, 4] samples: four fifths near the surface, the rest in its box and in [-1, 1]^3.

    A target that is known only by samples gives its own, however many they are.
    """
    if isinstance(target, SampledTarget):
        distances = target.distances[:, None] * frame.scale
        return torch.cat([frame.to_network(target.points), distances], 1).float()
    random = np.random.default_rng(seed)
    near = frame.to_network(target.surface(count * 4 // 5)).numpy()
    # Each point is scattered by one of the spreads, chosen with these probabilities.
    near += random.normal(size=near.shape) * random.choice(
        _SPREADS, (len(near), 1), p=(0.45, 0.4, 0.15)
    )
    rest = count - len(near)
    boxed = random.uniform(frame.box[0], frame.box[1], (rest - rest // 4, 3))
    far = random.uniform(-1, 1, (rest // 4, 3))
    return frame.rows(torch.from_numpy(np.concatenate([near, boxed, far])), target)


def choose_frames(targets: list[AnyTarget], mode: str) -> list[Frame]:
    """A frame for each target: one "shared" by all, or its "own".

    "auto" shares unless that would shrink a shape to under about half its own frame's size.
    """
    if mode not in ("auto", "shared", "own"):
        raise ValueError(f"frame must be 'auto', 'shared' or 'own', not {mode!r}.")
    # A few thousand points of each surface are enough to frame it.
    outlines = [target.surface(4000) for target in targets]
    own, shared = [Frame.around(points) for points in outlines], Frame.around(torch.cat(outlines))
    is_shared = mode == "shared" or (
        mode == "auto" and max(f.scale for f in own) < 2.2 * shared.scale
    )
    return [shared] * len(targets) if is_shared else own


def _located(name: Any, folder: Path) -> Path:
    """Find a path of the specs: beside them, in the working folder, or up to two folders up."""
    places = [base / str(name) for base in (folder, Path(), folder.parent, folder.parent.parent)]
    return next((place for place in places if place.exists()), places[0])


def split_entries(specs: dict[str, Any], folder: Path) -> Iterator[tuple[str, Path, Frame]]:
    """For each shape of the training split: its name, its file of samples, and its frame."""
    if not {"DataSource", "TrainSplit"} <= set(specs):
        raise GeometryError("Give shapes to train on, or specs with a DataSource and a TrainSplit.")
    source, path = _located(specs["DataSource"], folder), _located(specs["TrainSplit"], folder)
    try:
        split = read_json(path)
        entries = [
            (d, c, str(i))
            for d, classes in split.items()
            for c, ids in classes.items()
            for i in ids
        ]
    except (AttributeError, TypeError) as error:
        raise GeometryError(f"{path}: a split must be {{dataset: {{class: [ids]}}}}.") from error
    is_unique = len({entry[2] for entry in entries}) == len(entries)
    for dataset, group, name in entries:
        file, frame = Path(dataset, group, f"{name}.npz"), Frame.unit()
        if (stored := source / "NormalizationParameters" / file).is_file():
            offset, scale = _arrays(stored, "offset", "scale")
            frame = Frame(offset.astype(float).ravel().tolist(), float(scale.item()), frame.box)
        yield (
            name if is_unique else f"{dataset}/{group}/{name}",
            source / "SdfSamples" / file,
            frame,
        )


def _arrays(path: Path, *names: str) -> list[np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as content:
            return [content[name] for name in names]
    except Exception as error:  # numpy and zipfile have several kinds between them.
        raise GeometryError(
            f"{path}: it must hold the arrays {' and '.join(names)} ({error})."
        ) from error


def read_samples(path: Path) -> Tensor:
    """[N, 4]: the finite samples in one of DeepSDF's npz files."""
    parts = _arrays(path, "pos", "neg")
    if any(part.ndim != 2 or part.shape[1] != 4 for part in parts):
        raise GeometryError(f"{path}: pos and neg must have rows of x, y, z, distance.")
    rows = torch.from_numpy(np.concatenate(parts)).float()
    rows = rows[rows.isfinite().all(1)]
    if not (rows[:, 3] < 0).any() or not (rows[:, 3] > 0).any():
        raise GeometryError(f"{path}: it needs samples both inside and outside the shape.")
    return rows
