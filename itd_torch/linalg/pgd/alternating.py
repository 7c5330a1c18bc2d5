"""Alternating minimisation of the energy over a sum of modes, for a batch of problems at once.

With the factors of the other axes held fixed, the energy is quadratic in the factors vx of the
x axis, and is least where K[x] vx = q[x]. For the modes i and j, the block of that 1D matrix is

    sum over terms, p, q, s of H[p, q, s] Kx[p] (vy[i] . Ky[q] vy[j]) (vz[i] . Kz[s] vz[j]),

with the cores H and the banded matrices K of `problem.py`. The brackets are called moments. The
axes are solved in turn, and a sweep solves each once. The paper solves for the newest mode alone;
here any number of modes may be active, which makes the 1D system block-banded.

The cores, where the work is, keep their dtype. The 1D systems are in float64, since modes grow
nearly dependent.

A member is one of the problems that are solved together.

Letters: B problems, T terms, n basis functions along an axis and a band of width w; ranks r;
M modes, of which the last A are active, and P pairs of modes.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.indexing import numbers
from geometry_models.support.tensors import uniform

from ..lowrank.arrays import Tucker, stack_padded
from .banded import solve_banded
from .contraction import Contraction
from .problem import Operator

#: By the dtype of the cores: the share by which the diagonal of a 1D system is raised, so that the
#: rounding of their products does not make it indefinite.
_DAMPING = {torch.float32: 1e-5, torch.float64: 1e-9}
#: The most modes that are improved together.
WINDOW = 40


class Alternating:
    """The modes of B problems, each with an operator and a load. Smaller ones are padded."""

    def __init__(self, operators: Sequence[Operator], loads: Sequence[Tucker]) -> None:
        self.dim, self.width = loads[0].core.ndim, operators[0].bands[0][0].shape[2]
        #: Contracts the cores of all terms, [B T, r0, r1, ...].
        self.terms = Contraction(stack_padded([core for x in operators for core in x.cores]))
        #: For each axis, the banded matrices of all terms: [B, T r, n w].
        self.bands = [
            stack_padded([term[axis] for x in operators for term in x.bands])
            .flatten(2)
            .unflatten(0, (len(loads), -1))
            .flatten(1, 2)
            for axis in range(self.dim)
        ]
        self.loads = Contraction(stack_padded([load.core for load in loads]))
        self.load_factors = [stack_padded([x.factors[a] for x in loads]) for a in range(self.dim)]
        #: For each axis, the modes: [B, n, M].
        self.factors = [factor[:, :, :0] for factor in self.load_factors]
        #: [B]: v . A v / 2 - f . v.
        self.energy = self.loads.cores.new_zeros(len(loads))
        #: [B]: whether a 1D system was not positive definite. Such a problem takes no more steps.
        self.is_indefinite = torch.zeros_like(self.energy, dtype=torch.bool)

    @property
    def modes(self) -> int:
        return self.factors[0].shape[2]

    def keep(self, members: Tensor) -> None:
        """Go on with only these problems of the batch."""
        for contraction in (self.terms, self.loads):
            by_member = contraction.cores.unflatten(0, (len(self.energy), -1))
            contraction.cores = by_member[members].flatten(0, 1)
        for by_axis in (self.bands, self.load_factors, self.factors):
            by_axis[:] = [x[members] for x in by_axis]
        self.energy, self.is_indefinite = self.energy[members], self.is_indefinite[members]

    def append(self, shapes: Sequence[Tensor], sweeps: int) -> None:
        """Add modes from guesses of their shapes, [B, n, A] for each axis, and improve them.

        Their factors along the first axis start at zero, so the energy cannot rise.
        """
        first, *rest = shapes
        new = [torch.zeros_like(first), *(functional.normalize(x, dim=1, eps=1e-300) for x in rest)]
        self.factors = [torch.cat(pair, 2) for pair in zip(self.factors, new, strict=True)]
        self._improve(first.shape[2], sweeps)

    def add_mode(self, sweeps: int) -> None:
        """Add one greedy mode. The first starts nearly constant, and later ones from noise."""
        shapes = []
        for axis, factor in enumerate(self.load_factors):
            noise = uniform(factor.shape[1], 1, seed=self.dim * self.modes + axis, like=factor)
            # The noise lies in [0, 1]: it is centred on zero, or for the first mode raised by 10.
            shapes.append((noise - (0.5 if self.modes else -10)).expand(len(factor), -1, 1))
        self.append(shapes, sweeps)

    def update(self, sweeps: int) -> None:
        """Improve all modes together; or, if there are many, a window of them at a time."""
        windows = math.ceil(self.modes / WINDOW)
        size = math.ceil(self.modes / windows)
        for _ in range(windows):
            self._improve(size, sweeps)
            self.factors = [factor.roll(size, 2) for factor in self.factors]

    def _improve(self, active: int, sweeps: int) -> None:
        """Minimise the energy over the last `active` modes, one axis at a time."""
        pairs = _Pairs(active, self.modes, self.energy)
        moments = [self._moments(axis, pairs) for axis in range(1, self.dim)]
        moments.insert(0, moments[0])  # a stand-in: an axis's own moments are never used
        steps = sweeps * self.dim
        for step in range(steps):
            axis, following = step % self.dim, (step + 1) % self.dim
            self._solve_axis(axis, moments, pairs)
            # The next axis takes over the size of each mode, which keeps its system well scaled.
            solved = self.factors[axis][:, :, -active:]
            size = solved.norm(dim=1, keepdim=True)
            solved /= size.clamp_min(1e-300)
            self.factors[following][:, :, -active:] *= size
            if step < steps - 1:
                moments[axis] = self._moments(axis, pairs)

    def _padded(self, axis: int) -> Tensor:
        """[B, n + w - 1, M]: the factors, with zeros for the band to reach past the last row."""
        return functional.pad(self.factors[axis], (0, 0, 0, self.width - 1))

    def _moments(self, axis: int, pairs: "_Pairs") -> tuple[Tensor, Tensor]:
        """Along one axis: v[i] . K[p] v[j] for each pair of modes, [B T, P, r]; and the products of
        the active modes with the load's factor, [B, A, r]."""
        one, other = (x.unfold(1, self.width, 1).mT for x in pairs.split(self._padded(axis)))
        # An entry of the band stands for two of the symmetric matrix.
        products = other.new_empty(other.shape)
        torch.mul(one[:, :, :1], other, out=products).addcmul_(one, other[:, :, :1])
        cores = self.terms.cores
        of_terms = (self.bands[axis] @ products.flatten(1, 2)).to(cores.dtype)
        of_load = self.factors[axis][:, :, -pairs.active :].mT @ self.load_factors[axis]
        return of_terms.view(len(cores), -1, other.shape[3]).mT.contiguous(), of_load

    def _solve_axis(self, axis: int, moments: list[tuple[Tensor, Tensor]], pairs: "_Pairs") -> None:
        """Correct the active factors of one axis by solving its 1D system for the residual."""
        of_terms, of_load = zip(*moments, strict=True)
        factor, count = self.factors[axis], self.factors[axis].shape[1]
        weights = self.terms(of_terms, axis).mT
        band = self.bands[axis].mT @ weights.reshape(len(factor), -1, weights.shape[2]).double()
        band = pairs.expand(band).unflatten(1, (count, self.width))  # [B, n, w, A, M]

        residual = self.load_factors[axis] @ self.loads(of_load, axis).mT
        later = self._padded(axis).unfold(1, self.width, 1).mT
        # The band is the upper triangle. Times the later rows it acts as itself, and times each
        # row's own factor as the lower triangle.
        products = band @ torch.stack([later, factor[:, :, None].expand_as(later)], 4)
        upper, lower = products.unbind(4)
        residual -= upper.sum(2)
        for offset in range(self.width):
            residual[:, offset:] -= lower[:, : count - offset, offset]

        change, damping, is_indefinite = solve_banded(
            band[..., -pairs.active :], residual, _DAMPING[self.terms.cores.dtype]
        )
        self.is_indefinite |= is_indefinite
        change = torch.where(self.is_indefinite[:, None, None], 0, change)
        factor[:, :, -pairs.active :] += change
        self.energy = self.energy - (change * (residual + damping * change)).sum((1, 2)) / 2


