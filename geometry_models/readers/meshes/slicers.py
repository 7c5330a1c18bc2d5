"""What slicers' project files say of a 3MF object's parts: added, cut away, or no solid at all."""

from ...support.errors import GeometryError
from .package import Node, Package

#: The roles of a part: it is solid, it is cut away from the solid, or it only guides the printing.
ADDED, SUBTRACTED, IGNORED = "added", "subtracted", "ignored"
#: The role of each type of part, by PrusaSlicer's name and by Bambu Studio's.
_ROLES = {
    **dict.fromkeys(("ModelPart", "normal_part"), ADDED),
    **dict.fromkeys(("NegativeVolume", "negative_part"), SUBTRACTED),
    **dict.fromkeys(("ParameterModifier", "SupportEnforcer", "SupportBlocker"), IGNORED),
    **dict.fromkeys(("modifier_part", "support_enforcer", "support_blocker"), IGNORED),
}
#: The settings by which Cura marks a mesh that only guides the printing.
_CURA = ("infill_mesh", "cutting_mesh", "support_mesh", "anti_overhang_mesh")
#: The archive's part that lists the roles: of PrusaSlicer, and of Bambu Studio or OrcaSlicer.
_SETTINGS = ("Metadata/Slic3r_PE_model.config", "Metadata/model_settings.config")
#: The archive has this part if PrusaSlicer is to drill holes that the mesh does not show.
_DRAIN_HOLES = "Metadata/Slic3r_PE_sla_drain_holes.txt"


def _role(name: str) -> str:
    if name not in _ROLES:
        raise GeometryError(
            f"A slicer has marked a part as {name[:40]!r}, which may or may not be solid. Export "
            "the object from the slicer as STL."
        )
    return _ROLES[name]


def _settings(node: Node) -> dict[str, str]:
    return {
        x.attributes.get("key", ""): x.attributes.get("value", "") for x in node.all("metadata")
    }


class Roles:
    """The roles that a slicer has given to the parts of the main model's objects."""

    def __init__(self, package: Package) -> None:
        #: For an object's id, the ranges of its triangles with the role of each.
        self.ranges: dict[str, list[tuple[slice, str]]] = {}
        #: For the ids of an object and of one of its components, that component's role.
        self.components: dict[tuple[str, str], str] = {}
        listed = [
            x for name in _SETTINGS if name in package for x in package.part(name).all("object")
        ]
        if _DRAIN_HOLES in package or any(
            _settings(x).get("hollowing_enable") == "1" for x in listed
        ):
            raise GeometryError(
                "The slicer's project hollows the object or drills drain holes, which is not read. "
                "Export the object from the slicer as STL."
            )
        for entry in listed:
            for volume in entry.all("volume"):
                settings = _settings(volume)
                older = "ParameterModifier" if settings.get("modifier") == "1" else "ModelPart"
                triangles = slice(int(volume["firstid"]), int(volume["lastid"]) + 1)
                role = _role(settings.get("volume_type", older))
                self.ranges.setdefault(entry["id"], []).append((triangles, role))
            for part in entry.all("part"):
                role = _role(part.attributes.get("subtype", "normal_part"))
                self.components[entry["id"], part["id"]] = role


def is_helper(node: Node) -> bool:
    """Whether an object or a build item only serves the printing of others."""
    marks = [*node.all("metadatagroup", "metadata"), *node.all("metadata")]
    return node.attributes.get("type") in ("support", "solidsupport") or any(
        mark.attributes.get("name", "").removeprefix("cura:") in _CURA
        and mark.text.strip().lower() in ("true", "1")
        for mark in marks
    )
