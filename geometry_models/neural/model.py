"""A trained model, and its shapes as geometries."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..analytic.implicit import Implicit
from ..core.geometry import Geometry
from ..core.levels import Levels
from ..support.errors import GeometryError, GeometryWarning
from ..support.files import PathLike
from ..support.indexing import take
from ..support.tensors import as_points, at_once, check_count, checked_device, finite, stacked
from . import layout
from .fitting import fit_code
from .metrics import changes, compare
from .samples import Frame, Target, draw_samples, split_entries
from .training import train

_CHUNK = 1 << 13


class DeepSDF(nn.Module):
    """A decoder, with a code, a name and a world frame for each shape.

    Weights are frozen after loading; `model.requires_grad_()` makes solves differentiable in them.
    """

    codes: Tensor

    def __init__(
        self, decoder: nn.Module, codes: Tensor, names: list[str], frames: list[Frame]
    ) -> None:
        super().__init__()
        self.decoder, self.names, self._frames = decoder, names, frames
        self.register_buffer("codes", codes)
        #: By name, for a model trained here: iou and chamfer; and volume, pieces, tunnels and
        #: cavities, each with its true_ value.
        self.metrics: dict[str, dict[str, float]] = {}
        self.eval().requires_grad_(False)

    @classmethod
    def load(cls, folder: PathLike, *, device: str | torch.device | None = None) -> DeepSDF:
        """Read an experiment folder of DeepSDF, of its DeepSDFStruct fork, or of `train_on`."""
        folder = Path(folder)
        specs, decoder, codes = layout.read_model(folder)
        own = layout.read_shapes(folder)
        try:
            if own is not None:
                entries = [
                    (s["name"], Frame(s["offset"], s["scale"], s["box"])) for s in own["shapes"]
                ]
                if len(entries) != len(codes):
                    raise KeyError("a shape for each code")
            else:
                entries = [(name, frame) for name, _, frame in split_entries(specs, folder)]
        except GeometryError:
            entries = []  # a model is often passed on without its data
        except (KeyError, TypeError) as error:
            raise GeometryError(
                f"{folder / layout.SHAPES}: it is damaged; it lacks {error}."
            ) from error
        if len(entries) != len(codes):
            entries = [(str(index), Frame.unit()) for index in range(len(codes))]
        model = cls(decoder, codes, [name for name, _ in entries], [frame for _, frame in entries])
        model.metrics = (own or {}).get("metrics", {})
        return model.to(checked_device(device))

    @classmethod
    def train_on(
        cls,
        shapes: Mapping[str, Geometry] | Sequence[Geometry | PathLike],
        folder: PathLike,
        *,
        specs: PathLike | Mapping[str, Any] | None = None,
        epochs: int | None = None,
        code_length: int | None = None,
        frame: str = "auto",
        seed: int = 0,
        device: str | torch.device | None = None,
        progress: bool = False,
    ) -> DeepSDF:
        """Train into `folder`, or resume there. With no shapes, the SdfSamples of `specs` serve."""
        folder = Path(folder)
        trained = train(shapes, folder, specs, epochs, code_length, frame, seed, device, progress)
        model = DeepSDF(trained.decoder, trained.codes, trained.names, trained.frames)
        if trained.targets is not None:
            for name, code, target in zip(model.names, model.codes, trained.targets, strict=True):
                model.metrics[name] = compare(name, model.shape(code), target)
            layout.write_json(folder / layout.SHAPES, {**trained.record, "metrics": model.metrics})
            for note in (note for name in model.names for note in model._notes_on(name)):
                warnings.warn(note, GeometryWarning, stacklevel=2)
        return model

    def forward(self, code: Any, points: Any) -> Tensor:
        """[N]: the raw output in the network's coordinates, for a code [L] or codes [N, L]."""
        points, code = as_points(points, 3), finite(code, "code")
        length = self.codes.shape[1]
        if code.numel() != length and code.shape != (len(points), length):
            raise GeometryError(
                f"A code of this model has {length} entries, not the shape {list(code.shape)}."
            )
        codes = code.reshape(-1, length).to(points.device)
        return self._evaluate(
            codes, points, torch.arange(len(points), device=points.device) % len(codes)
        )

    def _evaluate(self, codes: Tensor, points: Tensor, owners: Tensor) -> Tensor:
        """Each point with its owner's code; on the points' device, wherever the weights live."""
        like = self.codes.new_empty(0, device=points.device)
        is_here = like.device == self.codes.device
        named = () if is_here else self.decoder.named_parameters()
        weights = {name: x.to(like.device) for name, x in named}

        def decode(*inputs: Tensor) -> Tensor:
            if is_here:
                return self.decoder(*inputs)
            return torch.func.functional_call(self.decoder, weights, inputs)

        size, codes = at_once(_CHUNK, like), codes.to(like)
        parts = zip(owners.split(size), points.to(like).split(size), strict=True)
        return torch.cat([decode(take(codes, own), part) for own, part in parts]).to(points.dtype)

    def _index(self, shape: Any) -> int:
        if shape in self.names:
            return self.names.index(shape)
        index = int(shape) if isinstance(shape, str) and shape.isdecimal() else shape
        if (
            isinstance(index, numbers.Integral)
            and not isinstance(index, bool)
            and 0 <= int(index) < len(self.names)
        ):
            return int(index)
        listed = ", ".join(self.names[:6]) + (", ..." if len(self.names) > 6 else "")
        raise GeometryError(
            f"The model has no shape {shape!r:.60}. Give a name ({listed}) or an index below "
            f"{len(self.names)}."
        )

    def _code(self, code: Any) -> Tensor:
        if isinstance(code, str | numbers.Integral):
            return self.codes[self._index(code)]
        tensor = finite(code, "code").reshape(-1)
        if len(tensor) != self.codes.shape[1]:
            raise GeometryError(
                f"A code of this model has {self.codes.shape[1]} entries, not {len(tensor)}."
            )
        return tensor

    def shape(self, code: Any) -> LearnedShape:
        """The geometry of a code, or of a training shape's name or index, in its world frame."""
        shape = LearnedShape(self, self._code(code), None)
        is_same = (self.codes.cpu() == shape.code.detach().cpu()).all(1)
        for index in is_same.nonzero()[:1, 0].tolist():
            shape._notes = self._notes_on(self.names[index])
        return shape

    def _notes_on(self, name: str) -> tuple[str, ...]:
        if not (changed := changes(self.metrics.get(name, {}))):
            return ()
        return (
            f"The learned {name} has {changed}, so a solution on it may be far off. Train with "
            "more epochs, fewer shapes or frame 'own', or solve on the shape itself.",
        )

    def interpolate(self, first: Any, second: Any, share: Any) -> LearnedShape:
        """The shape `share` of the way from one code, name or index to another."""
        start = self._code(first)
        return self.shape(
            start.lerp(self._code(second).to(start), finite(share, "share").to(start))
        )

    def fit(self, target: Any, *, steps: int = 300) -> LearnedShape:
        """The shape nearest to a geometry, or to points [N, 3] on part of a surface."""
        check_count(steps, "steps")
        is_shared = all(frame == self._frames[0] for frame in self._frames)
        if isinstance(target, Geometry):
            known = Target(target)
            own = Frame.around(known.surface(4000))
            is_placed = (
                is_shared and self._frames[0].to_network(known.surface(200)).abs().max() < 1.3
            )
            frame = self._frames[0] if is_placed else own
            rows = draw_samples(known, frame, 20_000, seed=0)
        else:
            points = as_points(finite(target, "The point cloud"), 3).detach().cpu().double()
            if len(points) < 4:
                raise GeometryError("A point cloud to fit needs at least 4 points.")
            frame = self._frames[0] if is_shared else Frame.around(points)
            if frame.to_network(points).abs().max() > 1.5:
                raise GeometryError(
                    "The points lie outside the model's frame; move and scale them into it."
                )
            rows = nn.functional.pad(frame.to_network(points).float(), (0, 1))
        shape = LearnedShape(self, fit_code(self, self.codes, rows.to(self.codes), steps), frame)
        if isinstance(target, Geometry) and (changed := changes(compare("the fit", shape, known))):
            shape._notes = (
                f"The fitted shape has {changed}, so a solution on it may be far off. Train the "
                "model on shapes like this one, or solve on the shape itself.",
            )
            warnings.warn(shape._notes[0], GeometryWarning, stacklevel=2)
        return shape


