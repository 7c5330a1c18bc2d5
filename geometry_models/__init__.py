"""Solids from meshes, scans, formulas and neural networks, as signed functions of points."""

from .errors import GeometryError, GeometryWarning
from .geometry import Geometry
from .implicit import Implicit
from .lattices import Gyroid, SchwarzP, StrutLattice, Tiled
from .mesh import Mesh
from .neural.model import DeepSDF
from .readers.load import load
from .shapes import Box, Polygon, Sphere
from .voxels import Voxels

__all__ = [
    "Box",
    "DeepSDF",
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
