"""Training an auto-decoder, in one process or under torchrun.

Adam fits the decoder f and a code z for each shape together, to samples of the distance s:

    loss = mean |f(z, x) - s|, clamped + lambda mean |z| + weight mean (|grad f| - 1)^2

The first two terms follow DeepSDF. The last, the eikonal term, holds the slope near 1, and is taken
by finite differences on every 16th sample. As in DeepSDF, a "scene" is a shape.
"""

import json
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed, nn
from tqdm import tqdm

from ..core.geometry import Geometry
from ..readers.load import load
from ..support.errors import GeometryError
from ..support.tensors import checked_device
from . import layout
from .metrics import SampledTarget
from .networks import SMOOTH, build_decoder
from .pools import Pool
from .samples import (
    Frame,
    Target,
    choose_frames,
    clamped_errors,
    draw_samples,
    read_samples,
    split_entries,
)
from .specs import completed, default_specs, learning_rates

#: A checkpoint is written after the first epoch that ends this long after the last checkpoint.
_CHECKPOINT_SECONDS = 10
#: The step of the eikonal term's finite differences, in the network's lengths.
_EIKONAL_STEP = 2e-3


class AutoDecoder(nn.Module):
    """The decoder with the codes of `count` shapes. It computes the loss, so DDP sees one forward
    pass."""

    def __init__(self, specs: dict[str, Any], count: int, seed: int) -> None:
        super().__init__()
        self.specs, self.decoder = specs, build_decoder(specs, "cpu", seed)
        length, generator = specs["CodeLength"], torch.Generator("cpu").manual_seed(seed)
        spread = specs.get("CodeInitStdDev", 1.0) / length**0.5
        self.codes = nn.Parameter(
            spread * torch.randn(count, length, generator=generator, device="cpu")
        )

    def forward(self, scenes: Tensor, rows: Tensor, epoch: int) -> tuple[Tensor, Tensor]:
        """The loss and each sample's error [B * n], for `scenes` [B] with samples [B, n, 4]."""
        specs, scene_codes = self.specs, self.codes[scenes]
        codes, points = scene_codes.repeat_interleave(rows.shape[1], 0), rows.flatten(0, 1)[:, :3]
        predicted, true = self.decoder(codes, points), rows[..., 3].flatten()
        errors = clamped_errors(predicted, true, specs["ClampingDistance"])
        loss = errors.mean()
        if specs.get("NetworkArch") == SMOOTH:
            loss = loss + 0.05 * (predicted - true).abs().mean()  # keeps far values a distance too
        if specs.get("CodeRegularization", True):
            # As in DeepSDF, the penalty on the codes is phased in over the first 100 epochs.
            loss = (
                loss
                + specs.get("CodeRegularizationLambda", 1e-4)
                * min(1, epoch / 100)
                * scene_codes.norm(dim=1).mean()
            )
        if weight := specs.get("EikonalWeight"):
            # The eikonal term asks for a slope of 1. To save time, only every 16th point is tested.
            moved = points[::16, None] + _EIKONAL_STEP * torch.eye(3, device=points.device)
            ahead = self.decoder(codes[::16].repeat_interleave(3, 0), moved.flatten(0, 1)).view(
                -1, 3
            )
            slopes = (ahead - predicted[::16, None]).norm(dim=1) / _EIKONAL_STEP
            loss = loss + weight * (slopes - 1).square().mean()
        return loss, errors.detach()


