"""Solutions as tensors on one grid, for a network or a loss."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..fields.arrays import Cells, checked_box, checked_shape
from ..fields.outside import checked_fill
from ..solutions.base import Solution, field_names
from ..solutions.separated import SeparatedSolution


def sample(
    solutions: Solution | Sequence[Solution],
    shape: int | Sequence[int],
    *,
    box: Any = None,
    fields: str | Sequence[str] = ("u",),
    outside: float = math.nan,
) -> dict[str, Tensor]:
    """The fields of B solutions at the centres of the cells that divide a box.

    solutions: one, or a list with one dimension and device.
    shape: the cells along each axis, or one number for all axes.
    box: its lower and upper corner, [2, d]. By default it just holds the `bounds` of all solutions.
    fields: any of "u", "gradient" and "conductivity"; of elasticity, "u" or "displacement",
        "gradient", "strain", "stress", "von_mises", "principal_strains", "strain_energy" and
        "modulus". A matrix gives d d channels, row by row.
    outside: the value in cells whose centre is not in the solid.

    Returns a tensor [B, C, *shape] for each field, and a boolean "mask" [B, 1, *shape] that is True
    in the solid. The fields have the gradients that `u(points)` has; the mask has none.

        data = itd.sample(solutions, (64, 64, 64), fields=["u", "gradient"], outside=0)
        loss = (network(data["mask"].float()) - data["u"]).square().mean()
    """
    members = _checked_solutions(solutions)
    boxes = torch.stack([member.bounds for member in members])
    whole = torch.stack([boxes[:, 0].amin(0), boxes[:, 1].amax(0)])
    cells = Cells.in_box(
        whole if box is None else checked_box(box, "box", whole),
        checked_shape(shape, "shape", whole.shape[1]),
    )
    names, fill = field_names(fields), checked_fill(outside)
    sampled = [member._on_cells(cells, names, fill) for member in members]
    for name, first in sampled[0].items():
        if any(len(x[name]) != len(first) for x in sampled):
            raise ValueError(
                f"The solutions differ in the channels of {name}; sample heat and stress apart."
            )
    return {name: torch.stack([x.pop(name) for x in sampled]) for name in list(sampled[0])}


def _checked_solutions(solutions: Any) -> list[Solution]:
    members = list(solutions) if isinstance(solutions, list | tuple) else [solutions]
    if not members:
        raise ValueError("sample needs at least one solution, and the list is empty.")
    for position, member in enumerate(members):
        if isinstance(member, SeparatedSolution):
            raise member._unchosen_error()
        if not isinstance(member, Solution):
            raise ValueError(
                f"sample needs solutions, and number {position} is {member!r:.80}. Leave out those "
                "that failed; of modes give the `shapes`, and of a test its `solution`."
            )
    if len({(x.bounds.shape, x.bounds.device) for x in members}) > 1:
        raise ValueError("The solutions differ in dimension or device; sample each kind apart.")
    return members
