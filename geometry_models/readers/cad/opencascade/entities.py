"""What the entities of a STEP file say of the shapes that were built from them."""

from typing import Any

from OCP.STEPConstruct import STEPConstruct
from OCP.StepShape import StepShape_FaceSurface, StepShape_ManifoldSolidBrep
from OCP.StepVisual import StepVisual_TessellatedFace, StepVisual_TessellatedSolid

from .topology import Key, faces_of

_SOLIDS = StepShape_ManifoldSolidBrep, StepVisual_TessellatedSolid
_FACES = StepShape_FaceSurface, StepVisual_TessellatedFace


class Entities:
    """The names of solids and faces. `process` is OpenCASCADE's record of a transfer, if any."""

    def __init__(self, process: Any = None) -> None:
        #: The name of each face that has one.
        self.face_names: dict[Key, str] = {}
        #: For each face of a solid, the number and the name of the solid's entity.
        self.owners: dict[Key, tuple[int, str]] = {}
        #: The names of the solids from which nothing could be built.
        self.failed: list[str] = []
        #: How many solids the products use. A file may hold others.
        self.solids = 0
        for number in range(1, process.NbMapped() + 1 if process else 0):
            entity = process.Mapped(number)
            is_solid = isinstance(entity, _SOLIDS)
            if not (is_solid or isinstance(entity, _FACES)):
                continue
            name = entity.Name().ToCString() if entity.Name() else ""
            if not is_solid and name in ("", "NONE"):
                continue
            shape = STEPConstruct.FindShape_s(process, entity)
            faces = [] if shape.IsNull() else map(Key, faces_of(shape))
            if not is_solid:
                self.face_names |= dict.fromkeys(faces, name)
                continue
            self.solids += 1
            self.owners |= (owned := dict.fromkeys(faces, (number, name)))
            if not owned:
                self.failed.append(name)
