"""Which immersion a problem gets."""

from functools import partial

import torch
from torch import Tensor

from geometry_models import Geometry
from geometry_models.solid import Solid

from ..problem.parts import ByPart
from ..problem.quantities import has_jumps
from ..problem.regions import checked_region
from ..problem.weak_form import WeakForm
from ..terms.bff.form import FixedProblem
from .cut.method import CutCells
from .fitted.extent import Extent
from .fitted.method import BodyFitted
from .method import Method
from .options import Options


class Chooser:
    """Problems on one geometry share what is found out about it."""

    def __init__(self, options: Options, tracks: bool) -> None:
        self.options, self.tracks = options, tracks
        self._extents: dict[int, Extent] = {}

    def _extent(self, solid: Solid) -> Extent:
        if id(solid.geometry) not in self._extents:
            self._extents[id(solid.geometry)] = Extent(solid, self.options)
        return self._extents[id(solid.geometry)]

    def __call__(
        self, form: WeakForm, geometry: Geometry, cut: type[CutCells] = CutCells
    ) -> Method:
        options, solid, fixed = self.options, Solid(geometry), FixedProblem.of(form)
        for on in options.fluxes:
            checked_region(on, solid.dim)
        moduli = [(k, name) for (k, name), _ in form.moduli if not isinstance(k, Tensor)]
        has_parts = any(isinstance(k, ByPart) for k, _ in moduli)
        jumps = has_parts or any(has_jumps(*k, self._extent(solid).inside) for k in moduli)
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
