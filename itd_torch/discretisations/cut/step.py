"""One solve of a system, and what its members ask of it: each thing is found for all at once."""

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

#: Refinement that can reach less of the error than this has nothing left to do.
_LEAST_SHARE = 0.25


class MarkingRequest(NamedTuple):
    member: int
    #: [n]: of the error in each leaf; and the share of it that the leaves to be split should hold.
    shares: Tensor
    share: float
    #: Whether the largest stress is still sought, if there is any.
    seeks_peak: bool | None


class Refinement(NamedTuple):
    #: By depth, the cells to split; or None if too few would fit in memory.
    wanted: list[Tensor] | None
    #: Whether memory has cut them down.
    is_cramped: bool
    #: The members whose error lies in cells that cannot be split.
    exhausted: set[int]


class Step:
    def __init__(
        self,
        problem: DiscreteProblem,
        answer: Answer,
        assessments: list[Assessment],
        history: ErrorHistory,
        copies: float,
        is_uniform: bool,
    ) -> None:
        """A finer grid must fit in memory `copies` times. If `is_uniform`, all cells are split."""
        self.problem, self.answer, self.assessments = problem, answer, assessments
        self.history, self._copies, self.is_uniform = history, copies, is_uniform
        self.system = system = problem.system
        self.results = Results(system, answer.solution)
        self.fragments = sum(len(layer.fragments) for layer in system.tree.layers)
        self.wishes: list[MarkingRequest] = []

    @cached_property
    def readings(self) -> StressReadings:
        goal = peak_goal(self.system.options.tol)
        stresses = self.results.stresses, self.results.leaves
        return StressReadings(self.answer.solution, *stresses, self.history.missing, goal)

    @cached_property
    def peaks_fit(self) -> bool:
        return self._fits(self._cells_about((self.readings.marks | self.readings.spots).any(1)))

    @cached_property
    def are_sourced(self) -> list[list[int]]:
        """For each solid and column, in how many leaves the source is not zero."""
        form = self.system.form
        sources = [x.interior.sources.flatten(2).any(2) for x in form.layers.values()]
        return form.by_solid().each(torch.cat(sources)).tolist()

    @cached_property
    def _may_split(self) -> Tensor:
        layers, deepest = self.system.form.layers, self.system.plan.deepest
        found = [torch.full_like(x.interior.fragments, d < deepest) for d, x in layers.items()]
        return torch.cat(found) > 0

    def _fits(self, wanted: list[Tensor]) -> bool:
        return self._copies * self.system.bytes_after(wanted) <= self.system.options.memory

    def _cells_about(self, is_marked: Tensor) -> list[Tensor]:
        """From leaves [n]; with those that the system wants already."""
        system, leaves = (
            self.system,
            [x.interior.fragments for x in self.system.form.layers.values()],
        )
        marks = [layer.fragments.parents[:0] for layer in system.tree.layers]
        parts = (is_marked & self._may_split).split(list(map(len, leaves)))
        for depth, fragments, own in zip(system.form.layers, leaves, parts, strict=True):
            marks[depth] = fragments[own]
        wanted = system.tree.closure(marks)
        pairs = zip(wanted, system.tree.wanted or wanted, strict=True)
        return [torch.cat(keys).unique() for keys in pairs]

    @cached_property
    def refinement(self) -> Refinement:
        """For all `wishes`."""
        system, wishes, rows = self.system, self.wishes, self.system.form.by_solid()
        width = max(1, len(self.assessments) // rows.count)
        columns = {wish.member % width: wish.shares for wish in wishes}
        shares = torch.stack([columns.get(k, wishes[0].shares) for k in range(width)], 1)
        shares, members = shares * self._may_split[:, None], range(rows.count * width)
        reach = rows.sums(shares).tolist()
        exhausted = {x.member for x in wishes if x.share and reach[x.member] < _LEAST_SHARE}
        asked = {x.member: x for x in wishes if x.member not in exhausted}
        wanted = [asked[k].share if k in asked else 0.0 for k in members]
        for_peaks = torch.zeros_like(self._may_split)
        if wishes[0].seeks_peak is not None:
            flags = [[k in asked, k in asked and bool(asked[k].seeks_peak)] for k in members]
            goes_on, seeks = (rows.at_rows(x) > 0 for x in shares.new_tensor(flags).T.contiguous())
            for_peaks = (self.readings.marks & seeks | self.readings.spots & goes_on).any(1)
        scale = 1.0
        while True:
            chosen = marked(shares, scale * shares.new_tensor(wanted), rows, system.solid.dim)
            cells = self._cells_about(chosen.any(1) | for_peaks | self.is_uniform)
            if not any(wanted) or self._fits(cells):
                return Refinement(cells, scale < 1, exhausted)
            scale *= 0.7
            if scale * max(wanted) < _LEAST_SHARE or self.is_uniform:
                return Refinement(None, True, exhausted)
