"""The steps of training an auto-decoder, in one process or under torchrun.

Adam fits the decoder f and a code z for each shape together, to samples of the distance s:

    loss = mean |f(z, x) - s|, clamped + lambda mean |z| + weight mean (|grad f| - 1)^2

The first two terms follow DeepSDF. The last, the eikonal term, holds the slope near 1, and is taken
by finite differences on every 16th sample. As in DeepSDF, a "scene" is a shape.
"""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed, nn
from torch.nn.functional import pad
from tqdm import tqdm

from ..support.errors import GeometryError
from . import layout
from .networks import SMOOTH, STOCK, dtype_of
from .pools import Pool
from .samples import clamped_errors
from .specs import learning_rates

#: A checkpoint is written after the first epoch that ends this long after the last checkpoint.
_CHECKPOINT_SECONDS = 10
#: The step of the eikonal term's finite differences, in the network's lengths.
_EIKONAL_STEP = 2e-3
#: A round of mending has this share of the training's epochs.
_ROUND_SHARE = 0.25
#: It starts at this share of the training's largest learning rate, and follows the same schedule.
_ROUND_RATE = 0.2
#: The share of a flawed shape's samples in a step that are drawn around its flaws.
_FLAW_SHARE = 0.5
#: The share of those that are drawn in proportion to their errors.
_FLAW_FOCUS = 0.75
#: Their loss is clamped at this distance, so that little but their sign counts. A network rounds
#: off the distance's peak in a thin tunnel, and would else trade the sign there for a better slope.
_FLAW_LIMIT = 0.004


class AutoDecoder(nn.Module):
    """The decoder with the codes of `count` shapes. It computes the loss, so DDP sees one forward
    pass."""

    def __init__(self, specs: dict[str, Any], decoder: nn.Module, count: int, seed: int) -> None:
        super().__init__()
        self.specs, self.decoder = specs, decoder
        length, generator = specs["CodeLength"], torch.Generator("cpu").manual_seed(seed)
        spread = specs.get("CodeInitStdDev", 1.0) / length**0.5
        self.codes = nn.Parameter(
            spread
            * torch.randn(count, length, generator=generator, device="cpu").to(dtype_of(decoder))
        )

    def forward(self, scenes: Tensor, rows: Tensor, epoch: int) -> tuple[Tensor, Tensor]:
        """The loss and each sample's error [B * n], for `scenes` [B] with samples [B, n, 5]: the
        point, its distance, and the distance at which its loss is clamped."""
        specs, scene_codes = self.specs, self.codes[scenes]
        codes, points = scene_codes.repeat_interleave(rows.shape[1], 0), rows.flatten(0, 1)[:, :3]
        predicted, true = self.decoder(codes, points).flatten(), rows[..., 3].flatten()
        errors = clamped_errors(predicted, true, rows[..., 4].flatten())
        loss = errors.mean()
        if specs.get("NetworkArch", STOCK) != STOCK:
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
            moved = points[::16, None] + _EIKONAL_STEP * torch.eye(
                3, dtype=points.dtype, device=points.device
            )
            ahead = self.decoder(codes[::16].repeat_interleave(3, 0), moved.flatten(0, 1)).reshape(
                -1, 3
            )
            slopes = (ahead - predicted[::16, None]).norm(dim=1) / _EIKONAL_STEP
            loss = loss + weight * (slopes - 1).square().mean()
        return loss, errors.detach()


class Rank(NamedTuple):
    """One of the processes that train together."""

    number: int
    #: How many there are.
    world: int
    device: torch.device


