"""The parts of the cut-cell method, against closed forms and dense linear algebra."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, sparse

import geometry_models as gm
import itd_torch as itd
from geometry_models.family import Family
from geometry_models.solid import Solid
from geometry_models.support.indexing import components, where
from geometry_models.surfaces.surface import Facetting
from itd_torch.discretisations.cut.integration.form import CutForm
from itd_torch.discretisations.cut.operators.hierarchical import HierarchicalOperator
from itd_torch.discretisations.cut.operators.matrices import block_entries
from itd_torch.discretisations.cut.space.element import element_of
from itd_torch.discretisations.cut.space.splines import Splines
from itd_torch.discretisations.cut.space.tree import Tree
from itd_torch.fields.grid import Grid
from itd_torch.kernels.sparse import from_blocks

CPU = torch.device("cpu")
seeds = st.integers(0, 1000)


def tree_of(geometry, cells, splits=0, seed=0):
    surface = Solid(geometry).surface(Facetting(1e-2, 10**6, CPU))
    box = torch.stack([surface.vertices.amin(0), surface.vertices.amax(0)])
    tree, random = Tree([surface], Grid(box, cells)), np.random.default_rng(seed)
    for _ in range(splits):
        leaves = [where(layer.is_leaf) for layer in tree.layers]
        tree.split(
            tree.closure([x[random.integers(len(x), size=1)] if len(x) else x for x in leaves])
        )
    tree.fresh = []
    return tree


def form_of(geometry, tree, order=2, tol=1e-8):
    problem = itd.Poisson(geometry, source=1, boundary=[itd.Robin(1, 0)])
    element = element_of(itd.BSpline(order), geometry.dim, CPU)
    return CutForm([problem._weak_form()], Family([Solid(geometry)]), tree, element, tol)


@given(seeds, st.integers(1, 60))
def test_components_agree_with_scipy(seed, count):
    first, second = np.random.default_rng(seed).integers(count, size=(2, count))
    graph = sparse.coo_array((np.ones(count), (first, second)), shape=(count, count))
    expected = sparse.csgraph.connected_components(graph, directed=False)
    labels, found = components(torch.from_numpy(first), torch.from_numpy(second), count)
    assert (found, labels.tolist()) == (expected[0], expected[1].tolist())


@given(seeds, st.tuples(*[st.integers(0, 4)] * 3))
def test_weights_integrate_polynomials_over_a_simplex(seed, powers):
    corners = np.r_[np.zeros((1, 3)), np.eye(3)]
    simplex = gm.Mesh(corners, [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
    tree = tree_of(simplex, (2, 3, 4), splits=2, seed=seed)
    form, total = form_of(simplex, tree), 0
    for depth, terms in form.layers.items():
        layer = tree.layers[depth]
        points = (
            layer.fragments.cells[terms.interior.fragments, None] + form.element.places
        ) * layer.steps
        total += ((points ** torch.tensor(powers)).prod(2) * terms.interior.weights).sum()
    exact = math.prod(map(math.factorial, powers)) / math.factorial(sum(powers) + 3)
    assert float(total) == pytest.approx(exact, rel=1e-5)


@given(seeds, st.sampled_from([(1, 1), (3, 4), (1, 1, 1), (2, 3, 2), (7, 6, 5)]))
def test_fragments_connect_as_the_solid_does_on_any_grid(seed, cells):
    mask = np.random.default_rng(seed).random((7, 6, 5)[: len(cells)]) < 0.3
    tree = tree_of(gm.Voxels(mask), cells, splits=1, seed=seed)
    assert tree.bodies()[1] == ndimage.label(mask)[1]
    volume = sum((x.fragments.volumes * x.is_leaf).sum() * x.steps.prod() for x in tree.layers)
    assert float(volume) == pytest.approx(tree.surface.measures.volume, rel=1e-5)


@given(seeds, st.sampled_from([(9, 8), (7, 6, 5)]))
def test_planes_through_the_voxels_centres_give_what_clipping_gives(seed, shape):
    scan = gm.Voxels(
        np.pad(np.random.default_rng(seed).random(shape) < 0.45, (0, 1), constant_values=1)
    )
    surface, counts = (
        Solid(scan).surface(Facetting(1e-2, 10**6, CPU)),
        tuple(n // 2 + 2 for n in shape),
    )
    box = torch.tensor([[-1.0] * len(shape), [2 * n - 1 for n in counts]], dtype=torch.float64)
    fitted, clipped = (Tree([surface], Grid(box, counts), is_fitted) for is_fitted in (True, False))
    for tree in (fitted, clipped):
        tree.split([tree.layers[0].keys.unique()[::2]])
    assert fitted.bodies()[1] == clipped.bodies()[1]
    for one, other in zip(fitted.layers, clipped.layers, strict=True):
        volumes = (x.fragments.volumes[x.fragments.volumes > 1e-5].sort()[0] for x in (one, other))
        assert torch.allclose(*volumes, atol=1e-6)


@given(seeds, st.integers(1, 3))
def test_the_hierarchical_operator_is_that_of_its_leaves(seed, order):
    geometry = gm.Sphere([0, 0], 1) - gm.Box([-0.3, 0.01], [2, 0.02])
    tree = tree_of(geometry, (5, 6), splits=3, seed=seed)
    form = form_of(geometry, tree, order)
    splines = Splines(tree, form.element, 1, torch.ones_like(tree.layers[0].is_leaf))
    operator = HierarchicalOperator({d: x.terms for d, x in form.layers.items()}, splines)
    x = (
        torch.from_numpy(np.random.default_rng(seed).normal(size=(sum(splines.sizes), 1)))
        * operator.is_used
    )
    by_leaf = splines.tested(form.residuals(splines.on_fragments(x)))
    assert torch.allclose(splines.tested(form.loads()) - operator(x), by_leaf, atol=1e-9)
    assert (x * operator(x)).sum() > 0


@given(seeds, st.integers(1, 2))
def test_each_level_and_its_matrix_are_galerkins(seed, order):
    geometry = gm.Sphere([0, 0], 1) - gm.Box([-0.3, 0.01], [2, 0.02])
    tree = tree_of(geometry, (5, 6), splits=2, seed=seed)
    form = form_of(geometry, tree, order)
    splines = Splines(tree, form.element, 1, torch.ones_like(tree.layers[0].is_leaf))
    operator = HierarchicalOperator({d: x.terms for d, x in form.layers.items()}, splines)
    for position, terms in operator.level_terms():
        level, own = splines.levels[position], operator.on_level(position, terms, torch.float64)
        rows, columns, blocks = block_entries(level, terms, form.element, 1)
        matrix = from_blocks(rows, columns, blocks, level.count).to_dense()
        units = torch.eye(level.count, dtype=torch.float64)
        assert torch.allclose(own(units), matrix, atol=1e-9)
        assert torch.allclose(own.diagonal()[:, 0], matrix.diagonal(), atol=1e-9)
        x = units[:, level.is_used]
        placed = [
            x if k == position else x.new_zeros(n, x.shape[1]) for k, n in enumerate(splines.sizes)
        ]
        images = operator(torch.cat(placed)).split(splines.sizes)[position]
        assert torch.allclose(images[level.is_used], (matrix @ x)[level.is_used], atol=1e-9)
