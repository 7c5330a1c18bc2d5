"""The scans whose values a formula may name: `grey` for the geometry's own, and any by file."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import geometry_models as gm
from geometry_models.scans.placement import placement_of
from geometry_models.scans.values import scan_values
from geometry_models.solid import Solid

from ..forms.voxel_data import misplacement
from .words import checked_table

#: The name that formulas have for the values of the geometry's own scan.
GREY = "grey"
#: The keys of a named scan, beside `path`. They are passed to `geometry_models.load_field`.
_KEYS = ("spacing", "smooth", "series", "channel", "key", "shape", "voxel_type", "max_voxels")
#: A scan must cover the solid's bounds, but for this share of their size.
_UNCOVERED = 0.1


def entries(table: Any) -> dict[str, dict[str, Any]]:
    """By name, the `path` and the options of each scan in a problem's `scans`."""
    if not isinstance(table, dict):
        raise ValueError('scans must be a table, as in {hu = "ct.nii.gz"}.')
    named = {name: {"path": x} if isinstance(x, str) else x for name, x in table.items()}
    for name, entry in named.items():
        if not (name.isidentifier() and name.isascii()):
            raise ValueError(f"A scan's name is a word such as 'hu', not {name!r:.40}.")
        checked_table(entry, ("path", *_KEYS), f"the scan {name}")
        if not isinstance(entry.get("path"), str) or not entry["path"] or "\0" in entry["path"]:
            raise ValueError(f"The scan {name} needs the path of its file.")
    return named


def files(problem: Mapping[str, Any], folder: Path) -> list[Path]:
    """The files and folders of the scans that a problem names."""
    return [folder / entry["path"] for entry in entries(problem.get("scans", {})).values()]


def own(geometry: gm.Geometry) -> gm.Field:
    """The values that `GREY` stands for."""
    if (field := scan_values(geometry)) is None:
        raise ValueError(
            f"{GREY} is the value of the geometry's own scan, and this is none, or is tiled. Name "
            "a scan's file with --scan NAME=FILE, or in problem.scans."
        )
    return field


def named(
    entry: Mapping[str, Any], folder: Path, geometry: gm.Geometry, loaded: dict[str, gm.Field]
) -> gm.Field:
    """The values of one of the `entries`, in the geometry's unit. `loaded` keeps what was read."""
    path, options = folder / entry["path"], {key: entry[key] for key in _KEYS if key in entry}
    if (key := json.dumps([str(path), options], default=str)) not in loaded:
        loaded[key] = _placed(gm.load_field(path, geometry.units, **options), options, geometry)
    _check_place(loaded[key], path, geometry)
    return loaded[key]


def _placed(field: gm.Field, options: Mapping[str, Any], geometry: gm.Geometry) -> gm.Field:
    """The field in the frame of the geometry's own scan, if it has one.

    A bare array of that scan's shape lies on its voxels. A scan in another anatomical frame, as
    DICOM's LPS is beside NIfTI's RAS, is mirrored into it.
    """
    frame, affine = Solid(geometry).scan_frame, field._frame
    if frame is None or len(frame.shape) != field.dim:
        return field
    is_bare = "spacing" not in options and np.array_equal(affine, np.eye(*affine.shape))
    if is_bare and field._space is None and list(field.values.shape) == frame.shape:
        affine = np.array(frame.affine)
    elif field._space and frame.space:
        signs = [1 if a == b else -1 for a, b in zip(field._space, frame.space, strict=True)]
        affine = np.array(signs)[: field.dim, None] * affine
    return gm.Field(field.values, **placement_of(affine), smooth=field.smooth)


def _check_place(field: gm.Field, path: Path, geometry: gm.Geometry) -> None:
    """Refuse a scan that misses the solid, since its outermost voxels would stand in unnoticed."""
    if field.dim != geometry.dim:
        raise ValueError(f"{path} is {field.dim}D, and the geometry is {geometry.dim}D.")
    if complaint := misplacement(field, Solid(geometry), _UNCOVERED):
        raise ValueError(f"{path} {complaint}")
