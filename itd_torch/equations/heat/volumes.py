"""The volume over which a `Power` is spread, from closed facets."""

import torch
from torch import Tensor

from geometry_models import Geometry, GeometryError
from geometry_models.solid import Solid
from geometry_models.support.errors import TangledError
from geometry_models.surfaces.surface import Facetting, Surface, area_normals

#: The facets are those of a solve to this tolerance, and may use up a share of it.
_TOL = 2e-4
#: The number of facets at which their refinement stops.
_MOST = 400_000
#: A volume below this share of its box is rounding, as where a region only touches the solid.
_ROUNDING = 1e-9


class Volume:
    """That of the solid within a region, or of all of it for None. `name` is for errors."""

    def __init__(self, geometry: Geometry, region: Geometry | None, name: str) -> None:
        self._name = name
        if region is None or region is geometry:
            self._solid = Solid(geometry)
        else:
            self._solid = Solid(region if _is_body(region, geometry) else geometry & region)
        self._fixed: Tensor | None = None

    def __call__(self) -> Tensor:
        """It is measured once, unless the shape requires gradients and so may have changed."""
        if self._fixed is not None:
            return self._fixed
        try:
            box, surface = self._solid.bounds.detach(), self._surface()
        except GeometryError as error:
            raise self._empty() from error
        vertices = surface.vertices - box[0]
        with torch.enable_grad():
            moves = self._solid.requires_grad(box)
        corners = (vertices + self._solid.motion(surface) if moves else vertices)[surface.faces]
        volume = (area_normals(corners) * corners[:, 0]).sum() / self._solid.dim
        if not volume > _ROUNDING * (box[1] - box[0]).prod():
            raise self._empty()
        self._fixed = None if moves else volume
        return volume

    def _surface(self) -> Surface:
        facetting = Facetting(_TOL, _MOST, torch.device("cpu"))
        try:
            return self._solid.surface(facetting)
        except TangledError:
            return self._solid.surface(facetting, traced=True)

    def _empty(self) -> ValueError:
        return ValueError(
            f"{self._name} holds no volume of the solid. Check where it is given; or for the "
            "boundary there, give faces, a side, or surface=True."
        )


def _is_body(region: Geometry, geometry: Geometry) -> bool:
    """Whether the region is known to be some of the solid's bodies, and so needs no clipping."""
    if region.name is None:
        return False
    try:
        return geometry.body(region.name) is region or any(x is region for x in geometry.bodies)
    except GeometryError:  # The solid has no body of that name.
        return False
