"""Other solvers for a mask's largest piece, one brick a voxel, between bonded platens along z.
Each gives the reaction."""

import itertools
import tempfile

import numpy as np
from scipy import ndimage, sparse

YOUNG, POISSON, STRAIN = 1e4, 0.3, 0.01
CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


def _largest(mask):
    labels = ndimage.label(mask)[0]
    return labels == np.bincount(labels.ravel())[1:].argmax() + 1


def _brick(spacing):
    shear, lame = YOUNG / (2 + 2 * POISSON), YOUNG * POISSON / (1 + POISSON) / (1 - 2 * POISSON)
    points = 0.5 + (CORNERS - 0.5) / 3**0.5
    values = np.where(CORNERS, points[:, None], 1 - points[:, None])
    slopes = values.prod(2, keepdims=True) / values * (2 * CORNERS - 1) / spacing
    products = np.einsum("qia,qjb->iajb", slopes, slopes) * spacing.prod() / 8
    laplace = np.einsum("iaja,bc->ibjc", products, np.eye(3))
    return (lame * products + shear * (laplace + products.transpose(0, 3, 2, 1))).reshape(24, 24)


def _reaction(mask, spacing, solve):
    voxels = np.argwhere(_largest(mask))
    keys = np.ravel_multi_index((voxels[:, None] + CORNERS).T, np.add(mask.shape, 1)).T
    keys, nodes = np.unique(keys, return_inverse=True)
    places = np.stack(np.unravel_index(keys, np.add(mask.shape, 1)), 1)
    unknowns = (3 * nodes.reshape(-1, 8, 1) + np.arange(3)).reshape(-1, 24).astype(np.int32)
    entries = np.tile(_brick(spacing).ravel(), len(voxels))
    matrix = sparse.csr_matrix(
        (entries, (unknowns.repeat(24, 1).ravel(), np.tile(unknowns, 24).ravel()))
    )
    travel, is_inner = STRAIN * mask.shape[2] * spacing[2], places[:, 2] % mask.shape[2] > 0
    u, is_free = (
        np.outer(places[:, 2] == mask.shape[2], [0, 0, -travel]).ravel(),
        is_inner.repeat(3),
    )
    u[is_free] = solve(
        matrix[is_free][:, is_free], -(matrix @ u)[is_free], places[is_inner] * spacing
    )
    return u @ (matrix @ u) / travel


def pardiso(mask, spacing):
    import pypardiso

    def solve(matrix, load, _):
        return pypardiso.PyPardisoSolver(mtype=2).solve(sparse.triu(matrix, format="csr"), load)

    return _reaction(mask, spacing, solve)


def multigrid(mask, spacing):
    """Smoothed aggregation on the rigid motions, to a residual that gives the reaction to 0.5%."""
    import pyamg

    def solve(matrix, load, points):
        turns = [np.cross(axis, points) for axis in np.eye(3)]
        motions = np.stack([*(0 * points + axis for axis in np.eye(3)), *turns], 2).reshape(-1, 6)
        levels = pyamg.smoothed_aggregation_solver(matrix.tobsr((3, 3)), motions, max_coarse=500)
        return levels.solve(load, tol=1e-4, accel="cg", maxiter=300)

    return _reaction(mask, spacing, solve)


def parosol(mask, spacing):
    """From the strain energy, for cubic voxels."""
    import parosol_py

    with tempfile.TemporaryDirectory() as folder:
        moduli, step = YOUNG * _largest(mask).T.astype(np.float32), spacing.mean()
        found = parosol_py.solve(
            material=moduli, spacing=(step,) * 3, strain=-STRAIN, tolerance=1e-4, work_dir=folder
        )
    return 2 * float(np.sum(found.fields["sed"])) * step**2 / (STRAIN * mask.shape[2])
