"""Other solvers for -lap(u) = 1 with u = 0 on the boundary. Each returns its values at `points`."""

import numpy as np
import pyamg
import torch
from scipy import ndimage, sparse


def finite_elements(vertices, faces, points, order, switches, max_volume):
    """TetGen with its `switches`, and NGSolve. `max_volume` is a share of the bounding box."""
    import netgen.meshing
    import ngsolve
    import tetgen

    switches += f"Qa{max_volume * np.prod(np.ptp(vertices, axis=0)):.12f}"
    mesher = tetgen.TetGen(vertices, faces)
    nodes, tetrahedra = mesher.tetrahedralize(switches=switches)[:2]
    mesh = netgen.meshing.Mesh(dim=3)
    mesh.AddPoints(np.ascontiguousarray(nodes))
    mesh.AddElements(dim=3, index=mesh.AddRegion("solid", 3), data=tetrahedra.astype(np.int32))
    mesh.AddElements(dim=2, index=mesh.AddRegion("wall", 2), data=mesher.trifaces.astype(np.int32))
    ngsolve.SetNumThreads(torch.get_num_threads())
    with ngsolve.TaskManager():
        mesh = ngsolve.Mesh(mesh)
        space = ngsolve.H1(mesh, order=order, dirichlet="wall")
        u, v = space.TnT()
        matrix = ngsolve.BilinearForm(
            ngsolve.grad(u) * ngsolve.grad(v) * ngsolve.dx, symmetric=True
        )
        preconditioner = ngsolve.Preconditioner(matrix, "local")
        matrix.Assemble()
        load, solution = ngsolve.LinearForm(v * ngsolve.dx).Assemble(), ngsolve.GridFunction(space)
        solver = ngsolve.CGSolver(
            matrix.mat, preconditioner.mat, tol=1e-4, maxiter=5000, printrates=False
        )
        solution.vec.data = solver * load.vec
        located = mesh(*points.T)
        found, values = located["nr"] >= 0, np.zeros(len(points))
        values[found] = solution(located[found])[:, 0]
    return values


def finite_differences(geometry, points, cells, is_staircase=False):
    """Seven points and PyAMG. The wall cuts edges (Gibou et al., 2002), or follows voxel faces.

    The level set comes from the same narrow-band sampler as ours.
    """
    lower, upper = geometry.bounds.numpy()
    counts = np.ceil(cells * (upper - lower) / (upper - lower).max() - 1e-9).astype(int)
    steps = (upper - lower) / counts
    axes = [
        torch.from_numpy(a + h * (np.arange(-1, n + 1) + 0.5))
        for a, h, n in zip(lower, steps, counts, strict=True)
    ]
    level = geometry._sample(axes, 0.0).numpy()
    inside = np.pad(level[1:-1, 1:-1, 1:-1] < 0, 1)
    nodes, level = np.flatnonzero(inside), level.ravel()
    numbers = np.full(inside.size, -1, np.int32)
    numbers[nodes] = np.arange(len(nodes))
    columns, entries, cuts = [numbers[nodes]], [np.zeros(len(nodes))], []
    for stride, step in zip(np.array(inside.strides) // inside.itemsize, steps, strict=True):
        for others in (nodes - stride, nodes + stride):
            cut = np.flatnonzero(numbers[others] < 0)
            own, beyond = level[nodes[cut]], level[others[cut]]
            share = (
                np.full(len(cut), 0.5)
                if is_staircase
                else (own / (own - np.abs(beyond))).clip(1e-3, 1)
            )
            entries[0] += 1 / step**2
            entries[0][cut] += (1 / share - 1) / step**2
            columns.append(numbers[others])
            entries.append(np.full(len(nodes), -1 / step**2))
            cuts.append((cut, others[cut], share))
    columns, entries = np.stack(columns, 1), np.stack(entries, 1)
    used = columns >= 0
    starts = np.r_[0, used.sum(1).cumsum()].astype(np.int32)
    matrix = sparse.csr_matrix((entries[used], columns[used], starts))
    solved = pyamg.ruge_stuben_solver(matrix).solve(np.ones(len(nodes)), tol=1e-4, accel="cg")

    # Ghost values continue u through the wall, so that interpolation stays of second order.
    field, weights = np.zeros(inside.size), np.zeros(inside.size)
    for cut, ghosts, share in cuts:
        field[ghosts] += solved[cut] * (share - 1)
        weights[ghosts] += share
    field /= np.maximum(weights, 1e-30)
    field[nodes] = solved
    return ndimage.map_coordinates(
        field.reshape(inside.shape), ((points - lower) / steps + 0.5).T, order=1
    )


def taufactor_conductivity(mask):
    import taufactor

    solver = taufactor.Solver(mask, device="cpu")
    solver.solve(verbose=False)
    return float(np.ravel(solver.D_eff)[0])
