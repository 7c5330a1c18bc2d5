"""The flux, its divergence and its energy in a material whose moduli are numbers.

Each of these is then a polynomial on every leaf, whose coefficients are one constant matrix times
those of u. In Legendre polynomials or in powers that matrix is nearly empty, so it takes a small
part of the arithmetic that values at points would.

The energy needs only one field: with the material's tensor C = L^T L, it is the square of L grad u.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement.

Letters: n fragments with W splines and G polynomials each, k of which are chosen; m components,
    d dimensions and R load cases.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....forms.weak_form import Stress
from ....kernels.dense import times_table
from ....kernels.polynomials import leaf_integrals, mapped_polynomials
from ..integration.interior import Interior
from ..space.element import Element

#: In the factorisation of a tensor, a pivot below this share of its diagonal entry is rounding.
_ZERO_PIVOT = 1e-12


def is_uniform(interior: Interior, *others: Tensor) -> bool:
    """Whether the material, its eigenstrains and these other data are numbers with no gradient."""
    data = interior.moduli, interior.eigenstrains, *others
    is_tracked = any(x.requires_grad for x in (*data, interior.tensors))
    are_constant = all(x.shape[-1] == 1 for x in data)
    return are_constant and not is_tracked and not interior.differs_by_leaf[:1].any()


class StressMap(NamedTuple):
    """The S components of the stress, as an affine function of a leaf's coefficients."""

    #: The `line` and the `matrix` of `mapped_polynomials`.
    line: Tensor
    matrix: Tensor
    #: [R, S]: the stress where u is zero.
    at_rest: Tensor

    def __call__(self, coefficients: Tensor, fragments: Tensor) -> Tensor:
        """[k, R, S, G]: the stress in powers on these fragments, from coefficients [n, R, m, W]."""
        stresses = mapped_polynomials(coefficients, fragments, self.line, self.matrix)
        stresses[..., 0] += self.at_rest
        return stresses


class UniformMaterial:
    """For the leaves of one layer whose `interior` is uniform, and whose cells have the sides
    `steps`. The methods take coefficients [n, R, m, W] on all fragments of the layer."""

    def __init__(self, interior: Interior, element: Element, steps: Tensor) -> None:
        self.element, self.steps = element, steps
        #: [m d, m d], and the same as [m, d, m, d].
        self.tensor = (interior.moduli[0, ..., None] * interior.tensors[0]).sum(0)
        self._by_axis = self.tensor.view(2 * (len(self.tensor) // element.dim, element.dim))
        self._slopes = element.legendre_slopes / steps[:, None, None]

    def values(self, coefficients: Tensor, fragments: Tensor) -> Tensor:
        """[k, R, m, G]: the field itself, in Legendre polynomials."""
        return self._mapped(coefficients, fragments, self._identity)

    def divergence(self, coefficients: Tensor, fragments: Tensor) -> Tensor:
        """[k, R, m, G]: the divergence of the flux, in Legendre polynomials."""
        return self._mapped(coefficients, fragments, self._divergence)

    def through_faces(self, coefficients: Tensor) -> Tensor:
        """[n, R, m, 2 d, points^(d - 1)]: the flux along each face's axis at its Gauss points,
        without the constant that eigenstrains add."""
        found = times_table(coefficients.flatten(2), self._to_faces)
        return found.view(*coefficients.shape[:3], 2 * self.element.dim, -1)

    def energies(self, coefficients: Tensor, leaves: Interior, is_cut: Tensor) -> Tensor:
        """[2, k, R]: the integrals of flux : gradient and of flux : strain over these leaves."""
        gradients = self._mapped(coefficients, leaves.fragments, self._root_of_gradients)
        if not leaves.eigenstrains.shape[2]:
            return self.integrals([(gradients, gradients)], leaves, is_cut).expand(2, -1, -1)
        strains = gradients.clone()
        strains[..., :1] -= self._root @ leaves.eigentensors.mT @ leaves.eigenstrains
        return self.integrals([(strains, gradients), (strains, strains)], leaves, is_cut)

    def integrals(
        self, pairs: list[tuple[Tensor, Tensor]], leaves: Interior, is_cut: Tensor
    ) -> Tensor:
        """`Element.integrals`, for fields in Legendre polynomials."""
        line = self.element.legendre.at_points
        return leaf_integrals(pairs, leaves.weights, is_cut, line, torch.ones_like(line[0]))

    def stress_map(self, interior: Interior, law: Stress) -> StressMap:
        """The stress of the layer with this `interior`."""
        element, data = self.element, interior.stress_data[0, ..., 0]
        # The stress is linear in the flux once the loads among the law's data are left out.
        material = data[:1].clone()
        material[:, law.constants :] = 0
        by_gradient = law.components(self.tensor, material).T
        matrix = self._of_gradients(by_gradient, element.power_slopes / self.steps[:, None, None])
        eigenstrains = (interior.eigenstrains[0] * interior.eigentensors[0]).sum(1)
        at_rest = law.components(-eigenstrains @ self.tensor, data)
        return StressMap(element.polynomials.T, matrix, at_rest)

    def _mapped(self, coefficients: Tensor, fragments: Tensor, matrix: Tensor) -> Tensor:
        return mapped_polynomials(
            coefficients, fragments, self.element.legendre.from_splines, matrix
        )

    def _of_gradients(self, matrix: Tensor, slopes: Tensor) -> Tensor:
        """[j G, m G]: a matrix [j, m d] on gradients, whose derivatives are `slopes` [d, G, G]."""
        found = matrix.unflatten(1, (-1, len(slopes))) @ slopes.flatten(1)
        return found.unflatten(2, slopes.shape[1:]).transpose(1, 2).flatten(2).flatten(0, 1)

    @cached_property
    def _identity(self) -> Tensor:
        return self.steps.new_ones(len(self._by_axis) * self._slopes.shape[1]).diag()

    @cached_property
    def _divergence(self) -> Tensor:
        curvatures = self._slopes[:, None] @ self._slopes
        by_component = self._by_axis.transpose(1, 2).flatten(1)
        return self._of_gradients(by_component, curvatures.flatten(0, 1))

    @cached_property
    def _to_faces(self) -> Tensor:
        dim, places = self.element.dim, self.element.collocation[0]
        gradient, _, to_faces = self.element.derivative_matrices(self.steps, places)
        tables = gradient.unflatten(1, (dim, -1)), to_faces.unflatten(0, (dim, -1))
        return torch.einsum("wbg,agf,caeb->ewcf", *tables, self._by_axis).flatten(2).flatten(0, 1)

    @cached_property
    def _root(self) -> Tensor:
        """L, by Cholesky's method. A stress has fewer rows than columns, since rotations cost no
        energy."""
        left, rows = np.array(self.tensor.tolist()), []
        for k, entry in enumerate(left.diagonal().tolist()):
            if left[k, k] > _ZERO_PIVOT * entry:
                rows.append(left[k] / left[k, k] ** 0.5)
                left = left - np.outer(rows[-1], rows[-1])
        return self.tensor.new_tensor(np.array(rows).tolist())

    @cached_property
    def _root_of_gradients(self) -> Tensor:
        return self._of_gradients(self._root, self._slopes)
