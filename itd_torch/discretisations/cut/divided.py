"""Whether a solid is solved as an assembly of pieces, and the surface that it then has."""

from collections.abc import Sequence

from geometry_models import Geometry
from geometry_models.assembly import divided
from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.surfaces.surface import Facetting, Surface

from ...forms.parts import regions_of
from ...forms.quantities import point_text
from ...forms.weak_form import WeakForm

UNDIVIDED = "The solid could not be divided into its regions"
REMEDY = "Let regions reach well past its surface, or give them as its bodies."


def dividing_regions(forms: Sequence[WeakForm], solid: Solid) -> list[Geometry]:
    """The regions that are to have unknowns of their own. There are none where the solid or one of
    them is a scan, whose materials are mixed within cells."""
    regions = regions_of(forms)
    if solid.voxel is None and all(Solid(x).voxel is None for x in regions):
        return regions
    if joints := forms[0].joints:
        raise ValueError(f"{joints[0].name} cannot be used with a scan. Give the joint a label.")
    return []


class Divided(Family):
    """One solid, whose surface is that of all the pieces into which `regions` divide it."""

    def __init__(self, solid: Solid, regions: Sequence[Geometry]) -> None:
        super().__init__([solid])
        self._regions = regions

    def among(self, chosen: Sequence[int]) -> Family:
        return self

    def surfaces(self, facettings: Sequence[Facetting], are_traced: bool) -> list[Surface]:
        return [divided(self.members[0], self._regions, x) for x in facettings]

    def warnings(self, surface: Surface) -> list[str]:
        """One for each region that holds nothing of the solid with this `surface`."""
        assert surface.assembly is not None
        pairs = zip(self._regions, zip(*surface.assembly.members, strict=True), strict=True)
        return [
            f"The region from {' to '.join(map(point_text, region.bounds.detach()))} holds nothing "
            "of the solid, so its values were not used. Check its place and its units."
            for region, holds in pairs
            if not any(holds)
        ]
