"""A solid as an assembly: pieces with closed surfaces of their own, and the joints between them."""

from collections.abc import Sequence

from .core.connections import nearest_piece
from .core.division import divide
from .core.geometry import Geometry
from .solid import Solid
from .support.files import printable
from .surfaces.surface import Facetting, Surface


def divided(solid: Solid, regions: Sequence[Geometry], facetting: Facetting) -> Surface:
    """The solid in pieces, each of which lies wholly inside or outside each of the `regions`.

    The result holds the closed surfaces of all pieces, and its `assembly` tells them apart. Every
    point of a leading facet lies on the partner's surface or just inside it. Bodies of the solid
    may be separate pieces though they lie in the same regions. It may raise `TangledError`.
    """
    return divide(solid.geometry, regions, facetting)


def describe_loose(surface: Surface, pieces: Sequence[int], unit: str | None = None) -> str:
    """A sentence on some `pieces` of a divided surface that touch no other, such as 'The body "Fan"
    touches nothing: the nearest is the body "Sink", 2 mm away.'"""
    assembly = surface.assembly
    assert assembly is not None

    def called(piece: int) -> str:
        name = assembly.names[piece]
        return f'the body "{printable(name)[:60]}"' if name else f"piece {piece}"

    others = f", with {len(pieces) - 1} more joined to it," * (len(pieces) > 1)
    text = f"{called(pieces[0])}{others} touches nothing{' else' * (len(pieces) > 1)}"
    if (nearest := nearest_piece(surface, pieces)) is not None:
        distance = f"{nearest[1]:.3g} {unit or ''}".strip()
        text += f": the nearest is {called(nearest[0])}, {distance} away"
    return f"{text[0].upper()}{text[1:]}."
