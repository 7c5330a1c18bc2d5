"""The coefficient fields of the weak form, by finite differences on a lattice finer than the cells.

The paper evaluates Phi and lap(Phi) at Gauss points, which misses the kinks of a distance. Here the
energy of U = Phi v is summed over the edges of a lattice. On the edge from node i to node j,

    (U_i - U_j)^2 = Phi_i Phi_j (v_i - v_j)^2 + (Phi_i - Phi_j) (Phi_i v_i^2 - Phi_j v_j^2).

This is the paper's cancellation in discrete form: a stiffness field Phi^2 and a mass field
-Phi lap(Phi). A sum of squares cannot lose definiteness, whatever kinks the level set has.

An edge has a conductance: its conductivity times its cross-section, over its length. An edge that
the boundary cuts ends there, at a fraction of its length, and its conductance is divided by that
fraction, as in the ghost-fluid method. The faces of the grid's box cut edges too.

The rim is the R nodes in the solid that have a cut edge. Arrays over its edges are [2 d, R], by
side. Other arrays are over all nodes, or are halo arrays (see `nodes.py`). Lengths are in the
grid's units.

A member is one of the problems that are solved together.
"""

from dataclasses import dataclass, field
from functools import cached_property, reduce

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.tensors import uniform

from ....forms.quantities import Quantity, raise_at_first, values_at
from .base import Form, PartialTotals
from .nodes import Nodes

#: How far the computed end of a cut edge may lie from the true boundary, in steps of the lattice.
_REACH = 0.25


@dataclass
class Recorded:
    """The values that a window took from the problems' data when it was assembled.

    Integrals and fluxes are worked out only when they are asked for, and by then a user's function
    may give other values. The dictionaries have an entry for each problem.
    """

    rim_conductances: Tensor | None = None  # [2 d, R], or [2 d, 1] if they are constant
    rim_sources: dict[int, Tensor] = field(default_factory=dict)  # [R], or one number
    total_sources: dict[int, Tensor] = field(default_factory=dict)  # one number for each solid
    boundary_values: dict[int, Tensor] = field(default_factory=dict)  # [2 d, R], less the offset
    #: [R]: in a stack, the solid of each node of the rim.
    rim_solids: Tensor | None = None

    def of(self, solid: int) -> "Recorded":
        """The record of one solid of a stack. A stack has no boundary values that vary."""
        assert self.rim_solids is not None and self.rim_conductances is not None
        is_chosen = self.rim_solids == solid

        def chosen(values: Tensor) -> Tensor:
            return values[..., is_chosen] if values.shape[-1:] == is_chosen.shape else values

        sources = {member: chosen(x) for member, x in self.rim_sources.items()}
        totals = {member: x[solid] for member, x in self.total_sources.items()}
        return Recorded(chosen(self.rim_conductances), sources, totals)


