"""The beam lattice extension of 3MF: cones and balls, united as one closed surface."""

import math
from collections import defaultdict

import numpy as np
from manifold3d import Manifold, OpType
from numpy.typing import NDArray

from ...support.errors import GeometryError
from ...surfaces.triangles import unit
from .package import Node, number

#: The flat sides of all beams together, and the fewest and most of one.
_SIDES, _FEWEST, _MOST = 60_000, 12, 96
#: Ends that only touch would leave a slit of rounding. In radii.
_OVERLAP = 1e-4


def sides_for(beams: int) -> int:
    return min(max(4 * round(_SIDES / max(beams, 1) / 4), _FEWEST), _MOST)


def _index(node: Node, attribute: str, vertices: NDArray) -> int:
    if not node[attribute].strip().isdecimal() or int(node[attribute]) >= len(vertices):
        raise GeometryError(f"A <{node.name}> names a vertex that is not there.")
    return int(node[attribute])


def _radius(text: str) -> float:
    if not 0 < (radius := number(text)) < math.inf:
        raise GeometryError(f"A beam's or ball's radius must be positive, not {text[:40]}.")
    return radius


def _frame(start: NDArray, direction: NDArray) -> NDArray:
    """[3, 4]. Beams in line get the same sides, whichever way they run."""
    first = unit(np.cross(direction, np.eye(3)[np.abs(direction).round(4).argmin()]))
    return np.c_[first, np.cross(direction, first), direction, start]


def lattice_solid(lattice: Node, vertices: NDArray, sides: int) -> Manifold:
    given = lattice.attributes
    shortest = max(number(given.get("minlength", "0")), 1e-300)
    widening = math.sqrt(2 * math.pi / sides / math.sin(2 * math.pi / sides))
    ball = Manifold.sphere(1, sides)
    # A cap lies just within its beam's sides, which it would otherwise graze all round.
    cap = ball.scale([0.9999 * widening * math.cos(math.pi / sides)] * 3)
    ball = ball.scale([(4 / 3 * math.pi / ball.volume()) ** (1 / 3)] * 3)
    rod, parts = Manifold.cylinder(1, 1, 1, sides), []
    caps: dict[int, float] = defaultdict(float)
    #: By vertex and direction, the radius of a cylinder that is at least as long.
    leaving: dict[int, dict[tuple[float, ...], float]] = defaultdict(dict)
    for beam in lattice.all("beams", "beam"):
        ends, own = [_index(beam, name, vertices) for name in ("v1", "v2")], beam.attributes
        start, end = vertices[ends]
        if not (length := float(np.linalg.norm(end - start))) >= shortest:
            continue
        radii = [_radius(own.get("r1") or lattice["radius"])]
        radii.append(_radius(own["r2"]) if "r2" in own else radii[0])
        direction, extra = (end - start) / length, _OVERLAP * min(radii)
        low, high, is_even = widening * radii[0], widening * radii[1], radii[0] == radii[1]
        body = (
            rod.scale([low, low, length + 2 * extra])
            if is_even
            else Manifold.cylinder(length + 2 * extra, low, high, sides)
        )
        parts.append(body.transform(_frame(start - extra * direction, direction)))
        for name, vertex, radius, sign in zip(("cap1", "cap2"), ends, radii, (1, -1), strict=True):
            mode, inward = own.get(name, given.get("cap", "sphere")), sign * direction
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
    mode = lattice.attributes.get("ballmode", "none")
    if mode == "none":
        return {}
    balls = dict.fromkeys(ends, _radius(lattice["ballradius"])) if mode == "all" else {}
    for ball in lattice.all("balls", "ball"):
        radius = _radius(ball.attributes.get("r") or lattice["ballradius"])
        balls[_index(ball, "vindex", vertices)] = radius
    return balls
