"""The error that facets cause in a curved layer which is thin and soft.

Across such a layer of the thickness t, u rises by a share s of its whole range. Where the facets
lie off the true layer by e, u within it is therefore off by s e / t. That does not shrink with the
cells, and no residual shows it. In the L2 norm it is

    s (e / t) sqrt(the layer's share of the volume),

over the root mean square of u as a share of its range.
"""

from collections.abc import Sequence

import torch
from torch.nn import functional

from geometry_models import Geometry
from geometry_models.surfaces.surface import Surface, area_normals

from ...forms.weak_form import WeakForm
from .integration.by_piece import ByPiece

#: The root mean square of u is taken to be this share of its range.
_TYPICAL = 0.5
#: A joint is curved if its facets have more than this many normals, to two decimals.
_FLAT_FACES = 20


def misplacement(surface: Surface, forms: list[WeakForm], regions: Sequence[Geometry]) -> float:
    """That relative error, for all pieces into which the `regions` divide a solid."""
    assembly = surface.assembly
    assert assembly is not None
    if not surface.roughness:
        return 0.0
    pieces = ByPiece(forms[:1], surface, regions)
    stiffnesses = pieces.stiffnesses.tolist()
    resistances = [t / k for t, k in zip(pieces.thicknesses, stiffnesses, strict=True)]
    normals = functional.normalize(area_normals(surface.corners), dim=1).round(decimals=2)
    squares = 0.0
    for piece, (resistance, thickness) in enumerate(
        zip(resistances, pieces.thicknesses, strict=True)
    ):
        is_joint = (assembly.pieces == piece) & (assembly.partners >= 0)
        keys = normals[is_joint] @ normals.new_tensor([1, 1e3, 1e6][: normals.shape[1]])
        if len(torch.unique(keys)) > _FLAT_FACES:
            slope = resistance / sum(resistances) / thickness
            squares += slope**2 * assembly.volumes[piece] / sum(assembly.volumes)
    # A piece that is as steep as the whole solid is in the surface's own error already.
    return surface.roughness * max(0.0, squares**0.5 - 1 / max(pieces.thicknesses)) / _TYPICAL
