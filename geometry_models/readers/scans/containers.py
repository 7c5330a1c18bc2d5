"""HDF5 files and Zarr folders, which hold named arrays. Each needs an extra package.

Both store an array with its last axis running fastest, which imaging programs take for x. So the
axes are reversed, unless the file names them. OME-Zarr names them, and gives their scales too.
"""

import importlib
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...support.errors import GeometryError
from ...support.units import conversion, unit_named
from .scan import MOST_COLOURS, Request, Scan, diagonal

#: The files of which a Zarr folder has one, in versions 3 and 2 of the format.
_ZARR_MARKS = "zarr.json", ".zgroup", ".zarray"
#: A message lists at most this many arrays.
_MOST_LISTED = 40


def _imported(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise GeometryError(
            f"This format needs the package {module}: pip install 'itd-torch[{extra}]'."
        ) from error


def _chosen(shapes: dict[str, Sequence[int]], request: Request, notes: list[str]) -> str:
    """The name of the array that `key` picks, or of the only image, or of the only volume."""
    if request.key is not None and request.key.strip("/") in shapes:
        return request.key.strip("/")
    images, volumes = (
        [name for name, shape in shapes.items() if sum(n > 1 for n in shape) >= dim]
        for dim in (2, 3)
    )
    if not images:
        raise GeometryError("It holds no array of two or more axes.")
    if request.key is None and len(volumes or images) == 1:
        (name,) = volumes or images
        if others := [x for x in images if x != name]:
            notes.append(f"Read the array {name}, and passed over {', '.join(others[:5])}.")
        return name
    listing = ", ".join(f"{x} {list(shapes[x])}" for x in images[:_MOST_LISTED])
    raise GeometryError(f"It holds the arrays {listing}; choose one with key.")


def _scan(
    stored: Any,
    request: Request,
    notes: list[str],
    names: Sequence[str] = (),
    steps: Mapping[str, float] | None = None,
    origin: Mapping[str, float] | None = None,
    unit: str | None = None,
) -> Scan:
    """Read an array whose axes have these `names`; `steps` and `origin` are by x, y and z."""
    request.check_size(stored.shape)
    if stored.dtype.kind not in "biuf":
        raise GeometryError(f"Its voxels are of the type {stored.dtype}, and not plain numbers.")
    shape, names = stored.shape, [str(x).lower() for x in names]
    if len(set(names)) != len(shape) or not {"x", "y"} <= set(names):
        # As in NumPy's files, axes of length 1 do not count while there are over three.
        is_counted = [n > 1 or len(shape) <= 3 for n in shape]
        # No volume is as narrow as its colours or channels are few.
        if sum(is_counted) > 3 and shape[-1] <= MOST_COLOURS:
            is_counted[-1] = False
        letters = iter("xyz")
        names = [next(letters, "") if x else "" for x in is_counted[::-1]][::-1]
    space = [x for x in "xyz" if x in names]
    spatial = [names.index(x) for x in space]
    others = [k for k in reversed(range(len(shape))) if k not in spatial]
    array = np.asarray(stored[...]).transpose(*spatial, *others)
    spacing = [(steps or {}).get(x, math.nan) for x in space]
    corner = np.array([(origin or {}).get(x, 0.0) for x in space])
    return Scan(array, diagonal(spacing), corner, unit=unit, notes=notes)


def _axis_names(stored: Any) -> list[str]:
    """What an HDF5 array's axes are called, in the way of ilastik, of NeXus, or of HDF5 itself."""
    if tags := stored.attrs.get("axistags"):
        return [x["key"] for x in json.loads(tags)["axes"]]
    for holder in (stored, stored.parent):
        if "axes" in holder.attrs:
            return re.findall(r"[\w.]+", " ".join(np.ravel(holder.attrs["axes"]).astype(str)))
    # netCDF and xarray attach an array of coordinates, which has the axis's name.
    return [x.label or (x[0].name.rpartition("/")[2] if len(x) else "") for x in stored.dims]


def read_hdf5(path: Path, request: Request) -> Scan:
    """Fiji and ilastik give the size of a voxel as `element_size_um`, from z to x."""
    h5py, notes = _imported("h5py", "hdf5"), list[str]()
    with h5py.File(path, "r", locking=False) as file:
        names: list[str] = []
        file.visit(names.append)  # This follows no link to another file.
        arrays = {x: file[x] for x in names if isinstance(file[x], h5py.Dataset)}
        stored = arrays[_chosen({k: x.shape or () for k, x in arrays.items()}, request, notes)]
        # Where such a file is missing, HDF5 would fill in zeros with no word.
        if stored.is_virtual or stored.external:
            raise GeometryError("Its voxels are in other files. Save them in one HDF5 file.")
        sizes = np.ravel(stored.attrs.get("element_size_um", ())).astype(float)
        steps = dict(zip("xyz", sizes[::-1].tolist(), strict=False))
        return _scan(
            stored, request, notes, _axis_names(stored), steps, unit="um" if steps else None
        )


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _ZARR_MARKS)


