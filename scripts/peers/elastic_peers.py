"""Other solvers for a part of young 1 and poisson 0.3, fixed on one face of its bounds, with the
force (0, 0, -1) spread over another. Each gives the displacement at `points`."""

import shutil
import tempfile

import numpy as np
import torch

from scripts.peers.heat_peers import tetrahedra

SHEAR, LAME = 1 / 2.6, 0.3 / (1.3 * 0.4)


def _on(face, bounds):
    axis, end = "xyz".index(face[0]), int(face.endswith("max"))
    return lambda points: np.abs(points[..., axis] - bounds[end][axis]) < 1e-5 * np.ptp(bounds)


def _by_ngsolve(mesh, points, order, solver):
    """`solver` is "sparsecholesky", or a preconditioner for CG."""
    import ngsolve

    space = ngsolve.VectorH1(mesh, order=order, dirichlet="fixed")
    u, v = space.TnT()
    strain, tested = (ngsolve.Sym(ngsolve.grad(x)) for x in (u, v))
    matrix = ngsolve.BilinearForm(space, symmetric=True, condense=order > 3)
    energy = 2 * SHEAR * ngsolve.InnerProduct(strain, tested) + LAME * ngsolve.div(u) * ngsolve.div(
        v
    )
    matrix += energy.Compile() * ngsolve.dx
    area = ngsolve.Integrate(1, mesh, definedon=mesh.Boundaries("loaded"))
    load = ngsolve.LinearForm(-v[2] / area * ngsolve.ds("loaded")).Assemble()
    if solver == "sparsecholesky":
        inverse = matrix.Assemble().mat.Inverse(space.FreeDofs(order > 3), inverse=solver)
    else:
        preconditioner = ngsolve.Preconditioner(matrix, solver, inverse="sparsecholesky")
        inverse = ngsolve.CGSolver(
            matrix.Assemble().mat, preconditioner.mat, tol=1e-3, maxiter=2000, printrates=False
        )
    solution = ngsolve.GridFunction(space)
    solution.vec.data = inverse * load.vec
    if order > 3:
        solution.vec.data += matrix.harmonic_extension * solution.vec
    located = mesh(*points.T)
    found, values = located["nr"] >= 0, np.zeros_like(points)
    values[found] = solution(located[found])
    return values


def from_triangles(vertices, faces, ends, points, switches, order, solver):
    import ngsolve

    bounds = np.array([vertices.min(0), vertices.max(0)])
    walls = {"fixed": _on(ends[0], bounds), "loaded": _on(ends[1], bounds)}
    ngsolve.SetNumThreads(torch.get_num_threads())
    with ngsolve.TaskManager():
        return _by_ngsolve(tetrahedra(vertices, faces, switches, walls), points, order, solver)


def from_step(path, ends, points, grading, order, solver):
    """It is meshed in millimetres, for inches. `grading` is Netgen's safety for curvature."""
    import ngsolve
    from netgen import occ

    with tempfile.TemporaryDirectory() as folder:  # Netgen knows the suffix in lower case only
        shape = occ.OCCGeometry(shutil.copy(path, f"{folder}/part.step")).shape
    middles = np.array([[face.center[axis] for axis in range(3)] for face in shape.faces])
    bounds = np.array([middles.min(0), middles.max(0)])  # the shape's own box is loose
    for face, middle in zip(shape.faces, middles, strict=True):
        for name, end in zip(("fixed", "loaded"), ends, strict=True):
            if _on(end, bounds)(middle):
                face.name = name
    ngsolve.SetNumThreads(torch.get_num_threads())
    with ngsolve.TaskManager():
        mesh = ngsolve.Mesh(occ.OCCGeometry(shape).GenerateMesh(curvaturesafety=grading))
        return 25.4 * _by_ngsolve(mesh.Curve(min(order, 3)), 25.4 * points, order, solver)


def finite_cells(vertices, faces, ends, points, cells, order):
    """mlhp: a trunk space on the active cells, moment fitting, a penalty and additive Schwarz."""
    import mlhp

    bounds = np.array([vertices.min(0), vertices.max(0)])
    lower, sides = bounds[0] - 1e-7, bounds[1] - bounds[0] + 2e-7
    solid = mlhp.rayIntersectionDomain(mlhp.triangulation(vertices.tolist(), faces.tolist()))
    counts = np.ceil(cells * sides / sides.max()).astype(int).tolist()
    whole = mlhp.makeGrid(counts, sides.tolist(), lower.tolist())
    grid = mlhp.makeRefinedGrid(mlhp.makeFilteredGrid(whole, domain=solid, nseedpoints=5))
    basis = mlhp.makeHpTrunkSpace(grid, order, nfields=3)
    matrix = mlhp.allocateSparseMatrix(basis)
    load = mlhp.allocateRhsVector(matrix)

    def wall(face):
        own = faces[_on(face, bounds)(vertices[faces]).all(1)]
        area = np.linalg.norm(np.cross(*np.diff(vertices[own], axis=1).swapaxes(0, 1)), axis=1)
        triangles = mlhp.triangulation(vertices.tolist(), own.tolist())
        return mlhp.simplexQuadrature(*mlhp.intersectWithMesh(triangles, grid)), area.sum() / 2

    (fixed, _), (loaded, area) = map(wall, ends)
    springs, none = (mlhp.vectorField(3, [x] * 3) for x in (1e3 * cells / sides.max(), 0.0))
    mlhp.integrateOnSurface(basis, mlhp.l2BoundaryIntegrand(springs, none), [matrix, load], fixed)
    push = mlhp.neumannIntegrand(mlhp.vectorField(3, [0.0, 0.0, -1 / area]))
    mlhp.integrateOnSurface(basis, push, [load], loaded)
    law = mlhp.isotropicElasticMaterial(mlhp.scalarField(3, 1.0), mlhp.scalarField(3, 0.3))
    integrand = mlhp.staticDomainIntegrand(mlhp.smallStrainKinematics(3), law)
    rule = mlhp.momentFittingQuadrature(solid, depth=2, epsilon=1e-6)
    mlhp.integrateOnDomain(basis, integrand, [matrix, load], quadrature=rule)
    blocks = mlhp.additiveSchwarzPreconditioner(matrix, basis)
    field = mlhp.vectorEvaluator(basis, mlhp.cg(matrix, load, M=blocks, rtol=1e-4, maxiter=3000))
    return np.array([field(point) for point in points.tolist()])
