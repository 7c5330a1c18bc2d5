"""From repaired triangles to one closed surface that does not pass through itself.

Cut cells integrate over such a surface. Holes are capped, and bodies that overlap or nearly touch
are united by manifold3d. A face is "buried" if there is solid just outside it. Lengths are relative
to the diagonal of the model's box.
"""

from functools import cache

import manifold3d
import numpy as np
from numpy.typing import NDArray

from ..support.errors import TangledError
from ..surfaces.booleans import Facets, from_manifold, to_manifold
from ..surfaces.triangles import (
    area_samples,
    area_vectors,
    compacted,
    facet_pairs,
    joined_facets,
    signed_volume,
    triangle_areas,
    unit,
    vertex_components,
)
from .crossings import Crossings
from .holes import caps
from .repair import Repaired
from .winding import CONTACT, Winding, has_buried_faces

#: The largest share of the area that may be buried in a single body, or lie in misplaced caps.
_MOST_BURIED = 0.002
#: The largest share of the area that may still count as buried after bodies are united, as the
#: two sides of a narrow clearance between them do.
_MOST_PLAY = 0.05
#: A volume that is this near zero is rounding.
_NO_VOLUME = 1e-14
#: The wall of a cavity is tested at so many spots, this far to either side.
_WALL_SPOTS, _WALL_DEPTH = 256, 1e-6


def _sheets(vertices: NDArray, faces: NDArray) -> Facets:
    """Give each sheet, which hangs together by manifold edges, vertices of its own."""
    sheets = joined_facets(facet_pairs(faces), len(faces)).astype(np.int64)
    keys, corners = np.unique(sheets[:, None] * len(vertices) + faces, return_inverse=True)
    return vertices[keys % len(vertices)], corners.reshape(-1, 3)


def _capped(vertices: NDArray, faces: NDArray, winding: Winding) -> NDArray:
    """The faces with caps on their holes; the same array if there is no hole.

    Across a true hole the winding number is near one half. It is not where a crack runs all round
    the solid, which a cap would cut in two. That raises `TangledError`.
    """
    if not len(added := caps(vertices, faces)):
        return faces
    areas = triangle_areas(vertices[np.r_[added, faces]])
    # Across a true hole the winding number is near 1/2. A cap where it is near 0 or 1 is wrong.
    is_wrong = np.abs(winding(vertices[added].mean(1)) - 0.5) > 0.4
    if areas[: len(added)] @ is_wrong > _MOST_BURIED * areas.sum():
        raise TangledError("The mesh's cracks cannot be closed one by one")
    return np.r_[faces, added]


def _owners(vertices: NDArray, shells: list[NDArray], volumes: NDArray) -> NDArray:
    """[S]: for a cavity, the smallest body that it can be cut out of; for others, itself."""
    lower, upper = (np.array([f(vertices[x], (0, 1)) for x in shells]) for f in (np.min, np.max))
    winding = cache(lambda shell: Crossings(*compacted(vertices, shells[shell])))
    owners = np.arange(len(shells))
    # The largest cavities come first, since a body within one owns the cavities that it holds.
    for cavity in np.argsort(volumes)[: (volumes < -_NO_VOLUME).sum()]:
        is_boxed = (lower <= lower[cavity]).all(1) & (upper >= upper[cavity]).all(1)
        bodies = np.flatnonzero(is_boxed & (volumes > 0))
        if len(bodies) > 1:
            # A box holds more than its body does: that of a sleeve holds all that runs through it.
            spots, normals = area_samples(vertices[shells[cavity]], _WALL_SPOTS)
            spots = np.r_[spots - _WALL_DEPTH * normals, spots + _WALL_DEPTH * normals]
            is_near = (lower <= upper[cavity]).all(1) & (upper >= lower[cavity]).all(1)
            shares = [
                np.mean(sum(winding(k)(spots) for k in np.flatnonzero(is_near & (owners == x))) > 0)
                for x in bodies
            ]
            bodies = bodies[np.equal(shares, max(shares))]
        owners[cavity] = bodies[volumes[bodies].argmin()] if len(bodies) else volumes.argmax()
    return owners


