"""A whole training: the settings, the shapes' samples, the epochs, and the check of the result.

The check compares each learned shape's topology with its target's. Where they differ, training goes
on for a few rounds with more samples there (see `mending`).
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed, nn

from ..core.geometry import Geometry
from ..support.errors import GeometryError
from ..support.tensors import checked_device
from . import layout
from .mending import find_flaws, samples_around
from .metrics import compare, count_changes
from .networks import build_decoder, check_own_decoder
from .optimising import AutoDecoder, Optimiser, ranks
from .samples import Frame, choose_frames, draw_samples, read_samples, split_entries
from .specs import completed, default_specs, for_own_decoder
from .targets import AnyTarget, SampledTarget, Target, as_target, named_shapes

#: The shapes share the first number of samples, but each gets between the other two.
_ALL_SAMPLES, _FEWEST_SAMPLES, _MOST_SAMPLES = 600_000, 30_000, 150_000
#: The most rounds of mending.
_MOST_ROUNDS = 5
#: A shape with a lower IoU needs more training as a whole, and is not mended.
_LEAST_IOU = 0.8


class Request(NamedTuple):
    """The arguments of `DeepSDF.train_on`."""

    shapes: Any
    folder: Path
    decoder: nn.Module | None
    specs: Any
    epochs: int | None
    code_length: int | None
    frame: str
    seed: int
    device: Any
    progress: bool


class Trained(NamedTuple):
    """What a model is made of."""

    decoder: nn.Module
    codes: Tensor
    names: list[str]
    frames: list[Frame]


#: Gives the geometry of each training shape.
Shapes = Callable[[Trained], Sequence[Geometry]]
#: For each name, its entries of `DeepSDF.metrics`.
Metrics = dict[str, dict[str, float]]


class _Data(NamedTuple):
    """The training shapes. Each list has an entry for each."""

    names: list[str]
    frames: list[Frame]
    targets: list[AnyTarget]
    samples: list[Tensor]  # [N, 4]


def train(request: Request, shapes_of: Shapes) -> tuple[Trained, Metrics]:
    """Train or resume. The metrics are empty on all ranks but the first."""
    named, device = named_shapes(request.shapes), checked_device(request.device)
    folder, seed = request.folder, request.seed
    specs, base = _specs(request, len(named))
    # A bad network is refused before the slow sampling.
    if (decoder := request.decoder) is None:
        build_decoder(specs, "meta")
        decoder = build_decoder(specs, "cpu", seed)
    else:
        check_own_decoder(decoder, specs["CodeLength"])
        # A model freezes its whole decoder. If only some parameters are frozen, the user chose so.
        if not any(x.requires_grad for x in decoder.parameters()):
            decoder.requires_grad_()
    data = _sampled(named, request.frame, seed) if named else _of_split(specs, base)
    record = {
        "version": layout.VERSION,
        "seed": seed,
        "depths": [float(rows[:, 3].double().abs().mean()) for rows in data.samples],
        "shapes": [{"name": x, **asdict(f)} for x, f in zip(data.names, data.frames, strict=True)],
    }
    with ranks(device) as rank:
        state = _earlier_state(folder, record, specs)
        if rank.world > 1:
            distributed.barrier()  # every rank has looked at the folder before it changes
        network = AutoDecoder(specs, decoder, len(data.names), seed).to(rank.device).train()
        optimiser = Optimiser(network, data.samples, folder, seed, rank)
        if state is not None:
            optimiser.resume(state)
        if rank.number == 0:
            folder.mkdir(parents=True, exist_ok=True)
            layout.write_json(folder / layout.SHAPES, record)
            layout.write_json(folder / layout.SPECS, specs)
        is_shown, on_gpu = request.progress and rank.number == 0, rank.device.type == "cuda"
        with torch.enable_grad(), torch.random.fork_rng([rank.device] if on_gpu else []):
            optimiser.train(is_shown)
            metrics = _checked_and_mended(optimiser, data, shapes_of, is_shown)
    if metrics:
        layout.write_json(folder / layout.SHAPES, {**record, "metrics": metrics})
    network.zero_grad()
    return Trained(network.decoder, network.codes.detach(), data.names, data.frames), metrics


def _specs(request: Request, count: int) -> tuple[dict[str, Any], Path]:
    """The completed specs for `count` shapes, and the folder that their paths start from."""
    settings, folder, base = request.specs, request.folder, Path()
    defaults = default_specs(max(1, count))
    if settings is None and not count and layout.is_experiment(folder):
        settings = folder / layout.SPECS
    if settings is not None and not isinstance(settings, Mapping):
        base, settings = Path(settings).parent, layout.read_json(Path(settings))
    if settings is None:
        settings = defaults
        if layout.read_shapes(folder) and (folder / layout.STATE).is_file():
            # A training goes on as it began, though the defaults may have changed since.
            stored = layout.read_json(folder / layout.SPECS)
            settings = {**stored, "NumEpochs": defaults["NumEpochs"]}
    if request.decoder is not None:
        settings = for_own_decoder({**defaults, **settings}, request.decoder)
    return completed(dict(settings), request.epochs, request.code_length), base


def _sampled(named: dict[str, Any], frame: str, seed: int) -> _Data:
    targets = [as_target(shape, name) for name, shape in named.items()]
    frames = choose_frames(targets, frame)
    count = max(_FEWEST_SAMPLES, min(_MOST_SAMPLES, _ALL_SAMPLES // len(named)))
    pairs = enumerate(zip(targets, frames, strict=True))
    samples = [draw_samples(target, own, count, seed + k) for k, (target, own) in pairs]
    return _Data(list(named), frames, targets, samples)


def _of_split(specs: dict[str, Any], base: Path) -> _Data:
    """The shapes of DeepSDF's own SdfSamples."""
    data = _Data([], [], [], [])
    for name, path, frame in split_entries(specs, base):
        rows = read_samples(path)
        data.names.append(name)
        data.frames.append(frame)
        data.samples.append(rows)
        points, distances = rows[:, :3].double(), rows[:, 3].double()
        data.targets.append(SampledTarget(frame.to_world(points), distances / frame.scale))
    if not data.names:
        raise GeometryError("The training split lists no shapes.")
    return data


