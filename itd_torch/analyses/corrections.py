"""The size of a correction to a field, in the norm that `tol` refers to."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..discretisations.cut import DiscreteProblem


def relative_size(problem: DiscreteProblem, change: Tensor, x: Tensor, offsets: Tensor) -> float:
    """The L2 norm of a change over that of the field x, for the worst of R columns.

    change, x: [N m, R]. offsets: [R, m], the constants that were subtracted from x.
    The field's norm is taken with and without its offset, and the smaller counts. A temperature in
    kelvin is so measured by its rise.
    """
    splines = problem.splines
    level = splines.constant() * offsets.T.repeat(len(x) // offsets.shape[1], 1)
    fields = splines.on_fragments(torch.cat([change, x, x + level], 1))
    error, rise, whole = problem.form.squares(fields).sqrt().view(3, -1)
    return float((error / (rise.minimum(whole) + 1e-9 * whole + 1e-300)).max())


def second_norm(problem: DiscreteProblem, tol: float) -> Callable[[Tensor, Tensor], float] | None:
    """The `relative_size` that CG is to watch in a solve to `tol`; or None if the energy tells all.

    An assembly may swing on a thin neck or a soft joint, which holds next to no energy. And most of
    the energy of a thermal strain moves nothing. A small error of energy is then a large one of u.
    """
    form = problem.form
    is_strained = any(x.interior.eigenstrains.shape[2] for x in form.layers.values())
    if form.tree.solids > 1 or not (form.pieces or is_strained):
        return None
    # `tol` may be stricter than the problem's for the sake of the stress alone.
    return lambda change, x: relative_size(problem, change, x, form.offsets) * tol / problem.tol
