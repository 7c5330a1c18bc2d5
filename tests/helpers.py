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


def ball_voxels(radius=20, steps=(1, 1, 1), is_grey=False):
    """Returns the array and the ball's centre. Grey values are the share of each voxel that it fills."""
    steps = np.array(steps, float)
    shape = np.ceil((2 * radius + 8) / steps).astype(int)
    centre = (shape - 1) * steps / 2 + [0.3, -0.2, 0.1]
    shifts = (np.indices((4, 4, 4)).reshape(3, -1).T - 1.5) / 4 if is_grey else np.zeros((1, 3))
    index = np.moveaxis(np.indices(shape), 0, -1)
    share = np.mean(
        [np.square((index + s) * steps - centre).sum(-1) < radius**2 for s in shifts], 0
    )
    return share.astype(np.float32 if is_grey else np.uint8), centre
