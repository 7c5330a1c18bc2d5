"""Decides whether a scan's weights come from its voxels or from facets, and plans the first.

    scan                                    conditions            cells
    `smooth=0`, with `basis=BSpline(1)`     any                   its voxels, never refined
    large, with `smooth=0`                  any                   2^k voxels, refined locally
    large, smooth, and with no stress       on sides of bounds    the same

All else gets facets. A small scan is refined below its voxels, and its facets cost little. A flux
through a smooth wall, and the stress on one, need that wall's own area and normals.

A fragment is a connected part of the solid within one cell.
"""

import copy
import math
from collections.abc import Sequence

import torch

from geometry_models.scans.occupancy import Occupancy
from geometry_models.solid import Solid

from ...adaptivity.options import Options
from ...fields.grid import Grid
from ...forms.regions import FACES
from ...forms.weak_form import WeakForm
from ...settings import PGD, BSpline
from .plan import Plan, PreparedSolid, bytes_needed
from .space.element import Element, element_of
from .space.voxel_tree import VoxelFaces

#: A scan is large if it has more voxel faces than this between its solid and its void.
_LARGE = 100_000
#: The most that a voxel's sides may differ by. Facets can give longer voxels cubic cells.
_MOST_STRETCH = 1.5
#: For each order of the splines, a first cell is about this share of the solid's mean thickness.
_SHARE_OF_THICKNESS = 0.5
#: The first grid has at least about this many active cells, for linear splines.
_FEWEST_CELLS = 20_000
#: On over this many fixed voxels, CG may stop this much earlier: at 0.4 `tol` in the energy norm.
_MANY_VOXELS, _LOOSER = 50_000, 8
#: The measured memory for each voxel of the solid, while the fragments are found.
_VOXEL_BYTES = 60
#: The measured memory for each Gauss point of a cut cell, beyond that of a whole one.
_WEIGHT_BYTES = 25


def voxel_cells(solid: Solid, options: Options) -> Occupancy | None:
    """The scan, if the settings ask for one linear element on each of its voxels."""
    scan = Occupancy.of(solid.geometry, options.device)
    if scan is None or not scan.is_blocky or options.basis != BSpline(1):
        return None
    sides = scan.box.diff(dim=0)[0].tolist()
    is_plain = options.box is None and not isinstance(options.solver, PGD)
    return scan if is_plain and options.fixed_cells(sides) in (None, scan.counts) else None


def fixed_to_voxels(solid: Solid, form: WeakForm, options: Options) -> Options:
    """The options, with the `cells` of a scan's voxels if those are asked for and fit in memory."""
    scan = voxel_cells(solid, options)
    if scan is None or _need_on_voxels(scan, form, 1) > options.memory:
        return options
    # A copy is not checked again: unlike a user's grid, a scan may be one voxel thick.
    fixed = copy.copy(options)
    fixed.cells = scan.counts
    return fixed


def prepared_on_voxels(
    solid: Solid, forms: Sequence[WeakForm], element: Element, options: Options
) -> list[PreparedSolid]:
    """The scan with its plan; or an empty list if the solid is to have facets."""
    scan = Occupancy.of(solid.geometry, options.device)
    if scan is None or options.box is not None or isinstance(options.solver, PGD):
        return []
    places = {condition.on for form in forms for condition in form.conditions}
    sides = [FACES.index(on) for on in places if isinstance(on, str)]
    is_on_sides, has_stress = 0 < len(sides) == len(places), forms[0].stress is not None
    wants_voxels = voxel_cells(solid, options) is not None
    need = _need_on_voxels(scan, forms[0], 1) if wants_voxels else 0.0
    if wants_voxels and options.cells is not None:
        if need > options.memory:
            raise options.too_large(scan.counts, need)
        surface = VoxelFaces(scan, sides if is_on_sides else None, shares_corners=True)
        plan = _plan(scan, element, 1, 0, need)
        plan.solver_slack = _LOOSER if scan.count > _MANY_VOXELS else 1
        return [PreparedSolid(solid, surface, plan)]
    steps = scan.steps.tolist()
    suits = options.cells is None and element.subdivides and max(steps) < _MOST_STRETCH * min(steps)
    # The search for a peak of the stress reads the free surface too.
    is_partial = is_on_sides and not has_stress
    if not (suits and scan.crossings > _LARGE and (scan.is_blocky or is_partial)):
        return []
    surface = VoxelFaces(scan, sides if is_partial else None)
    plan = _adaptive_plan(surface, forms, element, options)
    if wants_voxels:
        plan.notes.append(
            f"A cell for each voxel needs {need / 1e9:.3g} GB, so larger cells were refined "
            "locally instead. Raise memory_gb to have them."
        )
    return [PreparedSolid(solid, surface, plan)]


def _need_on_voxels(scan: Occupancy, form: WeakForm, loads: int) -> float:
    """The bytes of a solve with a linear element on each voxel."""
    element = element_of(BSpline(1), scan.dim, scan.device)
    return bytes_needed(scan.count, 0, 0, element, form.components, loads)


def _plan(scan: Occupancy, element: Element, size: int, deepest: int, need: float) -> Plan:
    """The plan for first cells that are `size` voxels wide."""
    counts, box = tuple(-(-n // size) for n in scan.counts), scan.box.cpu()
    upper = box[0] + size * scan.steps.cpu() * box.new_tensor(counts)
    return Plan(element, Grid(torch.stack([box[0], upper]), counts), box, deepest, need=need)


def _adaptive_plan(
    surface: VoxelFaces, forms: Sequence[WeakForm], element: Element, options: Options
) -> Plan:
    """The first cells follow the solid's thickness, as far as the memory allows. The finest have a
    voxel for each order, since finer ones would resolve only the noise of the scan."""
    scan, measures, dim = surface.scan, surface.measures, element.dim

    def counts(size: int) -> tuple[float, float]:
        """About how many cells of this size hold solid, and how many of those are cut."""
        every = math.prod(-(-n // size) for n in scan.counts)
        return measures.cells((size * scan.steps).tolist(), every)

    def need(size: int) -> float:
        (active, cut), sizes = counts(size), (element, forms[0].components, len(forms))
        # A cut cell has no facets here, but only its weights and its mass matrices.
        of_cut = _WEIGHT_BYTES * cut * element.points**dim
        return (
            bytes_needed(active, 0, len(surface.faces), *sizes) + of_cut + _VOXEL_BYTES * scan.count
        )

    voxel, finest = float(scan.steps.prod()) ** (1 / dim), 1 << round(math.log2(element.degree))
    wanted = _SHARE_OF_THICKNESS * element.degree * measures.thickness / voxel
    size = max(1 << max(0, round(math.log2(wanted))), finest)
    while size > finest and counts(size)[0] < _FEWEST_CELLS * (2 / element.width) ** dim:
        size //= 2
    while need(size) > options.memory and counts(size)[0] > _FEWEST_CELLS:
        size *= 2
    return _plan(scan, element, size, (size // finest).bit_length() - 1, need(size))