class Lattice:
    """The geometry and the fields of a form at some nodes."""

    def __init__(self, form: Form, nodes: Nodes, recorded: Recorded) -> None:
        self.form, self.nodes, self.recorded = form, nodes, recorded
        self.node_volume = form.steps.prod()
        #: [d]: the conductance of an edge along each axis, at unit conductivity.
        self.unit_conductances = self.node_volume / form.steps**2
        level = nodes.halo(form.ansatzes[0].level)
        self.halo_inside = nodes.in_box(level < 0)
        self.halo_phi = form.ansatzes[0].phi(level, nodes.halo) * self.halo_inside
        self.inside, self.phi = nodes.centre(self.halo_inside), nodes.centre(self.halo_phi)

        is_enclosed = reduce(torch.logical_and, nodes.sides(self.halo_inside))
        #: The positions of the rim's nodes in an array, and their numbers [R, d] in the lattice.
        self.rim = (self.inside & ~is_enclosed).nonzero(as_tuple=True)
        self.rim_numbers = nodes.numbers(self.rim, level.shape)
        if form.solids > 1:
            recorded.rim_solids = self.rim[0]
        self.is_cut = ~self._beside_rim(self.halo_inside)

        last = self.rim_numbers.new_tensor(nodes.counts) - 1
        leaves_box = torch.stack([self.rim_numbers == 0, self.rim_numbers == last], 2).flatten(1).T
        here, beside = nodes.centre(level)[self.rim], self._beside_rim(level)
        #: Whether the box cuts an edge, at its middle, before the level set does.
        self.on_face = leaves_box & (beside < -here)
        far_end = torch.where(self.on_face | ~self.is_cut, -here, beside)
        #: The part of each edge that lies in the solid.
        self.fraction = torch.where(self.is_cut, here / (here - far_end), 1).clamp_min(1e-6)
        #: [d, R]: the central differences of the level set.
        self._differences = beside[1::2] - beside[0::2]
        slopes = ((beside - here) / form.steps.repeat_interleave(2)[:, None]).square()
        #: The squared component of the normal along each edge. Summed over cut edges, it measures
        #: the area of the boundary.
        self.normal_share = torch.where(self.on_face, 1, 2 * slopes / (slopes.sum(0) + 1e-12))

    def _beside_rim(self, halo: Tensor) -> Tensor:
        """[2 d, R]: the values at the neighbours of the rim's nodes."""
        return torch.stack([side[self.rim] for side in self.nodes.sides(halo)])

    def _scattered(self, values: Tensor) -> Tensor:
        """From values [R] at the rim to an array over all nodes, which is zero elsewhere."""
        return torch.zeros_like(self.phi).index_put_(self.rim, values)

    def _points(self, at: tuple[Tensor, ...], is_halo: bool = False) -> Tensor:
        """[N, d]: the points in the world of some positions in an array."""
        numbers = self.nodes.numbers(at, self.halo_phi.shape, is_halo)
        return self.form.grid.world(self.nodes.places(numbers))

    def _halo_conductivity(self, conductivity: Quantity) -> Tensor:
        """A halo array that is zero in the void; or one number, if the conductivity is constant."""
        if isinstance(conductivity, Tensor):
            return conductivity.to(self.phi).reshape(())
        at = self.halo_inside.nonzero(as_tuple=True)
        points = self._points(at, is_halo=True)
        values = values_at(conductivity, points, "conductivity")
        remedy = "it must be so in all of the solid"
        raise_at_first(values <= 0, points, "conductivity is not positive", remedy)
        return torch.zeros_like(self.halo_phi).index_put_(at, values.to(self.phi))

    @cached_property
    def conductances(self) -> list[Tensor]:
        """For each side, the conductance of each node's edge, as if no edge were cut.

        An edge's conductivity is the harmonic mean over those of its ends that are in the solid.
        """
        halos = list(map(self._halo_conductivity, self.form.problems[0].conductivity))
        conductances = []
        for side in range(2 * self.nodes.dim):
            halo, unit = halos[side // 2 % len(halos)], self.unit_conductances[side // 2]
            if halo.ndim:
                here, beside = self.nodes.centre(halo), self.nodes.sides(halo)[side]
                beside = torch.where(beside > 0, beside, here)
                conductances.append(2 * unit * here * (beside / (here + beside).clamp_min(1e-30)))
            else:
                conductances.append(unit * halo)
        return conductances

    @property
    def _rim_conductances(self) -> Tensor:
        if self.recorded.rim_conductances is None:
            by_side = [c[self.rim] if c.ndim else c[None] for c in self.conductances]
            self.recorded.rim_conductances = torch.stack(torch.broadcast_tensors(*by_side))
        return self.recorded.rim_conductances

    def _net_outflow(self, halo: Tensor) -> Tensor:
        """What flows from each node to its neighbours, as if no edge were cut: -lap of a field."""
        total = self.nodes.centre(halo) * sum(self.conductances)
        for conductance, side in zip(self.conductances, self.nodes.sides(halo), strict=True):
            total.addcmul_(side, conductance, value=-1)
        return total

    def coefficients(self, gamma: float) -> list[Tensor]:
        """The stiffness field of each axis, on the edge above each node, and then the mass field.
        `gamma` stabilises the void, as `Form.fields` describes."""
        phi, above = self.phi, self.nodes.sides(self.halo_phi)[1::2]
        stiffness = [phi * x * c for x, c in zip(above, self.conductances[1::2], strict=True)]
        gained = (self._rim_conductances * (1 / self.fraction - 1)).sum(0)  # by the cut edges
        outflow = self._net_outflow(self.halo_phi)
        mass = phi * outflow.index_put_(self.rim, gained * phi[self.rim], accumulate=True)
        if gamma:
            void, scale = (1 - phi).square_(), gamma * self.form.softest
            for along_axis, unit in zip(stiffness, self.unit_conductances, strict=True):
                along_axis.addcmul_(void, unit * scale)
            beta = self.form.ansatzes[0].beta or 1.0
            mass.addcmul_(void.square_(), self.node_volume * scale / (4 * beta**2))
        return [*stiffness, mass]

    @cached_property
    def _interior(self) -> tuple[tuple[Tensor, ...], Tensor]:
        """The positions of the nodes in the solid, and their points [N, d]."""
        at = self.inside.nonzero(as_tuple=True)
        return at, self._points(at)

    def source(self, member: int) -> Tensor:
        """A problem's source per unit volume at each node; or one number, if it is constant."""
        source, scale = self.form.problems[member].source, self.form.grid.unit**2
        if isinstance(source, Tensor):
            return (source.reshape(()) * scale).to(self.phi)
        at, points = self._interior
        values = values_at(source, points, "source") * scale
        return torch.zeros_like(self.phi).index_put_(at, values.to(self.phi))

    @cached_property
    def _load_weights(self) -> Tensor:
        """Phi times the volume whose source loads each node. Along a cut edge that volume reaches
        half way to the boundary, which is exact for parabolas."""
        # Every node keeps at least a tenth of its volume.
        lost = ((1 - self.fraction) / 2 * self.normal_share).sum(0).clamp_max(0.9)
        weights = self.phi * self.node_volume
        return weights.index_put(self.rim, weights[self.rim] * (1 - lost))

    @cached_property
    def volumes(self) -> Tensor:
        """The volume of solid that each node stands for, all the way to the boundary."""
        gained = ((self.fraction - 0.5) * self.normal_share * self.is_cut).sum(0)
        return (self._scattered(gained) + self.inside) * self.node_volume

    @property
    def _directions(self) -> Tensor:
        """[2 d, 1, d]: the unit vector towards each side."""
        axes = torch.eye(self.nodes.dim, dtype=self.phi.dtype, device=self.phi.device)
        return torch.stack([-axes, axes], 1).flatten(0, 1)[:, None]

    @cached_property
    def _edge_ends(self) -> Tensor:
        """[2 d, R, d]: the box coordinates at which the rim's edges end."""
        moves = self.fraction[..., None].double() * self._directions
        return self.nodes.places(self.rim_numbers + moves)

    def _boundary_values(self, member: int, data: Tensor) -> Tensor:
        """[2 d, R]: the halo array `data` at the ends of the rim's edges."""
        values = self.nodes.centre(data)[self.rim].lerp(self._beside_rim(data), self.fraction)
        # The samples miss a value that holds only on a face of the box, so it is evaluated there.
        points = self.form.grid.world(self._edge_ends[self.on_face])
        exact = values_at(self.form.problems[member].value, points, "The boundary value")
        exact = exact - self.form.ansatzes[member].offset
        return values.index_put((self.on_face,), exact.to(values))

    def load(self, member: int) -> Tensor:
        """A problem's load field Phi (b + lap(g)). The data that it reads are recorded."""
        source, recorded = self.source(member), self.recorded
        recorded.rim_sources[member] = source[self.rim] if source.ndim else source
        by_solid = (self.volumes * source).flatten(int(self.form.solids > 1))
        recorded.total_sources[member] = by_solid.sum(-1).double()
        load = self._load_weights * source
        if (sampled := self.form.ansatzes[member].data) is None:
            return load
        data = self.nodes.halo(sampled)
        at_ends = recorded.boundary_values[member] = self._boundary_values(member, data)
        g = (1 - self.halo_phi) * data
        # On a cut edge, the inflow from the boundary takes the place of that from the neighbour.
        here = self.nodes.centre(g)[self.rim]
        correction = (at_ends - here) / self.fraction + here - self._beside_rim(g)
        inflow = self._scattered((self._rim_conductances * correction * self.is_cut).sum(0))
        return load + self.phi * (inflow - self._net_outflow(g))

    def totals(self, member: int, v: Tensor) -> PartialTotals:
        """The totals of a problem's solution, from the values of v at the nodes."""
        ansatz, u = self.form.ansatzes[member], self.phi * v
        integral = (u.sum() * self.node_volume).double()
        if ansatz.data is not None:
            data = self.nodes.centre(self.nodes.halo(ansatz.data))
            integral = integral + ((self.volumes - self.phi * self.node_volume) * data).sum()
            u = u + (1 - self.phi) * data
        return (
            integral + self.volumes.sum().double() * ansatz.offset,
            self.recorded.total_sources[member],
            u.masked_fill(~self.inside, -torch.inf).max().double() + ansatz.offset,
            self.volumes.sum(),
        )

    def outflow(self, member: int, v: Tensor) -> tuple[Tensor, ...]:
        """For each cut edge, the columns of a `PointOutflow` and then its share of the area; from
        the values of v at the nodes."""
        phi, sampled = self.phi[self.rim], self.form.ansatzes[member].data
        drop = phi * v[self.rim]  # of u along the edge
        if sampled is not None:
            g = (1 - phi) * self.nodes.centre(self.nodes.halo(sampled))[self.rim]
            drop = drop + g - self.recorded.boundary_values[member]
        # The source between the middle of a cut edge and the boundary leaves there too.
        source = self.recorded.rim_sources[member] * self.node_volume
        amounts = self._rim_conductances * drop / self.fraction
        amounts = amounts + source * self.normal_share * self.fraction / 2

        cut, counts = self.is_cut, self.rim_numbers.new_tensor(self.nodes.counts)
        sides = torch.arange(len(cut), device=cut.device)[:, None]
        faces = torch.where(self.on_face, sides, -1)[cut]
        normals = functional.normalize(self._differences.detach().T, dim=1)
        normals = torch.where(self.on_face[..., None], self._directions, normals)[cut].double()
        # Each point stands for a patch of the boundary. It is moved to a random place in it, so
        # that the outline of a region does not take or leave a whole row of patches.
        moves = uniform(*normals.shape, seed=11, like=normals) - 0.5
        moves = moves - (moves * normals).sum(1, keepdim=True) * normals
        places = self._edge_ends[cut] + moves / counts
        areas = self.normal_share[cut].double()
        return places, _REACH * normals / counts, faces, amounts[cut].double(), areas
