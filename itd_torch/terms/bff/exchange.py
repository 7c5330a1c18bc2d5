"""Boundary conditions as exchanges between lattice nodes and the outside."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models import Geometry
from geometry_models.core.sampling import next_to_boundary
from geometry_models.support.tensors import uniform

from ...problem.conditions import Condition, Dirichlet, Neumann, Robin
from ...problem.quantities import refuse, values_at
from ...space.grid import Grid
from .cut_cells import CutCells
from .materials import neighbour
from .regions import REACH, first_matches

# Past this Biot number of one lattice step, a Robin wall is treated as a fixed one is.
_STIFF = 1.0
_SHORTEST_EDGE = 0.02
_SCATTER = 4


class Exchange(NamedTuple):
    """At each of S points, conductance * (u[node] - value) - supply leaves the solid."""

    nodes: Tensor  # flat node numbers
    places: Tensor
    reaches: Tensor
    faces: Tensor
    conditions: Tensor
    areas: Tensor
    conductances: Tensor
    values: Tensor
    supplies: Tensor


class Ghosts(NamedTuple):
    """Void nodes behind a fixed wall, the nodes before it, and the wall between the two."""

    nodes: Tensor
    partners: Tensor
    fractions: Tensor
    values: Tensor


class Boundary:
    """Lays the conditions on the lattice. A fixed wall cuts the edges that cross it; a free one
    acts through the density of boundary at the nodes on both its sides."""

    def __init__(
        self,
        conditions: Sequence[Condition],
        grid: Grid,
        cut: CutCells,
        steps: Tensor,
        k: list[Tensor],
    ) -> None:
        self.conditions, self.grid, self.cut, self.k = conditions, grid, cut, k
        self.steps, self.counts = steps.double(), grid.box.new_tensor(cut.level.shape)
        self.strides = torch.tensor(cut.inside.contiguous().stride(), device=grid.box.device)
        self.has_regions = any(isinstance(c.on, Geometry) for c in conditions)
        #: Nodes at a fixed wall.
        self.is_held = torch.zeros_like(cut.inside)
        self.parts: list[Exchange] = []
        self.ghosts: list[Ghosts] = []
        if not all(isinstance(condition.on, str) for condition in conditions):
            self._lay_on_walls()
        for side in range(2 * grid.dim):
            self._lay_on_face(side)

    def exchange(self) -> Exchange:
        return Exchange(*(torch.cat(column) for column in zip(*self.parts, strict=True)))

    def _data(self, labels: Tensor, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Per point: the transfer coefficient in the grid's units (zero where it is fixed), the
        outside value, and the supplied flux."""
        transfer, value, supply = places.new_zeros(3, len(labels)).unbind()
        for position, condition in enumerate(self.conditions):
            at = (labels == position).nonzero(as_tuple=True)
            points, name = self.grid.world(places[at]), repr(condition)
            if isinstance(condition, Dirichlet):
                value = value.index_put(
                    at, values_at(condition.value, points, f"The value of {name}")
                )
            elif isinstance(condition, Neumann):
                supply = supply.index_put(
                    at, values_at(condition.flux, points, f"The flux of {name}")
                )
            elif isinstance(condition, Robin):
                found = values_at(condition.coefficient, points, f"The coefficient of {name}")
                refuse(
                    found < 0, points, f"The coefficient of {name} is negative", "it must not be"
                )
                transfer = transfer.index_put(at, found)
                value = value.index_put(
                    at, values_at(condition.ambient, points, f"The ambient of {name}")
                )
        return transfer * self.grid.unit, value, supply * self.grid.unit

    def _is_fixed(self, labels: Tensor) -> Tensor:
        kinds = [*(isinstance(c, Dirichlet) for c in self.conditions), False]
        return torch.tensor(kinds, device=labels.device)[labels]

    def _labels(self, places: Tensor, normals: Tensor, face: int) -> tuple[Tensor, Tensor, Tensor]:
        faces = torch.full_like(places[:, 0], face, dtype=torch.long)
        reaches = REACH * normals.detach() / self.counts
        return first_matches(self.conditions, self.grid, places, reaches, faces), reaches, faces

    def _scattered(
        self, index: Tensor, places: Tensor, normals: Tensor, areas: Tensor
    ) -> list[Tensor]:
        """Split each patch into a few at random, so that a region's outline takes a fair share."""
        if not self.has_regions:
            return [index, places, normals, areas]
        count, dim = places.shape
        strata = uniform(count, _SCATTER, dim, seed=6, like=places).argsort(1)
        moves = (strata + uniform(count, 1, dim, seed=7, like=places)) / _SCATTER - 0.5
        along = normals.detach()[:, None]
        moves = moves - (moves * along).sum(2, keepdim=True) * along
        spots = (places[:, None] + moves / self.counts).clamp(0, 1).flatten(0, 1)
        index, normals, areas = (x.repeat_interleave(_SCATTER, 0) for x in (index, normals, areas))
        return [index, spots, normals, areas / _SCATTER]

    def _lay_on_face(self, side: int) -> None:
        axis, cut = side // 2, self.cut
        shares = cut.face(side)
        index = (shares > 0).nonzero()
        shares, index = shares[index.unbind(1)].double(), index.clone()
        index[:, axis] = (cut.level.shape[axis] - 1) * (side % 2)
        at = index.unbind(1)
        shares = torch.where(self.is_held[at], cut.inside[at], shares)
        places, normals = (index + 0.5) / self.counts, self.counts.new_zeros(index.shape)
        places[:, axis], normals[:, axis] = side % 2, 1
        areas = shares * self.steps.prod() / self.steps[axis]
        index, places, normals, areas = self._scattered(index, places, normals, areas)
        labels, reaches, faces = self._labels(places, normals, side)
        transfer, values, supplies = self._data(labels, places)
        to_face = 2 * self.k[axis][index.unbind(1)] / self.steps[axis]
        in_series = torch.where(
            self._is_fixed(labels), to_face, transfer * to_face / (transfer + to_face)
        )
        self._add(
            index,
            places,
            reaches,
            faces,
            labels,
            areas,
            areas * in_series,
            values,
            areas * supplies,
        )

    def _add(self, index: Tensor, *columns: Tensor) -> None:
        part = Exchange((index * self.strides).sum(1), *columns)
        used = (part.conditions >= 0) & (part.areas > 0)
        self.parts.append(Exchange(*(column[used] for column in part)))

    def _project(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The boundary point nearest to each node, and the normal there in lattice steps."""
        at = index.unbind(1)
        slope = torch.stack([s[at] for s in self.cut.slopes], 1).double()
        pull = slope / self.steps**2
        move = -self.cut.level[at][:, None] * pull / ((slope * pull).sum(1, keepdim=True) + 1e-20)
        normals = torch.nn.functional.normalize(pull, dim=1)
        return ((index + 0.5 + move.clamp(-1.5, 1.5)) / self.counts).clamp(0, 1), normals

    def _lay_on_walls(self) -> None:
        cut = self.cut
        density = cut.areas(self.steps.to(cut.level))
        index = ((density > 0) | next_to_boundary(cut.inside)).nonzero()
        at = index.unbind(1)
        places, normals = self._project(index)
        labels, _, _ = self._labels(places, normals, -1)
        transfer = self._data(labels, places)[0]
        is_held = self._is_fixed(labels) | (transfer * self.steps.min() > _STIFF * self.k[0][at])
        self.is_held[at] = is_held
        if is_held.any():
            for side in range(2 * cut.dim):
                self._cut_edges(side)
        free = ~is_held & (density[at] > 0)
        parts = self._scattered(
            index[free], places[free], normals[free], density[at][free].double()
        )
        index, places, normals, areas = parts
        labels, reaches, faces = self._labels(places, normals, -1)
        labels = labels.masked_fill(self._is_fixed(labels), -1)
        transfer, values, supplies = self._data(labels, places)
        self._add(
            index, places, reaches, faces, labels, areas, areas * transfer, values, areas * supplies
        )

    def _cut_edges(self, side: int) -> None:
        axis, cut = side // 2, self.cut
        index = (cut.inside & neighbour(self.is_held & ~cut.inside, side, False)).nonzero()
        move = torch.zeros_like(self.strides)
        move[axis] = 1 if side % 2 else -1
        own, beyond = (cut.level[i.unbind(1)].double() for i in (index, index + move))
        fractions = (own / (own - beyond)).clamp_min(_SHORTEST_EDGE)
        crossings = (index + 0.5 + fractions[:, None] * move) / self.counts
        places, normals = self._project(index + move)
        labels, reaches, faces = self._labels(places, normals, -1)
        transfer, values, _ = self._data(labels, crossings)
        section = self.steps.prod() / self.steps[axis]
        cosine = (
            torch.nn.functional.normalize(normals * self.steps, dim=1)[:, axis]
            .abs()
            .clamp_min(0.02)
        )
        resistance = fractions * self.steps[axis] / self.k[axis][index.unbind(1)]
        film = torch.where(self._is_fixed(labels), 0, 1 / (transfer * cosine).clamp_min(1e-100))
        conductances = section / (resistance + film)
        self._add(
            index,
            places,
            reaches,
            faces,
            labels,
            section * cosine,
            conductances,
            values,
            0 * values,
        )
        nodes, partners = ((i * self.strides).sum(1) for i in (index + move, index))
        self.ghosts.append(Ghosts(nodes, partners, fractions * (1 + film / resistance), values))