def _checked_and_mended(
    optimiser: Optimiser, data: _Data, shapes_of: Shapes, progress: bool
) -> Metrics:
    """The metrics, once no shape's topology is wrong or the rounds of mending are spent."""
    network, metrics = optimiser.network, {}
    learning = [x for x in network.parameters() if x.requires_grad]
    while True:
        flaws: list[dict[int, Tensor]] = [{}]
        if optimiser.rank.number == 0:
            trained = Trained(network.decoder, network.codes.detach(), data.names, data.frames)
            shapes = shapes_of(trained)
            for k, (name, shape, target) in enumerate(
                zip(data.names, shapes, data.targets, strict=True)
            ):
                metrics[name] = found = compare(name, shape, target)
                may_mend = optimiser.rounds < _MOST_ROUNDS and found["iou"] > _LEAST_IOU
                if may_mend and count_changes(found) and isinstance(target, Target):
                    flaws[0][k] = find_flaws(shape, target)
        if optimiser.rank.world > 1:
            distributed.broadcast_object_list(flaws)
        if not (new := {k: points for k, points in flaws[0].items() if len(points)}):
            return metrics
        # Earlier flaws keep their samples, or the network would close what it has just opened.
        for k, points in new.items():
            optimiser.flaws[k] = torch.cat([optimiser.flaws.get(k, points[:0]), points])
        around = {
            k: samples_around(points, data.targets[k], data.frames[k])
            for k, points in optimiser.flaws.items()
        }
        network.train()  # the check has made a model of it, which freezes its decoder
        for parameter in learning:
            parameter.requires_grad_()
        optimiser.mend(around, progress)


def _is_same_run(folder: Path, record: dict[str, Any], specs: dict[str, Any]) -> bool:
    """Whether the folder's training has these settings, seed and shapes, so that it can be resumed.

    Shapes are recognised by their frames and their "depths", the mean sampled distances, within
    what another machine or another release's contours may change.
    """

    def numbers(run: dict[str, Any]) -> Tensor:
        rows = [
            [x["scale"] / new["scale"], *(a * x["scale"] for a in x["offset"])]
            for x, new in zip(run["shapes"], record["shapes"], strict=True)
        ]
        return torch.tensor(rows, dtype=torch.float64, device="cpu")

    if (stored := layout.read_shapes(folder)) is None:
        return False
    # Release 1 stored neither seed nor depths.
    stored, stored_specs = {**record, **stored}, layout.read_json(folder / layout.SPECS)
    settings = [json.dumps(completed(x, 1, None), sort_keys=True) for x in (stored_specs, specs)]
    # The measures of the shapes need only agree to a few parts in a thousand.
    return (
        settings[0] == settings[1]
        and stored["seed"] == record["seed"]
        and [x["name"] for x in stored["shapes"]] == [x["name"] for x in record["shapes"]]
        and torch.allclose(numbers(stored), numbers(record), rtol=1e-3, atol=5e-3)
        and all(
            abs(a - b) < 3e-3 * b for a, b in zip(stored["depths"], record["depths"], strict=True)
        )
    )


def _earlier_state(
    folder: Path, record: dict[str, Any], specs: dict[str, Any]
) -> dict[str, Any] | None:
    """The checkpoint to resume from, or None if there is none. Another training's is refused."""
    if not any((folder / name).exists() for name in (layout.STATE, layout.WEIGHTS)):
        return None
    if not _is_same_run(folder, record, specs):
        raise GeometryError(
            f"{folder} holds a model of other shapes or settings. Choose another folder, or "
            "delete it."
        )
    state = layout.read_checkpoint(folder / layout.STATE, "optimizer_state_dict")
    if state["epoch"] > specs["NumEpochs"]:
        raise GeometryError(
            f"{folder} is trained for {state['epoch']} epochs already; ask for at least that many."
        )
    return state
