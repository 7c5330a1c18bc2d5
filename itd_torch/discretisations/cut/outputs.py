"""The members' solutions, taken out of their system all at once."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from geometry_models.support.indexing import joined_rows, take
from geometry_models.support.tensors import at_once

from ...fields.marks import Mark
from ...fields.motion import PROBES, motions
from ...fields.sums import FacetOutflow, Sums, Totals, balances
from ...linalg.by_solid import BySolid
from .results.field import PiecewiseField, leaves_in_order, walls_between
from .results.marks import marks_of
from .results.stresses import own_energies, stress_powers
from .results.totals import DiscreteSolution
from .system import System

#: Exports show a solution on at least and at most so many cells a side, unless it is a scan's.
_SHOWN = 48, 128
#: Leaves whose coefficients are copied at once.
_LEAVES = 2048


class Results:
    """Each is a list with an entry for each member, and is worked out when first asked for."""

    def __init__(self, system: System, summation: DiscreteSolution) -> None:
        self.system, self.summation, self.form = system, summation, summation.form
        self.columns = len(self.form.offsets)

    def _each(self, rows: BySolid, values: Tensor) -> list[Tensor]:
        """From [n, R, ...]."""
        return [own for solid in rows.split(values) for own in solid.unbind(1)]

    @cached_property
    def totals(self) -> Totals:
        """Of all members."""
        found = self.summation.totals()
        if self.form.forms[0].stress is None:
            return found
        work, energy = own_energies(self.summation).unbind(1)
        return found._replace(work=work, energy=energy)

    @cached_property
    def sums(self) -> list[Sums]:
        summation, rows = self.summation, self.summation.facets
        corners, amounts = summation.outflow
        form, found = summation.form, []
        solids = zip(rows.split(corners), form.tree.deviations.unbind(), strict=True)
        walls = [x for x in solids for _ in range(self.columns)]
        columns = zip(*(x.unbind() for x in self.totals if x is not None), strict=True)
        for own, (facets, deviation), leaving in zip(
            columns, walls, self._each(rows, amounts.squeeze(2)), strict=True
        ):
            outflow = FacetOutflow(facets, form.bounds, deviation, leaving)
            found.append(Sums.known(Totals(*own), outflow))
        return found

    @cached_property
    def balances(self) -> list[dict[str, float]]:
        amounts = self.summation.outflow[1].squeeze(2)
        return balances(amounts, self.totals.source, self.summation.facets)

    @cached_property
    def energies(self) -> list[float]:
        return [] if self.totals.energy is None else self.totals.energy.tolist()

    @cached_property
    def leaves(self) -> dict[int, Tensor]:
        """By depth, those that take part, in the order that a field has them in."""
        layers, is_solved = self.form.tree.layers, self.summation.is_solved
        return {d: leaves_in_order(layers[d], is_solved[d]) for d in self.form.layers}

    @cached_property
    def stresses(self) -> Tensor:
        """On the `leaves`, as `stress_powers` gives them."""
        return stress_powers(self.summation, self.leaves)

    @cached_property
    def marks(self) -> list[list[Mark]]:
        found = marks_of(self.system.form, [form.conditions for form in self.form.forms])
        return [marks for solid in found for marks in solid]

    @cached_property
    @torch.no_grad()
    def motions(self) -> list[list[float]]:
        """Of a displacement."""
        form, columns = self.form, []
        count = sum(len(x.fragments) for y in form.layers.values() for x in y.residuals.values())
        stride = max(1, count // (PROBES * form.tree.solids))
        for depth, terms in form.layers.items():
            layer = form.tree.layers[depth]
            for x in (x.on(self.summation.is_solved[depth]) for x in terms.residuals.values()):
                fragments = x.fragments[::stride]
                own = take(self.summation.coefficients[depth], fragments)
                jets = form.element.at(own, x.places[::stride].T, layer.steps).movedim(-1, 0)
                columns.append((jets, layer.by_solid(fragments).solids))
        jets, solids = map(torch.cat, zip(*columns, strict=True))
        return motions(jets[..., 0], jets[..., 1:], form.bounds, BySolid(solids, form.tree.solids))

    @cached_property
    def fields(self) -> list[PiecewiseField]:
        system, summation, tree = self.system, self.summation, self.system.tree
        columns, count = [], 0
        for depth, leaves in self.leaves.items():
            layer = tree.layers[depth]
            corners, owners = walls_between(layer, leaves)
            places = layer.by_solid(leaves).solids, torch.full_like(leaves, depth)
            columns.append((*places, layer.own_cells(leaves), corners, count + owners))
            count += len(leaves)
        solids, depths, cells, corners, owners = map(torch.cat, zip(*columns, strict=True))
        parts = (
            take(summation.coefficients[depth], chunk) + self.form.offsets[..., None]
            for depth, leaves in self.leaves.items()
            for chunk in leaves.split(at_once(_LEAVES, leaves))
        )
        own = joined_rows(parts, count)
        rows = BySolid(solids, tree.solids)
        walls, each = rows.select(owners), iter(self._each(rows, own))
        stresses = iter(self._each(rows, self.stresses) if self.form.forms[0].stress else ())
        shared = zip(
            self._surfaces(),
            *map(rows.split, (depths, cells)),
            *map(walls.split, (corners, take(rows.ranks, owners))),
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
                next(each),
                vertices,
                faces,
                corners,
                owners,
                next(stresses, None),
                form.potential,
            )
            for (resolution, vertices, faces), depths, cells, corners, owners in shared
            for form in self.form.forms
        ]

    def _surfaces(self) -> Iterator[tuple[tuple[int, ...], Tensor, Tensor]]:
        """Of each solid: the cells that show it, its vertices, and its facets off the islands."""
        system, prepared = self.system, self.system.prepared
        sides = prepared[0].plan.box.diff(dim=0)[0].tolist()
        are_kept = system.islands.has_facet.split([len(x.surface.faces) for x in prepared])
        for (solid, surface, _), is_kept, islands in zip(
            prepared, are_kept, system.islands.shares, strict=True
        ):
            longest = min(
                max(max(sides) / surface.measures.thickness, _SHOWN[0], *system.tree.grid.cells),
                _SHOWN[1] * (4 - len(sides)),
            )
            step = min(max(sides) / longest, max(solid.voxel or [math.inf]))
            faces = surface.faces[is_kept] if islands or not prepared[1:] else surface.faces
            yield tuple(max(2, round(side / step)) for side in sides), surface.vertices, faces
