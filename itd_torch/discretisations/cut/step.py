"""One step of the adaptive loop: a solve on one grid, and the choice of the cells to split next.

All members of a batch share the step, and each thing is computed once for all of them. A member
that goes on makes a `MarkingRequest`. Its leaves are marked as Dörfler does: the fewest that hold
the requested fraction of its estimated error. Leaves at a peak of the stress are marked too. If the
finer grid would not fit in memory, the fractions are cut down until it does.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement. A member is one problem of a batch:
one solid under one load.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...adaptivity.peaks import peak_goal
from .estimation.estimator import Assessment, marked
from .estimation.history import ErrorHistory
from .estimation.readings import StressReadings
from .outputs import Results
from .problem import Answer, DiscreteProblem

#: Refinement is given up if the leaves that can be split hold less than this share of the error.
#: The others are as fine as allowed, or there is no memory to split them.
_LEAST_SHARE = 0.25


class MarkingRequest(NamedTuple):
    """What one member wants refined."""

    member: int
    #: [n]: each leaf's share of the member's estimated error.
    leaf_errors: Tensor
    #: The share of that error which the marked leaves should hold together.
    dorfler_fraction: float
    #: Whether the largest stress is still sought, or None if it never was.
    seeks_peak: bool | None


class Refinement(NamedTuple):
    """The answer to all requests of a step."""

    #: By depth, the keys of the cells to split; or None if too few would fit in memory.
    wanted: list[Tensor] | None
    #: Whether fewer cells are split than were requested, for lack of memory.
    is_cramped: bool
    #: The members whose error lies in cells that cannot be split.
    exhausted: set[int]


class Step:
    """A solved grid, with the error `assessments` of its members."""

    def __init__(
        self,
        problem: DiscreteProblem,
        answer: Answer,
        assessments: list[Assessment],
        history: ErrorHistory,
        copies: float,
        is_uniform: bool,
    ) -> None:
        """copies: the memory that the analysis takes, in multiples of a static solve's. It is more
            than 1 if it keeps further operators or fields, as a transient analysis does.
        is_uniform: True if a refinement must split all cells.
        """
        self.problem, self.answer, self.assessments = problem, answer, assessments
        self.history, self._copies, self.is_uniform = history, copies, is_uniform
        self.system = system = problem.system
        self.results = Results(system, answer.solution)
        self.fragments = sum(len(layer.fragments) for layer in system.tree.layers)
        #: The members' requests. They must be set before `refinement` is read.
        self.requests: list[MarkingRequest] = []

    @cached_property
    def readings(self) -> StressReadings:
        """The stress in each leaf with its uncertainty, for the search for its peak."""
        goal = peak_goal(self.system.options.tol)
        stresses = self.results.stresses, self.results.leaves
        return StressReadings(self.answer.solution, *stresses, self.history.missing, goal)

    @cached_property
    def peaks_fit(self) -> bool:
        """Whether there is memory to refine at the peaks of the stress.

        The readings' `marks` are the leaves at the largest stress, and their `spots` are those at
        lesser local maxima whose value is still in doubt.
        """
        return self._fits(self._cells_about((self.readings.marks | self.readings.spots).any(1)))

    @cached_property
    def source_counts(self) -> list[list[int]]:
        """For each solid and load case, the number of leaves in which the source is not zero."""
        form = self.system.form
        sources = [x.interior.sources.flatten(2).any(2) for x in form.layers.values()]
        return form.by_solid().each(torch.cat(sources)).tolist()

    @cached_property
    def _may_split(self) -> Tensor:
        """[n]: whether each leaf is above the greatest depth that the plan allows."""
        layers, deepest = self.system.form.layers, self.system.plan.deepest
        by_depth = [torch.full_like(x.interior.fragments, d < deepest) for d, x in layers.items()]
        return torch.cat(by_depth) > 0

    def _fits(self, wanted: list[Tensor]) -> bool:
        return self._copies * self.system.bytes_after(wanted) <= self.system.options.memory

    def _cells_about(self, is_marked: Tensor) -> list[Tensor]:
        """By depth, the keys of the cells to split for the marked leaves [n], together with
        `tree.wanted`: those that were ordered earlier, and are to be split before the next solve.
        """
        system = self.system
        leaves = [x.interior.fragments for x in system.form.layers.values()]
        marks = [layer.fragments.parents[:0] for layer in system.tree.layers]
        parts = (is_marked & self._may_split).split(list(map(len, leaves)))
        for depth, fragments, is_chosen in zip(system.form.layers, leaves, parts, strict=True):
            marks[depth] = fragments[is_chosen]
        wanted = system.tree.closure(marks)
        pairs = zip(wanted, system.tree.wanted or wanted, strict=True)
        return [torch.cat(keys).unique() for keys in pairs]

    @cached_property
    def refinement(self) -> Refinement:
        """The cells to split for all `requests`."""
        system, requests, rows = self.system, self.requests, self.system.form.by_solid()
        cases = max(1, len(self.assessments) // rows.count)
        columns = {request.member % cases: request.leaf_errors for request in requests}
        shares = torch.stack([columns.get(k, requests[0].leaf_errors) for k in range(cases)], 1)
        shares, members = shares * self._may_split[:, None], range(rows.count * cases)
        reachable = rows.sums(shares).tolist()
        exhausted = {
            x.member for x in requests if x.dorfler_fraction and reachable[x.member] < _LEAST_SHARE
        }
        active = {x.member: x for x in requests if x.member not in exhausted}
        targets = [active[k].dorfler_fraction if k in active else 0.0 for k in members]
        for_peaks = torch.zeros_like(self._may_split)
        if requests[0].seeks_peak is not None:
            flags = [[k in active, k in active and bool(active[k].seeks_peak)] for k in members]
            goes_on, seeks = (rows.at_rows(x) > 0 for x in shares.new_tensor(flags).T.contiguous())
            for_peaks = (self.readings.marks & seeks | self.readings.spots & goes_on).any(1)
        scale = 1.0
        while True:
            chosen = marked(shares, scale * shares.new_tensor(targets), rows, system.solid.dim)
            cells = self._cells_about(chosen.any(1) | for_peaks | self.is_uniform)
            if not any(targets) or self._fits(cells):
                return Refinement(cells, scale < 1, exhausted)
            # The grid does not fit: ask for 30% less of each member's error, and mark again.
            scale *= 0.7
            if scale * max(targets) < _LEAST_SHARE or self.is_uniform:
                return Refinement(None, True, exhausted)
