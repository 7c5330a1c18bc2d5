"""From pieces of surface to weights at each cell's own Gauss points.

The weight of a Gauss point is the integral of its Lagrange polynomial, so any product of two basis
functions is integrated as well as the pieces are, though some weights are negative.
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
    """[count, channels, Q], from points [d, P] with weights [channels, P]."""
    sums = power_sums(places, weights, owners, count, [element.points] * element.dim)
    return along_axes(sums, [element.lagrange] * element.dim)


def volume_weights(
    element: Element, chain: list[tuple[Simplices, Tensor]], wholes: Tensor, error: float
) -> Tensor:
    """[n, Q], in cells. The chain has the owner of each simplex."""
    exponents = wholes.new_tensor(range(1, element.points + 1))
    # Antiderivatives of the Lagrange polynomials, which vanish at the cell's lower face.
    integrals = torch.cat([-((-1) ** exponents)[:, None], exponents.diag() / exponents], 1)
    integrals = element.lagrange @ (integrals / (2 * exponents[:, None]))
    weights = wholes[:, None]
    for dim, (simplices, owners) in enumerate(reversed(chain), 1):
        given = simplices.corners, simplices.normals, owners, len(wholes)
        sums = shadow_sums(*given, element.degree, error)
        own = along_axes(sums, [*[element.lagrange] * (dim - 1), integrals])
        weights = own + (weights[..., None] * element.weights).flatten(1)
    return weights
