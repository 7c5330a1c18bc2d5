"""The beam lattice extension of 3MF: cones, caps and balls, united as one closed surface.

A beam becomes a prism with flat sides, widened so that it has the round beam's volume.
"""

import math
from collections import defaultdict

import numpy as np
from manifold3d import Manifold, OpType
from numpy.typing import NDArray

from ...support.errors import GeometryError
from ...surfaces.triangles import unit
from .package import Node, number

#: By default all beams together get about this many flat sides.
_SIDES = 60_000
#: The fewest sides of one beam.
_FEWEST_SIDES = 12
#: The most sides of one beam, unless `tol` asks for more.
_MOST_SIDES = 96
#: Beams are this many radii longer at each end. Ends that only touch would leave a slit.
_OVERLAP = 1e-4


def sides_for(beams: int) -> int:
    """The default number of sides of each of so many beams, a multiple of 4."""
    return min(max(4 * round(_SIDES / max(beams, 1) / 4), _FEWEST_SIDES), _MOST_SIDES)


def _index(node: Node, attribute: str, vertices: NDArray) -> int:
    if not node[attribute].strip().isdecimal() or int(node[attribute]) >= len(vertices):
        raise GeometryError(f"A <{node.name}> names a vertex that is not there.")
    return int(node[attribute])


def _radius(text: str) -> float:
    if not 0 < (radius := number(text)) < math.inf:
        raise GeometryError(f"A beam's or ball's radius must be positive, not {text[:40]}.")
    return radius


def _frame(start: NDArray, direction: NDArray) -> NDArray:
    """[3, 4]: the map that takes the z axis onto a beam. Beams in line get the same sides, either
    way."""
    first = unit(np.cross(direction, np.eye(3)[np.abs(direction).round(4).argmin()]))
    return np.c_[first, np.cross(direction, first), direction, start]


def lattice_solid(lattice: Node, vertices: NDArray, sides: int) -> Manifold:
    """The union of the beams, caps and balls of a <beamlattice> on the mesh's `vertices` [V, 3]."""
    defaults = lattice.attributes
    shortest = max(number(defaults.get("minlength", "0")), 1e-300)
    widening = math.sqrt(2 * math.pi / sides / math.sin(2 * math.pi / sides))
    ball = Manifold.sphere(1, sides)
    # A cap lies just within its beam's sides, which it would otherwise graze all round.
    cap = ball.scale([0.9999 * widening * math.cos(math.pi / sides)] * 3)
    ball = ball.scale([(4 / 3 * math.pi / ball.volume()) ** (1 / 3)] * 3)
    rod, parts = Manifold.cylinder(1, 1, 1, sides), []
    caps: dict[int, float] = defaultdict(float)
    #: For each vertex and direction, the radius of the beam that leaves there; zero if it is
    #: conical or too short to hold a ball. A cap between two such beams in line is hidden, and left
    #: out.
    leaving: dict[int, dict[tuple[float, ...], float]] = defaultdict(dict)
    for beam in lattice.all("beams", "beam"):
        ends, attributes = [_index(beam, name, vertices) for name in ("v1", "v2")], beam.attributes
        start, end = vertices[ends]
        if not (length := float(np.linalg.norm(end - start))) >= shortest:
            continue
        radii = [_radius(attributes.get("r1") or lattice["radius"])]
        radii.append(_radius(attributes["r2"]) if "r2" in attributes else radii[0])
        direction, extra = (end - start) / length, _OVERLAP * min(radii)
        low, high, is_even = widening * radii[0], widening * radii[1], radii[0] == radii[1]
        body = (
            rod.scale([low, low, length + 2 * extra])
            if is_even
            else Manifold.cylinder(length + 2 * extra, low, high, sides)
        )
        parts.append(body.transform(_frame(start - extra * direction, direction)))
        for name, vertex, radius, sign in zip(("cap1", "cap2"), ends, radii, (1, -1), strict=True):
            mode, inward = attributes.get(name, defaults.get("cap", "sphere")), sign * direction
            holds_ball = is_even and length >= radius
            leaving[vertex][tuple(inward.round(4))] = radius * holds_ball
            if mode == "sphere" or (mode == "hemisphere" and holds_ball):
                caps[vertex] = max(caps[vertex], radius)
            elif mode == "hemisphere":
                half = cap.scale([radius] * 3).trim_by_plane([0, 0, -1], 0)
                parts.append(half.transform(_frame(vertices[vertex], inward)))
            elif mode != "butt":
                raise GeometryError(f"A beam has the unknown cap {mode[:40]!r}.")
    for vertex, radius in caps.items():
        rods = leaving[vertex]
        through = (min(r, rods.get(tuple(-x for x in way), 0)) for way, r in rods.items())
        if max(through) < radius:
            parts.append(cap.scale([radius] * 3).translate(vertices[vertex]))
    for vertex, radius in _balls(lattice, vertices, list(leaving)).items():
        parts.append(ball.scale([radius] * 3).translate(vertices[vertex]))
    return Manifold.batch_boolean(parts, OpType.Add)


def _balls(lattice: Node, vertices: NDArray, ends: list[int]) -> dict[int, float]:
    """The radius of the ball at each vertex that has one. `ends` are the vertices that beams end
    at."""
    mode = lattice.attributes.get("ballmode", "none")
    if mode == "none":
        return {}
    balls = dict.fromkeys(ends, _radius(lattice["ballradius"])) if mode == "all" else {}
    for ball in lattice.all("balls", "ball"):
        radius = _radius(ball.attributes.get("r") or lattice["ballradius"])
        balls[_index(ball, "vindex", vertices)] = radius
    return balls
