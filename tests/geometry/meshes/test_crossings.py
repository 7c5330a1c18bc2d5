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


def test_a_non_manifold_edge_does_not_join_other_bodies():
    def cube(*lower):
        return tuple(map(np.array, cuboid(lower, np.add(lower, 1))))

    pinched = trimesh.Trimesh(*joined([cube(0, 0, 0), cube(1, 1, 0)]))  # This welds them.
    mesh = gm.Mesh(*joined([(pinched.vertices, pinched.faces), cube(0, 0, 1)]))
    assert (len(mesh.bodies), _volume(mesh)) == (2, pytest.approx(3))
