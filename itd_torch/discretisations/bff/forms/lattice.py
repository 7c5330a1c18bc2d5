"""The lattice of a solid whose whole boundary is fixed.

The energy of U = Phi v is summed over the edges of a lattice finer than the cells, and an edge that
the boundary cuts ends there. On an edge,

    (U_i - U_j)^2 = Phi_i Phi_j (v_i - v_j)^2 + (Phi_i - Phi_j) (Phi_i v_i^2 - Phi_j v_j^2),

which is the paper's cancellation in discrete form: a stiffness field Phi^2 and a mass field
-Phi lap(Phi). A sum of squares cannot lose definiteness, whatever kinks the level set has.
"""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from geometry_models.support.tensors import uniform

from ....forms.quantities import values_at
from .base import Form
from .materials import conductivity_at
from .nodes import Nodes

#: How far a computed boundary point may lie from the true boundary, in lattice steps.
REACH = 0.25


@dataclass
class Recorded:
    """What a window has taken from the problem's own data. Integrals and fluxes are worked out when
    asked for, and by then a user's function may give other values. Keys are members."""

    rim_conductances: Tensor | None = None
    rim_sources: dict[int, Tensor] = field(default_factory=dict)
    total_sources: dict[int, Tensor] = field(default_factory=dict)
    boundary_values: dict[int, Tensor] = field(default_factory=dict)
    #: In a stack, the solid of each node beside the boundary.
    rim_solids: Tensor | None = None

    def of(self, solid: int) -> "Recorded":
        """A stack has no boundary values."""
        assert self.rim_solids is not None and self.rim_conductances is not None
        is_own = self.rim_solids == solid

        def own(values: Tensor) -> Tensor:
            return values[..., is_own] if values.shape[-1:] == is_own.shape else values

        sources = {member: own(x) for member, x in self.rim_sources.items()}
        totals = {member: x[solid] for member, x in self.total_sources.items()}
        return Recorded(own(self.rim_conductances), sources, totals)


