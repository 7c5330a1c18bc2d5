"""A solid as an assembly: pieces with closed surfaces of their own, and the joints between them."""

from collections.abc import Sequence

from .core.division import divide
from .core.geometry import Geometry
from .solid import Solid
from .surfaces.surface import Facetting, Surface


def divided(solid: Solid, regions: Sequence[Geometry], facetting: Facetting) -> Surface:
    """The solid in pieces, each of which lies wholly inside or outside each of the `regions`.

    The result holds the closed surfaces of all pieces, and its `assembly` tells them apart. Every
    point of a leading facet lies on the partner's surface or just inside it. Bodies of the solid
    may be separate pieces though they lie in the same regions. It may raise `TangledError`.
    """
    return divide(solid.geometry, regions, facetting)