def _placed(multiscale: dict[str, Any], level: dict[str, Any], count: int) -> dict[str, Any]:
    """The arguments of `_scan` that OME's metadata give, for one level of `count` axes."""
    # Up to version 0.2 the axes are always these, and in 0.3 they are plain letters.
    axes = multiscale.get("axes") or list("tczyx"[-count:])
    axes = [x if isinstance(x, dict) else {"name": x} for x in axes]
    names = [x["name"].lower() for x in axes]
    transforms = [y for x in (level, multiscale) for y in x.get("coordinateTransformations", ())]
    steps, origin = np.ones(count), np.zeros(count)
    for transform in transforms:
        if transform["type"] == "scale":
            steps, origin = steps * transform["scale"], origin * transform["scale"]
        elif transform["type"] == "translation":
            origin = origin + transform["translation"]
        elif transform["type"] != "identity":
            raise GeometryError(f"Its transformation {transform['type']!r:.40} cannot be read.")
    if not transforms:
        return {"names": names}
    given = {name: x.get("unit") for name, x in zip(names, axes, strict=True) if name in "xyz"}
    units = {name: unit_named(x) for name, x in given.items()}
    if any(given.values()) and not all(units.values()):
        unknown = ", ".join(f"{name} in {x or 'no unit'}" for name, x in given.items())
        return {"names": names, "doubt": f"Its units cannot be compared ({unknown})"}
    factors = [conversion(units.get(name), units.get("x")) for name in names]
    return {
        "names": names,
        "steps": dict(zip(names, (factors * steps).tolist(), strict=True)),
        "origin": dict(zip(names, (factors * origin).tolist(), strict=True)),
        "unit": units.get("x"),
    }


def read_zarr(folder: Path, request: Request) -> Scan:
    """Of an OME-Zarr pyramid, the finest level is read unless `key` names another array."""
    zarr, notes = _imported("zarr", "zarr"), list[str]()
    root = zarr.open(zarr.storage.LocalStore(folder, read_only=True), mode="r")
    nodes = {"": root}
    if isinstance(root, zarr.Group):
        nodes |= dict(sorted(root.members(max_depth=None)))
    # For each level of each pyramid, by the array's name: the pyramid, and the level.
    levels: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {}
    finest: dict[str, str] = {}
    for name, node in nodes.items():
        for multiscale in node.attrs.get("ome", node.attrs).get("multiscales", ()):
            for level in multiscale["datasets"]:
                levels[array := f"{name}/{level['path']}".strip("/")] = multiscale, level
                finest.setdefault(name, array)
    shapes = {name: x.shape for name, x in nodes.items() if isinstance(x, zarr.Array)}
    if lost := [x for x in finest.values() if x not in shapes]:
        raise GeometryError(f"It is damaged: the array {lost[0]} is missing.")
    images = [x for name, x in finest.items() if "labels" not in name.split("/")[:-1]]
    key = images[0] if request.key is None and len(images) == 1 else request.key
    name = _chosen(shapes, replace(request, key=key and finest.get(key.strip("/"), key)), notes)
    stored = nodes[name]
    # Version 2 has no names of axes, so xarray keeps them in an attribute.
    names = getattr(stored.metadata, "dimension_names", None)
    place: dict[str, Any] = {"names": names or stored.attrs.get("_ARRAY_DIMENSIONS", ())}
    if name in levels:
        place = _placed(*levels[name], stored.ndim)
    doubt = place.pop("doubt", None)
    return replace(_scan(stored, request, notes, **place), doubt=doubt)