class Lattice:
    """The lattice at some sites. Arrays over the B nodes beside the boundary are [2 d, B]."""

    def __init__(self, form: Form, sites: Nodes, recorded: Recorded) -> None:
        self.form, self.sites, self.recorded = form, sites, recorded
        ansatz = form.ansatzes[0]
        level = sites.raw(ansatz.level)
        self.raw_inside = sites.in_box(level < 0)
        self.raw_phi = ansatz.phi(level, sites.raw) * self.raw_inside
        self.inside, self.phi = sites.centre(self.raw_inside), sites.centre(self.raw_phi)

        enclosed, *others = sites.sides(self.raw_inside)
        for other in others:
            enclosed = enclosed & other
        self.rim = (self.inside & ~enclosed).nonzero(as_tuple=True)
        if form.solids > 1:
            recorded.rim_solids = self.rim[0]
        self.rim_nodes = sites.nodes(self.rim, level.shape)
        self.is_cut = ~self._around(self.raw_inside)
        last = self.rim_nodes.new_tensor(sites.counts) - 1
        ends = torch.stack([self.rim_nodes == 0, self.rim_nodes == last], 2).flatten(1).T
        own, beside = sites.centre(level)[self.rim], self._around(level)
        # The box cuts an outer edge at its middle, unless the level set does so sooner.
        self.on_face = ends & (beside < -own)
        reached = torch.where(self.on_face | ~self.is_cut, -own, beside)
        self.fraction = torch.where(self.is_cut, own / (own - reached), 1).clamp_min(1e-6)
        steps = form.steps.repeat_interleave(2)[:, None]
        self._rises = beside[1::2] - beside[0::2]
        slopes = ((beside - own) / steps).square()
        self.normal_share = torch.where(self.on_face, 1, 2 * slopes / (slopes.sum(0) + 1e-12))

    def _around(self, raw: Tensor) -> Tensor:
        return torch.stack([side[self.rim] for side in self.sites.sides(raw)])

    def _at_rim(self, values: Tensor) -> Tensor:
        return torch.zeros_like(self.phi).index_put_(self.rim, values)

    @cached_property
    def conductances(self) -> list[Tensor]:
        """Of the edge on each side."""
        form, sites = self.form, self.sites
        given = form.problems[0].conductivity
        result = []
        for axis, unit in enumerate(form.edge_conductances):
            if axis < len(given):
                k = given[axis]
                if not isinstance(k, Tensor):
                    at = self.raw_inside.nonzero(as_tuple=True)
                    nodes = sites.nodes(at, self.raw_phi.shape, is_raw=True)
                    values = conductivity_at(k, form.grid.world(sites.places(nodes)))
                    raw = torch.zeros_like(self.raw_phi).index_put_(at, values.to(form.dtype))
            for side in (2 * axis, 2 * axis + 1):
                if isinstance(k, Tensor):
                    result.append(unit * k.to(unit).reshape(()))
                else:
                    own, other = sites.centre(raw), sites.side(raw, side)
                    other = torch.where(other > 0, other, own)
                    result.append(2 * unit * own * (other / (own + other).clamp_min(1e-30)))
        return result

    @property
    def _rim_conductances(self) -> Tensor:
        if self.recorded.rim_conductances is None:
            found = [c[self.rim] if c.ndim else c[None] for c in self.conductances]
            self.recorded.rim_conductances = torch.stack(torch.broadcast_tensors(*found))
        return self.recorded.rim_conductances

    def _drain(self, raw: Tensor) -> Tensor:
        """What flows from each node to its neighbours, were no edge cut."""
        total = self.sites.centre(raw) * sum(self.conductances)
        for conductance, side in zip(self.conductances, self.sites.sides(raw), strict=True):
            total = total.addcmul_(side, conductance, value=-1)
        return total

    def coefficients(self, gamma: float) -> list[Tensor]:
        form, phi = self.form, self.phi
        shortening = (self._rim_conductances * (1 / self.fraction - 1)).sum(0)
        drain = self._drain(self.raw_phi).index_put_(self.rim, shortening * phi[self.rim], True)
        above = self.sites.sides(self.raw_phi)[1::2]
        products = [phi * side for side in above]
        fields = [p * c for p, c in zip(products, self.conductances[1::2], strict=True)]
        fields.append(phi * drain)
        if gamma:
            void, scale = (1 - phi).square_(), gamma * form.softest
            for stiffness, unit in zip(fields, form.edge_conductances, strict=False):
                stiffness.addcmul_(void, unit * scale)
            beta = form.ansatzes[0].beta or 1.0
            fields[-1].addcmul_(void.square_(), form.node_volume * scale / (4 * beta**2))
        return fields

    @cached_property
    def _interior(self) -> tuple[tuple[Tensor, ...], Tensor]:
        at = self.inside.nonzero(as_tuple=True)
        return at, self.form.grid.world(self.sites.places(self.sites.nodes(at, self.raw_phi.shape)))

    def source(self, member: int) -> Tensor:
        """Per unit volume, in the grid's units."""
        source, scale = self.form.problems[member].source, self.form.grid.unit**2
        if isinstance(source, Tensor):
            return (source.reshape(()) * scale).to(self.phi)
        at, points = self._interior
        values = values_at(source, points, "source") * scale
        return torch.zeros_like(self.phi).index_put_(at, values.to(self.phi))

    @cached_property
    def _load_weights(self) -> Tensor:
        """A cut edge reaches half way to the boundary, which is exact for parabolas."""
        lost = ((1 - self.fraction) / 2 * self.normal_share).sum(0).clamp_max(0.9)
        weights = self.phi * self.form.node_volume
        return weights.index_put(self.rim, weights[self.rim] * (1 - lost))

    @cached_property
    def volumes(self) -> Tensor:
        gained = ((self.fraction - 0.5) * self.normal_share * self.is_cut).sum(0)
        return (self._at_rim(gained) + self.inside) * self.form.node_volume

    @property
    def _normals(self) -> Tensor:
        return torch.nn.functional.normalize(self._rises.detach().T, dim=1)

    @property
    def _directions(self) -> Tensor:
        axes = torch.eye(self.sites.dim, dtype=self.phi.dtype, device=self.phi.device)
        return torch.stack([-axes, axes], 1).flatten(0, 1)

    @cached_property
    def _crossings(self) -> Tensor:
        """[2 d, B, d]: box coordinates of the far ends of the rim's edges."""
        moves = self.fraction[..., None].double() * self._directions[:, None]
        return self.sites.places(self.rim_nodes + moves)

    def _boundary_values(self, member: int, data: Tensor) -> Tensor:
        values = self.sites.centre(data)[self.rim].lerp(self._around(data), self.fraction)
        value, ansatz = self.form.problems[member].value, self.form.ansatzes[member]
        # Data that is special to a face of the box is seen only on that face.
        points = self.form.grid.world(self._crossings[self.on_face])
        exact = values_at(value, points, "The boundary value") - ansatz.offset
        return values.index_put((self.on_face,), exact.to(values))

    def load(self, member: int) -> Tensor:
        source = self.source(member)
        self.recorded.rim_sources[member] = source[self.rim] if source.ndim else source
        self.recorded.total_sources[member] = (
            (self.volumes * source).flatten(int(self.form.solids > 1)).sum(-1).double()
        )
        load = self._load_weights * source
        if (given := self.form.ansatzes[member].data) is None:
            return load
        data = self.sites.raw(given)
        wall = self.recorded.boundary_values[member] = self._boundary_values(member, data)
        lift = (1 - self.raw_phi) * data
        own = self.sites.centre(lift)[self.rim]
        cut = (wall - own) / self.fraction + own - self._around(lift)
        mended = self._at_rim((self._rim_conductances * cut * self.is_cut).sum(0))
        return load + self.phi * (mended - self._drain(lift))

    def integral(self, member: int, v: Tensor) -> Tensor:
        ansatz, weights = self.form.ansatzes[member], self.phi * self.form.node_volume
        total = (weights * v).sum().double() + self.volumes.sum().double() * ansatz.offset
        if ansatz.data is not None:
            data = self.sites.centre(self.sites.raw(ansatz.data))
            total = total + ((self.volumes - weights) * data).sum()
        return total

    def largest(self, member: int, v: Tensor) -> Tensor:
        ansatz, u = self.form.ansatzes[member], self.phi * v
        if ansatz.data is not None:
            u = u + (1 - self.phi) * self.sites.centre(self.sites.raw(ansatz.data))
        return u.masked_fill(~self.inside, -torch.inf).max() + ansatz.offset

    def outflow(self, member: int, v: Tensor) -> tuple[Tensor, ...]:
        """The columns of a `PointOutflow`, and each point's share of the area."""
        phi, given = self.phi[self.rim], self.form.ansatzes[member].data
        drop = (phi * v[self.rim]).expand_as(self.fraction)
        if given is not None:
            data = self.sites.raw(given)
            lift = (1 - phi) * self.sites.centre(data)[self.rim]
            drop = drop + lift - self.recorded.boundary_values[member]
        # The source between the boundary and the middle of a cut edge leaves there too.
        source = self.recorded.rim_sources[member] * self.form.node_volume
        amounts = self._rim_conductances * drop / self.fraction
        amounts = amounts + source * self.normal_share * self.fraction / 2
        side = torch.arange(len(drop), device=drop.device)[:, None]
        faces = torch.where(self.on_face, side, -1)
        cut = self.is_cut
        normals = torch.where(self.on_face[..., None], self._directions[:, None], self._normals)
        normals, counts = normals[cut].double(), side.new_tensor(self.sites.counts)
        # Each point stands for a patch. Anywhere in it at random, it lets no region's outline
        # take or leave a whole row of patches.
        moves = uniform(*normals.shape, seed=11, like=normals) - 0.5
        moves = moves - (moves * normals).sum(1, keepdim=True) * normals
        places = self._crossings[cut] + moves / counts
        return places, REACH * normals / counts, faces[cut], amounts[cut], self.normal_share[cut]
