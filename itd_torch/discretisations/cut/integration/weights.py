"""Quadrature weights for cut cells, at the same Gauss points that a whole cell has.

The weight of Gauss point q is the integral of its Lagrange polynomial L[q] over the solid in the
cell, or over a part of its surface. The points interpolate any product of two basis functions
exactly, so such a product is integrated as well as the L[q] are. Some weights are negative, and
some points lie outside the solid.

No volume mesh is needed. Let A[q] be the antiderivative of L[q] along the last axis, z, that is
zero on the cell's lower face. By the divergence theorem,

    integral of L[q] over the solid = integral of A[q] n[z] over its surface
                                    + integral of A[q] over the solid's part of the top face.

On the top face, A[q] is a Gauss weight times a Lagrange polynomial in one dimension less. So the
last term is the same problem again, down to the cell's top corner (see `space/pieces.py`).

A fragment is a connected part of the solid within one cell.
"""

import torch
from torch import Tensor

from ....kernels.moments import power_sums, shadow_sums
from ....kernels.polynomials import along_axes
from ..space.element import Element
from ..space.pieces import Simplices


def surface_weights(
    element: Element, places: Tensor, weights: Tensor, owners: Tensor, count: int
) -> Tensor:
    """[count, channels, Q]: move quadrature rules to the Gauss points of `count` cells.

    The rules have P points at `places` [d, P] in the cells `owners` [P], and `weights`
    [channels, P].
    """
    sums = power_sums(places, weights, owners, count, [element.points] * element.dim)
    return along_axes(sums, [element.lagrange] * element.dim)


def volume_weights(
    element: Element, chain: list[tuple[Simplices, Tensor]], wholes: Tensor, error: float
) -> Tensor:
    """[n, Q]: the weights of n cut fragments, for a cell of size 1.

    chain: the surface and its outlines as in `Pieces.chain`, each with the fragment of each
        simplex.
    wholes: [n], as in `Fragments`.
    error: what the Gauss rule on one simplex may miss.
    """
    exponents = wholes.new_tensor(range(1, element.points + 1))
    # Antiderivatives of the Lagrange polynomials, which vanish at the cell's lower face.
    antiderivatives = torch.cat([-((-1) ** exponents)[:, None], exponents.diag() / exponents], 1)
    antiderivatives = element.lagrange @ (antiderivatives / (2 * exponents[:, None]))
    weights = wholes[:, None]
    for dim, (simplices, owners) in enumerate(reversed(chain), 1):
        sums = shadow_sums(
            simplices.corners, simplices.normals, owners, len(wholes), element.degree, error
        )
        from_simplices = along_axes(sums, [*[element.lagrange] * (dim - 1), antiderivatives])
        weights = from_simplices + (weights[..., None] * element.weights).flatten(1)
    return weights
