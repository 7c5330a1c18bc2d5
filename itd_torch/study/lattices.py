"""From the keys of a study or the flags of a command to a lattice, or to a tiled geometry."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import geometry_models as gm
from geometry_models.support.tensors import per_axis

from .places import region
from .values import Scope, field
from .words import as_list, one_of

#: The keys that shape the solid. The first three go only with a lattice by name.
KEYS = ("lattice", "period", "thickness", "tile", "add", "remove", "without")
#: The lattices whose walls are curved sheets; the others are made of struts.
_SHEETS = {"gyroid": gm.Gyroid, "schwarz_p": gm.SchwarzP}
#: The lattices that can be had by name.
NAMES = (*_SHEETS, "cubic", "bcc", "octet")


def parts(table: Mapping[str, Any], key: str) -> list[Any]:
    """The places that the key "add" or "remove" lists, or the names in "without"."""
    return as_list(table.get(key, []))


def built(cell: gm.Geometry | None, table: Mapping[str, Any], folder: Path) -> gm.Geometry:
    """The solid that the table describes: `cell`, tiled if it says so, or for None the lattice
    that it names. Bodies are left out first. Parts are added and removed last; their files are
    sought in `folder`."""
    if patterns := parts(table, "without"):
        cell = (_named(table) if cell is None else cell).without(*patterns)
    if cell is None:
        solid = _named(table)
        solid = solid.in_units(table["units"]) if "units" in table else solid
    elif unused := [key for key in KEYS[:3] if key in table]:
        raise ValueError(
            f"{unused[0]} goes with a lattice by name ({', '.join(NAMES)}), not with a file."
        )
    else:
        solid = gm.Tiled(cell, table["tile"]) if "tile" in table else cell
    for key in ("add", "remove"):
        for place in parts(table, key):
            if not isinstance(part := region(place, Scope(folder, geometry=solid)), gm.Geometry):
                raise ValueError(
                    f"{key} takes box(...), sphere(...) or a mesh file, not {place!r:.60}."
                )
            solid = solid | part if key == "add" else solid - part
    return solid


def _named(table: Mapping[str, Any]) -> gm.Geometry:
    """A block of `tile` periods of the named lattice, with its lower corner at the origin."""
    name = one_of(table.get("lattice"), NAMES, "The lattice")
    if "thickness" not in table:
        raise ValueError(f"The lattice {name} needs a thickness.")
    period, counts = (per_axis(table.get(key, 1), 3, key) for key in ("period", "tile"))
    if not (period > 0).all() or not (counts > 0).all():
        raise ValueError("period and tile must be positive.")
    sizes = {"period": period, "thickness": field(table["thickness"], Scope())}
    if name in _SHEETS:
        return _SHEETS[name](0 * period, counts * period, **sizes)
    return gm.StrutLattice(0 * period, counts * period, cell=name, **sizes)
