"""Winding numbers by counting crossings, against libigl's sum of solid angles."""

import igl
import numpy as np
import pytest
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from writers import cuboid

import geometry_models as gm
from geometry_models.inspection import _volume
from geometry_models.meshes.crossings import Crossings
from geometry_models.meshes.winding import Winding
from geometry_models.readers.cad.part import Solids
from geometry_models.surfaces.triangles import area_samples, joined


@given(st.integers(0, 1000))
def test_overlapping_bodies_with_long_thin_triangles(seed):
    random, parts = np.random.default_rng(seed), []
    for _ in range(3):
        tube = trimesh.creation.annulus(0.3, 0.5, 4, sections=random.integers(3, 60))
        turn = np.linalg.qr(random.normal(size=(3, 3)))[0]  # A mirror image faces inward.
        parts.append((tube.vertices @ turn + random.normal(0, 0.2, 3), tube.faces))
    vertices, faces = joined(parts)
    spots, normals = area_samples(vertices[faces], 300)
    points = np.r_[spots + 1e-6 * normals, spots - 1e-6 * normals, random.normal(0, 3, (100, 3))]
    expected = igl.winding_number(vertices, faces, points).round()
    assert Crossings(vertices, faces)(points).tolist() == expected.tolist()


def _cube(*lower, side=1):
    return tuple(map(np.array, cuboid(lower, np.add(lower, side))))


def test_points_in_line_with_edges_and_vertices():
    cells = np.argwhere(np.random.default_rng(0).random((4, 4, 4)) < 0.5)
    points = np.argwhere(np.ones((11, 11, 11))) / 2 - 0.5
    # Those on the surface are left out. The others line up with it along axes and diagonals.
    distances = np.abs(points[:, None] - cells - 0.5).max(2).min(1)
    numbers = Crossings(*joined([_cube(*x) for x in cells]))(points)
    assert numbers[distances != 0.5].tolist() == (distances < 0.5)[distances != 0.5].tolist()


def test_a_non_manifold_edge_welds_a_plain_mesh_but_not_solids():
    pinched = trimesh.Trimesh(*joined([_cube(0, 0, 0), _cube(1, 1, 0)]))  # This welds them.
    facets = joined([(pinched.vertices, pinched.faces), _cube(0, 0, 1)])
    for mesh, bodies, faces in ((gm.Mesh(*facets), 1, 12), (Solids(*facets), 2, 18)):
        assert (len(mesh.bodies), len(mesh.faces)) == (bodies, faces)
        assert _volume(mesh) == pytest.approx(3)


def test_the_gap_between_two_bodies_is_bounded_within_a_factor_of_two():
    for gap in (0, 3e-6, 1e-5, 1e-4, 4e-4):
        vertices, faces = joined([_cube(0, 0, 0), _cube(1 + gap, 0, 0)])
        winding, triangles = Winding(vertices, faces), vertices[faces]
        bounds, is_even = winding.gaps(triangles[winding.touches(triangles)])
        assert is_even.tolist() == [True] * 4
        assert gap < bounds.min() <= bounds.max() <= max(2 * gap, 2e-6)
