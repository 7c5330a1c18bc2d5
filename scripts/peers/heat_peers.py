"""Other solvers. Unless it says otherwise, each gives u at `points` for -lap(u) = 1 with u = 0 on
the boundary."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyamg
import torch
from scipy import ndimage, sparse


class BoundaryCondition(NamedTuple):
    """flux + coefficient * (ambient - u) enters; or, with no coefficient, u is `ambient`."""

    holds: Callable  # from the middles of triangles; the first wall that holds one applies
    coefficient: float | None = None
    ambient: float = 0.0
    flux: float = 0.0


def everywhere(points):
    return np.ones(len(points), bool)


def tetrahedra(vertices, faces, switches, walls):
    """NGSolve's mesh, by TetGen. A triangle is on the first of `walls` that holds its middle."""
    import netgen.meshing
    import ngsolve
    import tetgen

    mesher = tetgen.TetGen(vertices, faces)
    nodes, elements = mesher.tetrahedralize(switches=f"{switches}Q")[:2]
    mesh, left = netgen.meshing.Mesh(dim=3), mesher.trifaces.astype(np.int32)
    mesh.AddPoints(np.ascontiguousarray(nodes))
    mesh.AddElements(dim=3, index=mesh.AddRegion("solid", 3), data=elements.astype(np.int32))
    for name, holds in walls.items():
        is_dirichlet = holds(nodes[left].mean(1))
        mesh.AddElements(dim=2, index=mesh.AddRegion(name, 2), data=left[is_dirichlet])
        left = left[~is_dirichlet]
    return ngsolve.Mesh(mesh)


def _conduction(mesh, order, k, source, named):
    """The space, the two forms, and the value of the one held wall, which is taken out of u."""
    import ngsolve

    held = {name: wall.ambient for name, wall in named.items() if wall.coefficient is None}
    offset = sum(held.values())
    space = ngsolve.H1(mesh, order=order, dirichlet="|".join(held))
    u, v = space.TnT()
    matrix, load = ngsolve.BilinearForm(space, symmetric=True), ngsolve.LinearForm(space)
    matrix += k * ngsolve.grad(u) * ngsolve.grad(v) * ngsolve.dx
    if source:
        load += source * v * ngsolve.dx
    for name, wall in named.items():
        if wall.coefficient:
            matrix += wall.coefficient * u * v * ngsolve.ds(name)
        if given := wall.flux + (wall.coefficient or 0) * (wall.ambient - offset):
            load += given * v * ngsolve.ds(name)
    return space, matrix, load, offset


def _at(solution, located):
    found, values = located["nr"] >= 0, np.zeros(len(located))
    values[found] = solution(located[found])[:, 0]
    return values


def time_steps(vertices, faces, points, order, switches, walls, instants, steps):
    """[instants, points] of du/dt = lap(u) from u = 0, by BDF2 on one factorisation."""
    import ngsolve

    named, step = {f"wall{n}": wall for n, wall in enumerate(walls)}, instants[-1] / steps
    ngsolve.SetNumThreads(torch.get_num_threads())
    with ngsolve.TaskManager():
        mesh = tetrahedra(vertices, faces, switches, {name: x.holds for name, x in named.items()})
        space, matrix, load, offset = _conduction(mesh, order, 1, 0, named)
        u, v = space.TnT()
        matrix += 1.5 / step * u * v * ngsolve.dx
        mass = ngsolve.BilinearForm(u * v / step * ngsolve.dx, symmetric=True).Assemble().mat
        inverse = matrix.Assemble().mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        now, located, found = ngsolve.GridFunction(space), mesh(*points.T), []
        now.Set(-offset)
        before, mixed = now.vec.CreateVector(), now.vec.CreateVector()
        before.data = now.vec
        load.Assemble()
        for count in range(1, steps + 1):
            # Euler's step reaches 2/3 of the first; the next two are weighted to make up for it.
            weights = {1: (1.5, 0), 2: (3, -1.5), 3: (1.875, -0.375)}.get(count, (2, -0.5))
            mixed.data = weights[0] * now.vec + weights[1] * before
            before.data = now.vec
            now.vec.data = inverse * (load.vec + mass * mixed)
            if np.isclose(count * step, instants).any():
                found.append(_at(now, located))
    return np.array(found) + offset


def finite_elements(
    vertices, faces, points, order, switches, max_volume, solver="local", k=1, source=1, walls=None
):
    """TetGen with its `switches`, and NGSolve. `max_volume` is a share of the bounding box, or
    None. `solver` is "sparsecholesky", or a preconditioner for CG."""
    import ngsolve

    if max_volume:
        switches += f"a{max_volume * np.prod(np.ptp(vertices, axis=0)):.12f}"
    named = {f"wall{n}": wall for n, wall in enumerate(walls or [BoundaryCondition(everywhere)])}
    ngsolve.SetNumThreads(torch.get_num_threads())
    with ngsolve.TaskManager():
        mesh = tetrahedra(vertices, faces, switches, {name: x.holds for name, x in named.items()})
        space, matrix, load, offset = _conduction(mesh, order, k, source, named)
        if solver == "sparsecholesky":
            inverse = matrix.Assemble().mat.Inverse(space.FreeDofs(), inverse=solver)
        else:
            preconditioner = ngsolve.Preconditioner(matrix, solver)
            inverse = ngsolve.CGSolver(
                matrix.Assemble().mat, preconditioner.mat, tol=1e-4, maxiter=5000, printrates=False
            )
        solution = ngsolve.GridFunction(space)
        solution.vec.data = inverse * load.Assemble().vec
        return _at(solution, mesh(*points.T)) + offset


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


def one_volume_a_voxel(mask, tol=1e-8):
    """Finite volumes on the voxels, as TauFactor has them, by PyAMG."""
    labels = ndimage.label(mask)[0]
    mask = np.isin(labels, np.setdiff1d(np.intersect1d(labels[0], labels[-1]), 0))
    numbers, count = np.cumsum(mask).reshape(mask.shape) - 1, int(mask.sum())
    pairs = []
    for axis in range(3):
        inside, own = np.moveaxis(mask, axis, 0), np.moveaxis(numbers, axis, 0)
        joined = inside[1:] & inside[:-1]
        pairs.append([own[1:][joined], own[:-1][joined]])
    links = sparse.csr_matrix(
        (np.ones(sum(len(p[0]) for p in pairs)), np.concatenate(pairs, 1)), (count, count)
    )
    inlet, outlet = (2.0 * np.bincount(numbers[end][mask[end]], minlength=count) for end in (0, -1))
    matrix = sparse.csgraph.laplacian(links + links.T) + sparse.diags(inlet + outlet)
    u = pyamg.ruge_stuben_solver(matrix.tocsr()).solve(inlet, tol=tol, accel="cg")
    return outlet @ u * len(mask) / mask[0].size
