from pathlib import Path

import numpy as np
import torch
import trimesh

import geometry_models as gm

FIXTURES = Path(__file__).parent / "fixtures"


def relative(found, expected):
    found, expected = (
        x.detach().cpu().numpy() if torch.is_tensor(x) else np.asarray(x) for x in (found, expected)
    )
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def points_in(geometry, count=500, seed=0):
    lower, upper = geometry.bounds.detach().numpy()
    points = np.random.default_rng(seed).uniform(lower, upper, (8 * count, len(lower)))
    return points[geometry(points).detach().numpy() < 0][:count]


def as_geometry(mesh):
    return gm.Mesh(mesh.vertices, mesh.faces)


def block(lower, upper):
    return trimesh.creation.box(bounds=[lower, upper])


def egg():
    """Closed, and with no symmetry that could hide swapped or flipped axes."""
    mesh = trimesh.creation.icosphere(2)
    mesh.vertices = mesh.vertices * [1, 0.8, 0.6] + 0.15 * mesh.vertices[:, :1] ** 2
    return mesh
