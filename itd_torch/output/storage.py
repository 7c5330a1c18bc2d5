"""The solution file: safetensors, with a JSON description. docs/formats.md has the layout."""

import json
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from geometry_models.support.files import PathLike, atomic_path
from geometry_models.support.tensors import checked_device

from ..lowrank.arrays import Array, Dense, Modes, Tucker
from ..report import Report
from ..settings import BSpline, CHiDeNN
from ..solution import Ledger, ScanFrame, Solution
from ..space.ansatz import Ansatz
from ..space.bases import Line
from ..space.grid import Grid, Sampled
from ..terms.bff.form import Outflow, Totals

FORMAT, VERSION = "itd-solution", 1
_FIELDS = ("level", "custom", "data")


def _tensors_of(name: str, array: Array) -> dict[str, Tensor]:
    if isinstance(array, Dense):
        return {f"{name}.values": array.values}
    factors = {f"{name}.factor{axis}": factor for axis, factor in enumerate(array.factors)}
    return {**factors, f"{name}.core": array.core} if isinstance(array, Tucker) else factors


def _array_of(name: str, tensors: dict[str, Tensor], dim: int) -> tuple[Array, tuple[int, ...]]:
    if (values := tensors.get(f"{name}.values")) is not None:
        return Dense(values), tuple(values.shape)
    factors = [tensors[f"{name}.factor{axis}"] for axis in range(dim)]
    core = tensors.get(f"{name}.core")
    return Modes(factors) if core is None else Tucker(core, factors), tuple(map(len, factors))


def _checksum(tensors: dict[str, Tensor]) -> str:
    total = 0
    for name in sorted(tensors):
        total = zlib.crc32(tensors[name].numpy().reshape(-1).data, total)
    return str(total)


def save(solution: Solution, path: PathLike) -> None:
    ansatz, line = solution._ansatz, solution._ansatz.lines[0]
    tensors = {"box": ansatz.grid.box, **_tensors_of("v", solution._v)}
    tensors["offset"] = ansatz.grid.box.new_zeros(()) + ansatz.offset
    tensors["totals"] = torch.stack([total.double() for total in solution._ledger.totals])
    for name in _FIELDS:
        if (field := getattr(ansatz, name)) is not None:
            tensors.update(_tensors_of(name, field.array))
    if (outflow := solution._ledger.outflow) is not None:
        compact = (
            outflow.places.float(),
            outflow.reaches.float(),
            outflow.faces.char(),
            outflow.amounts,
        )
        tensors.update(
            {f"outflow.{name}": x for name, x in zip(Outflow._fields, compact, strict=True)}
        )
    tensors = {name: x.detach().to("cpu", copy=True).contiguous() for name, x in tensors.items()}
    description = {
        "cells": ansatz.grid.cells,
        "basis": {"kind": type(line.basis).__name__, **asdict(line.basis)},
        "shift": line.shift,
        "pinned": line.pinned,
        "beta": ansatz.beta,
        "single": solution._dtype == torch.float32,
        "scan": solution._frame and asdict(solution._frame),
        "report": solution.report.to_dict(),
    }
    metadata = {"format": FORMAT, "version": str(VERSION), "crc32": _checksum(tensors)}
    with atomic_path(path) as scratch:
        scratch.touch()
        mode = scratch.stat().st_mode  # safetensors would leave it readable by its owner alone
        save_file(
            tensors, scratch, {**metadata, "description": json.dumps(description, default=_plain)}
        )
        scratch.chmod(mode)


def _plain(number: Any) -> Any:
    return number.item()


def load(path: PathLike, *, device: str | torch.device | None = None) -> Solution:
    """Read what `Solution.save` wrote. The geometry is not needed."""
    path, target = Path(path), checked_device(device)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file. Check the path.")
    try:
        with safe_open(path, "pt") as stream:
            metadata = stream.metadata() or {}
            _check_version(path, metadata)
            # Copied out of the mapped file, so that it may be replaced while the solution lives.
            tensors = {name: stream.get_tensor(name).clone() for name in stream.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(
            f"{path}: the file is truncated, or no saved solution ({error})."
        ) from error
    if _checksum(tensors) != metadata.get("crc32"):
        raise ValueError(
            f"{path}: the file is damaged: its checksum does not match. Save it again."
        )
    try:
        return _solution(
            {k: x.to(target) for k, x in tensors.items()}, json.loads(metadata["description"])
        )
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise ValueError(f"{path}: the file is damaged ({error!r}). Save it again.") from error


def _check_version(path: Path, metadata: dict[str, str]) -> None:
    version = metadata.get("version", "")
    if metadata.get("format") != FORMAT or not version.isdecimal():
        raise ValueError(f"{path}: this safetensors file is no saved solution.")
    if int(version) > VERSION:
        raise ValueError(
            f"{path}: its format version is {version}, and this itd-torch reads up to {VERSION}. "
            "Upgrade itd-torch."
        )


def _solution(tensors: dict[str, Tensor], description: dict[str, Any]) -> Solution:
    grid = Grid(tensors["box"], tuple(description["cells"]))
    settings = dict(description["basis"])
    basis = {"BSpline": BSpline, "CHiDeNN": CHiDeNN}[settings.pop("kind")](**settings)
    lines = [Line(basis, n, description["shift"], description["pinned"]) for n in grid.cells]
    v, shape = _array_of("v", tensors, grid.dim)
    if shape != tuple(line.size for line in lines):
        raise ValueError("v does not fit the grid")
    stored = {name.split(".")[0] for name in tensors}
    fields = {
        name: Sampled(*_array_of(name, tensors, grid.dim)) for name in _FIELDS if name in stored
    }
    ansatz = Ansatz(
        grid,
        lines,
        fields["level"],
        description["beta"],
        fields.get("custom"),
        fields.get("data"),
        tensors["offset"],
    )
    totals, outflow = Totals(*tensors["totals"]), None
    if "outflow" in stored:
        outflow = Outflow(*(tensors[f"outflow.{name}"] for name in Outflow._fields))
    report = Report(**{**description["report"], "cells": grid.cells})
    frame = description["scan"] and ScanFrame(**description["scan"])
    dtype = torch.float32 if description["single"] else torch.float64
    return Solution(ansatz, v, Ledger(lambda: totals, lambda: outflow), report, dtype, frame)
