"""Fields that are large though they hold next to no energy, and which CG therefore finds last.

An assembly may swing on a thin neck or a soft joint, and most of the energy of a thermal strain
moves nothing. CG's error in the energy norm then says little of the error of u. So it also watches
its changes of u in the L2 norm. Those late changes are the soft fields themselves. Coarse levels of
the multigrid are too stiff for them, so they are kept, and corrected exactly on the next grids.
"""

import torch
from torch import Tensor

from ..discretisations.cut import DiscreteProblem, Soft, Splines
from .corrections import relative_size

#: The most fields that are kept.
_MOST = 12
#: A change is kept if it is above this share of CG's tolerance.
_NOTABLE = 0.02


class SoftModes:
    """What CG has found of such fields on the grids of one tree."""

    def __init__(self) -> None:
        #: The fields [N m, K], and the splines that they are in.
        self._kept: tuple[Splines, Tensor] | None = None
        self._tree: object = None

    def on(self, problem: DiscreteProblem, tol: float) -> Soft | None:
        """What CG needs for a solve to `tol`; or None for a problem whose energy tells all."""
        form, splines = problem.form, problem.splines
        is_strained = any(x.interior.eigenstrains.shape[2] for x in form.layers.values())
        if form.tree.solids > 1 or not (form.pieces or is_strained):
            return None
        known = problem.loads[:, :0]
        if self._kept and self._tree is form.tree and splines.element.subdivides:
            known = splines.taken_from(*self._kept)
        self._kept, self._tree = (splines, known) if known.shape[1] else None, form.tree

        def measure(change: Tensor, x: Tensor) -> float:
            size = relative_size(problem, change, x, form.offsets)
            if size > _NOTABLE * problem.tol:
                earlier = self._kept[1] if self._kept else known
                self._kept = splines, torch.cat([earlier, change], 1)[:, -_MOST:]
            # `tol` may be stricter than the problem's for the sake of the stress alone.
            return size * tol / problem.tol

        return Soft(known, measure)
