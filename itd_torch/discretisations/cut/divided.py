"""Whether a solid is solved as an assembly of pieces, and the surface that it then has."""

from collections.abc import Sequence

from geometry_models import Geometry
from geometry_models.assembly import divided
from geometry_models.core.tracing import SHARE
from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.surfaces.surface import Facetting, Surface

from ...forms.jumps.rough import FoundParts
from ...forms.parts import divisions_of, regions_of
from ...forms.quantities import point_text
from ...forms.weak_form import WeakForm
from .coatings import misplacement

#: The share of `tol` that the facets of soft curved layers may take.
_COATING_SHARE = 0.5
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


def explanation(form: WeakForm, surface: Surface) -> str:
    """A clause for the report on the pieces of a solid with this `surface`, if it has any."""
    if surface.assembly is None:
        return ""
    are_found = any(isinstance(x, FoundParts) for x in divisions_of(form))
    found = ", whose regions were found from the jumps of a function" * are_found
    return f"; {len(surface.assembly.volumes)} pieces have unknowns of their own{found}"


class Divided(Family):
    """One solid, whose surface is that of all the pieces into which `regions` divide it."""

    def __init__(
        self, solid: Solid, regions: Sequence[Geometry], forms: list[WeakForm], tol: float
    ) -> None:
        super().__init__([solid])
        self._regions, self._forms, self._tol = regions, forms, tol

    def among(self, chosen: Sequence[int]) -> Family:
        return self

    def surfaces(self, facettings: Sequence[Facetting], are_traced: bool) -> list[Surface]:
        return [*map(self._surface, facettings)]

    def _surface(self, facetting: Facetting) -> Surface:
        """A soft curved layer gets finer facets, and what error they leave is counted."""
        surface = divided(self.members[0], self._regions, facetting)
        error = misplacement(surface, self._forms, self._regions)
        if error > _COATING_SHARE * self._tol:
            # The division may have made its facets finer than it was asked to.
            reached = min(facetting.tol, surface.error / SHARE)
            finer = facetting._replace(tol=reached * _COATING_SHARE * self._tol / error)
            surface = divided(self.members[0], self._regions, finer)
            error = misplacement(surface, self._forms, self._regions)
        surface.error += error
        return surface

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
