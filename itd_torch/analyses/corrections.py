"""The size of a correction to a field, in the norm that `tol` refers to."""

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
