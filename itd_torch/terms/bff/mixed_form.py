"""The terms of a problem with several conditions, or with materials.

The solid's share of each lattice edge weights the stiffness. Every condition adds to one mass term
and to the load, so solvers need to know of none.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from geometry_models.support.tensors import CHUNK

from ...errors import UnseenError
from ...lowrank.arrays import Array, Dense, Tucker
from ...problem.heat import Poisson
from ...problem.quantities import point_text, values_at
from ...settings import BSpline
from ...space.ansatz import Ansatz
from ...space.grid import Sampled
from .cut_cells import CutCells, label_pieces
from .exchange import Boundary, Exchange, Ghosts
from .form import Fields, Form, Outflow, Totals
from .lift import nearest_to_zero
from .materials import edge_conductivities, neighbour, spread


@dataclass
class Islands:
    """Pieces of the solid that no Dirichlet or Robin condition reaches. They are left out."""

    count: int
    share: float  # of the volume
    largest: int  # in nodes
    place: str  # of the largest


class MixedForm(Form):
    has_open_walls = True

    def __init__(
        self, problems: list[Poisson], ansatzes: list[Ansatz], per_cell: int, dtype: torch.dtype
    ) -> None:
        super().__init__(ansatzes, per_cell, dtype)
        self.problems, problem, field = problems, problems[0], ansatzes[0].level
        self.is_nodal = per_cell == 1 and self.lines[0].basis == BSpline(1)
        assert isinstance(field.array, Dense)
        level = field.array.values  # sampled at the lattice's own nodes
        cut = CutCells(level, is_scan=problem.geometry._voxel is not None)
        self.inside = cut.inside
        nodal_k, edge_k = self._conductivities(problem)
        boundary = Boundary(problem.boundary, self.grid, cut, self.steps, nodal_k)
        exchange = boundary.exchange()
        _refuse_unmatched(problem, exchange)
        self.ghosts = (
            [Ghosts(*map(torch.cat, zip(*boundary.ghosts, strict=True)))] if boundary.ghosts else []
        )

        shares = _edge_shares(cut, boundary.is_held)
        volumes = cut.volumes() * self.node_volume
        del cut
        pieces, count = label_pieces(self.inside, shares)
        self.piece_count = count
        self.active = self._keep_anchored(pieces, count, exchange)
        self.exchange = Exchange(*(x[self.active.flatten()[exchange.nodes]] for x in exchange))
        self.volumes = volumes * (self.active | (boundary.is_held & ~self.inside))
        self.edges = [
            share * (self.active & (pieces == neighbour(pieces, 2 * axis + 1, -1))) * (k * unit)
            for axis, (share, k, unit) in enumerate(
                zip(shares, edge_k, self.edge_conductances, strict=True)
            )
        ]
        held = self.exchange.conductances > 0
        self.offset = nearest_to_zero(self.exchange.values[held])
        if self.islands is not None:
            # A piece that was left out has no u, and so is no part of the solution's solid.
            field = Sampled(Dense(torch.where(self.active, level, level.abs())), tuple(level.shape))
        for ansatz in ansatzes:
            ansatz.offset, ansatz.level = self.offset, field
        rest = self.exchange.conductances * (self.exchange.values - self.offset) ** 2
        self.rest_energy = float(rest.detach().sum())

    def _conductivities(self, problem: Poisson) -> tuple[list[Tensor], list[Tensor]]:
        axes = list(range(self.grid.dim))
        groups = [axes] if len(problem.conductivity) == 1 else [[axis] for axis in axes]
        nodal, edges = [], []
        for k, group in zip(problem.conductivity, groups, strict=True):
            at_nodes, on_edges = edge_conductivities(k, self.grid, self.inside, group, self.dtype)
            nodal += [at_nodes] * len(group)
            edges += on_edges
        return nodal, edges

    def _keep_anchored(self, pieces: Tensor, count: int, exchange: Exchange) -> Tensor:
        held = exchange.conductances > 0
        owners = pieces.flatten()[exchange.nodes[held]].long()
        touches = pieces.new_zeros(count + 1, len(self.problems[0].boundary), dtype=torch.bool)
        touches[owners, exchange.conditions[held]] = True
        touches[0] = False
        is_anchored = touches.any(1)
        if not is_anchored.any():
            raise UnseenError("Nothing fixes the level of u: no Dirichlet or Robin condition acts")
        #: Whether any piece leads from one condition to another.
        self.is_bridged = bool((touches.sum(1) > 1).any())
        own = pieces[self.inside]
        sizes = own.bincount(minlength=count + 1) * ~is_anchored
        self.islands = None
        if floating := int((sizes > 0).sum()):
            nodes = ((pieces == sizes.argmax()) & self.inside).nonzero()
            place = self.grid.world((nodes[len(nodes) // 2] + 0.5) / nodes.new_tensor(pieces.shape))
            self.islands = Islands(
                floating, int(sizes.sum()) / len(own), len(nodes), point_text(place)
            )
        return is_anchored[pieces]

    def is_solved(self, places: Tensor) -> Tensor:
        counts = places.new_tensor(self.active.shape)
        return self.active[torch.minimum(places * counts, counts - 1).long().unbind(1)]

    def _at_nodes(self, values: Tensor) -> Tensor:
        total = values.new_zeros(self.active.numel()).index_add(0, self.exchange.nodes, values)
        return total.view(self.active.shape)

    def _sources(self, member: int) -> Tensor:
        """What each node's cell produces."""
        source, scale = self.problems[member].source, self.grid.unit**2
        if isinstance(source, Tensor):
            return self.volumes * (source.reshape(()) * scale).to(self.volumes)
        at, counts = self.inside.nonzero(), self.grid.box.new_tensor(self.inside.shape)
        parts = [
            values_at(source, self.grid.world((i + 0.5) / counts), "source")
            for i in at.split(CHUNK)
        ]
        values = torch.zeros_like(self.volumes).index_put(
            at.unbind(1), (torch.cat(parts) * scale).to(self.dtype)
        )
        return self.volumes * spread(values, self.inside, 2)[0]

    def _load(self, member: int) -> Tensor:
        given = self.exchange
        gained = given.conductances * (given.values - self.offset) + given.supplies
        return self._at_nodes(gained) + self._sources(member) * self.active

    def slabs(self) -> Iterator[slice]:
        return iter([slice(0, self.grid.cells[0])])

    def fields(self, cells: slice, gamma: float = 0.0) -> Fields:
        edges = self.edges
        if gamma:
            floors = gamma * self.softest * self.edge_conductances
            edges = [edge.clamp_min(floor) for edge, floor in zip(edges, floors, strict=True)]
            for axis, edge in enumerate(edges):
                edge.select(axis, -1).zero_()
        precise = torch.float64 if self.is_nodal else self.dtype
        mass = self._at_nodes(self.exchange.conductances).to(precise)
        return Fields(
            [*edges, mass], (self._load(i).to(precise) for i in range(len(self.problems)))
        )

    def complete(self, v: Array) -> Array:
        if not self.is_nodal:
            return super().complete(v)
        assert not isinstance(v, Tucker)
        full = v.values if isinstance(v, Dense) else v.full()
        values, known = self._nodal(Dense(full)).flatten(), self.active.flatten()
        for ghosts in self.ghosts:
            # Continue u linearly through a fixed wall; a node very near it gives no usable slope.
            wall, near = ghosts.values - self.offset, values[ghosts.partners]
            lever = ((1 - ghosts.fractions) / ghosts.fractions).clamp_max(4)
            weights = ghosts.fractions.clamp_max(1) * known[ghosts.partners]
            total = torch.zeros_like(values).index_add(0, ghosts.nodes, weights)
            summed = torch.zeros_like(values).index_add(
                0, ghosts.nodes, weights * (wall + lever * (wall - near))
            )
            values, known = (
                torch.where(total > 0, summed / total.clamp_min(1e-30), values),
                known | (total > 0),
            )
        values, _ = spread(values.view(self.active.shape), known.view(self.active.shape), 2)
        return Dense(torch.nn.functional.pad(values, (0, 1) * self.grid.dim))

    def _nodal(self, v: Array) -> Tensor:
        if self.is_nodal and isinstance(v, Dense):
            return v.values[(slice(-1),) * self.grid.dim].double()
        return self.evaluate(v).double()

    def totals(self, member: int, v: Array) -> Totals:
        u, unit, dim = self._nodal(v) + self.offset, self.grid.unit, self.grid.dim
        held = self.exchange.values[
            self.exchange.conductances * self.steps.min() > self.exchange.areas * self.softest
        ]
        largest = torch.cat([u[self.active & self.inside].max()[None], held]).max()
        source = self._sources(member).sum(dtype=torch.float64)
        return Totals((u * self.volumes).sum() * unit**dim, source * unit ** (dim - 2), largest)

    def outflow(self, member: int, v: Array) -> Outflow:
        """Mended by the residual of the equations, tested with 1 and with u. The first makes it
        balance; the second makes its error the square of the solver's."""
        given, u, sources = self.exchange, self._nodal(v), self._sources(member).double()
        own, outside = u.flatten()[given.nodes], given.values - self.offset
        amounts = given.conductances * (own - outside) - given.supplies
        dissipated = sum(
            (e.narrow(a, 0, e.shape[a] - 1) * u.diff(dim=a) ** 2).sum()
            for a, e in enumerate(self.edges)
        )
        with_one = sources.sum() - amounts.sum()
        with_u = (sources * self.active * u).sum() - dissipated - (amounts * own).sum()
        weights = torch.minimum(
            given.conductances, given.areas * self.softest / self.steps.min()
        ).detach()
        weights = weights / weights.sum()
        mean = (weights * outside).sum().detach()
        centred = outside.detach() - mean
        variance = (weights * centred**2).sum()
        # Outside values that hardly differ, against the range of u, cannot tell the parts apart.
        damped = variance + 1e-6 * u.detach().abs().max() ** 2 + 1e-300
        with_u = with_u - mean * (with_one - (sources * ~self.active).sum())
        amounts = amounts + weights * (with_one + with_u * centred / damped)
        return Outflow(
            given.places,
            given.reaches,
            given.faces,
            amounts * self.grid.unit ** (self.grid.dim - 2),
        )


def _edge_shares(cut: CutCells, is_held: Tensor) -> list[Tensor]:
    """At a fixed wall an edge is whole or gone."""
    if not is_held.any():
        return cut.above
    shares, is_gone = [], is_held & ~cut.inside
    for axis, share in enumerate(cut.above):
        up = 2 * axis + 1
        is_whole = (is_held | neighbour(is_held, up)) & cut.inside & neighbour(cut.inside, up)
        shares.append(torch.where(is_whole, 1, share) * ~(is_gone | neighbour(is_gone, up)))
    return shares


def _refuse_unmatched(problem: Poisson, exchange: Exchange) -> None:
    used = exchange.conditions.bincount(minlength=len(problem.boundary)).tolist()
    for position, (condition, count) in enumerate(zip(problem.boundary, used, strict=True)):
        if not count and condition.on is not None:
            raise UnseenError(f"Condition {position}, {condition!r}, matches no boundary")
