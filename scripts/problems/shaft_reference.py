"""The stepped shaft by an independent solver: Fourier modes about its axis, and cubic elements on
a section that is graded geometrically towards every corner.

The torque twists it (mode 0), and the force along -y bends it (mode 1), with the angle t from y:
u_r = U cos t, u_t = V sin t + T, u_x = W cos t.
"""

import itertools

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import spsolve

#: In mm: each step's ends along x, and its radius. The first is fixed, the second is loaded, and
#: the last slides.
STEPS = [(0, 20, 10), (20, 30, 40), (30, 50, 15), (50, 60, 20), (60, 80, 10)]
YOUNG, POISSON, FORCE, TORQUE = 210e3, 0.3, 2000, 50000
SHEAR = YOUNG / (2 + 2 * POISSON)
LAME = 2 * SHEAR * POISSON / (1 - 2 * POISSON)
DEGREE = 3


class Line:
    """Continuous piecewise cubics, on intervals that shrink towards each of the `corners`."""

    def __init__(self, corners, layers):
        half = np.r_[0, 0.5 * 0.3 ** np.arange(layers)[::-1]]
        shares = np.r_[half, 1 - half[-2:0:-1]]
        breaks = np.r_[*(a + (b - a) * shares for a, b in itertools.pairwise(corners)), corners[-1]]
        self.knots = np.r_[breaks[0], breaks.repeat(DEGREE), breaks[-1]]
        nodes, weights = legendre.leggauss(DEGREE + 3)
        self.points = (breaks[:-1, None] + np.diff(breaks)[:, None] * (nodes + 1) / 2).ravel()
        self.weights = (np.diff(breaks)[:, None] * weights / 2).ravel()
        self.values, self.slopes = self.at(self.points), self.at(self.points, 1)

    def at(self, points, derivative=0):
        basis = BSpline(self.knots, np.eye(len(self.knots) - DEGREE - 1), DEGREE)
        return sparse.csr_array(basis(points, derivative))

    def integrals(self, first, last):
        return self.values.T @ (self.weights * (self.points > first) * (self.points < last))


class Shaft:
    def __init__(self, layers=9):
        self.x, self.r = x, r = (
            Line([0, 20, 30, 50, 60, 80], layers),
            Line([0, 10, 15, 20, 40], layers),
        )
        radii = np.select([x.points < end for _, end, _ in STEPS], [step[2] for step in STEPS])
        weights = np.outer(x.weights, r.weights * r.points) * (r.points < radii[:, None])
        self._weights = sparse.diags_array(weights.ravel())
        along = sparse.kron(x.slopes, r.values)
        radial = sparse.kron(x.values, r.slopes)
        hoop = sparse.kron(x.values, sparse.diags_array(1 / r.points) @ r.values)

        def on_wall(step):
            first, last, radius = STEPS[step]
            return np.kron(x.integrals(first, last), r.at([radius]).toarray()[0])

        fixed, sliding, mean = on_wall(0) > 0, on_wall(-1) > 0, on_wall(1) / on_wall(1).sum()
        twisting = 2 * np.pi * SHEAR * (self._energy(along) + self._energy(radial - hoop))
        self.twist, torsion = _solved(twisting, TORQUE / STEPS[1][2] * mean, fixed)

        zero = 0 * hoop
        normal = [[radial, zero, zero], [hoop, hoop, zero], [zero, zero, along]]
        shear = [[-hoop, radial - hoop, zero], [along, zero, radial], [zero, along, -hoop]]
        normal, shear = ([sparse.hstack(row) for row in rows] for rows in (normal, shear))
        bending = LAME * self._energy(sum(normal)) + SHEAR * (
            2 * sum(map(self._energy, normal)) + sum(map(self._energy, shear))
        )
        loads = FORCE / 2 * np.r_[-mean, mean, 0 * mean]
        self.bend, work = _solved(np.pi * bending, loads, np.r_[fixed | sliding, fixed, fixed])
        self.compliance = torsion + work

    def _energy(self, strain):
        return strain.T @ self._weights @ strain

    def __call__(self, points):
        """The displacements [N, 3]."""
        x, y, z = np.asarray(points).T
        radius, angle = np.hypot(y, z), np.arctan2(z, y)
        first, second = self.x.at(x), self.r.at(radius).toarray()
        u, v, w, twist = (
            ((first @ field.reshape(first.shape[1], -1)) * second).sum(1)
            for field in (*self.bend.reshape(3, -1), self.twist)
        )
        cos, sin = np.cos(angle), np.sin(angle)
        out, around = u * cos, v * sin + twist
        return np.c_[w * cos, out * cos - around * sin, out * sin + around * cos]


def _solved(matrix, loads, is_dirichlet):
    """The coefficients, and the work of the loads."""
    free = np.flatnonzero((matrix.diagonal() > 0) & ~is_dirichlet)
    scale = sparse.diags_array(matrix.diagonal()[free] ** -0.5)
    found = np.zeros(len(loads))
    found[free] = scale @ spsolve(
        (scale @ matrix.tocsr()[free][:, free] @ scale).tocsc(), scale @ loads[free]
    )
    return found, found @ loads


def points_inside(count=2000):
    points = np.random.default_rng(0).uniform([0, -40, -40], [80, 40, 40], (8 * count, 3))
    radii = np.select([points[:, 0] < end for _, end, _ in STEPS], [step[2] for step in STEPS])
    return points[np.hypot(points[:, 1], points[:, 2]) < 0.99 * radii][:count]


if __name__ == "__main__":
    for layers in (5, 7, 9):
        print(f"{layers} layers: compliance {Shaft(layers).compliance:.5f} N mm")