@contextmanager
def ranks(device: torch.device) -> Iterator[Rank]:
    """This process's rank, within torchrun's group of processes if there is one."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Rank(0, 1, device)
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.cuda.set_device(device)
    is_ours = not distributed.is_initialized()
    if is_ours:
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Rank(distributed.get_rank(), distributed.get_world_size(), device)
    finally:
        if is_ours:
            distributed.destroy_process_group()


def _pools(rows: Tensor, is_balanced: bool, focus: float, limit: float) -> list[Pool]:
    """One pool of samples [N, 4]; or one of those inside and one of those outside."""
    parts = [rows[rows[:, 3] < 0], rows[rows[:, 3] >= 0]] if is_balanced else [rows]
    return [Pool(part, focus, limit) for part in parts if len(part)]


class Optimiser:
    """Trains a network on samples [N, 4] of each shape, and writes checkpoints to a folder."""

    def __init__(
        self, network: AutoDecoder, samples: list[Tensor], folder: Path, seed: int, rank: Rank
    ) -> None:
        self.network, self.folder, self.seed, self.rank = network, folder, seed, rank
        self.specs = specs = network.specs
        groups = [{"params": [*network.decoder.parameters()]}, {"params": [network.codes]}]
        self.adam = torch.optim.Adam(groups, fused=True)
        is_balanced = specs.get("NetworkArch", STOCK) == STOCK  # as many inside as outside
        focus, limit = specs.get("FocusOnErrors", 0), specs["ClampingDistance"]
        #: For each shape, the pools that its samples are drawn from in equal numbers.
        self.pools = [_pools(rows, is_balanced, focus, limit) for rows in samples]
        #: The epochs that are done, and the rounds of mending since the last of them.
        self.epoch = self.rounds = 0
        #: By the number of a shape: the world points [N, 3] at which those rounds found flaws.
        self.flaws: dict[int, Tensor] = {}
        self._step: nn.Module = network
        if rank.world > 1:
            # DeepSDF's network may hold a layer norm that it never calls, and so may a user's.
            is_partly_used = specs.get("NetworkArch") != SMOOTH
            self._step = nn.parallel.DistributedDataParallel(
                network, find_unused_parameters=is_partly_used
            )

    @property
    def _errors(self) -> list[Tensor]:
        return [pool.errors for pools in self.pools for pool in pools]

    def resume(self, state: dict[str, Any]) -> None:
        """Go on from a checkpoint of this training."""
        path = self.folder / layout.STATE
        layout.load_weights(self.network.decoder, state["model_state_dict"], path)
        self.network.codes.data.copy_(state["latent_codes"]["weight"])
        self.adam.load_state_dict(state["optimizer_state_dict"])
        for current, stored in zip(self._errors, state.get("sample_errors", ()), strict=False):
            current.copy_(stored)
        self.epoch = state["epoch"]
        if self.epoch == self.specs["NumEpochs"]:
            self.rounds, self.flaws = state.get("rounds", 0), state.get("flaws", {})

    def train(self, progress: bool) -> None:
        """Run the epochs that are not done yet."""
        first, last, saved_at = self.epoch + 1, self.specs["NumEpochs"], time.monotonic()
        epochs = range(first, last + 1)
        bar = tqdm(epochs, initial=self.epoch, total=last, unit="epoch", disable=not progress)
        for self.epoch in bar:
            loss = self._run_epoch(self.epoch, learning_rates(self.specs, self.epoch), {})
            is_due = self.epoch == first or time.monotonic() - saved_at > _CHECKPOINT_SECONDS
            if self.epoch < last and is_due:
                bar.set_postfix(loss=loss.item())
                self._save()
                saved_at = time.monotonic()
        self._save()

    def mend(self, samples: dict[int, Tensor], progress: bool) -> None:
        """One more round over all shapes, with further `samples` [N, 4] for some, by number."""
        # A tunnel's void is a small part of what lies around it, so both sides count alike.
        extra = {
            shape: _pools(rows, True, _FLAW_FOCUS, _FLAW_LIMIT) for shape, rows in samples.items()
        }
        last = self.specs["NumEpochs"]
        count = max(1, round(_ROUND_SHARE * last))
        self.rounds += 1
        for step in tqdm(range(1, count + 1), "mending", unit="epoch", disable=not progress):
            rates = [_ROUND_RATE * x for x in learning_rates(self.specs, step * last // count)]
            self._run_epoch(self.rounds * last + step, rates, extra)
        self._save()

    def _run_epoch(
        self, epoch: int, rates: Sequence[float], extra: dict[int, list[Pool]]
    ) -> Tensor:
        """One pass over the shapes, with the `extra` pools of some. Returns the last loss."""
        specs, network, device = self.specs, self.network, self.rank.device
        # Seeds by epoch make a resumed run the same as one that was never stopped.
        order = torch.Generator("cpu").manual_seed(hash((self.seed, epoch)) % 2**63)
        torch.default_generator.manual_seed(hash((self.seed, epoch, self.rank.number)) % 2**63)
        if device.type == "cuda":  # dropout draws there
            with torch.cuda.device(device):
                torch.cuda.manual_seed(torch.default_generator.initial_seed())
        for group, rate in zip(self.adam.param_groups, rates, strict=True):
            group["lr"] = rate
        shuffled = torch.randperm(len(self.pools), generator=order, device="cpu")
        for scenes in shuffled.split(specs["ScenesPerBatch"]):
            drawn = [x for k in scenes.tolist() for x in self._draw(self.pools[k], extra.get(k))]
            rows = torch.cat([pad(x.rows[numbers], (0, 1), value=x.limit) for x, numbers in drawn])
            self.adam.zero_grad()
            rows = rows.view(len(scenes), -1, 5).to(device, network.codes.dtype)
            loss, errors = self._step(scenes.to(device), rows, epoch)
            loss.backward()
            parts = errors.cpu().float().split([len(numbers) for _, numbers in drawn])
            for (pool, numbers), part in zip(drawn, parts, strict=True):
                pool.record(numbers, part)
            if limit := specs.get("GradientClipNorm"):
                nn.utils.clip_grad_norm_(network.decoder.parameters(), limit)
            self.adam.step()
            if bound := specs.get("CodeBound"):
                network.codes.data.renorm_(2, 0, bound)
        return loss.detach()

    def _draw(self, pools: list[Pool], extra: list[Pool] | None) -> list[tuple[Pool, Tensor]]:
        """This rank's samples of one shape for one step: pools, each with numbers of its rows."""
        total = max(2, self.specs["SamplesPerScene"] // self.rank.world)
        around = round(_FLAW_SHARE * total) if extra else 0
        return [
            (pool, pool.draw((count + k) // len(group)))
            for group, count in ((pools, total - around), (extra or [], around))
            for k, pool in enumerate(group)
        ]

    def _save(self) -> None:
        network = self.network
        if not all(parameter.isfinite().all() for parameter in network.parameters()):
            raise GeometryError(
                f"Training diverged by epoch {self.epoch}; lower the learning rate."
            )
        if self.rank.number == 0:
            stamp = {"epoch": self.epoch, "rounds": self.rounds}
            progress = {
                "optimizer_state_dict": self.adam.state_dict(),
                "sample_errors": self._errors,
            }
            layout.write_checkpoint(
                self.folder,
                stamp,
                network.decoder,
                network.codes,
                {**progress, "flaws": self.flaws},
            )