class LearnedShape(Implicit):
    """One code's solid. Between training codes the frame is blended from theirs, smoothly."""

    _is_costly = True

    def __init__(self, model: DeepSDF, code: Tensor, frame: Frame | None) -> None:
        self.model, self.code, self._frame = model, code, frame
        frames = model._frames if frame is None else [frame]
        frames = frames[:1] if all(other == frames[0] for other in frames) else frames
        rows = [[*f.offset, 1 / f.scale, *f.box[0], *f.box[1]] for f in frames]
        self._placings = torch.tensor(rows, dtype=torch.float64, device="cpu")
        placing = self._placing().detach()
        super().__init__(self._signed, *(placing[4:].view(2, 3) * placing[3] - placing[:3]))

    def _placing(self) -> Tensor:
        """Offset, size and box."""
        if len(self._placings) == 1:
            return self._placings[0]
        apart = (self.model.codes.cpu().double() - self.code.cpu().double()).square().sum(1)
        return (-2 * (apart + 1e-30).log()).softmax(0) @ self._placings

    def _signed(self, points: Tensor) -> Tensor:
        return self._functions([self]).everywhere(points)[0]

    @property
    def _family(self) -> Hashable:
        return id(self.model), self._frame and id(self._frame)

    def _functions(self, members: Sequence[Any]) -> Levels:
        """One evaluation of the network serves all codes."""
        codes = stacked([shape.code for shape in members], self.model.codes)
        shapes = members if len(self._placings) > 1 else []
        placings = torch.stack([shape._placing() for shape in shapes or [self]])

        def signed(points: Tensor, owners: Tensor | None) -> Tensor:
            if owners is None:
                every = levels.members(len(points), points)
                return signed(points.repeat(len(members), 1), every).view(len(members), -1)
            own = placings.to(points)[owners] if shapes else placings.to(points)
            moved = (points + own[:, :3]) / own[:, 3:4]
            return self.model._evaluate(codes.to(points.device), moved, owners) * own[:, 3]

        levels = Levels(len(members), signed)
        return levels

    def _requires_grad(self, points: Tensor) -> bool:
        given = self.code, self.model.codes, *self.model.parameters()
        return torch.is_grad_enabled() and any(x.requires_grad for x in given)
