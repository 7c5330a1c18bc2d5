"""The solution file: safetensors, with a JSON description. docs/formats.md has the layout."""

import json
import zlib
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from geometry_models.solid import ScanFrame
from geometry_models.support.files import PathLike, atomic_path
from geometry_models.support.tensors import checked_device

from ..fields.fitted import FittedField
from ..fields.lattice import LatticeField
from ..fields.piecewise import PiecewiseField
from ..fields.record import Record
from ..lowrank.arrays import Array, Dense, Modes, Tucker
from ..report import Report
from ..settings import Basis, BSpline, CHiDeNN
from ..space.ansatz import Ansatz
from ..space.bases import Line
from ..space.grid import Grid, Sampled
from ..space.lattice.axes import Segment
from ..terms.sums import FacetOutflow, PointOutflow, Sums, Totals

FORMAT, VERSION = "itd-solution", 3
_FIELDS = ("level", "custom", "data")
_PIECEWISE = (
    "box",
    "grid_box",
    "depths",
    "cells",
    "coefficients",
    "vertices",
    "faces",
    "walls",
    "wall_leaves",
)


_LATTICE = tuple(entry.name for entry in fields(LatticeField))[2:]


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


def _fitted_parts(field: FittedField) -> tuple[dict[str, Tensor], dict[str, Any]]:
    ansatz, line = field.ansatz, field.ansatz.lines[0]
    tensors = {"box": field.box, **_tensors_of("v", field.v)}
    tensors["offset"] = field.box.new_zeros(()) + ansatz.offset
    for name in _FIELDS:
        if (sampled := getattr(ansatz, name)) is not None:
            tensors.update(_tensors_of(name, sampled.array))
    return tensors, {
        "basis": line.basis,
        "shift": line.shift,
        "pinned": line.pinned,
        "beta": ansatz.beta,
    }


def _piecewise_parts(field: PiecewiseField) -> tuple[dict[str, Tensor], dict[str, Any]]:
    tensors = {name: getattr(field, name) for name in _PIECEWISE}
    if field.stress_powers is not None:
        tensors["stress_powers"] = field.stress_powers
    tensors = {name: x if x.is_floating_point() else x.int() for name, x in tensors.items()}
    return tensors, {"basis": field.basis, "resolution": field.resolution}


def _lattice_parts(field: LatticeField) -> tuple[dict[str, Tensor], dict[str, Any]]:
    tensors = {name: getattr(field, name) for name in _LATTICE}
    for position, shape in enumerate(field.shapes):
        own, parts = _piecewise_parts(shape)
        tensors.update({f"shape{position}.{name}": x for name, x in own.items()})
    return tensors, {**parts, "segments": field.segments}


_PARTS: dict[type, Any] = {
    FittedField: _fitted_parts,
    PiecewiseField: _piecewise_parts,
    LatticeField: _lattice_parts,
}


def save(record: Record, path: PathLike) -> None:
    field, outflow = record.field, record.sums.outflow
    tensors, parts = _PARTS[type(field)](field)
    tensors["totals"] = torch.cat(
        [x.double().flatten() for x in record.sums.totals if x is not None]
    )
    if isinstance(outflow, PointOutflow):
        outflow = PointOutflow(
            outflow.places.float(), outflow.reaches.float(), outflow.faces.char(), outflow.amounts
        )
    if outflow is not None:
        tensors.update({f"outflow.{name}": x for name, x in vars(outflow).items()})
    tensors = {name: x.detach().to("cpu", copy=True).contiguous() for name, x in tensors.items()}
    description = {
        **parts,
        "cells": record.report.cells,
        "basis": {"kind": type(parts["basis"]).__name__, **asdict(parts["basis"])},
        "equation": record.equation,
        "single": record.dtype == torch.float32,
        "scan": record.frame and asdict(record.frame),
        "report": record.report.to_dict(),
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


def read(path: PathLike, device: str | torch.device | None) -> Record:
    path, target = Path(path), checked_device(device)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file. Check the path.")
    try:
        with torch.device("cpu"), safe_open(path, "pt") as stream:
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
        return _record(
            {k: x.to(target) for k, x in tensors.items()}, json.loads(metadata["description"])
        )
    except (KeyError, TypeError, ValueError, IndexError, RuntimeError) as error:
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


def _fitted(tensors: dict[str, Tensor], description: dict[str, Any], basis: Basis) -> FittedField:
    grid = Grid(tensors["box"], tuple(description["cells"]))
    lines = [Line(basis, n, description["shift"], description["pinned"]) for n in grid.cells]
    v, shape = _array_of("v", tensors, grid.dim)
    if shape != tuple(line.size for line in lines):
        raise ValueError("v does not fit the grid")
    stored = {name.split(".")[0] for name in tensors}
    found = {
        name: Sampled(*_array_of(name, tensors, grid.dim)) for name in _FIELDS if name in stored
    }
    known = description["beta"], found.get("custom"), found.get("data"), tensors["offset"]
    return FittedField(Ansatz(grid, lines, found["level"], *known), v)


def _piecewise(
    tensors: dict[str, Tensor], description: dict[str, Any], basis: Basis
) -> PiecewiseField:
    own = {name: x if (x := tensors[name]).is_floating_point() else x.long() for name in _PIECEWISE}
    field = PiecewiseField(
        basis,
        tuple(description["cells"]),
        tuple(description["resolution"]),
        **own,
        stress_powers=tensors.get("stress_powers"),
    )
    # The search tree of the surface would read past its vertices unchecked.
    if not ((field.faces >= 0) & (field.faces < len(field.vertices))).all():
        raise ValueError("the faces do not fit the vertices")
    return field


def _lattice(tensors: dict[str, Tensor], description: dict[str, Any], basis: Basis) -> LatticeField:
    shapes, grid = [], {**description, "cells": description["resolution"]}
    for position in range(len(tensors["levels"])):
        own = {name: tensors[f"shape{position}.{name}"] for name in _PIECEWISE}
        shapes.append(_piecewise(own, grid, basis))
    segments = [[Segment(*x) for x in own] for own in description["segments"]]
    if [sum(x.rank for x in own) for own in segments] != list(tensors["core"].shape[:3]):
        raise ValueError("the core does not fit the segments")
    return LatticeField(segments, shapes, *(tensors[name] for name in _LATTICE))


@torch.no_grad()
def _record(tensors: dict[str, Tensor], description: dict[str, Any]) -> Record:
    """Each version only adds: 2 the piecewise fields, 3 elasticity and lattices."""
    settings = dict(description["basis"])
    basis = {"BSpline": BSpline, "CHiDeNN": CHiDeNN}[settings.pop("kind")](**settings)
    reader: Any = (
        _lattice if "core" in tensors else _piecewise if "coefficients" in tensors else _fitted
    )
    field = reader(tensors, description, basis)
    columns = {name[8:]: x for name, x in tensors.items() if name.startswith("outflow.")}
    outflow = (
        (FacetOutflow if "corners" in columns else PointOutflow)(**columns) if columns else None
    )
    count = 1 if description.get("equation", "heat") == "heat" else tensors["box"].shape[1]
    stored = tensors["totals"]
    integral, source = stored[: 2 * count].view(2, count).squeeze(1)
    totals = Totals(integral, source, *stored[2 * count :])
    report = Report(**{**description["report"], "cells": tuple(description["cells"])})
    frame = description["scan"] and ScanFrame(**description["scan"])
    dtype = torch.float32 if description["single"] else torch.float64
    sums, equation = Sums(lambda: totals, lambda: outflow), description.get("equation", "heat")
    return Record(field, sums, report, dtype, frame, equation=equation)
