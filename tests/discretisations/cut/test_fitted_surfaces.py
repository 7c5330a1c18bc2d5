"""Level functions that are traced on the planes of the solver's own grid."""

import math

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import geometry_models as gm
import itd_torch as itd
from geometry_models.core.tracing import SHARE
from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.surfaces.surface import Facetting
from itd_torch.discretisations.cut.space.tree import Tree
from itd_torch.fields.grid import Grid


def fitted(solid, cells, tol=1e-2):
    facetting = Facetting(tol, 10**6, torch.device("cpu"), cells=cells)
    return Family([Solid(solid)]).surfaces([facetting], False)[0]


def block_and_ball(seed, dim):
    """A block, turned or with faces on the planes of fine grids, less a ball."""
    random = np.random.default_rng(seed)
    turn = torch.eye(dim, dtype=torch.float64)
    if seed % 2:
        axis = random.normal(size=3) * [dim == 3, dim == 3, 1]
        turn = torch.from_numpy(Rotation.from_rotvec(axis).as_matrix()[:dim, :dim])
    halves = torch.from_numpy(random.choice([*range(36, 60), 80], dim) / 64)
    centre = torch.from_numpy(random.uniform(-0.08, 0.08, dim))

    def level(p):
        return ((p @ turn).abs() - halves).amax(1).maximum(0.3 - (p - centre).norm(dim=1))

    return gm.Implicit(level, [-1] * dim, [1] * dim)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([(4, 4, 4), (12, 12, 12), (8, 8), (5, 5)]))
def test_a_fitted_surface_gives_what_clipping_gives_at_any_depth(seed, cells):
    solid = block_and_ball(seed, len(cells))
    surface = fitted(solid, cells, tol=0.05)
    assume(surface.lattice is not None)
    trees = [Tree([surface], Grid(solid.bounds, cells), is_fitted) for is_fitted in (True, False)]
    for depth in range(5):
        layer = trees[0].layers[depth]
        keys = layer.keys[layer.fragments.is_cut].unique()
        keys = keys[:: 1 + len(keys) // 40]
        for tree in trees:
            tree.split([keys[:0]] * depth + [keys])
    for one, other in zip(*(tree.layers for tree in trees), strict=True):
        volumes = (x.fragments.volumes[x.fragments.volumes > 1e-3].sort()[0] for x in (one, other))
        assert torch.allclose(*volumes, atol=2e-5)
        for axis, (lower, upper) in enumerate(one.links):
            apart = one.fragments.cells[upper] - one.fragments.cells[lower]
            assert (apart == torch.eye(len(cells))[axis]).all()


def test_a_fitted_ball_keeps_its_volume_and_area():
    ball = gm.Implicit(lambda p: (p - 0.013).square().sum(1) - 0.25, [-1] * 3, [1] * 3)
    surface = fitted(ball, (12, 12, 12))
    assert [n % 12 for n in surface.lattice] == [0] * 3
    assert surface.measures.volume == pytest.approx(math.pi / 6, rel=5e-4)
    assert surface.measures.area == pytest.approx(math.pi, rel=SHARE * 1e-2)


def test_creases_that_a_lattice_would_blunt_are_traced_freely():
    turn = torch.from_numpy(Rotation.from_rotvec([0.3, 0.5, 0.2]).as_matrix())
    cube = gm.Implicit(lambda p: (p @ turn).abs().amax(1) - 0.5, [-1] * 3, [1] * 3)
    assert fitted(cube, (8, 8, 8), tol=1e-3).measures.area == pytest.approx(6, rel=5e-4)


@pytest.mark.parametrize("cells", [None, 12])
def test_heat_in_a_fitted_ball(cells):
    ball = gm.Implicit(lambda p: p.square().sum(1) - 0.49, [-1] * 3, [1] * 3)
    u = itd.solve(itd.Poisson(ball, source=6, boundary=[itd.Robin(2, 0)]), cells=cells)
    assert u([[0, 0, 0], [0.3, 0.4, 0]]).tolist() == pytest.approx([1.19, 0.94], rel=2e-3)
