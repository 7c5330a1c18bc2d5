"""Solids from meshes, scans, formulas and neural networks, as signed functions of points.

`load` reads a file, the classes build a solid from numbers or arrays, and `|`, `&` and `-` combine
any of them. All are a `Geometry`. Lengths stay in the frame and units of the input.

>>> import geometry_models as gm
>>> plate = gm.Box([0, 0, 0], [4, 2, 1]) - gm.Sphere([2, 1, 1], 0.5)
>>> plate([[1, 1, 0.5], [2, 1, 1]]).tolist()
[-0.5, 0.5]
"""

from .analytic.implicit import Implicit
from .analytic.lattices import Gyroid, SchwarzP, StrutLattice, Tiled
from .analytic.shapes import Box, Cylinder, Polygon, Sphere
from .core.geometry import Geometry
from .meshes.mesh import Mesh
from .neural.model import DeepSDF
from .readers.field import load_field
from .readers.load import load
from .scans.field import Field
from .scans.voxels import Voxels
from .support.errors import GeometryError, GeometryWarning
from .surfaces.faces import Face

__all__ = [
    "Box",
    "Cylinder",
    "DeepSDF",
    "Face",
    "Field",
    "Geometry",
    "GeometryError",
    "GeometryWarning",
    "Gyroid",
    "Implicit",
    "Mesh",
    "Polygon",
    "SchwarzP",
    "Sphere",
    "StrutLattice",
    "Tiled",
    "Voxels",
    "load",
    "load_field",
]
