"""Problems on one tree, solved and refined together: loads on one operator as columns, or one
problem on several solids side by side."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from geometry_models import GeometryError
from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.support.errors import TangledError
from geometry_models.support.indexing import lookup, take

from ...errors import ConvergenceError, HighRankError, IndefiniteError
from ...operators.hierarchical import HierarchicalOperator
from ...problem.weak_form import WeakForm
from ...progress import Progress
from ...settings import PGD, FullOrder, Solver
from ...solvers.hierarchical import Solved, by_multigrid, by_pgd
from ...space.cut.element import Element
from ...space.cut.splines import Splines
from ...space.cut.tree import Tree
from ...space.grid import Grid
from ...terms.cut.excess import frozen
from ...terms.cut.form import CutForm
from ...terms.cut.totals import Summation
from ..options import Options
from .estimator import Assessment, Snapshot, assess, snapshot
from .extrapolation import SLOWEST_FALL, Limit, Series
from .islands import find_islands
from .plan import LAST_ATTEMPT, Draft, accuracy_of, bytes_needed, drafts_of

_MOST_BOOST = 100
#: On fewer fragments one more refinement is cheap, and more reliable than extrapolation.
_LARGE = 5000
#: One refinement leaves at least this share of the error. While that is above `tol`, CG aims at it
#: instead, up to the second number.
_BEST_GAIN, _LOOSEST = 0.07, 0.02
#: CG may stop this much earlier on adaptive grids, whose own error is larger.
_LOOSER = 8


class System:
    operator: HierarchicalOperator
    solved: Solved
    sums: Summation
    #: How many times the memory of one operator it takes.
    copies = 1.0
    #: How often `solved.again` must be applied for a derivative.
    corrections = 1
    #: Whether its solutions are linear in the loads, so that their series has a limit to go to.
    extrapolates = True

    def __init__(
        self,
        forms: list[WeakForm],
        solid: Solid,
        element: Element,
        options: Options,
        progress: Progress,
        offsets: Tensor | None = None,
        drafts: Sequence[Draft] = (),
        attempt: int = 0,
    ) -> None:
        """With `drafts`, it is for all their solids, which must have one kind of plan."""
        self.forms, self.solid, self.element, self.options = forms, solid, element, options
        self._offsets = offsets
        self.solver: Solver = options.solver or FullOrder()
        self.reason = "as asked" if options.solver else "cut cells are refined locally"
        self._attempt, self.drafts = attempt - 1, drafts
        self._begin(progress)
        #: The solids that are still being solved. One that proves to be tangled drops out.
        self.open = set(range(len(self.drafts)))
        #: By depth, [n, R]: the energy that each leaf is thought to lack.
        self.missing: dict[int, Tensor] | None = None
        #: The cells to split before the next solve, by depth.
        self.wanted: list[Tensor] = []
        self._last: tuple[Splines, Tensor] | None = None
        self._before: Snapshot | None = None
        #: The least error that the next grid can be hoped to have.
        self._expected = 0.0
        #: For each member, once the solutions of large grids make a series.
        self.series, self.limits = Series(), list[Limit]()
        #: [N m, R]: the last change of u, where it may be extrapolated.
        self.change: Tensor | None = None

    def _begin(self, progress: Progress) -> None:
        """On the next surface that does not pass through itself."""
        while self._attempt < LAST_ATTEMPT:
            self._attempt += 1
            try:
                return self._integrate(progress)
            except TangledError:
                if self.drafts[1:]:
                    raise
        raise GeometryError("The surface passes through itself. Try another tol, or other cells.")

    def _integrate(self, progress: Progress) -> None:
        options, element = self.options, self.element
        with progress.timing("geometry"):
            if self._attempt or not self.drafts:
                given = Family([self.solid]), self.forms, element, options
                self.drafts = drafts_of(*given, self._attempt)
            solids, surfaces, (plan, *_) = zip(*self.drafts, strict=True)
            grid = Grid(plan.grid.box.to(options.device), plan.grid.cells)
            self.plan = replace(plan, grid=grid, box=plan.box.to(options.device))
            self.element, self.tree = plan.element, Tree(surfaces, grid, plan.is_fitted)
        with progress.timing("assembly"):
            # Quadrature need be no better than the data.
            uncertainty = min(self.tree.surface.uncertainty, 3e-2)
            accuracy = max(min(options.tol, accuracy_of(options, self.element)), uncertainty)
            self.form = CutForm(
                self.forms, Family(solids), self.tree, self.element, accuracy, offsets=self._offsets
            )
        self.islands = find_islands(
            self.form, options.drops_islands or self.solid.voxel is not None
        )
        if any(self.islands.counts) and any(wall.is_load for wall, *_ in self.form.walls):
            form, self.form.is_loaded = self.form, self.islands.has_facet
            with progress.timing("assembly"):
                self.form = form.anew(form.forms, form.offsets, form.boost)

    @property
    def is_uniform(self) -> bool:
        """Whether all leaves must be of one depth."""
        return isinstance(self.solver, PGD) or not self.element.subdivides

    def solve(self, progress: Progress) -> list[Assessment]:
        """On a fixed grid nothing is assessed."""
        if self.wanted:
            self._split(progress)
        while True:
            try:
                self._solve(progress)
                break
            except IndefiniteError:
                self._boost(progress)
        self.sums = self._summation(self.solved.x)
        if self.options.cells is not None:
            return []
        with progress.timing("solver"):
            return self._assess()

    def keep_loads(self, columns: list[int]) -> None:
        """Before a further solve on one solid. The other loads have met their tolerance."""
        assert self._last is not None and self._before is not None
        # The leaves are integrated again: the shape of their data depends on the loads that stay.
        self.forms, form = [self.forms[k] for k in columns], self.form
        self.form = form.anew(self.forms, form.offsets[columns], form.boost)
        self._last = self._last[0], self._last[1][:, columns]
        self._before = self._before.narrowed(columns)
        self.series.narrow(columns)

    def _split(self, progress: Progress) -> None:
        del self.solved, self.operator, self.sums
        try:
            with progress.timing("geometry"):
                self.open = self.tree.split(self.wanted, self.open)
        except TangledError:
            if self.drafts[1:]:
                raise
            self._begin(progress)
            self._last = self._before = self.change = None
            self.series = Series()
        else:
            with progress.timing("assembly"):
                self._follow_tree()
        self.wanted = []

    def _follow_tree(self) -> None:
        self.form.follow_tree()

    def fits(self, wanted: list[Tensor]) -> bool:
        """Whether it would in memory, with these cells split."""
        sums = []
        for layer, keys in zip(self.tree.layers, wanted, strict=True):
            is_split = layer.is_leaf & lookup(keys, layer.keys)[1]
            # About half the children of a cut cell are void.
            children = (1 - 0.45 * layer.fragments.is_cut) * is_split * 2**self.solid.dim
            cut = layer.fragments.is_cut * layer.is_leaf * children.clamp_min(1)
            sums.append(torch.stack([1 + children, cut]).sum(1))
        count, cut = torch.stack(sums).sum(0).tolist()
        terms = [x for layer in self.form.layers.values() for x in layer.terms.items()]
        rows = sum(len(x.fragments) for pattern, x in terms if not pattern.is_whole)
        leaves = sum(int((x.is_leaf & x.fragments.is_cut).sum()) for x in self.tree.layers)
        sizes = self.form.components, len(self.forms), max(2, rows / max(leaves, 1))
        need = bytes_needed(count, cut, len(self.tree.surface.faces), self.element, *sizes)
        return self.copies * need <= self.options.memory

    def failure(self, estimate: float) -> str:
        """Why the last solve, which has this error, is no solution of the problem."""
        return ""

    def _assess(self) -> list[Assessment]:
        now = snapshot(self.sums, self.options)
        found = assess(self.sums.form, now, self._before, self.sums.is_solved)
        self._before = now
        self._expected = min(_BEST_GAIN * min(x.estimate.u for x in found), _LOOSEST)
        self.missing = {depth: x.energy for depth, x in now.indicators.items()}
        self.limits, is_met = [], all(x.estimate.u <= self.options.tol for x in found)
        if self.change is not None and now.trend is not None and not is_met:
            given = self.form, self.operator.splines, self.change, now.trend
            self.limits = self.series.limits(*given)
        return found

    def _boost(self, progress: Progress) -> None:
        form = self.form
        if form.boost > _MOST_BOOST:
            raise ConvergenceError(
                "The operator is not positive definite, at any penalty. Check that the surface "
                "does not pass through itself, or try other cells."
            )
        with progress.timing("assembly"):
            self.form = form.anew(form.forms, form.offsets, 4 * form.boost)

    @property
    def is_solved(self) -> list[Tensor]:
        """By depth, the fragments that are on no island, and in an open solid."""
        solids = self.tree.layers[0].by_solid()
        is_open = solids.solids.new_tensor([k in self.open for k in range(solids.count)]) > 0
        found = [self.islands.is_solved & take(is_open, solids.solids)]
        for layer in self.tree.layers[1:]:
            found.append(take(found[-1], layer.fragments.parents))
        return found

    def _summation(self, vector: Tensor) -> Summation:
        coefficients = self.operator.splines.on_fragments(vector)
        return Summation(frozen(self.form, coefficients), coefficients, self.is_solved)

    def _assemble(self, progress: Progress) -> Tensor:
        """Returns the loads."""
        with progress.timing("assembly"):
            is_solved, halvings = self.is_solved, self._last and self._last[0].base
            splines = Splines(self.tree, self.element, self.form.components, is_solved[0], halvings)
            terms = {depth: x.terms for depth, x in self.form.layers.items()}
            if len(self.open) < self.tree.solids:
                terms = {d: {k: x.on(is_solved[d]) for k, x in terms[d].items()} for d in terms}
            self.operator = HierarchicalOperator(terms, splines)
            return self.form.load_vector(splines)

    def _iterated_tol(self) -> float:
        """For CG on an adaptive grid. The slower u converges, the more its change is multiplied in
        the estimate, and the solver's error with it."""
        trend = self._before and self._before.trend
        fall = (
            min(float(trend.fall.max()), SLOWEST_FALL) if trend and self.change is not None else 0.0
        )
        amplification = max(1.0, fall / (1 - fall))
        return _LOOSER * max(self.options.solver_tol, self._expected) / amplification

    def _solve(self, progress: Progress) -> None:
        form, tol = self.form, self.options.solver_tol
        # The residual is measured in the energy norm, in which a grid's own error is far above tol.
        iterated = tol if self.options.cells is not None else self._iterated_tol()
        loads, rest, start = self._assemble(progress), form.rest_energies(), None
        splines = self.operator.splines
        with progress.timing("solver"):
            if self._last is not None and self.element.subdivides:
                start = splines.taken_from(*self._last)
            elif splines.base > 0 and self.options.cells is None:
                # The level below the grid gives a cheap first solution to compare with.
                coarse, start = self.operator.below_grid(), torch.zeros_like(loads)
                size = sum(coarse.splines.sizes)
                start[:size] = by_multigrid(
                    coarse, loads[:size], None, rest, FullOrder(), iterated, progress
                ).x
                self._before = snapshot(self._summation(start), self.options, size=2)
        if isinstance(self.solver, PGD):
            try:
                self.solved = by_pgd(self.operator, loads, self.solver, tol, progress)
                if self.solver == PGD() and not all(self.solved.converged):
                    raise HighRankError(f"{self.solver.max_modes} modes are too few")
            except (HighRankError, ConvergenceError) as obstacle:
                if isinstance(obstacle, ConvergenceError) and self.solver != PGD():
                    raise
                self.solver, self.reason = (
                    FullOrder(),
                    f"PGD does not suit the problem: {str(obstacle).split('. ')[0]}",
                )
        if isinstance(self.solver, FullOrder):
            with progress.timing("solver"):
                self.solved = by_multigrid(
                    self.operator, loads, start, rest, self.solver, iterated, progress
                )
        is_large = sum(len(x.fragments) for x in self.tree.layers) > _LARGE
        if (
            self.extrapolates
            and is_large
            and self.tree.solids == 1
            and self._last
            and start is not None
        ):
            self.change = self.solved.x - start
        self._last = splines, self.solved.x
