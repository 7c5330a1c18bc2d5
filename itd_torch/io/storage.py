"""The solution file: safetensors, with a JSON description. docs/formats.md has the layout.

A solution is taken apart into a tree of tensors and a description in plain data. A tensor is stored
under its path in the tree, such as "outflow.amounts". The branches are mostly dataclasses, so the
names of their fields are part of the format, and must not change.

Each version only adds to the last: 2 cut cells; 3 elasticity, lattices and families; 4 modes and
assemblies.
"""

import json
import zlib
from collections.abc import Iterable
from dataclasses import asdict, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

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

#: The `format` in the metadata, which tells a solution from other safetensors files.
FORMAT = "itd-solution"
#: The version that is written, and the newest that can be read.
VERSION = 4
#: The sampled fields that the `Ansatz` of a body-fitted solution may have.
_SAMPLED = ("level", "custom", "data")

#: Tensors by name, and branches that are trees themselves or, in writing, dataclasses.
Tree = dict[str, Any]
#: The plain data that goes with a tree.
Description = dict[str, Any]
_Dataclass = TypeVar("_Dataclass", PiecewiseField, LatticeField)


def save(solution: Record | Separated | list[Record], path: PathLike) -> None:
    """Write one field, a family of fields, or a list, which is the shapes of some modes."""
    if isinstance(solution, list):
        trees, descriptions = zip(*map(_record_parts, solution), strict=True)
        tree = _numbered("mode", trees)
        description: Description = {"shapes": descriptions}
    elif isinstance(solution, Separated):
        tree, description = _record_parts(solution.sample)
        axis = "history" if isinstance(solution.axis, History) else "ranges"
        tree |= {"modes": solution.modes, "spots": solution.spots, axis: solution.axis}
        description["parameters"] = getattr(solution.axis, "names", None)
    else:
        tree, description = _record_parts(solution)
    tensors = {
        name: x.detach().to("cpu", copy=True).contiguous() for name, x in _flat(tree).items()
    }
    text = json.dumps(description, default=lambda scalar: scalar.item())
    metadata = {"format": FORMAT, "version": str(VERSION), "crc32": _checksum(tensors, text)}
    write_tensors(path, tensors, {**metadata, "description": text})


def write_tensors(path: PathLike, tensors: dict[str, Tensor], metadata: dict[str, str]) -> None:
    """Write a safetensors file of contiguous tensors on the CPU, whole or not at all."""
    with atomic_path(path) as scratch:
        scratch.touch()
        mode = scratch.stat().st_mode  # safetensors would leave it readable by its owner alone
        try:
            save_file(tensors, scratch, metadata)
        except SafetensorError as error:  # It stands for the system's error, such as a full disk.
            raise OSError(f"{path} could not be written: {error}") from error
        scratch.chmod(mode)


def read(path: PathLike, device: str | torch.device | None) -> Record | Separated | list[Record]:
    """What `save` was given, on this device. A damaged or foreign file raises `ValueError`."""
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
        tree = _nested({name: x.to(target) for name, x in tensors.items()})
        description = json.loads(metadata["description"])
        if "shapes" in description:
            return [_record(tree[f"mode{k}"], x) for k, x in enumerate(description["shapes"])]
        return (_separated if "spots" in tree else _record)(tree, description)
    except (KeyError, TypeError, ValueError, IndexError, RuntimeError, AttributeError) as error:
        raise ValueError(f"{path}: the file is damaged ({error!r}). Save it again.") from error


def _check_version(path: Path, metadata: dict[str, str]) -> None:
    """Refuse a file of another format, or of a newer version."""
    version = metadata.get("version", "")
    if metadata.get("format") != FORMAT or not version.isdecimal():
        raise ValueError(f"{path}: this safetensors file is no saved solution.")
    if int(version) > VERSION:
        raise ValueError(
            f"{path}: its format version is {version}, and this itd-torch reads up to {VERSION}. "
            "Upgrade itd-torch."
        )


def _checksum(tensors: dict[str, Tensor], description: str) -> str:
    """The CRC-32 of the description, and then of the tensors in the order of their names."""
    total = zlib.crc32(description.encode())
    for name in sorted(tensors):
        total = zlib.crc32(tensors[name].numpy().reshape(-1).data, total)
    return str(total)


