"""Which discretisation and analysis a weak form gets.

Time, parameters, nonlinear laws and eigenproblems go by cut cells. A linear static problem gets the
body-fitted function if u is given on its whole boundary, two scales if it is a large
lattice, and else cut cells.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor

from geometry_models import Field, Geometry
from geometry_models.solid import Solid

from ..adaptivity.method import Method
from ..adaptivity.options import Options
from ..discretisations.bff import BodyFitted, DirichletProblem
from ..discretisations.cut import (
    Analysis,
    CutCells,
    bytes_needed,
    dividing_regions,
    element_of,
    voxel_cells,
)
from ..discretisations.extent import Extent, Extents
from ..discretisations.lattice import TwoScale
from ..errors import HighRankError
from ..forms.dependence import Sweep, parameters_of
from ..forms.jumps.rough import Rough, features_of, has_jumps
from ..forms.jumps.search import Search
from ..forms.nonlinear import is_nonlinear, linearised
from ..forms.parts import ByPart, RegionalParts
from ..forms.quantities import Composite, Quantity
from ..forms.regions import checked_region
from ..forms.varying import Parameter
from ..forms.voxel_data import fields_within, has_voxel_jumps, with_fields_checked
from ..forms.weak_form import WeakForm
from ..settings import PGD, BSpline, FullOrder
from .nonlinear import Nonlinear
from .parametric import Parametric
from .static import Static
from .transient.analysis import Transient
from .transient.schedule import Schedule

#: A lattice of fewer periods than this is resolved in full, with local refinement.
_FEWEST_CELLS = 64
#: Resolving one period of a lattice takes at least this many fragments.
_LEAST_FRAGMENTS = 100
_FIXED_BOUNDARY_ONLY = (
    "bff applies to Poisson where the whole boundary is fixed, as does quadrature; "
    "leave it out here."
)


class Chooser:
    """Problems on one geometry share what is found out about it."""

    def __init__(
        self, options: Options, tracks_gradients: bool, geometries: Iterable[Geometry] = ()
    ) -> None:
        """`geometries` are those of the batch, which are surveyed together."""
        self.options, self.tracks_gradients = options, tracks_gradients
        self._solids = {id(x): Solid(x) for x in geometries}
        self._extent = Extents(list(self._solids.values()), options).__getitem__
        self._searched = Search(options.tol, options.device, tracks_gradients)

    def _two_scale(self, form: WeakForm, solid: Solid) -> Method | None:
        """None unless the solid is a lattice that two scales suit. Raises for one that is too large
        for anything else."""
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
            return TwoScale(form, solid, options, self.tracks_gradients, block)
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

    def _beyond_static(self, form: WeakForm, solid: Solid) -> Method:
        """Time, parameters and laws that are not linear all go by cut cells."""
        options, solver, extent = self.options, self.options.solver, self._extent(solid)
        if options.bff or options.quadrature:
            raise ValueError(
                "bff and quadrature apply to a linear, steady problem; leave them out."
            )
        if isinstance(solver, PGD) and solver != PGD(max_modes=solver.max_modes):
            raise ValueError("In time and over parameters, PGD takes max_modes alone.")
        given = solid, options, self.tracks_gradients
        if parameters_of(form.data):
            sweep = Sweep(form)
            sweep.check_linear(extent.inside)
            highs = [x.high for x in sweep.parameters]
            return Parametric(
                form, *given, has_jumping_moduli(sweep.form_at(highs, highs), lambda: extent, solid)
            )
        if is_nonlinear(form):
            with torch.set_grad_enabled(self.tracks_gradients):
                form = linearised(form, extent.inside)
        jumps = has_jumping_moduli(form, lambda: extent, solid)
        if form.evolution:
            with torch.set_grad_enabled(self.tracks_gradients):
                schedule = Schedule(form, extent.inside, options.tol)
            return CutCells(form, *given, jumps, Transient(options, schedule))
        if isinstance(solver, PGD):
            raise ValueError("Newton's method needs the solver FullOrder; leave PGD out.")
        return CutCells(form, *given, jumps, Nonlinear(options))

    def _solid(self, geometry: Geometry) -> Solid:
        return self._solids.get(id(geometry)) or Solid(geometry)

    def for_analysis(self, form: WeakForm, geometry: Geometry, analysis: Analysis) -> Method:
        """Cut cells, which serve any analysis of a linear form."""
        if parameters_of(form.data):
            raise ValueError(Parameter.misuse)
        if self.options.bff or self.options.quadrature:
            raise ValueError(_FIXED_BOUNDARY_ONLY)
        solid = self._solid(geometry)
        form = with_fields_checked(form, solid)
        form = self._searched(form, solid, may_divide=self.options.cells is None)
        jumps = has_jumping_moduli(form, partial(self._extent, solid), solid)
        return CutCells(form, solid, self.options, self.tracks_gradients, jumps, analysis)

    def __call__(self, form: WeakForm, geometry: Geometry) -> Method:
        """The method by which `solve` treats the form."""
        options, solid = self.options, self._solid(geometry)
        form.check(solid.dim)
        form = with_fields_checked(form, solid)
        for on in options.fluxes:
            checked_region(on, solid.dim)
        # A user who names the grid or the method has the data taken as they are given.
        is_free = not (options.cells or options.bff or options.quadrature)
        # PGD separates the stencil of one grid, which pieces with their own unknowns do not have.
        form = self._searched(form, solid, is_free and not isinstance(options.solver, PGD))
        if form.evolution or is_nonlinear(form) or parameters_of(form.data):
            return self._beyond_static(form, solid)
        fixed = DirichletProblem.of(form)
        # A lattice that is held everywhere has no smooth field, and the BFF compresses it well.
        if fixed is None and not form.joints and (lattice := self._two_scale(form, solid)):
            return lattice
        jumps = has_jumping_moduli(form, partial(self._extent, solid), solid)
        given = form, solid, options, self.tracks_gradients, jumps, Static(options)
        if options.quadrature is not None:
            _check_gauss(fixed, solid, self._extent(solid))
        has_parts = any(isinstance(modulus.datum.quantity, ByPart) for modulus in form.moduli)
        has_parts |= bool(dividing_regions([form], solid))
        # The body-fitted method samples a source at its nodes, which would miss a small spot.
        has_parts |= is_free and features_of([x.quantity for x in form.source]) is not None
        # Only cut cells count a Field's voxels, or take a scan's as their elements.
        if not (options.bff or options.quadrature):
            has_parts |= bool(fields_within(form) or voxel_cells(solid, options))
        if fixed is not None and not has_parts and not (jumps and options.bff is None):
            extent, cut_cells = self._extent(solid), partial(CutCells, *given)
            return BodyFitted(form, extent, options, self.tracks_gradients, cut_cells).suited()
        if options.bff is not None:
            raise ValueError(_FIXED_BOUNDARY_ONLY)
        return CutCells(*given)


def has_jumping_moduli(
    form: WeakForm, extent: Callable[[], Extent], solid: Solid | None = None
) -> bool:
    """Whether a coefficient of the flux is discontinuous; if the `solid` is given, within one of
    the pieces that cut cells divide it into. Only functions need the `extent`."""
    is_divided = solid is not None and bool(dividing_regions([form], solid))

    def jumps(quantity: Quantity, name: str) -> bool:
        if isinstance(quantity, ByPart):
            is_mixed = not (is_divided and isinstance(quantity.parts, RegionalParts))
            return is_mixed or any(jumps(x, name) for x in quantity.operands)
        if isinstance(quantity, Composite) and not isinstance(quantity, Rough):
            return any(jumps(x, name) for x in quantity.operands)
        if isinstance(quantity, Field):
            return has_voxel_jumps(quantity, solid or extent().solid)
        return callable(quantity) and has_jumps(quantity, name, extent().inside)

    return any(jumps(*datum) for datum, _ in form.moduli)


def _check_gauss(fixed: DirichletProblem | None, solid: Solid, extent: Extent) -> None:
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
