"""Takes the results of each member of a batch out of their common solution.

A system solves several load cases on one solid, or one problem on several solids. Its members are
the load cases of each solid in turn. Each kind of result is computed for all members at once, when
it is first asked for, and then split into a list with an entry for each.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement.

Shapes: n leaves and R load cases.
"""

import math
from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor

from geometry_models.support.indexing import joined_rows, take
from geometry_models.support.tensors import at_once

from ...fields.marks import Mark
from ...fields.motion import PROBES, motions
from ...fields.sums import FacetOutflow, Sums, Totals, balances
from ...linalg.by_solid import BySolid
from .results.field import PiecewiseField, walls_between
from .results.marks import marks_of
from .results.stresses import deferred_stress_powers, own_energies, stress_powers
from .results.totals import DiscreteSolution
from .space.tree import Shown
from .system import System

#: Exports show a solution on at least this many cells along its longest side.
_FEWEST_SHOWN = 48
#: By dimension, the most such cells. A scan gets more if its voxels are finer.
_MOST_SHOWN = {2: 256, 3: 128}
#: The number of leaves whose coefficients are copied at once.
_LEAVES = 2048


class Results:
    """The results of all members of a system, from their `solution`."""

    def __init__(self, system: System, solution: DiscreteSolution) -> None:
        self.system, self.solution, self.form = system, solution, solution.form
        self.columns = len(self.form.offsets)

    def _by_member(self, rows: BySolid, values: Tensor) -> list[Tensor]:
        """Split values [n, R, ...] into each member's rows [n', ...]."""
        return [part for solid in rows.split(values) for part in solid.unbind(1)]

    @cached_property
    def totals(self) -> Totals:
        """The totals, with a first axis for the members."""
        totals = self.solution.totals()
        if self.form.forms[0].stress is None:
            return totals
        work, energy = own_energies(self.solution).unbind(1)
        return totals._replace(work=work, energy=energy)

    @cached_property
    def sums(self) -> list[Sums]:
        """Each member's totals, and its outflow through each facet."""
        solution, rows = self.solution, self.solution.facets
        corners, amounts = solution.outflow
        form, sums = solution.form, []
        solids = zip(rows.split(corners), form.tree.deviations.unbind(), strict=True)
        boundaries = [x for x in solids for _ in range(self.columns)]
        absent = [None] * len(boundaries)
        columns = zip(*(absent if x is None else x.unbind() for x in self.totals), strict=True)
        for totals, (facets, deviation), leaving in zip(
            columns, boundaries, self._by_member(rows, amounts.squeeze(2)), strict=True
        ):
            outflow = FacetOutflow(facets, form.bounds, deviation, leaving)
            sums.append(Sums.known(Totals(*totals), outflow))
        return sums

    @cached_property
    def balances(self) -> list[dict[str, float]]:
        """Each member's inflow, outflow, source and imbalance."""
        amounts = self.solution.outflow[1].squeeze(2)
        return balances(amounts, self.totals.source, self.solution.facets)

    @cached_property
    def energies(self) -> list[float]:
        """Each member's integral of stress : strain. Empty if the form has no stress."""
        return [] if self.totals.energy is None else self.totals.energy.tolist()

    @cached_property
    def leaves(self) -> dict[int, Tensor]:
        """By depth, the leaves that take part, in the order that a field has."""
        return self.solution.ordered_leaves()

    @cached_property
    def stresses(self) -> Tensor:
        """The stress of all members on the `leaves`, as `stress_powers` gives it."""
        return stress_powers(self.solution, self.leaves)

    @cached_property
    def marks(self) -> list[list[Mark]]:
        """Each member's marks of its boundary conditions."""
        by_solid = marks_of(self.system.form, [form.conditions for form in self.form.forms])
        return [marks for solid in by_solid for marks in solid]

    @cached_property
    @torch.no_grad()
    def motions(self) -> list[list[float]]:
        """For each member, how far a displacement moves and how steep it is, as `motions` gives
        them from samples on the surface."""
        form, columns = self.form, []
        count = sum(len(x.fragments) for y in form.layers.values() for x in y.residuals.values())
        stride = max(1, count // (PROBES * form.tree.solids))
        for depth, terms in form.layers.items():
            layer = form.tree.layers[depth]
            for x in (x.on(self.solution.is_solved[depth]) for x in terms.residuals.values()):
                fragments = x.fragments[::stride]
                coefficients = take(self.solution.coefficients[depth], fragments)
                jets = form.element.at(coefficients, x.places[::stride].T, layer.steps).movedim(
                    -1, 0
                )
                columns.append((jets, layer.by_solid(fragments).solids))
        jets, solids = map(torch.cat, zip(*columns, strict=True))
        return motions(jets[..., 0], jets[..., 1:], form.bounds, BySolid(solids, form.tree.solids))

    @cached_property
    def fields(self) -> list[PiecewiseField]:
        """Each member's field, which needs the tree no longer."""
        system, solution, tree = self.system, self.solution, self.system.tree
        columns, count = [], 0
        for depth, leaves in self.leaves.items():
            layer = tree.layers[depth]
            corners, owners = walls_between(layer, leaves)
            places = layer.by_solid(leaves).solids, torch.full_like(leaves, depth)
            columns.append((*places, layer.own_cells(leaves), corners, count + owners))
            count += len(leaves)
        solids, depths, cells, corners, owners = map(torch.cat, zip(*columns, strict=True))
        # The derivative of each chunk is as large as the whole field, so then there is only one.
        is_tracked = any(x.requires_grad for x in solution.coefficients.values())
        parts = (
            take(solution.coefficients[depth], chunk) + self.form.offsets[..., None]
            for depth, leaves in self.leaves.items()
            for chunk in leaves.split(max(1, count) if is_tracked else at_once(_LEAVES, leaves))
        )
        coefficients = joined_rows(parts, count)
        rows = BySolid(solids, tree.solids)
        wall_rows = rows.select(owners)
        member_coefficients = iter(self._by_member(rows, coefficients))
        stresses, pieces = iter(self._member_stresses(rows, coefficients)), self._pieces()
        shared = zip(
            self._surfaces(),
            *map(rows.split, (depths, cells)),
            *map(wall_rows.split, (corners, take(rows.ranks, owners))),
            strict=True,
        )
        return [
            PiecewiseField(
                system.element.basis,
                tree.grid.cells,
                resolution,
                system.plan.box,
                tree.grid.box,
                depths,
                cells,
                next(member_coefficients),
                vertices,
                faces,
                corners,
                owners,
                next(stresses, None),
                form.potential,
                *pieces,
            )
            for (resolution, vertices, faces), depths, cells, corners, owners in shared
            for form in self.form.forms
        ]

    def _pieces(self) -> tuple[Any, ...]:
        """What a field keeps of an assembly, for its facets that are on no island."""
        if (assembly := self.system.tree.surface.assembly) is None:
            return ()
        is_kept = self.system.islands.is_facet_kept
        return assembly.pieces[is_kept], assembly.partners[is_kept], tuple(assembly.names)

    def _member_stresses(self, rows: BySolid, coefficients: Tensor) -> list[Any]:
        """Each member's stress; or if none was needed so far, maybe a function that gives it."""
        if self.form.forms[0].stress is None:
            return []
        if "stresses" not in vars(self) and (
            deferred := deferred_stress_powers(self.solution, self.leaves, coefficients)
        ):
            return deferred
        return self._by_member(rows, self.stresses)

    def _surfaces(self) -> Iterator[tuple[tuple[int, ...], Any, Any]]:
        """For each solid: the numbers of cells on which exports show it, its vertices, and its
        facets without those of islands."""
        system, prepared = self.system, self.system.prepared
        sides = prepared[0].plan.box.diff(dim=0)[0].tolist()
        surfaces = system.tree.shown(system.islands.is_solved)
        for (solid, surface, _), shown in zip(prepared, surfaces, strict=True):
            longest = min(
                max(
                    max(sides) / surface.measures.thickness, _FEWEST_SHOWN, *system.tree.grid.cells
                ),
                _MOST_SHOWN[len(sides)],
            )
            step = min(max(sides) / longest, max(solid.voxel or [math.inf]))
            yield tuple(max(2, round(side / step)) for side in sides), *_apart(shown)


def _apart(shown: Shown) -> tuple[Any, Any]:
    """The vertices and the facets; or a function for each, which makes both once."""
    if not callable(shown):
        return shown
    made = cache(shown)
    return (lambda: made()[0]), (lambda: made()[1])