def _flat(branch: Any, prefix: str = "") -> dict[str, Tensor]:
    """The tensors within a tree or a dataclass, by their dotted paths. All else is left out."""
    if isinstance(branch, Tensor):
        return {prefix.removesuffix("."): branch}
    if is_dataclass(branch):
        branch = {entry.name: getattr(branch, entry.name) for entry in fields(branch)}
    children = branch.items() if isinstance(branch, dict) else ()
    return {
        path: x for name, child in children for path, x in _flat(child, f"{prefix}{name}.").items()
    }


def _nested(tensors: dict[str, Tensor]) -> Tree:
    """The tree of the tensors that have these dotted paths."""
    tree: Tree = {}
    for path, tensor in tensors.items():
        *branches, name = path.split(".")
        parent = tree
        for branch in branches:
            parent = parent.setdefault(branch, {})
        parent[name] = tensor
    return tree


def _numbered(name: str, branches: Iterable[Any]) -> Tree:
    """The branches under name0, name1, and so on."""
    return {f"{name}{k}": branch for k, branch in enumerate(branches)}


def _filled(kind: type[_Dataclass], tree: Tree, **others: Any) -> _Dataclass:
    """A dataclass whose fields are `others`, and else the tensors of the same names."""
    return kind(**{x.name: tree[x.name] for x in fields(kind) if x.name in tree} | others)


# Below, each `..._parts` takes an object apart, and the function after it puts it together again.


def _record_parts(record: Record) -> tuple[Tree, Description]:
    """The field's own parts, with the totals, the outflow, the marks and the report."""
    tree, description = _FIELD_PARTS[type(record.field)](record.field)
    totals, outflow = record.sums.totals, record.sums.outflow
    if isinstance(outflow, PointOutflow):  # Its many points need no more than single precision.
        outflow = PointOutflow(
            outflow.places.float(), outflow.reaches.float(), outflow.faces.char(), outflow.amounts
        )
    tree |= {
        "totals": torch.cat(
            [x.double().flatten() for x in totals._replace(volume=None) if x is not None]
        ),
        "volume": totals.volume,
        "outflow": outflow,
        **_numbered("mark", (mark._asdict() for mark in record.marks)),
    }
    return tree, {
        **description,
        "cells": record.report.cells,
        "basis": {"kind": type(description["basis"]).__name__, **asdict(description["basis"])},
        "equation": record.kind,
        "components": totals.integral.numel(),
        "marks": [(mark.name, mark.is_dirichlet) for mark in record.marks],
        "data": list(record.data),
        "single": record.dtype == torch.float32,
        "scan": record.frame and asdict(record.frame),
        "report": record.report.to_dict(),
    }


@torch.no_grad()
def _record(tree: Tree, description: Description) -> Record:
    """The tensors that are present tell which class of field was stored."""
    settings = dict(description["basis"])
    basis = {"BSpline": BSpline, "CHiDeNN": CHiDeNN}[settings.pop("kind")](**settings)
    read_field: Any = _lattice if "core" in tree else _piecewise if "depths" in tree else _fitted
    outflow: Any = tree.get("outflow")
    outflow = outflow and (FacetOutflow if "corners" in outflow else PointOutflow)(**outflow)
    # Before version 4, a field was a temperature or a displacement; in version 1, the former.
    kind = description.get("equation", "heat")
    count = description.get("components", 1 if kind == "heat" else tree["box"].shape[1])
    integral, source = tree["totals"][: 2 * count].view(2, count).squeeze(1)
    totals = Totals(integral, source, *tree["totals"][2 * count :])
    return Record(
        field=read_field(tree, description, basis),
        sums=Sums.known(totals._replace(volume=tree.get("volume")), outflow),
        report=Report(**{**description["report"], "cells": tuple(description["cells"])}),
        dtype=torch.float32 if description["single"] else torch.float64,
        frame=description["scan"] and ScanFrame(**description["scan"]),
        kind=kind,
        marks=[
            Mark(name, is_dirichlet, **tree[f"mark{k}"])
            for k, (name, is_dirichlet) in enumerate(description.get("marks", ()))
        ],
        data=dict.fromkeys(description.get("data", ())),
    )


def _separated(tree: Tree, description: Description) -> Separated:
    """A family in time or over parameters, which is stored as one member plus the modes."""
    names = description["parameters"]
    family = Separated(
        _record(tree, description),
        SpatialModes(**tree["modes"]),
        Spots(**tree["spots"]),
        Ranges(names, **tree["ranges"]) if names else History(**tree["history"]),
    )
    if family.modes.coefficients.shape[1:] != family.field.coefficients.shape:
        raise ValueError("the modes do not fit the leaves")
    return family


