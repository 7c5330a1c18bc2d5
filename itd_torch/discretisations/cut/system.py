"""Weak forms on a tree of cut cells: several loads on one operator as columns, or one problem on
several solids side by side. It holds no solution; analyses bring their own."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.support.errors import GeometryError, TangledError
from geometry_models.support.indexing import lookup, take, totals

from ...adaptivity.ladders import FIRST_TRACED, on_first_sound_surface
from ...adaptivity.options import Options
from ...fields.grid import Grid
from ...forms.weak_form import WeakForm
from ...progress import Progress
from ...settings import BSpline
from .divided import REMEDY, UNDIVIDED, Divided, dividing_regions
from .integration.form import CutForm
from .islands import find_islands
from .operators.hierarchical import HierarchicalOperator
from .plan import PreparedSolid, accuracy_of, bytes_needed, prepare_solids
from .space.element import Element, element_of
from .space.splines import Splines
from .space.voxel_tree import tree_of
from .voxel_plan import prepared_on_voxels

#: About half of the children of a cut cell are void.
_VOID_SHARE = 0.45
#: However uncertain a scan's surface is, quadrature is at least this accurate.
_COARSEST_QUADRATURE = 3e-2
#: From points [N, d] of the boundary, their inward normals and their cells' size, to flags [N].
BoundaryTest = Callable[[Tensor, Tensor, float], Tensor]


class System:
    """The integrals of some forms on one tree, which follow it as it is refined."""

    def __init__(
        self,
        forms: list[WeakForm],
        solid: Solid,
        element: Element,
        options: Options,
        progress: Progress,
        offsets: Tensor | None = None,
        prepared: Sequence[PreparedSolid] = (),
        attempt: int = 0,
    ) -> None:
        """It is for all the `prepared` solids, if any are given, which must have one kind of plan.
        `attempt` is the number of the first surface to try. `offsets` are those of `CutForm`."""
        self.forms, self.solid, self.element, self.options = forms, solid, element, options
        self._offsets, self.prepared = offsets, prepared
        #: The regions that divide the solid into pieces, if it is an assembly.
        self._regions = dividing_regions(forms, solid)
        if prepared[1:]:  # A tangled solid leaves its batch, and tries other surfaces alone.
            self._integrate(progress, attempt)
        else:
            on_first_sound_surface(partial(self._integrate, progress), attempt)
        #: The solids that are still being solved.
        self.open = set(range(len(self.prepared)))

    def _integrate(self, progress: Progress, attempt: int) -> None:
        options, element, self._attempt = self.options, self.element, attempt
        #: Systems for other operators on the same tree.
        self.sharers: list[System] = []
        #: How many levels of splines lie below the first grid, once that is chosen.
        self._coarse_levels: int | None = None
        with progress.timing("geometry"):
            if attempt or not self.prepared:
                on_voxels = prepared_on_voxels(self.solid, self.forms, element, options)
                self.prepared = on_voxels or self._with_facets(attempt)
            solids, surfaces, (plan, *_) = zip(*self.prepared, strict=True)
            grid = Grid(plan.grid.box.to(options.device), plan.grid.cells)
            self.plan = replace(plan, grid=grid, box=plan.box.to(options.device))
            self.element, self.tree = plan.element, tree_of(surfaces, grid, plan.is_fitted)
        with progress.timing("assembly"):
            # Quadrature need be no better than the data.
            uncertainty = min(self.tree.surface.uncertainty, _COARSEST_QUADRATURE)
            accuracy = max(min(options.tol, accuracy_of(options, self.element)), uncertainty)
            given = self.forms, Family(solids), self.tree, self.element, accuracy
            self.form = CutForm(*given, offsets=self._offsets, regions=self._regions)
        policy = options.islands.on_scan(self.solid.voxel is not None)
        self.islands = find_islands(self.form, policy)
        if any(self.islands.counts) and any(wall.is_load for wall, *_ in self.form.conditions):
            form, self.form.is_loaded = self.form, self.islands.is_facet_kept
            with progress.timing("assembly"):
                self.form = form.reintegrated(form.forms, form.offsets, form.penalty_scale)

    def _with_facets(self, attempt: int) -> list[PreparedSolid]:
        """The solid with the surface of this number. The last ones are traced from the level, and
        so are not divided into pieces."""
        forms, element, options = self.forms, self.element, self.options
        if not self._regions:
            return prepare_solids(Family([self.solid]), forms, element, options, attempt)
        if attempt < FIRST_TRACED:
            divided = Divided(self.solid, self._regions, forms, options.tol)
            (prepared,) = prepare_solids(divided, forms, element, options, attempt)
            prepared.plan.notes += divided.warnings(prepared.surface)
            return [prepared]
        if forms[0].joints:
            raise GeometryError(f"{UNDIVIDED}, as {forms[0].joints[0].name} needs. {REMEDY}")
        linear = element_of(options.basis or BSpline(1), self.solid.dim, options.device)
        (prepared,) = prepare_solids(Family([self.solid]), forms, linear, options, attempt)
        prepared.plan.notes.append(f"{UNDIVIDED}, so materials were mixed within cells. {REMEDY}")
        return [prepared]

    @property
    def probes(self) -> Tensor:
        """[2, d]: points of the solid, at which to ask whether data have gradients."""
        return self.tree.surface.vertices[:2]

    @property
    def is_solved(self) -> list[Tensor]:
        """By depth, the fragments that are on no island, and in an open solid."""
        solids = self.tree.layers[0].by_solid()
        is_open = solids.solids.new_tensor([k in self.open for k in range(solids.count)]) > 0
        found = [self.islands.is_solved & take(is_open, solids.solids)]
        for layer in self.tree.layers[1:]:
            found.append(take(found[-1], layer.fragments.parents))
        return found

    def assemble(self) -> HierarchicalOperator:
        """The operator on the splines of the tree as it is now."""
        is_solved = self.is_solved
        given = self.tree, self.element, self.form.components, is_solved[0]
        pieces = self.form.pieces.traits if self.form.pieces else None
        splines = Splines(*given, self._coarse_levels, pieces)
        self._coarse_levels = splines.base
        terms = {depth: x.terms for depth, x in self.form.layers.items()}
        if len(self.open) < self.tree.solids:
            terms = {d: {k: x.on(is_solved[d]) for k, x in terms[d].items()} for d in terms}
        return HierarchicalOperator(terms, splines)

    def tracked(self, columns: slice = slice(None), motion: Tensor | None = None) -> CutForm:
        """The integrals again, as functions of whatever the data and the solid depend on. `motion`
        is that of `CutForm`, and by default the solid's own."""
        form, solid = self.form, self.solid
        shapes = solid, *map(Solid, self._regions)
        if motion is None and any(x.requires_grad(self.probes) for x in shapes):
            motion = solid.motion(self.tree.surface)
        return form.reintegrated(
            form.forms[columns], form.offsets[columns], form.penalty_scale, motion
        )

    def sharing(self, forms: list[WeakForm]) -> "System":
        """A system for other forms on the same tree. It follows when this one is split."""
        found = copy.copy(self)
        found.forms, found.sharers = forms, []
        found.form = self.form.reintegrated(forms, self.form.offsets, self.form.penalty_scale)
        self.sharers.append(found)
        return found

    def keep_loads(self, columns: list[int]) -> None:
        """The leaves are integrated again, since the shape of their data depends on the loads."""
        self.forms, form = [self.forms[k] for k in columns], self.form
        self.form = form.reintegrated(self.forms, form.offsets[columns], form.penalty_scale)

    def set_penalty(self, scale: float) -> None:
        if scale != self.form.penalty_scale:
            self.form = self.form.reintegrated(self.forms, self.form.offsets, scale)

    def split(self, progress: Progress) -> bool:
        """Halves the cells that the tree has as `wanted`. Returns False if that showed the surface
        to be tangled, so that it has begun again on the next one."""
        wanted, self.tree.wanted = self.tree.wanted, []
        try:
            with progress.timing("geometry"):
                self.open = self.tree.split(wanted, self.open)
        except TangledError:
            if self.prepared[1:]:
                raise
            on_first_sound_surface(partial(self._integrate, progress), self._attempt + 1)
            return False
        with progress.timing("assembly"):
            for sharer in self.sharers:
                fresh = list(self.tree.fresh)
                sharer.form.follow_tree()
                self.tree.fresh = fresh
            self.form.follow_tree()
        return True

    def cells_on_boundary(self, test: BoundaryTest, least: float) -> list[Tensor] | None:
        """The cells to split, by depth, about each leaf where at least this share of the boundary
        passes a test. None if there is no such leaf."""
        marked = [layer.keys[:0] for layer in self.tree.layers]
        for depth, terms in self.form.layers.items():
            steps, samples = self.tree.layers[depth].steps, terms.residuals.values()
            for x in (x for x in samples if len(x.fragments)):
                inward = functional.normalize((x.depths - x.places) * steps, dim=1, eps=1e-300)
                points = self.tree.world(depth, x.fragments, x.places)
                fragments, rows, counts = x.fragments.unique(
                    return_inverse=True, return_counts=True
                )
                passed = totals(test(points, inward, float(steps.max())).long(), rows, len(counts))
                marked[depth] = torch.cat([marked[depth], fragments[passed >= least * counts]])
        return self.tree.closure(marked) if any(map(len, marked)) else None

    def bytes_after(self, wanted: list[Tensor]) -> float:
        """The memory that a static solve would take, with these cells split."""
        sums = []
        for layer, keys in zip(self.tree.layers, wanted, strict=True):
            is_split = layer.is_leaf & lookup(keys, layer.keys)[1]
            children = (1 - _VOID_SHARE * layer.fragments.is_cut) * is_split * 2**self.solid.dim
            cut = layer.fragments.is_cut * layer.is_leaf * children.clamp_min(1)
            sums.append(torch.stack([1 + children, cut]).sum(1))
        count, cut = torch.stack(sums).sum(0).tolist()
        terms = [x for layer in self.form.layers.values() for x in layer.terms.items()]
        rows = sum(len(x.fragments) for pattern, x in terms if not pattern.is_whole)
        leaves = sum(int((x.is_leaf & x.fragments.is_cut).sum()) for x in self.tree.layers)
        sizes = self.form.components, len(self.forms), max(2, rows / max(leaves, 1))
        return bytes_needed(count, cut, len(self.tree.surface.faces), self.element, *sizes)