@contextmanager
def _ranks(device: torch.device) -> Iterator[tuple[int, int, torch.device]]:
    """This process's rank, the number of ranks, and its device."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield 0, 1, device
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.cuda.set_device(device)
    is_ours = not distributed.is_initialized()
    if is_ours:
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield distributed.get_rank(), distributed.get_world_size(), device
    finally:
        if is_ours:
            distributed.destroy_process_group()


def _named(shapes: Any) -> dict[str, Geometry]:
    """The `shapes` of `DeepSDF.train_on` as geometries by name. Files are loaded."""
    if isinstance(shapes, Mapping):
        return {str(name): shape for name, shape in shapes.items()}
    if isinstance(shapes, str | os.PathLike | Geometry):
        shapes = [shapes]
    names = [str(i) if isinstance(s, Geometry) else Path(s).stem for i, s in enumerate(shapes)]
    if len(set(names)) < len(names):
        raise GeometryError(
            "Two files have the same name; pass a mapping from names to geometries."
        )
    return {
        n: s if isinstance(s, Geometry) else load(s) for n, s in zip(names, shapes, strict=True)
    }


class Trained(NamedTuple):
    """What a training leaves."""

    decoder: nn.Module
    codes: Tensor
    names: list[str]
    frames: list[Frame]
    #: What each shape is compared with; None on all ranks but the first.
    targets: Sequence[Target | SampledTarget] | None
    #: The content of shapes.json, without the metrics.
    record: dict[str, Any]


def train(
    shapes: Any,
    folder: Path,
    settings: Any,
    epochs: int | None,
    code_length: int | None,
    frame: str,
    seed: int,
    device: Any,
    progress: bool,
) -> Trained:
    """Sample the shapes, and train or resume. The arguments are those of `DeepSDF.train_on`."""
    named, base, target_device = _named(shapes), Path(), checked_device(device)
    if settings is None and not named and layout.is_experiment(folder):
        settings = folder / layout.SPECS
    if settings is not None and not isinstance(settings, Mapping):
        base, settings = Path(settings).parent, layout.read_json(Path(settings))
    if settings is None:
        settings = default_specs(max(1, len(named)))
        if layout.read_shapes(folder) and (folder / layout.STATE).is_file():
            # A training goes on as it began, though the defaults may have changed since.
            settings = {
                **layout.read_json(folder / layout.SPECS),
                "NumEpochs": settings["NumEpochs"],
            }
    specs = completed(dict(settings), epochs, code_length)
    build_decoder(specs, "meta")  # refuses a bad network before the slow sampling
    targets: Sequence[Target | SampledTarget]
    if named:
        targets = geometries = [Target(shape) for shape in named.values()]
        names, frames = list(named), choose_frames(geometries, frame)
        # The shapes share 600,000 samples, but each gets between 30,000 and 150,000.
        count = max(30_000, min(150_000, 600_000 // len(names)))
        samples = [
            draw_samples(t, f, count, seed + i)
            for i, (t, f) in enumerate(zip(geometries, frames, strict=True))
        ]
    else:
        entries = list(split_entries(specs, base))
        if not entries:
            raise GeometryError("The training split lists no shapes.")
        names, frames = [entry[0] for entry in entries], [entry[2] for entry in entries]
        samples = [read_samples(entry[1]) for entry in entries]
        targets = [SampledTarget(*pair) for pair in zip(samples, frames, strict=True)]
    record = {
        "version": layout.VERSION,
        "seed": seed,
        "depths": [float(rows[:, 3].double().abs().mean()) for rows in samples],
        "shapes": [{"name": name, **asdict(f)} for name, f in zip(names, frames, strict=True)],
    }
    with _ranks(target_device) as (rank, world, target_device):
        state = _earlier_state(folder, record, specs)
        if world > 1:
            distributed.barrier()  # every rank has looked at the folder before it changes
        if rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
            layout.write_json(folder / layout.SHAPES, record)
            layout.write_json(folder / layout.SPECS, specs)
        network = AutoDecoder(specs, len(names), seed).to(target_device)
        with (
            torch.enable_grad(),
            torch.random.fork_rng([target_device] if target_device.type == "cuda" else []),
        ):
            _optimise(network, samples, state, folder, seed, rank, world, progress and rank == 0)
    codes = network.codes.detach()
    return Trained(network.decoder, codes, names, frames, targets if rank == 0 else None, record)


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


def _optimise(
    network: AutoDecoder,
    samples: list[Tensor],
    state: dict[str, Any] | None,
    folder: Path,
    seed: int,
    rank: int,
    world: int,
    progress: bool,
) -> None:
    """Run the epochs that `state` has not done, as `rank` of `world` processes, and write
    checkpoints."""
    specs, device, done = network.specs, network.codes.device, 0
    groups = [{"params": [*network.decoder.parameters()]}, {"params": [network.codes]}]
    optimizer = torch.optim.Adam(groups, fused=True)
    is_balanced = specs.get("NetworkArch") != SMOOTH  # DeepSDF draws as many inside as outside
    pools = [
        [
            Pool(part, specs.get("FocusOnErrors", 0))
            for part in ([rows[rows[:, 3] < 0], rows[rows[:, 3] >= 0]] if is_balanced else [rows])
        ]
        for rows in samples
    ]
    errors = [pool.errors for shape_pools in pools for pool in shape_pools]
    if state is not None:
        weights = {
            f"decoder.{k.removeprefix('module.')}": x for k, x in state["model_state_dict"].items()
        }
        network.load_state_dict({**weights, "codes": state["latent_codes"]["weight"]})
        optimizer.load_state_dict(state["optimizer_state_dict"])
        done = state["epoch"]
        for current, stored in zip(errors, state.get("sample_errors", ()), strict=False):
            current.copy_(stored)
    is_partly_used = any(
        name.startswith(f"bn{len(specs['NetworkSpecs']['dims'])}")
        for name, _ in network.decoder.named_children()
    )
    step = (
        network
        if world == 1
        else nn.parallel.DistributedDataParallel(network, find_unused_parameters=is_partly_used)
    )
    draws = max(1, specs["SamplesPerScene"] // (world * len(pools[0])))
    saved_at, last = time.monotonic(), specs["NumEpochs"]
    bar = tqdm(
        range(done + 1, last + 1), initial=done, total=last, unit="epoch", disable=not progress
    )
    for epoch in bar:
        # Seeds by epoch make a resumed run the same as one that was never stopped.
        order = torch.Generator("cpu").manual_seed(hash((seed, epoch)) % 2**63)
        torch.default_generator.manual_seed(hash((seed, epoch, rank)) % 2**63)
        if device.type == "cuda":  # dropout draws there
            with torch.cuda.device(device):
                torch.cuda.manual_seed(torch.default_generator.initial_seed())
        for group, rate in zip(optimizer.param_groups, learning_rates(specs, epoch), strict=True):
            group["lr"] = rate
        for scenes in torch.randperm(len(samples), generator=order, device="cpu").split(
            specs["ScenesPerBatch"]
        ):
            used = [pool for scene in scenes.tolist() for pool in pools[scene]]
            drawn = [pool.draw(draws) for pool in used]
            rows = torch.stack([p.rows[x] for p, x in zip(used, drawn, strict=True)])
            optimizer.zero_grad()
            loss, sample_errors = step(
                scenes.to(device), rows.view(len(scenes), -1, 4).to(device), epoch
            )
            loss.backward()
            for pool, numbers, pool_errors in zip(
                used, drawn, sample_errors.cpu().split(draws), strict=True
            ):
                pool.record(numbers, pool_errors)
            if limit := specs.get("GradientClipNorm"):
                nn.utils.clip_grad_norm_(network.decoder.parameters(), limit)
            optimizer.step()
            if bound := specs.get("CodeBound"):
                network.codes.data.renorm_(2, 0, bound)
        if epoch < last and (
            epoch == done + 1 or time.monotonic() - saved_at > _CHECKPOINT_SECONDS
        ):
            bar.set_postfix(loss=loss.item())
            _save(network, optimizer, errors, folder, epoch, rank)
            saved_at = time.monotonic()
    _save(network, optimizer, errors, folder, last, rank)


def _save(
    network: AutoDecoder,
    optimizer: torch.optim.Optimizer,
    errors: list[Tensor],
    folder: Path,
    epoch: int,
    rank: int,
) -> None:
    if not all(parameter.isfinite().all() for parameter in network.parameters()):
        raise GeometryError(f"Training diverged by epoch {epoch}; lower the learning rate.")
    if rank == 0:
        progress = {"optimizer_state_dict": optimizer.state_dict(), "sample_errors": errors}
        layout.write_checkpoint(folder, epoch, network.decoder, network.codes, progress)
