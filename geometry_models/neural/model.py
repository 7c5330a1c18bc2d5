"""A trained DeepSDF model, and its shapes as geometries.

One network, the decoder, maps a code [L] and a point to a signed distance. Each training shape has
a code, and a frame that takes its world coordinates to the network's.
"""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Hashable, Mapping, Sequence
from functools import cache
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
from ..support.tensors import as_points, check_count, checked_device, finite, stacked
from . import layout
from .codes import draw_codes, fit_code
from .metrics import changes, compare
from .networks import Decoding, code_derivatives, decoding
from .samples import Frame, draw_samples, split_entries
from .targets import Target
from .training import Request, train


class DeepSDF(nn.Module):
    """A learned family of 3D shapes: one network, with a code for each training shape.

    Make one with `DeepSDF.train_on` or `DeepSDF.load`. It is a `torch.nn.Module` with frozen
    weights; `model.requires_grad_()` makes solves differentiable in them.

    codes: [shapes, L], the code of each training shape.
    names: the shapes' names, in the same order.
    metrics: for a model from `train_on`, a dict for each name. It has "iou" (intersection over
        union) and "chamfer" (the mean distance between the surfaces, in the shape's units). It also
        has "volume", "pieces", "tunnels" and "cavities", and the input's as "true_volume" and so
        on.
    decoder: the network, from codes [N, L] and points [N, 3] to values [N].

    Example:

        balls = {"small": gm.Sphere([0, 0, 0], 0.8), "large": gm.Sphere([0, 0, 0], 1.0)}
        model = gm.DeepSDF.train_on(balls, "balls", epochs=60)
        model.interpolate("small", "large", 0.5).export("between.stl")
    """

    codes: Tensor

    def __init__(
        self, decoder: nn.Module, codes: Tensor, names: list[str], frames: list[Frame]
    ) -> None:
        super().__init__()
        self.decoder, self.names, self._frames = decoder, names, frames
        self.register_buffer("codes", codes)
        self.metrics: dict[str, dict[str, float]] = {}
        self.eval().requires_grad_(False)

    @classmethod
    def load(
        cls,
        folder: PathLike,
        *,
        decoder: nn.Module | None = None,
        device: str | torch.device | None = None,
    ) -> DeepSDF:
        """Read a model. No pickled code is run, and a damaged folder raises `GeometryError`.

        folder: one written by `train_on`, by DeepSDF, or by its DeepSDFStruct fork.
        decoder: for a model that was trained with a module of your own, one of the same kind. It
            gets the stored weights, since the folder holds no code.
        device: where the weights go, "cpu" (the default) or "cuda".

        Shapes of a folder that `train_on` did not write lie in [-1, 1]^3, unless its split and its
        NormalizationParameters are found. Without the split they are named "0", "1", and so on.

            model = gm.DeepSDF.load("balls")
            shapes = [model.shape(name) for name in model.names]
        """
        folder = Path(folder)
        specs, decoder, codes = layout.read_model(folder, decoder)
        record = layout.read_shapes(folder)
        try:
            if record is not None:
                entries = [
                    (s["name"], Frame(s["offset"], s["scale"], s["box"])) for s in record["shapes"]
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
        model.metrics = (record or {}).get("metrics", {})
        return model.to(checked_device(device))

    @classmethod
    def train_on(
        cls,
        shapes: Mapping[str, Any] | Sequence[Any] | Tensor,
        folder: PathLike,
        *,
        decoder: nn.Module | None = None,
        specs: PathLike | Mapping[str, Any] | None = None,
        epochs: int | None = None,
        code_length: int | None = None,
        frame: str = "auto",
        seed: int = 0,
        device: str | torch.device | None = None,
        progress: bool = False,
    ) -> DeepSDF:
        """Train a model and save it in `folder`, or resume the same training there.

        shapes: 3D geometries, files or tensors, by name; or a list of them, named by their places
            and stems; or a stack of tensors. If it is empty, the samples come from the DataSource
            of `specs`. A tensor is a volume [nx, ny, nz] in voxel indices: a mask, occupancies
            from 0 to 1, or a level set that is negative inside. Or it is rows [N, 4] of x, y, z
            and signed distance.
        folder: gets a checkpoint every ten seconds. One with another model is refused.
        decoder: your own module, from codes [N, L] and points [N, 3] in [-1, 1]^3 to signed
            distances [N] or [N, 1]. It is trained in place, and becomes the model's `decoder`.
        specs: DeepSDF's specs.json, as a path or a dict. The default is a small smooth network.
        epochs: the passes over all shapes, in place of NumEpochs. The default specs make 4,000
            steps, which take a few minutes on a CPU.
        code_length: the length L of a code, in place of CodeLength. The default specs have 8.
        frame: "shared" scales all shapes together, so that a code carries size and position. "own"
            scales each to the unit ball. "auto" shares if the shapes lie in one place.
        seed: sets the samples, the first weights and the order of the batches.
        device: where to train, "cpu" (the default) or "cuda".
        progress: True shows a progress bar.

        Returns the model with its `metrics`. Where a shape has lost or gained a piece, a tunnel or
        a cavity, training goes on there for up to three rounds of a quarter of the epochs. A
        difference that remains gives a `GeometryWarning`.

            model = gm.DeepSDF.train_on(["bracket.stl", "lever.stl"], "parts")
            print(model.metrics["bracket"]["iou"])
        """
        settings = decoder, specs, epochs, code_length, frame, seed, device, progress
        request = Request(shapes, Path(folder), *settings)
        trained, metrics = train(request, lambda x: DeepSDF(*x)._shapes(x.codes))
        model = DeepSDF(*trained)
        model.metrics = metrics
        for note in (note for name in model.names for note in model._notes_on(name)):
            warnings.warn(note, GeometryWarning, stacklevel=2)
        return model

    def forward(self, code: Any, points: Any) -> Tensor:
        """The network's raw output [N]: about the signed distance, in the network's coordinates.

        code: [L], or [N, L] for a code at each point.
        points: [N, 3], in the network's coordinates, where the shapes lie within [-1, 1]^3.

        For world coordinates and units, call `model.shape(code)` instead.

            values = model(model.codes[0], torch.zeros(1, 3))
        """
        points, code = as_points(points, 3), finite(code, "code")
        length = self.codes.shape[1]
        if code.numel() != length and code.shape != (len(points), length):
            raise GeometryError(
                f"A code of this model has {length} entries, not the shape {list(code.shape)}."
            )
        codes = code.reshape(-1, length).to(points.device, self.codes.dtype)
        owners = torch.arange(len(points), device=points.device) % len(codes)
        return decoding(self.decoder, codes)(points.to(codes), owners).to(points.dtype)

    def _index(self, shape: Any) -> int:
        """The row in `codes` of a training shape's name or index."""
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
        """[L]: a checked code, or that of a training shape's name or index."""
        if isinstance(code, str | numbers.Integral):
            return self.codes[self._index(code)]
        tensor = finite(code, "code").reshape(-1)
        if len(tensor) != self.codes.shape[1]:
            raise GeometryError(
                f"A code of this model has {self.codes.shape[1]} entries, not {len(tensor)}. "
                f"Several codes must have the shape [B, {self.codes.shape[1]}]."
            )
        return tensor

    def shape(self, code: Any) -> Any:
        """The geometry of a code, which it keeps as its attribute `code`; or a list of them.

        code: [L], or a training shape's name or index. Codes [B, L] give a list of B geometries,
            which are solved as one batch. It may be a tensor that requires a gradient.

        A training shape comes back in the frame and units that it had. Other codes get a blend of
        the training shapes' frames.

            codes = model.codes.clone().requires_grad_()
            solutions = itd.solve([itd.Poisson(shape, source=1) for shape in model.shape(codes)])
            sum(u.integral() for u in solutions).backward()
        """
        if not isinstance(code, str | numbers.Integral):
            code = finite(code, "code")
            if code.ndim == 2 and code.shape[1] == self.codes.shape[1]:
                return self._shapes(code)
        return self._shapes(self._code(code)[None])[0]

    def _shapes(self, codes: Tensor) -> list[LearnedShape]:
        """The geometries of checked codes [B, L]. Those of training shapes get their warnings."""
        shapes = [LearnedShape(self, code, None) for code in codes]
        if flawed := [k for k, name in enumerate(self.names) if self._notes_on(name)]:
            is_same = (codes.detach().cpu()[:, None] == self.codes.cpu()[flawed]).all(2)
            for row, column in is_same.nonzero().tolist():
                shapes[row]._notes = self._notes_on(self.names[flawed[column]])
        return shapes

    def sample(self, count: int, *, seed: int = 0) -> list[LearnedShape]:
        """A list of `count` new geometries near the training shapes. Each has its `code`.

        seed: the same seed gives the same shapes, and a larger `count` only adds to them.

        Each code is a random blend of a trained code and its three nearest, plus noise of a tenth
        of the distance to the nearest. So it stays where the network has learned something.

            solutions = itd.solve([itd.Poisson(shape, source=1) for shape in model.sample(8)])
        """
        check_count(count, "count")
        check_count(seed, "seed", 0, 2**63 - 1)
        return self._shapes(draw_codes(self.codes.detach(), count, seed))

    def _notes_on(self, name: str) -> tuple[str, ...]:
        """A warning if this training shape's topology was not learned, or else nothing."""
        if not (changed := changes(self.metrics.get(name, {}))):
            return ()
        return (
            f"The learned {name} has {changed}, so a solution on it may be far off. Train with "
            "more epochs, fewer shapes or frame 'own', or solve on the shape itself.",
        )

    def interpolate(self, first: Any, second: Any, share: Any) -> LearnedShape:
        """The geometry of the code (1 - share) first + share second.

        first, second: codes [L], or names or indices of training shapes.
        share: a number, 0 at `first` and 1 at `second`. It may be a tensor that requires a
            gradient.

            between = model.interpolate("small", "large", 0.5)
        """
        start = self._code(first)
        return self.shape(
            start.lerp(self._code(second).to(start), finite(share, "share").to(start))
        )

    def fit(self, target: Any, *, steps: int = 300) -> LearnedShape:
        """The model's geometry that is nearest to a target. Its attribute `code` is the code found.

        target: a 3D geometry; or points [N, 3] on a surface or a part of it, in world coordinates.
            If the model has a frame for each shape, points are centred and scaled by their own
            extent, which suits only a cloud that covers the shape.
        steps: the number of steps of Adam on the code. The weights do not change.

        A fit to a geometry gives a `GeometryWarning` if its pieces, tunnels or cavities differ.

            code = model.fit(gm.Sphere([0, 0, 0], 0.9)).code
        """
        check_count(steps, "steps")
        is_shared = all(frame == self._frames[0] for frame in self._frames)
        if isinstance(target, Geometry):
            reference = Target(target)
            # A few thousand points of the surface are enough to frame it.
            own_frame = Frame.around(reference.surface(4000))
            # The training shapes lie in the unit ball. One within 1.3 is taken to be in their
            # frame.
            is_placed = (
                is_shared and self._frames[0].to_network(reference.surface(200)).abs().max() < 1.3
            )
            frame = self._frames[0] if is_placed else own_frame
            rows = draw_samples(reference, frame, 20_000, seed=0)
        else:
            points = as_points(finite(target, "The point cloud"), 3).detach().cpu().double()
            if len(points) < 4:
                raise GeometryError("A point cloud to fit needs at least 4 points.")
            frame = self._frames[0] if is_shared else Frame.around(points)
            # The training shapes lie in the unit ball, and the network knows nothing far beyond it.
            if frame.to_network(points).abs().max() > 1.5:
                raise GeometryError(
                    "The points lie outside the model's frame; move and scale them into it."
                )
            rows = nn.functional.pad(frame.to_network(points).float(), (0, 1))
        shape = LearnedShape(self, fit_code(self, self.codes, rows.to(self.codes), steps), frame)
        if isinstance(target, Geometry) and (
            changed := changes(compare("the fit", shape, reference))
        ):
            shape._notes = (
                f"The fitted shape has {changed}, so a solution on it may be far off. Train the "
                "model on shapes like this one, or solve on the shape itself.",
            )
            warnings.warn(shape._notes[0], GeometryWarning, stacklevel=2)
        return shape


class LearnedShape(Implicit):
    """The solid of one code, in world coordinates.

    Without a `frame`, the training shapes' frames are blended with weights 1 / distance^4 between
    the codes. That is smooth in the code, and gives a training shape its own frame.
    """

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
        """[10]: this code's frame, as its offset [3], 1 / scale, and the corners of its box [6]."""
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
        """The members' signed distances in world units. One network call serves all codes."""
        model, blended = self.model, members if len(self._placings) > 1 else []

        def bound(device: torch.device) -> tuple[Decoding, Tensor]:
            codes = stacked([shape.code for shape in members], model.codes).to(device)
            placings = torch.stack([shape._placing() for shape in blended or [self]])
            return decoding(model.decoder, codes), placings.to(device)

        # Without autograd the weights are folded once. With it, each call has a graph of its own.
        kept = cache(bound)

        def signed(points: Tensor, owners: Tensor | None) -> Tensor:
            if owners is None:
                every = levels.members(len(points), points)
                return signed(points.repeat(len(members), 1), every).view(len(members), -1)
            decode, placings = (bound if torch.is_grad_enabled() else kept)(points.device)
            placing = take(placings[:, :4], owners) if blended else placings
            moved = ((points + placing[:, :3]) / placing[:, 3:4]).to(model.codes.dtype)
            return (decode(moved, owners) * placing[:, 3]).to(points.dtype)

        levels = Levels(len(members), signed)
        return levels

    def _levels_apart(self, members: Sequence[Any], parts: Sequence[Tensor]) -> list[Tensor]:
        """Where only the codes need gradients, one network call gives each point's derivatives by
        its code. A member's graph is then one product with those."""
        model, sizes = self.model, [len(x) for x in parts]
        has_more = any(x.requires_grad for x in (model.codes, *model.parameters(), *parts))
        if has_more or self._clip is not None or len(self._placings) > 1 or not sum(sizes):
            return super()._levels_apart(members, parts)
        points = self._clamped(torch.cat(list(parts)))
        owners = torch.repeat_interleave(points.new_tensor(sizes).long(), output_size=len(points))
        codes = stacked([x.code.detach() for x in members], model.codes).to(points.device)
        placing = self._placings[0].to(points.device)
        moved = ((points + placing[:3]) / placing[3]).to(codes.dtype)
        values, by_code = code_derivatives(model.decoder, take(codes, owners), moved)
        scales = placing[3] / take(self._typical_slopes(members, points), owners)
        values, by_code = (values * scales).to(points), by_code * scales[:, None].to(by_code)
        rows = zip(members, values.split(sizes), by_code.split(sizes), strict=True)
        return [level + slopes @ (x.code - x.code.detach()).to(slopes) for x, level, slopes in rows]

    def _requires_grad(self, points: Tensor) -> bool:
        inputs = self.code, self.model.codes, *self.model.parameters()
        return torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
