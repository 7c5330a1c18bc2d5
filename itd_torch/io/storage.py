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

from ..discretisations.bases import Line
from ..discretisations.bff import Ansatz, FittedField
from ..discretisations.cut import PiecewiseField, Separated, SpatialModes, Spots
from ..discretisations.lattice import LatticeField, Segment
from ..fields.grid import Grid, Sampled
from ..fields.history import History
from ..fields.marks import Mark
from ..fields.ranges import Ranges
from ..fields.record import Record
from ..fields.sums import FacetOutflow, PointOutflow, Sums, Totals
from ..forms.kirchhoff import Potential
from ..linalg.lowrank.arrays import Array, Dense, Modes, Tucker
from ..report import Report
from ..settings import Basis, BSpline, CHiDeNN

FORMAT, VERSION = "itd-solution", 4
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


def _checksum(tensors: dict[str, Tensor], description: str) -> str:
    total = zlib.crc32(description.encode())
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
    if field.potential is not None:
        tensors["potential"] = torch.stack(
            [field.potential.temperatures, field.potential.potentials]
        )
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


def _separated_parts(separated: Separated) -> tuple[dict[str, Tensor], dict[str, Any]]:
    axis = "history" if isinstance(separated.axis, History) else "ranges"
    groups = {"modes": separated.modes, "spots": separated.spots, axis: separated.axis}
    found = {f"{group}.{name}": x for group, own in groups.items() for name, x in vars(own).items()}
    tensors = {name: x for name, x in found.items() if isinstance(x, Tensor)}
    return tensors, {"parameters": found.get("ranges.names")}


def _contents(solution: Record | Separated) -> tuple[dict[str, Tensor], dict[str, Any]]:
    record = solution.sample if isinstance(solution, Separated) else solution
    field, outflow = record.field, record.sums.outflow
    tensors, parts = _PARTS[type(field)](field)
    if isinstance(solution, Separated):
        more, names = _separated_parts(solution)
        tensors, parts = {**tensors, **more}, {**parts, **names}
    tensors["totals"] = torch.cat(
        [x.double().flatten() for x in record.sums.totals if x is not None]
    )
    if isinstance(outflow, PointOutflow):
        outflow = PointOutflow(
            outflow.places.float(), outflow.reaches.float(), outflow.faces.char(), outflow.amounts
        )
    if outflow is not None:
        tensors.update({f"outflow.{name}": x for name, x in vars(outflow).items()})
    for k, mark in enumerate(record.marks):
        tensors.update({f"mark{k}.points": mark.points, f"mark{k}.arrows": mark.arrows})
    return tensors, {
        **parts,
        "cells": record.report.cells,
        "basis": {"kind": type(parts["basis"]).__name__, **asdict(parts["basis"])},
        "equation": record.kind,
        "components": record.sums.totals.integral.numel(),
        "marks": [mark[:2] for mark in record.marks],
        "single": record.dtype == torch.float32,
        "scan": record.frame and asdict(record.frame),
        "report": record.report.to_dict(),
    }


def save(solution: Record | Separated | list[Record], path: PathLike) -> None:
    """A list is the shapes of some modes."""
    if isinstance(solution, list):
        each, descriptions = zip(*map(_contents, solution), strict=True)
        tensors = {f"mode{k}.{name}": x for k, own in enumerate(each) for name, x in own.items()}
        description: dict[str, Any] = {"shapes": descriptions}
    else:
        tensors, description = _contents(solution)
    tensors = {name: x.detach().to("cpu", copy=True).contiguous() for name, x in tensors.items()}
    text = json.dumps(description, default=_plain)
    metadata = {"format": FORMAT, "version": str(VERSION), "crc32": _checksum(tensors, text)}
    with atomic_path(path) as scratch:
        scratch.touch()
        mode = scratch.stat().st_mode  # safetensors would leave it readable by its owner alone
        save_file(tensors, scratch, {**metadata, "description": text})
        scratch.chmod(mode)


def _plain(number: Any) -> Any:
    return number.item()


def read(path: PathLike, device: str | torch.device | None) -> Record | Separated | list[Record]:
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
    # Before version 4, the checksum left out the description.
    covered = metadata.get("description", "") if int(metadata["version"]) >= 4 else ""
    if _checksum(tensors, covered) != metadata.get("crc32"):
        raise ValueError(
            f"{path}: the file is damaged: its checksum does not match. Save it again."
        )
    try:
        tensors, description = (
            {k: x.to(target) for k, x in tensors.items()},
            json.loads(metadata["description"]),
        )
        if "shapes" in description:
            shapes = enumerate(description["shapes"])
            return [_record(_group(tensors, f"mode{k}"), own) for k, own in shapes]
        record = _record(tensors, description)
        return _separated(record, tensors, description) if "spots.leaves" in tensors else record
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
        potential=Potential(*tensors["potential"]) if "potential" in tensors else None,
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


def _group(tensors: dict[str, Tensor], group: str) -> dict[str, Tensor]:
    return {
        name.partition(".")[2]: x for name, x in tensors.items() if name.startswith(f"{group}.")
    }


@torch.no_grad()
def _separated(
    sample: Record, tensors: dict[str, Tensor], description: dict[str, Any]
) -> Separated:
    names = description["parameters"]
    axis = (
        Ranges(names, **_group(tensors, "ranges"))
        if names
        else History(**_group(tensors, "history"))
    )
    found = Separated(
        sample, SpatialModes(**_group(tensors, "modes")), Spots(**_group(tensors, "spots")), axis
    )
    if found.modes.coefficients.shape[1:] != found.field.coefficients.shape:
        raise ValueError("the modes do not fit the leaves")
    return found


@torch.no_grad()
def _record(tensors: dict[str, Tensor], description: dict[str, Any]) -> Record:
    """Each version only adds: 2 cut cells, 3 elasticity, lattices and families, and 4 modes."""
    settings = dict(description["basis"])
    basis = {"BSpline": BSpline, "CHiDeNN": CHiDeNN}[settings.pop("kind")](**settings)
    reader: Any = (
        _lattice if "core" in tensors else _piecewise if "coefficients" in tensors else _fitted
    )
    field = reader(tensors, description, basis)
    columns = _group(tensors, "outflow")
    outflow = (
        (FacetOutflow if "corners" in columns else PointOutflow)(**columns) if columns else None
    )
    # Before version 4, a field was a temperature or a displacement; in version 1, the former.
    kind = description.get("equation", "heat")
    count = description.get("components", 1 if kind == "heat" else tensors["box"].shape[1])
    stored = tensors["totals"]
    integral, source = stored[: 2 * count].view(2, count).squeeze(1)
    totals = Totals(integral, source, *stored[2 * count :])
    report = Report(**{**description["report"], "cells": tuple(description["cells"])})
    frame = description["scan"] and ScanFrame(**description["scan"])
    dtype = torch.float32 if description["single"] else torch.float64
    sums = Sums.known(totals, outflow)
    marks = [
        Mark(name, is_dirichlet, **_group(tensors, f"mark{k}"))
        for k, (name, is_dirichlet) in enumerate(description.get("marks", ()))
    ]
    return Record(field, sums, report, dtype, frame, kind, marks=marks)
