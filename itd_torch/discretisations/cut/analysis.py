"""What cut cells ask of an analysis, and the sequence of grids on which they run it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol

from torch import Tensor

from ...adaptivity.heap import trim_heap
from ...adaptivity.ladders import with_enough_penalty
from ...adaptivity.options import Options
from ...fields.record import Record
from ...forms.weak_form import WeakForm
from ...progress import Progress
from ...report import Report
from ...settings import FullOrder, Solver
from . import restart
from .estimation.estimator import Assessment
from .estimation.history import ErrorHistory
from .gradients import TrackedSolids
from .problem import Answer, DiscreteProblem
from .results.totals import DiscreteSolution
from .space.splines import Splines
from .step import Step
from .system import System

#: On fewer fragments one more refinement is cheap, and more reliable than extrapolation.
_LARGE = 5000
#: On more fragments, the estimator's arrays are too large for the gaps that the solver has left.
_HUGE = 200_000


class Member(Protocol):
    """One problem of a batch, once its last grid is solved."""

    form: WeakForm
    tracks_gradients: bool

    @property
    def step(self) -> Step: ...

    def needs_gradient(self, points: Tensor, forms: Sequence[WeakForm] = ()) -> bool: ...

    def record(self, report: Report) -> Record:
        """Its own column as a static solution, with gradients and the peak stress."""

    def records(self, report: Report, solution: DiscreteSolution | None = None) -> list[Record]:
        """Every column as it is, of the last answer or of another solution on its grid."""


class Analysis(ABC):
    """What is solved on each grid, and what the user gets of the last."""

    #: How many times the memory of a static solve it takes.
    copies = 1.0
    #: How often the adjoint must be applied for a derivative.
    corrections = 1
    #: Whether each problem is one column, so that several may share a tree and begin from earlier
    #: solutions; and whether u may be extrapolated to its limit.
    is_batched = extrapolates = False
    #: Whether cells are refined until the largest stress has settled, if there is a stress.
    seeks_peak = True
    #: Whether its solver needs all leaves to be of one depth.
    needs_uniform_grid = False
    #: [R, m]: the constants that the columns are less of. By default the conditions set them.
    offsets: Tensor | None = None

    def __init__(self, options: Options) -> None:
        self.options = options
        #: The solver that the report names, and why it was chosen.
        self.solver: Solver = options.solver or FullOrder()
        self.reason = "as asked" if options.solver else "cut cells are refined locally"

    def columns(self, forms: list[WeakForm]) -> list[WeakForm]:
        """The forms to integrate, given those of the problems that share a tree."""
        return forms

    def source_columns(self, column: int) -> slice:
        """The columns that hold the source of the problem in this one."""
        return slice(column, column + 1)

    def prepare(self, system: System, progress: Progress) -> None:
        """May refine a first grid before anything is solved on it."""
        return

    @abstractmethod
    def solve(self, problem: DiscreteProblem) -> Answer: ...

    def assess(self, answer: Answer, history: ErrorHistory) -> list[Assessment]:
        """The error of each member, and where it lies."""
        return history.assess(answer.solution, answer.coarser)

    def failure(self, answer: Answer, estimate: float) -> str:
        """Why an answer with this error is no solution of the problem, if it is not."""
        return ""

    def warnings(self, answer: Answer) -> list[str]:
        return []

    @abstractmethod
    def outcome(self, member: Member, report: Report) -> Any:
        """What the user gets. It has the `report`."""


class GridSequence:
    """One analysis on ever finer grids of one system."""

    def __init__(
        self, system: System, analysis: Analysis, starts: Sequence[Record | None] = ()
    ) -> None:
        """`starts` has an earlier solution for each member, or None."""
        self.system, self.analysis = system, analysis
        are_used = analysis.is_batched and not analysis.needs_uniform_grid
        are_used = are_used and all(restart.fits(x, system) for x in starts)
        #: The earlier solutions that the first solve begins from: one for each member, or none.
        self.starts = [x for x in starts if x and are_used]
        self.is_started = bool(self.starts)
        #: The last grid's results with derivatives, once a solid among several has asked for them.
        self.tracked: TrackedSolids | None = None
        #: For each grid so far, the number of fragments at each depth.
        self.counts: list[list[int]] = []
        self._history = ErrorHistory(system.options)
        self._carried: tuple[Splines, Tensor] | None = None

    def keep_loads(self, columns: list[int]) -> None:
        """Before a further solve on one solid, whose other loads have met their tolerance."""
        assert self._carried is not None
        self.system.keep_loads(columns)
        self._history.keep_loads(columns)
        self._carried = self._carried[0], self._carried[1][:, columns]

    def advance(self, progress: Progress) -> Step:
        """Splits the cells that are wanted, solves, and unless cells are fixed, estimates."""
        system, analysis, assessments = self.system, self.analysis, []
        self.tracked = None
        if self.starts and system.options.cells is None:
            restart.split_again(self.starts, system, progress)
            self.starts = []
        if system.tree.wanted and not system.split(progress):
            self._history, self._carried, self.counts = ErrorHistory(system.options), None, []
        if self._carried is None:
            analysis.prepare(system, progress)
        solve, history = partial(self._solve, progress), self._history
        problem, answer = with_enough_penalty(solve, system.form.penalty_scale)
        self._carried, self.starts = (problem.splines, answer.carried), []
        self.counts.append([len(layer.fragments) for layer in system.tree.layers])
        is_large = system.tree.solids == 1 and sum(len(x.keys) for x in system.tree.layers) > _LARGE
        if analysis.extrapolates and is_large and problem.start is not None:
            history.change = problem.splines, answer.solved.x - problem.start
        if system.options.cells is None:
            if sum(self.counts[-1]) > _HUGE:
                trim_heap()
            with progress.timing("solver"):
                assessments = analysis.assess(answer, history)
        is_uniform = analysis.needs_uniform_grid or not system.element.subdivides
        answer = answer._replace(coarser=None)
        return Step(problem, answer, assessments, history, analysis.copies, is_uniform)

    def _solve(self, progress: Progress, penalty_scale: float) -> tuple[DiscreteProblem, Answer]:
        system, start = self.system, None
        with progress.timing("assembly"):
            system.set_penalty(penalty_scale)
            operator = system.assemble()
            if self._carried is not None and system.element.subdivides:
                start = operator.splines.taken_from(*self._carried)
        tol = system.plan.solver_slack * self._history.solver_tol
        problem = DiscreteProblem(system, operator, start, tol, progress)
        if start is None and self.starts:
            guess = restart.first_guess(self.starts, system, operator.splines)
            problem.start = restart.vetted(guess, operator, problem.loads)
        return problem, self.analysis.solve(problem)
