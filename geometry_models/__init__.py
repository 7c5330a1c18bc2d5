"""Solids from meshes, scans, formulas and neural networks, as signed functions of points."""

from .analytic.implicit import Implicit
from .analytic.lattices import Gyroid, SchwarzP, StrutLattice, Tiled
from .analytic.shapes import Box, Cylinder, Polygon, Sphere
from .core.geometry import Geometry
from .meshes.mesh import Mesh
from .neural.model import DeepSDF
from .readers.load import load
from .scans.voxels import Voxels
from .support.errors import GeometryError, GeometryWarning
from .surfaces.faces import Face

__all__ = [
    "Box",
    "Cylinder",
    "DeepSDF",
    "Face",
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
]
