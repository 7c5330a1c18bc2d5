"""Mesh-free solutions for heat and stress on meshes, scans, lattices and learned shapes.

    u = itd_torch.solve(itd_torch.Poisson(geometry_models.load("part.stl"), source=1))

The public names are listed once, in `__init__.pyi`. Each is imported when it is first used, so that
`itd --help` does not wait for torch.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
