"""The terms and loads of the solid's inside."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...problem.weak_form import WeakForm
from ...space.cut.element import along_axes, outer
from ...space.cut.indexing import numbers, take, where
from .cells import Cells
from .coefficients import Coefficient, coefficient
from .moments import points_along, points_on, surface_weights, void_shares, volume_weights
from .records import Pattern, Records, Weights, add_to, pattern_of, symmetric


@dataclass
class Interior(Records):
    """A row for each leaf. A last axis of Q has the length 1 where the datum is a number."""

    weights: Tensor  # [n, Q]
    sources: Tensor  # [n, R, m, Q]
    moduli: Tensor  # [n, J, Q]
    tensors: Tensor  # [n, J, m d, m d]
    #: [n]: how far from uniform and from the axes the layers within a leaf are, from 0 to 1.
    contrasts: Tensor
    kinks: Tensor  # [n, d], along their normal
    loads: Tensor  # [n, R, m, W]

    @property
    def stiffness(self) -> Tensor:
        """[n]: the largest modulus in any direction."""
        diagonals = self.tensors.diagonal(dim1=2, dim2=3)
        return (self.moduli.amax(2, keepdim=True) * diagonals).sum(1).amax(1).detach()

    def tensor_at(self, cells: Cells, places: Tensor, owners: Tensor) -> Tensor:
        """[N, m d, m d] at places [d, N]."""
        moduli = take(self.moduli, owners)
        if moduli.shape[2] > 1:
            interpolants = outer([cells.element.interpolants(row) for row in places])
            moduli = moduli @ interpolants.T[..., None]
        return (moduli[..., None] * take(self.tensors, owners)).sum(1)


def _weights(cells: Cells) -> Tensor:
    """[n, Q], in cells."""
    element, error, cut = cells.element, cells.accuracy.rule, where(cells.fragments.is_cut)
    weights = element.whole.expand(cells.count, -1)
    if not len(cut):
        return weights
    ranks = cells.fragments.is_cut.cumsum(0) - 1
    wholes = take(cells.fragments.wholes, cut)
    chain = [(x, take(ranks, cells.leaves.leaves_of(x))) for x in cells.leaves.chain]
    found = volume_weights(element, chain, wholes, error)
    if cells.motion is not None:
        # The solid gains what its surface sweeps over.
        surface, owners = cells.surface, take(ranks, cells.owners)
        corners = cells.world(surface.corners, cells.owners)
        moves = cells.displacements(corners, numbers(len(owners), owners)) / cells.steps
        swept = (moves.permute(2, 1, 0) * surface.normals[:, None]).sum(0)
        counts = points_along(surface.corners, surface.normals.norm(dim=0), element.degree, error)
        at = points_on(surface.corners, owners, counts)
        speeds = points_on(torch.cat([surface.corners, swept[None]]), owners, counts).places[-1:]
        owners = take(owners, at.simplices)
        found = (
            found + surface_weights(element, at.places, speeds * at.shares, owners, len(cut))[:, 0]
        )
    return weights.index_copy(0, cut, found)


def _layered(tensor: Tensor, modulus: Coefficient) -> Tensor:
    """[r, m d, m d]. Across layers resistances add, and along them the moduli do."""
    normals = modulus.normals
    identity = torch.eye(normals.shape[1], dtype=normals.dtype, device=normals.device)
    loss = 1 - modulus.softening.sqrt()
    scale = identity - loss[:, None, None] * normals[:, None] * normals[..., None]
    return torch.einsum("rxa,caeb,rby->rcxey", scale, tensor, scale).flatten(3).flatten(1, 2)


def _stacked(values: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*values), 1)


def integrate_interior(
    forms: list[WeakForm], cells: Cells
) -> tuple[Interior, dict[Pattern, Weights]]:
    element, dim, index = cells.element, cells.dim, cells.index
    weights, cut = _weights(cells) * cells.steps.prod(), where(cells.fragments.is_cut)
    whole = element.whole * cells.steps.prod()

    least = cells.accuracy.void * (take(cells.nearby_volumes, cut) / whole.sum()).clamp(1e-2, 1)

    def stiffened(values: Tensor) -> Tensor:
        own = take(values, cut).detach()
        shares = void_shares(element, take(weights, cut) * own, whole * own, least)
        return weights.index_add(0, cut, shares[:, None] * whole)

    terms: dict[Pattern, Weights] = {}
    moduli, tensors, contrasts, plain = [], [], torch.zeros_like(weights[:, 0]), None
    kinks = torch.zeros_like(cells.lower)
    for datum, given in forms[0].moduli:
        modulus, tensor = coefficient(datum, cells, is_modulus=True), given.to(weights)
        if modulus.values.shape[1] > 1:
            own = modulus.values * stiffened(modulus.values)
        else:
            plain = stiffened(torch.ones_like(weights[:, :1])) if plain is None else plain
            own = modulus.values * plain
        pattern, flat = pattern_of(given), tensor.flatten(2).flatten(0, 1)
        rows, layered = modulus.layered, _layered(tensor, modulus)
        found = {pattern: Weights(index, own)}
        if len(rows):
            # What layers add along themselves acts on the mean gradient alone. On all of it, that
            # would lock a slanted kink.
            found[pattern].values = own.index_copy(
                0, rows, take(own, rows) * modulus.softening[:, None]
            )
            added = layered - modulus.softening[:, None, None] * flat
            middles = take(own, rows).sum(1, keepdim=True) * (element.places == 0.5).all(1)
            for i, j in (added.abs() > 1e-12).any(0).triu().nonzero().tolist():
                first, second = (k + k // dim + 1 for k in (i, j))
                add_to(
                    found,
                    {
                        symmetric(first, second, dim): Weights(
                            take(index, rows), middles * added[:, i, j, None]
                        )
                    },
                )
        add_to(terms, found)
        moduli.append(modulus.values)
        tensors.append(flat.expand(cells.count, -1, -1).index_copy(0, rows, layered))
        slants = 2 * (1 - modulus.normals.square().amax(1)).clamp(0, 0.5)
        contrasts[rows] = contrasts[rows].maximum(slants * (1 - modulus.softening.detach()))
        kinks[rows] = modulus.kinks[:, None] * modulus.normals

    sources = _stacked(
        [
            _stacked([coefficient(d, cells, is_modulus=False).values for d in f.source])
            for f in forms
        ]
    )
    tables = [table.T for table in element.tables(None, cells.steps)]
    if sources.shape[3] == 1:
        loads = sources * along_axes(weights, tables)[:, None, None]
    else:
        loads = along_axes(sources * weights[:, None, None], tables)
    stacked = _stacked(moduli), torch.stack(tensors, 1)
    return Interior(index, weights, sources, *stacked, contrasts, kinks, loads), terms