def separate_bodies(vertices: NDArray, faces: NDArray) -> list[Facets]:
    """The connected closed bodies, each with its cavities, which are shells of negative volume."""
    bodies = vertex_components(faces, len(vertices))[faces[:, 0]]
    order = np.argsort(bodies, kind="stable")
    groups = np.split(faces[order], np.flatnonzero(np.diff(bodies[order])) + 1)
    volumes = np.array([signed_volume(vertices[group]) for group in groups])
    members = [[group] for group in groups]
    for shell, owner in enumerate(_owners(vertices, groups, volumes)):
        if owner != shell:
            members[owner].append(groups[shell])
    solid = np.flatnonzero(volumes > _NO_VOLUME)
    return [compacted(vertices, np.concatenate(members[body])) for body in solid]


def _united(vertices: NDArray, faces: NDArray) -> Facets:
    solids = [to_manifold(*body) for body in separate_bodies(vertices, faces)]
    return from_manifold(manifold3d.Manifold.batch_boolean(solids, manifold3d.OpType.Add))


def _pressed(vertices: NDArray, faces: NDArray, gaps: NDArray) -> NDArray:
    """The vertices, moved so that each of these faces goes outward a little further than its gap
    [F]."""
    normals = np.repeat(unit(area_vectors(vertices[faces])), 3, 0)
    matrices, loads = np.zeros((len(vertices), 3, 3)), np.zeros((len(vertices), 3))
    np.add.at(matrices, faces.ravel(), normals[:, None] * normals[..., None])
    np.add.at(loads, faces.ravel(), normals * np.repeat(gaps, 3)[:, None])
    # Directions that the normals about a vertex hardly span (under 5%) get no move.
    moves = np.linalg.pinv(matrices, rcond=0.05, hermitian=True) @ loads[..., None]
    # Moving a fifth further than the gap makes the bodies overlap.
    return vertices + 1.2 * moves[..., 0]


def _buried_share(vertices: NDArray, faces: NDArray) -> float:
    """The share of the area that has solid just outside it."""
    triangles = vertices[faces]
    areas = triangle_areas(triangles)
    return float(Winding(vertices, faces).touches(triangles) @ areas / areas.sum())


def _in_contact(vertices: NDArray, faces: NDArray, winding: Winding) -> Facets:
    """The union of the bodies, across the gaps that are narrow enough to count as contact.

    An even gap is a clearance that the designer meant, and closing it adds to the solid. It stays
    open if the bodies are joined elsewhere.
    """
    united = _united(vertices, faces)
    # The plain union is kept if it is well within the limit on buried area.
    if _buried_share(*united) <= _MOST_BURIED / 10:
        return united
    touching = faces[winding.touches(vertices[faces])]
    gaps, is_even = winding.gaps(vertices[touching])
    lightly, fully = (
        _united(_pressed(vertices, touching, widths), faces)
        for widths in (np.where(is_even, gaps.clip(max=CONTACT / 100), gaps), gaps)
    )
    is_joined = len(separate_bodies(*lightly)) == len(separate_bodies(*fully))
    return lightly if is_joined and _buried_share(*lightly) < _MOST_PLAY else fully


def closed(repaired: Repaired, winding: Winding) -> Facets:
    """The closed surface of a repaired mesh, or `TangledError`. A clean mesh is unchanged."""
    vertices, faces = repaired.vertices, repaired.faces
    is_single = not repaired.bodies.any()
    if (is_single or not repaired.shared_edges) and not has_buried_faces(
        vertices[faces], winding, is_single
    ):
        return vertices, _capped(vertices, faces, winding)
    if is_single:
        united = vertices, _capped(vertices, faces, winding)
    else:
        # The sheets of a cracked surface close one another; bodies that touch close themselves.
        if not repaired.open_edges:
            vertices, faces = _sheets(vertices, faces)
        faces = (
            _capped(vertices, faces, winding)
            if repaired.open_edges
            else np.r_[faces, caps(vertices, faces)]
        )
        united = _in_contact(vertices, faces, winding)
    if not len(united[1]) or _buried_share(*united) > (_MOST_BURIED if is_single else _MOST_PLAY):
        raise TangledError("The mesh passes through itself")
    return united
