"""The closed surfaces that cut cells integrate over."""

import math

import numpy as np
import pytest
import torch
import trimesh
from helpers import as_geometry, block, egg
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import geometry_models as gm
from geometry_models.solid import Solid
from geometry_models.surfaces.marching import zero_set
from geometry_models.surfaces.surface import Facetting, Surface
from geometry_models.surfaces.triangles import components
from scripts.problems import cases
from scripts.problems.cases import TURN


def surface_of(geometry, tol=1e-2, most=10**6):
    return Solid(geometry).surface(Facetting(tol, most, torch.device("cpu")))


def is_closed(faces):
    starts, ends = (faces, faces.roll(-1, 1)) if faces.shape[1] == 3 else faces.T
    if faces.shape[1] == 2:
        return sorted(starts.tolist()) == sorted(ends.tolist())
    edges = list(zip(starts.flatten().tolist(), ends.flatten().tolist(), strict=True))
    return len(set(edges)) == len(edges) and set(edges) == {edge[::-1] for edge in edges}


@given(st.integers(0, 1000), st.sampled_from([(9, 8), (6, 5, 7)]))
def test_marching_closes_each_piece_that_connects_through_faces(seed, shape):
    inside = np.pad(np.random.default_rng(seed).random(shape) < 0.3, 1)
    axes = [torch.arange(n, dtype=torch.float64) for n in inside.shape]
    vertices, faces = zero_set(torch.from_numpy(0.5 - inside), axes)
    assert is_closed(faces)
    sheets = components(
        faces[:, :-1].flatten().numpy(), faces[:, 1:].flatten().numpy(), len(vertices)
    )
    volumes = [
        Surface(vertices, faces[sheets[faces[:, 0]] == k]).measures.volume for k in set(sheets)
    ]
    assert sum(volume > 0 for volume in volumes) == ndimage.label(inside)[1]


def turned_box(points):
    return ((points @ points.new_tensor(TURN)).abs() - points.new_tensor([1, 0.5, 0.25])).amax(1)


@pytest.mark.parametrize(
    ("geometry", "volume", "area", "within"),
    [
        (gm.Sphere([5, 0, 0], 2), 32 * math.pi / 3, 16 * math.pi, 3e-3),
        (gm.Sphere([0, 0], 1) - gm.Box([0, 0], [2, 2]), 0.75 * math.pi, 1.5 * math.pi + 2, 1e-3),
        (gm.Box([0] * 3, [0.1 + 0.2, 1, 1]) | gm.Box([0.3, 0, 0], [1, 1, 1]), 1, 6, 1e-9),
        (gm.Polygon([[0, 0], [2, 2], [2, 0], [0, 2]]), 2, 4 + 4 * math.sqrt(2), 1e-6),
        (
            gm.Implicit(lambda p: cases.squared(p) - 1, [-2, -2, 0], [2] * 3),
            2 * math.pi / 3,
            3 * math.pi,
            2e-3,
        ),
        (gm.Implicit(turned_box, [-1.2] * 3, [1.2] * 3), 1, 7, 3e-4),
        (gm.Voxels(np.ones((3, 2, 4)), spacing=[1, 2, 0.5], direction=-TURN), 24, 52, 1e-5),
    ],
    ids=["ball", "notched disc", "touching", "bow tie", "half ball", "creases", "voxels"],
)
def test_volume_and_area(geometry, volume, area, within):
    surface = surface_of(geometry)
    assert is_closed(surface.faces)
    assert surface.measures[:2] == pytest.approx((volume, area), rel=within)


@pytest.mark.parametrize("gap", [-0.2, 0, 2e-4])
def test_bodies_that_overlap_or_touch_become_one(gap):
    bodies = block([0, 0, 0], [1, 1, 1]) + block([1 + gap, 0.25, 0.25], [2, 0.75, 0.75])
    assert surface_of(as_geometry(bodies)).measures[:2] == pytest.approx((1.25, 8), rel=1e-3)


def test_a_cavity_stays_in_a_body_that_overlaps_another():
    cavity = block([0.25] * 3, [0.5] * 3)
    cavity.invert()
    bodies = block([0, 0, 0], [1, 1, 1]) + cavity + block([0.75, 0, 0], [2, 1, 1])
    assert surface_of(as_geometry(bodies)).measures.volume == pytest.approx(2 - 1 / 64)


def test_a_concave_hole_is_closed_without_overlap():
    outline = np.array([[0, 0], [4, 0], [4, 1], [1, 1], [1, 4], [0, 4]])
    prism = trimesh.creation.extrude_triangulation(
        outline, [[0, 1, 2], [0, 2, 3], [0, 3, 5], [3, 4, 5]], 5
    )
    prism.update_faces(prism.triangles_center[:, 2] < 5)
    assert surface_of(as_geometry(prism)).measures[:2] == pytest.approx((35, 94))


def test_a_thin_wall_that_tracing_cannot_afford_is_reported():
    def finned(points):
        return torch.minimum(cases.squared(points) - 0.25, (points[:, 2] - 0.013).abs() - 1e-3)

    surface = surface_of(gm.Implicit(finned, [-1] * 3, [1] * 3), most=10_000)
    assert surface.missed > 0.3
    assert surface.error > surface.missed


def test_a_scan_with_too_many_facets_is_averaged_and_says_so():
    scan = gm.Voxels(cases.ball_voxels(16)[0])
    fine, coarse = surface_of(scan), surface_of(scan, most=4000)
    assert len(coarse.faces) < 4000 < len(fine.faces)
    assert coarse.measures.volume == pytest.approx(4 * math.pi * 16**3 / 3, rel=3e-2)
    assert coarse.error > fine.error == 0


def test_a_clean_mesh_is_its_own_surface():
    mesh = egg()
    assert surface_of(as_geometry(mesh)).measures[:2] == pytest.approx((mesh.volume, mesh.area))
