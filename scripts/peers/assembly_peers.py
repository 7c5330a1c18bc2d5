"""The hot end by NGSolve, on curved tetrahedra that Netgen makes of the glued bodies.

The temperature has a space for each group of bonded bodies, and a contact between two groups is the
term h (u_a - u_b)(v_a - v_b) on their shared faces. The displacement is continuous throughout.
"""

import time

import numpy as np

from geometry_models.support.materials import CATALOGUE
from scripts.problems import hot_end_case as case

#: The bodies that are bonded to each other for heat.
_GROUPS = [("Cartridge",), ("Heater block", "Nozzle", "Heat break"), ("Heat sink", "Mount")]


def _mesh(size, order):
    """Faces are named "air", "fixed", or by the two bodies that share them."""
    import ngsolve
    from netgen import occ

    solids = occ.OCCGeometry(str(case.FILE)).shape.solids
    shape = occ.Glue([x for x in solids if x.name in case.MATERIALS])
    owners = {}
    for solid in shape.solids:
        for face in solid.faces:
            owners.setdefault(face, []).append(solid.name)
    end = max(face.center[1] for face in owners)
    for face, names in owners.items():
        outer = "fixed" if face.center[1] > end - 1e-6 else "air"
        face.name = " and ".join(sorted(names)) if len(names) == 2 else outer
    # The solution is singular along edges, so the elements there are smaller.
    shape.edges.maxh = size / 2
    mesh = ngsolve.Mesh(occ.OCCGeometry(shape).GenerateMesh(maxh=size, grading=0.5))
    mesh.Curve(order)
    return mesh


def _property(mesh, name, factor=1.0):
    values = {body: getattr(CATALOGUE[x], name) * factor for body, x in case.MATERIALS.items()}
    return mesh.MaterialCF(values)


def _temperature(mesh, order):
    import ngsolve
    from ngsolve import ds, dx, grad

    spaces = [ngsolve.H1(mesh, order=order, definedon="|".join(x)) for x in _GROUPS]
    space = ngsolve.FESpace(spaces)
    us, vs = space.TnT()
    group = {body: k for k, bodies in enumerate(_GROUPS) for body in bodies}
    matrix, load = ngsolve.BilinearForm(space, symmetric=True), ngsolve.LinearForm(space)
    for u, v, bodies in zip(us, vs, _GROUPS, strict=True):
        own = mesh.Materials("|".join(bodies))
        matrix += _property(mesh, "conductivity", 1e-3) * grad(u) * grad(v) * dx(own)
        matrix += case.FILM * u * v * ds(own.Boundaries() * mesh.Boundaries("air|fixed"))
    for pair, conductance in case.CONTACTS.items():
        a, b = map(group.get, pair)
        matrix += conductance * (us[a] - us[b]) * (vs[a] - vs[b]) * ds(" and ".join(sorted(pair)))
    volume = ngsolve.Integrate(1, mesh, definedon=mesh.Materials(case.HEATED))
    load += case.POWER / volume * vs[group[case.HEATED]] * dx(case.HEATED)
    rise = ngsolve.GridFunction(space)
    inverse = matrix.Assemble().mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    rise.vec.data = inverse * load.Assemble().vec
    return mesh.MaterialCF({body: rise.components[k] for body, k in group.items()})


def _displacement(mesh, order, rise):
    """The displacement, the von Mises stress and the number of unknowns."""
    import ngsolve
    from ngsolve import Id, InnerProduct, Sym, Trace, dx, grad

    young, poisson = _property(mesh, "young", 1e-6), _property(mesh, "poisson")
    shear, bulk = young / (2 + 2 * poisson), young / (3 - 6 * poisson)

    def deviator(strain):
        return 2 * shear * (strain - Trace(strain) / 3 * Id(3))

    space = ngsolve.VectorH1(mesh, order=order, dirichlet="fixed")
    u, v = (Sym(grad(x)) for x in space.TnT())
    energy = InnerProduct(deviator(u), v) + bulk * Trace(u) * Trace(v)
    matrix = ngsolve.BilinearForm(energy.Compile() * dx, symmetric=True)
    preconditioner = ngsolve.Preconditioner(matrix, "bddc", inverse="sparsecholesky")
    load = ngsolve.LinearForm(3 * bulk * _property(mesh, "expansion") * rise * Trace(v) * dx)
    solver = ngsolve.CGSolver(matrix.Assemble().mat, preconditioner.mat, tol=1e-8, maxiter=3000)
    moved = ngsolve.GridFunction(space)
    moved.vec.data = solver * load.Assemble().vec
    stress = deviator(Sym(grad(moved)))
    return moved, ngsolve.sqrt(1.5 * InnerProduct(stress, stress)), space.ndof


def hot_end(points, size, order):
    """The temperature [N], displacement [N, 3] and von Mises stress [N] at points within the
    bodies, NaN at any other; and the unknowns and CPU seconds."""
    start = time.process_time()
    mesh = _mesh(size, order)
    rise = _temperature(mesh, order)
    moved, von_mises, unknowns = _displacement(mesh, order, rise)
    seconds, located = time.process_time() - start, mesh(*points.T)
    is_found, fields = located["nr"] >= 0, {}
    for name, field in (("u", rise + case.AMBIENT), ("moved", moved), ("von_mises", von_mises)):
        fields[name] = np.full((len(points), field.dim), np.nan)
        fields[name][is_found] = field(located[is_found])
    return {**{k: x.squeeze() for k, x in fields.items()}, "unknowns": unknowns, "seconds": seconds}
