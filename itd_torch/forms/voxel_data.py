"""Data that are made of a `Field`, and so have voxels that a solver can count one by one."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from geometry_models import Field, GeometryWarning, Voxels
from geometry_models.scans.values import are_in_voxels, first_scan, is_displaced_from
from geometry_models.solid import Solid
from geometry_models.support.tensors import CHUNK

from .parts import ByPart
from .quantities import Composite, Quantity, point_text
from .weak_form import Datum, WeakForm

#: Two neighbouring voxels have a jump between them if they differ by this share of the larger.
_LEAST_JUMP = 0.1
#: A field that leaves out this share of the solid's bounds gets a warning. Bounds may be loose.
_UNCOVERED = 0.4


def fields_in(quantities: Iterable[Quantity]) -> list[Field]:
    """The distinct fields that these quantities are, or are made of."""
    found: list[Field] = []
    for quantity in quantities:
        if isinstance(quantity, Composite):
            found += fields_in(quantity.operands)
        elif isinstance(quantity, Field):
            found.append(quantity)
    return [*{id(x): x for x in found}.values()]


def _within(form: WeakForm) -> list[Datum]:
    """The data that are integrated over the volume."""
    return [*(datum for datum, _ in (*form.terms, *form.mass, *form.eigenstrains)), *form.source]


def fields_within(form: WeakForm) -> list[Field]:
    """The fields in the data that are integrated over the volume."""
    return fields_in(datum.quantity for datum in _within(form))


def modulus_voxel(form: WeakForm) -> tuple[Tensor, Tensor] | None:
    """A corner [d] and the sides [d] of a voxel of the finest field in the moduli that steps across
    planes of the world's axes; or None if there is no such field."""
    fields = fields_in(term.datum.quantity for term in form.moduli)
    stepping = (x for x in fields if x._is_aligned and not x.smooth)
    if (field := min(stepping, key=lambda x: float(x.spacing.prod()), default=None)) is None:
        return None
    return field.bounds[0], (field.direction * field.spacing).norm(dim=1)


def is_stepwise(quantity: Quantity) -> bool:
    """Whether a quantity changes nowhere but on the faces of its fields' voxels."""
    if isinstance(quantity, Composite):
        return not isinstance(quantity, ByPart) and all(map(is_stepwise, quantity.operands))
    return not quantity.smooth if isinstance(quantity, Field) else not callable(quantity)


def has_voxel_jumps(quantity: Quantity, solid: Solid) -> bool:
    """Whether one of the quantity's fields jumps between any two voxels. In a scan, both must be
    voxels of the solid."""
    scan = solid.geometry
    for field in fields_in([quantity]):
        for ends in _jumps_of(field):
            if not isinstance(scan, Voxels) or are_in_voxels(scan, ends).view(-1, 2).all(1).any():
                return True
    return False


def _jumps_of(field: Field) -> Iterator[Tensor]:
    """The centres [2 N, d] of pairs of neighbouring voxels with a jump between them, in chunks."""
    values = field.values.detach()
    for axis, count in enumerate(() if field.smooth else values.shape):
        low, high = values.narrow(axis, 0, count - 1), values.narrow(axis, 1, count - 1)
        rows = max(1, CHUNK * len(values) // values.numel())
        for k, (a, b) in enumerate(zip(low.split(rows), high.split(rows), strict=True)):
            firsts = ((b - a).abs() > _LEAST_JUMP * a.abs().maximum(b.abs())).nonzero()
            index = firsts.double().repeat_interleave(2, 0)
            index[:, 0] += k * rows
            index[1::2, axis] += 1
            if len(index):
                frame = index.new_tensor(field._frame)
                yield index @ frame[:, :-1].T + frame[:, -1]


def misplacement(field: Field, solid: Solid, uncovered: float) -> str:
    """The complaint about a field that leaves out more than this share of the solid's bounds along
    an axis, and more than a voxel; or an empty text."""
    bounds, own = solid.bounds.detach().cpu().double(), field.bounds
    sides = bounds[1] - bounds[0]
    lacking = sides - bounds.clamp(*own).diff(dim=0)[0]
    # A field that is one voxel thick is meant to be the same all along that axis.
    is_slice = field.direction.abs() @ (own.new_tensor(field.values.shape) == 1).double() > 0.99
    if (is_slice | (lacking <= torch.maximum(uncovered * sides, 2 * field.spacing.max()))).all():
        return ""
    return (
        f"does not cover the solid: it runs from {' to '.join(map(point_text, own))}, and the "
        f"solid from {' to '.join(map(point_text, bounds))}. Check their frames, units and spacing."
    )


def with_fields_checked(form: WeakForm, solid: Solid) -> WeakForm:
    """The form, with a note for each field that seems to be in the wrong place. Those are also
    issued as warnings. Raises for a field of another dimension than the solid's."""
    for quantity, name in form.data:
        for field in fields_in([quantity]):
            if field.dim != solid.dim:
                raise ValueError(f"{name} is a {field.dim}D Field, and the solid is {solid.dim}D.")
    named = {id(x): (x, name) for datum, name in _within(form) for x in fields_in([datum])}
    scan, notes = first_scan(solid.geometry), []
    for field, name in named.values():
        if complaint := misplacement(field, solid, _UNCOVERED):
            notes.append(f"The Field of {name} {complaint}")
        elif scan is not None and is_displaced_from(field, scan):
            notes.append(
                f"The Field of {name} has the shape of the scan, but lies elsewhere. Give it the "
                "scan's spacing, origin and direction."
            )
    for note in notes:
        warnings.warn(note, GeometryWarning, stacklevel=2)
    return replace(form, notes=[*form.notes, *notes]) if notes else form