def _array_parts(array: Array) -> Tree:
    """A dense array has `values`; a low-rank one has factors, and in Tucker's form a `core`."""
    return _flat(array) | _numbered("factor", getattr(array, "factors", ()))


def _array(tree: Tree, dim: int) -> tuple[Array, tuple[int, ...]]:
    """The array, and the shape that it has in full."""
    if "values" in tree:
        return Dense(tree["values"]), tuple(tree["values"].shape)
    factors = [tree[f"factor{axis}"] for axis in range(dim)]
    array = Tucker(tree["core"], factors) if "core" in tree else Modes(factors)
    return array, tuple(map(len, factors))


def _fitted_parts(field: FittedField) -> tuple[Tree, Description]:
    """A body-fitted field: the coefficients v, and the known parts of its ansatz."""
    ansatz, line = field.ansatz, field.ansatz.lines[0]
    tree = {
        "box": field.box,
        "v": _array_parts(field.v),
        "offset": field.box.new_zeros(()) + ansatz.offset,
        **{name: _array_parts(x.array) for name in _SAMPLED if (x := getattr(ansatz, name))},
    }
    return tree, {
        "basis": line.basis,
        "shift": line.shift,
        "pinned": line.pinned,
        "beta": ansatz.beta,
    }


def _fitted(tree: Tree, description: Description, basis: Basis) -> FittedField:
    grid = Grid(tree["box"], tuple(description["cells"]))
    lines = [Line(basis, n, description["shift"], description["pinned"]) for n in grid.cells]
    v, shape = _array(tree["v"], grid.dim)
    if shape != tuple(line.size for line in lines):
        raise ValueError("v does not fit the grid")
    sampled = {name: Sampled(*_array(tree[name], grid.dim)) for name in _SAMPLED if name in tree}
    ansatz = Ansatz(grid, lines, beta=description["beta"], offset=tree["offset"], **sampled)
    return FittedField(ansatz, v)


def _piecewise_parts(field: PiecewiseField) -> tuple[Tree, Description]:
    """Indices are stored in 32 bits, and the table of Kirchhoff's potential as one tensor."""
    tensors = _flat(replace(field, potential=None))
    if (potential := field.potential) is not None:
        tensors["potential"] = torch.stack([potential.temperatures, potential.potentials])
    tree = {name: x if x.is_floating_point() else x.int() for name, x in tensors.items()}
    return tree, {
        "basis": field.basis,
        "resolution": field.resolution,
        "piece_names": field.piece_names,
    }


def _piecewise(tree: Tree, description: Description, basis: Basis) -> PiecewiseField:
    field = _filled(
        PiecewiseField,
        {
            name: x.long() if getattr(x, "dtype", None) == torch.int32 else x
            for name, x in tree.items()
        },
        basis=basis,
        counts=tuple(description["cells"]),
        resolution=tuple(description["resolution"]),
        piece_names=tuple(description.get("piece_names", ())),
        potential=Potential(*tree["potential"]) if "potential" in tree else None,
    )
    # The search tree of the surface would read past its vertices unchecked.
    if not ((field.faces >= 0) & (field.faces < len(field.vertices))).all():
        raise ValueError("the faces do not fit the vertices")
    return field


def _lattice_parts(field: LatticeField) -> tuple[Tree, Description]:
    """All shapes of its cells have the same description."""
    shapes, descriptions = zip(*map(_piecewise_parts, field.shapes), strict=True)
    tree = _flat(field) | _numbered("shape", shapes)
    return tree, {**descriptions[-1], "segments": field.segments}


def _lattice(tree: Tree, description: Description, basis: Basis) -> LatticeField:
    of_shapes = {**description, "cells": description["resolution"]}
    shapes = [_piecewise(tree[f"shape{k}"], of_shapes, basis) for k in range(len(tree["levels"]))]
    segments = [[Segment(*x) for x in on_axis] for on_axis in description["segments"]]
    if [sum(x.rank for x in on_axis) for on_axis in segments] != list(tree["core"].shape[:3]):
        raise ValueError("the core does not fit the segments")
    return _filled(LatticeField, tree, segments=segments, shapes=shapes)


#: What takes each class of field apart.
_FIELD_PARTS: dict[type, Any] = {
    FittedField: _fitted_parts,
    PiecewiseField: _piecewise_parts,
    LatticeField: _lattice_parts,
}
