"""Which immersion a problem gets."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from geometry_models import Geometry
from geometry_models.solid import Solid

from ..errors import HighRankError
from ..problem.parts import ByPart
from ..problem.quantities import has_jumps
from ..problem.regions import checked_region
from ..problem.weak_form import WeakForm
from ..settings import BSpline, FullOrder
from ..space.cut.element import element_of
from ..terms.bff.form import FixedProblem
from .cut.method import CutCells
from .cut.plan import bytes_needed
from .fitted.extent import Extent
from .fitted.method import BodyFitted
from .lattice.method import TwoScale
from .method import Method
from .options import Options

#: A smaller lattice is resolved in full, with local refinement.
_FEWEST_CELLS = 64
#: That any cell of a lattice takes.
_LEAST_FRAGMENTS = 100


class Chooser:
    """Problems on one geometry share what is found out about it."""

    def __init__(self, options: Options, tracks: bool) -> None:
        self.options, self.tracks = options, tracks
        self._extents: dict[int, Extent] = {}

    def _extent(self, solid: Solid) -> Extent:
        if id(solid.geometry) not in self._extents:
            self._extents[id(solid.geometry)] = Extent(solid, self.options)
        return self._extents[id(solid.geometry)]

    def _two_scale(self, form: WeakForm, solid: Solid) -> Method | None:
        options, block = self.options, solid.block()
        if (
            block is None
            or isinstance(options.solver, FullOrder)
            or options.bff
            or options.quadrature
        ):
            return None
        count = math.prod(block.counts)
        if count < _FEWEST_CELLS and options.solver is None:
            return None
        try:
            return TwoScale(form, solid, options, self.tracks, block)
        except HighRankError as reason:
            element = element_of(BSpline(2), 3, options.device)
            least = bytes_needed(_LEAST_FRAGMENTS * count, 0, 0, element, form.components, 1)
            if least <= options.memory or options.cells is not None:
                return None
            raise ValueError(
                f"The lattice has {count:,} cells, too many to resolve in {options.memory_gb:g} "
                f"GB, and it cannot be solved on two scales: {reason}. Solve the outline as a "
                "solid instead, with the cell's effective_stiffness or effective_conductivity as "
                "its material."
            ) from None

    def __call__(
        self, form: WeakForm, geometry: Geometry, cut: type[CutCells] = CutCells
    ) -> Method:
        options, solid, fixed = self.options, Solid(geometry), FixedProblem.of(form)
        for on in options.fluxes:
            checked_region(on, solid.dim)
        has_parts = any(isinstance(modulus.datum.quantity, ByPart) for modulus in form.moduli)
        # A lattice that is held everywhere has no smooth field, and the BFF compresses it well.
        if form.inertia is None and fixed is None and (lattice := self._two_scale(form, solid)):
            return lattice
        jumps = has_jumping_moduli(form, partial(self._extent, solid))
        cut_cells = partial(cut, form, solid, options, self.tracks, jumps)
        if options.quadrature is not None:
            _check_gauss(fixed, solid, self._extent(solid))
        if fixed is not None and not has_parts and not (jumps and options.bff is None):
            return BodyFitted(form, self._extent(solid), options, self.tracks, cut_cells).suited()
        if options.bff is not None:
            raise ValueError(
                "bff applies to Poisson where the whole boundary is fixed; leave it out here."
            )
        return cut_cells()


def has_jumping_moduli(form: WeakForm, extent: Callable[[], Extent]) -> bool:
    moduli = [(k, name) for (k, name), _ in form.moduli if not isinstance(k, Tensor)]
    return any(isinstance(k, ByPart) or has_jumps(k, name, extent().inside) for k, name in moduli)


def _check_gauss(fixed: FixedProblem | None, solid: Solid, extent: Extent) -> None:
    if fixed is None or not all(isinstance(x, Tensor) for x in (*fixed.conductivity, fixed.value)):
        raise ValueError(
            "Gauss quadrature needs one number on the boundary and constant conductivity."
        )
    with torch.enable_grad():
        is_smooth = extent.opened.level(extent.inside[:2].clone().requires_grad_()).requires_grad
    if not is_smooth or not solid.is_analytic:
        raise ValueError(
            "Gauss quadrature needs an analytic shape; leave it out for meshes and scans."
        )
