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

from ..core.geometry import Geometry, surface_of
from ..meshes.mesh import Mesh
from ..support.errors import GeometryError, TangledError
from ..surfaces.surface import Facetting
from ..surfaces.topology import Topology, topology
from ..surfaces.triangles import Triangles, area_samples
from .layout import read_json

#: The unit ball is this many times as large as the shape that is scaled into it.
_MARGIN = 1.03
#: The most facets of the surface on which a target's topology is counted.
_MOST_FACETS = 400_000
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


def clamped_errors(predicted: Tensor, true: Tensor, limit: float) -> Tensor:
    """[N]: DeepSDF's loss, |predicted - true| with both clamped to `limit`, but for one change.

    Where the true distance is within the limit, the prediction is not clamped. Its gradient then
    never vanishes there, so training cannot stall.
    """
    predicted = torch.where(
        true.abs() < limit, predicted, (predicted * true.sign()).clamp_max(limit) * true.sign()
    )
    return (predicted - true.clamp(-limit, limit)).abs()


class Target:
    """A 3D geometry to learn, with true distances even where its level is none."""

    def __init__(self, geometry: Geometry) -> None:
        if not isinstance(geometry, Geometry) or geometry.dim != 3:
            raise GeometryError(f"A shape model is made of 3D geometries, not {geometry!r:.60}.")
        self.geometry = geometry
        # Any other geometry is contoured at a resolution of 96 cells.
        self._triangles = (
            geometry._boundary
            if isinstance(geometry, Mesh)
            else Triangles(*surface_of(geometry, 96))
        )

    def surface(self, count: int) -> Tensor:
        """[count, 3]: random points on the boundary, in world coordinates."""
        if isinstance(self.geometry, Mesh):
            return self.geometry._probes(self.geometry.bounds, count).points
        return torch.from_numpy(area_samples(self._triangles.corners, count)[0])

    @property
    def topology(self) -> Topology:
        # Facets for a tolerance of 1% are fine enough to count bodies and holes.
        facetting = Facetting(1e-2, _MOST_FACETS, torch.device("cpu"))
        try:
            surface = self.geometry._surface(facetting)
        except TangledError:
            surface = self.geometry._traced(facetting)
        return topology(surface.vertices.numpy(), surface.faces.numpy())

    def distance(self, points: Tensor) -> Tensor:
        """[N]: the signed distance of world points [N, 3] on the CPU."""
        level = self.geometry(points)
        if isinstance(self.geometry, Mesh):
            return level
        return torch.from_numpy(self._triangles.closest(points.numpy())[0]).copysign(level)


@torch.no_grad()
def draw_samples(target: Target, frame: Frame, count: int, seed: int) -> Tensor:
    """[count, 4] samples: four fifths near the surface, the rest in its box and in [-1, 1]^3."""
    random = np.random.default_rng(seed)
    near = frame.to_network(target.surface(count * 4 // 5)).numpy()
    # Each point is scattered by one of the spreads, chosen with these probabilities.
    near += random.normal(size=near.shape) * random.choice(
        _SPREADS, (len(near), 1), p=(0.45, 0.4, 0.15)
    )
    rest = count - len(near)
    boxed = random.uniform(frame.box[0], frame.box[1], (rest - rest // 4, 3))
    far = random.uniform(-1, 1, (rest // 4, 3))
    points = torch.from_numpy(np.concatenate([near, boxed, far]))
    return torch.cat(
        [points, target.distance(frame.to_world(points))[:, None] * frame.scale], 1
    ).float()


def choose_frames(targets: list[Target], mode: str) -> list[Frame]:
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
