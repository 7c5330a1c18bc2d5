"""The rigid motions, which strain nothing, and the message that names those left unrestrained."""

import torch
from torch import Tensor

from ...forms.quantities import point_text
from ...forms.weak_form import NullSpace


def rigid_motions(dim: int) -> NullSpace:
    """The null space of elasticity: translations along the axes, and then rotations about them."""
    planes = [(0, 1)] if dim == 2 else [(1, 2), (2, 0), (0, 1)]
    fields = torch.zeros(dim + len(planes), dim, 1 + dim, dtype=torch.float64, device="cpu")
    fields[:dim, :, 0].fill_diagonal_(1)
    for k, (first, second) in enumerate(planes, dim):
        fields[k, first, 1 + second], fields[k, second, 1 + first] = -1, 1
    return NullSpace(fields, _complaint, "no support holds")


def _complaint(free: Tensor, middle: Tensor, size: float, place: Tensor | None) -> str:
    """The `NullSpace.complaint`, for the combinations `free` [Z, k] of the Z rigid motions."""
    what = "The solid" if place is None else f"The piece of the solid at {point_text(place)}"
    if free.shape[1] == len(free):
        remedy = "Add a support such as Fixed" + ("" if place is None else ", or remove the piece")
        return f"{what} is loose: no support holds it. {remedy}."
    dim = len(middle)
    # Recombine them into those that turn, and pure translations.
    _, sizes, rows = torch.linalg.svd(free[dim:])
    count = int((sizes > 0.05).sum())
    turns, shifts = free @ rows[:count].T, (free @ rows[count:].T)[:dim]
    motions = [f"slide along {_direction(shift)}" for shift in _near_axes(shifts).T]
    for axis in _near_axes(turns[dim:]).T:
        # A rotation plus a translation is a rotation about another point, at the end of `arm`.
        shift = turns[:dim] @ torch.linalg.pinv(turns[dim:]) @ axis
        if dim == 2:
            arm = axis * shift.flip(0) * shift.new_tensor([-1, 1])
        else:
            arm = torch.linalg.cross(axis, shift)
        pivot = point_text(_rounded(middle / size + arm) * size)
        line = "" if dim == 2 else f"the axis along {_direction(axis)} through "
        motions.append(f"turn about {line}{pivot}")
    return f"{what} can still {', and '.join(motions)}. Add a support that stops it."


def _near_axes(vectors: Tensor) -> Tensor:
    """An orthonormal basis of these columns' span, as close to the axes as it allows."""
    projector, basis = vectors @ torch.linalg.pinv(vectors), [vectors[:, :0]]
    for _ in range(vectors.shape[1]):
        column = projector[:, projector.diagonal().round(decimals=3).argmax(), None]
        basis.append(column / column.norm())
        projector = projector - basis[-1] @ basis[-1].T
    return torch.cat(basis, 1)


def _rounded(vector: Tensor) -> Tensor:
    return vector.round(decimals=3) + 0.0  # The sum turns -0 into 0.


def _direction(vector: Tensor) -> str:
    """A unit vector, by the name of its axis if it lies along one."""
    # The cosine 0.9999 is an angle of 0.8 degrees.
    return "xyz"[int(vector.argmax())] if vector.max() > 0.9999 else point_text(_rounded(vector))