class _Pairs:
    """The P unordered pairs of an active mode and any mode. Moments are symmetric, so a pair of two
    active modes is listed once. A single active mode needs no lists, and gets views instead."""

    def __init__(self, active: int, modes: int, like: Tensor) -> None:
        self.active, self.modes = active, modes
        if active == 1:
            return
        fixed = modes - active
        rows, columns = torch.triu_indices(active, active, device=like.device)
        with_fixed = numbers(active * fixed, like)
        self.first = fixed + torch.cat([with_fixed // max(fixed, 1), rows])
        self.second = torch.cat([with_fixed % max(fixed, 1), fixed + columns])
        positions = numbers(len(self.first), like)
        #: [A, M]: the position of each pair in the lists.
        self._position = positions.new_empty(active, modes)
        self._position[self.first - fixed, self.second] = positions
        self._position[columns, fixed + rows] = positions[active * fixed :]

    def split(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the second mode of each pair, [B, n, P], from a factor [B, n, M]."""
        if self.active == 1:
            return factor[..., -1:], factor
        return _columns(factor, self.first), _columns(factor, self.second)

    def expand(self, values: Tensor) -> Tensor:
        """From values for each pair, [B, k, P], to matrices [B, k, A, M]."""
        chosen = values if self.active == 1 else _columns(values, self._position.flatten())
        return chosen.unflatten(-1, (self.active, self.modes))


def _columns(values: Tensor, index: Tensor) -> Tensor:
    """`values[:, :, index]`."""
    return values.gather(2, index.expand(*values.shape[:2], -1))
