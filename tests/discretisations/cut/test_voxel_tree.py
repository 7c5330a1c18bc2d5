"""A scan's voxels as the source of cut cells."""

import pickle

import numpy as np
import pytest
import torch
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, sparse

import geometry_models as gm
import itd_torch as itd
from geometry_models.scans.occupancy import Occupancy
from itd_torch.discretisations.cut import voxel_plan
from itd_torch.discretisations.cut.space.voxel_tree import VoxelFaces, VoxelTree
from itd_torch.fields.grid import Grid

CPU = torch.device("cpu")
LINEAR = {"basis": itd.BSpline(1), "tol": 1e-5}
ENDS = [itd.Dirichlet(1, "xmin"), itd.Dirichlet(0, "xmax")]


@pytest.fixture
def as_if_large(monkeypatch):
    """Small scans take the path of large ones."""
    monkeypatch.setattr(voxel_plan, "_LARGE", 0)
    monkeypatch.setattr(voxel_plan, "_FEWEST_CELLS", 1)


def slanted_channel(count, width, shift=0.0):
    """Grey values that exceed 0 in a straight channel at 20 degrees, `width` voxels wide."""
    x, y = torch.meshgrid(*[torch.arange(count, dtype=torch.float64) + 0.5] * 2, indexing="ij")
    across = (y - count / 2) * np.cos(0.35) - (x - count / 2) * np.sin(0.35)
    return (width / 2 + shift - across.abs()).clamp(-2, 2)


def conductance_by_bricks(k):
    """Between xmin and xmax, by bilinear elements that share all nodes. `k` is 0 in the void."""
    local = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6
    pixels, width = np.argwhere(k), k.shape[1] + 1
    nodes = (pixels @ [width, 1])[:, None] + [0, 1, width, width + 1]
    places = nodes.repeat(4, 1).ravel(), np.tile(nodes, 4).ravel()
    matrix = sparse.coo_matrix((np.outer(k[k > 0], local).ravel(), places)).toarray()
    rows = np.arange(len(matrix)) // width
    u, is_free = 1.0 * (rows == 0), (rows % len(k) > 0) & (matrix.diagonal() > 0)
    u[is_free] = np.linalg.solve(matrix[is_free][:, is_free], -(matrix @ u)[is_free])
    return u @ matrix @ u


@given(st.lists(st.integers(3, 11), min_size=2, max_size=3), st.integers(0, 99))
def test_fragments_are_the_connected_pieces_of_each_cell(shape, seed):
    random = np.random.default_rng(seed)
    mask = random.random(shape) < 0.55
    mask[(0,) * len(shape)] = mask[(-1,) * len(shape)] = True
    scan = Occupancy(gm.Voxels(mask, threshold=0.5, smooth=0), CPU)
    counts = tuple(-(-n // 4) for n in shape)
    box = torch.stack([scan.box[0], scan.box[0] + 4 * torch.tensor(counts)])
    tree = VoxelTree(VoxelFaces(scan, None), Grid(box, counts))
    assert tree.bodies()[1] == ndimage.label(mask)[1]
    for _ in range(3):
        keys = [x.keys.unique() for x in tree.layers[:2]]
        tree.split([x[torch.from_numpy(random.random(len(x)) < 0.5)] for x in keys])
    for layer in tree.layers:
        cells, pieces = layer.fragments.cells.unique(dim=0, return_counts=True)
        blocks = [mask[*(slice(k, k + layer.size) for k in layer.size * x)] for x in cells.numpy()]
        assert pieces.tolist() == [ndimage.label(x)[1] for x in blocks]
    volumes = [x.fragments.volumes[x.is_leaf].sum() * x.steps.prod() for x in tree.layers]
    assert float(sum(volumes)) == pytest.approx(mask.sum())
    assert sum(len(x.facets) for x in tree.leaves()) == len(tree.surface.faces)


@given(st.integers(0, 99))
def test_voxels_are_the_bricks_of_micro_fe(seed):
    random = np.random.default_rng(seed)
    mask = random.random((30, 8)) < 0.7
    mask[:, 0] = mask[:2] = mask[-2:] = True
    labels = ndimage.label(mask)[0]
    k = random.uniform(1, 5, mask.shape) * (labels == labels[0, 0])
    k[:2] = k[-2:] = 3
    problem = itd.Poisson(gm.Voxels(k > 0, smooth=0), conductivity=gm.Field(k), boundary=ENDS)
    u = itd.solve(problem, **LINEAR)
    assert float(u.flux("xmax")) == pytest.approx(conductance_by_bricks(k), rel=1e-3)
    assert u.report.reason == "one linear element for each voxel"


def test_any_conditions_hold_on_voxels(solve):
    """u = x / 2 - y on an L whose array is turned and mirrored."""
    mask = np.ones((6, 8), bool)
    mask[3:, 5:] = False
    scan = gm.Voxels(mask, spacing=[0.5, 0.25], direction=[[0, -1], [1, 0]], smooth=0)

    def exact(points):
        return points[:, 0] / 2 - points[:, 1]

    walls = [itd.Robin(2, lambda x: exact(x) - 0.5, "ymax"), itd.Dirichlet(exact)]
    u = solve(itd.Poisson(scan, boundary=walls), **LINEAR)
    points = torch.tensor([[-0.3, 0.2], [-1.6, 0.9], [-0.5, 2.6]], device="cpu").double()
    assert u(points).tolist() == pytest.approx(exact(points).tolist(), abs=1e-4)
    assert float(u.volume()) == pytest.approx(mask.sum() / 8)


def test_a_bar_of_voxels_is_pulled_and_warmed(tmp_path):
    scan = gm.Voxels(np.ones((8, 3, 2), bool), spacing=0.5, origin=0.25, smooth=0)
    young = gm.Field(np.repeat([100.0, 200.0], 4)[:, None, None], spacing=0.5, origin=0.25)
    supports = [itd.Sliding(side) for side in ("xmin", "ymin", "zmin")]
    problem = itd.Elasticity(
        scan,
        itd.Material(young=young, poisson=0, expansion=1e-3),
        boundary=[*supports, itd.Force([0.3, 0, 0], "xmax")],
        temperature=2,
    )
    itd.solve(problem, **LINEAR).save(tmp_path / "u.safetensors")
    u = itd.load(tmp_path / "u.safetensors")
    assert u([[4, 1.5, 1]])[0].tolist() == pytest.approx([0.014, 0.003, 0.002], rel=1e-3)
    assert u.von_mises([[1, 1, 0.4], [3, 1, 0.4]]).tolist() == pytest.approx([0.2] * 2, rel=1e-3)
    assert u.contains([[1, 1, 0.4], [1, 2, 0.4]]).tolist() == [True, False]


def test_a_rod_of_voxels_vibrates():
    scan = gm.Voxels(np.ones((40, 2), bool), smooth=0)
    material = itd.Material(young=1, poisson=0, density=1)
    held = [itd.Fixed("xmin"), itd.Displacement(y=0)]
    modes = itd.vibration_modes(
        itd.Elasticity(scan, material, boundary=held), 1, basis=itd.BSpline(1)
    )
    assert float(modes.frequencies[0]) == pytest.approx(1 / 160, rel=5e-3)


@pytest.mark.parametrize("basis", [None, itd.BSpline(1)])
def test_a_gap_stays_open_within_a_large_cell(as_if_large, basis):
    """A path folds back twice. With its gaps closed, it would conduct nine times as well."""
    mask = np.ones((96, 11), bool)
    mask[:91, 3] = mask[5:, 7] = mask[:2, 3:] = mask[-2:, :8] = False
    scan = gm.Voxels(mask)
    test = itd.effective_conductivity(scan, basis=basis)
    assert "from the scan's voxels" in test.report.reason
    assert test.value == pytest.approx(conductance_by_bricks(1.0 * mask) * 96 / 11, rel=0.1)
    u = pickle.loads(pickle.dumps(test.solution))
    assert u([[48, 1], [48, 5], [48, 9]]).tolist() == pytest.approx([5 / 6, 0.5, 1 / 6], abs=0.04)


def test_grey_values_place_a_wall_between_voxels(as_if_large):
    def conductivity(shift):
        return itd.effective_conductivity(gm.Voxels(slanted_channel(64, 9.3, shift), threshold=0))

    shift = torch.zeros((), dtype=torch.float64, requires_grad=True)
    test = conductivity(shift)
    assert float(test.solution.volume().detach()) == pytest.approx(
        9.3 * 64 / np.cos(0.35), rel=3e-3
    )
    # The ends are cut at a slant, which shortens the path by about 1%.
    assert test.value == pytest.approx(1.01 * 9.3 * np.cos(0.35) / 64, rel=0.02)
    test.value.backward()
    assert float(shift.grad) == pytest.approx(2 * test.value / 9.3, rel=0.1)


def test_a_smooth_wall_is_shown_with_the_values_behind_it(as_if_large, tmp_path):
    grey = slanted_channel(32, 7)
    grey[2:5, 26:29] = 2
    u = itd.solve(itd.Poisson(gm.Voxels(grey, threshold=0), boundary=ENDS))
    field = u._record.field
    wall = field.vertices[field.faces[:, 0]]
    assert u.report.islands == 1
    assert not ((wall[:, 0] < 6) & (wall[:, 1] > 24)).any()
    assert relative(u(wall), 1 - (wall[:, 0] + 0.5) / 32) < 0.06
    assert float(u.max()) == pytest.approx(1)


def test_the_largest_value_is_found_in_cut_leaves(as_if_large):
    mask = np.zeros((41, 9), bool)
    mask[:, 2:5] = True
    u = itd.solve(itd.Poisson(gm.Voxels(mask), source=2, boundary=[itd.Dirichlet(0, "xmin")]))
    assert float(u.max()) == pytest.approx(41**2, rel=5e-3)


def test_facets_serve_a_flux_through_a_smooth_wall(as_if_large):
    disc = gm.Voxels(np.hypot(*np.mgrid[-12:13, -12:13]) < 10)
    u = itd.solve(itd.Poisson(disc, source=1, boundary=[itd.Robin(1, 0)]))
    assert "from the scan's facets" in u.report.reason


def test_a_large_blocky_scan_is_refined_down_to_its_voxels(as_if_large):
    mask = np.ones((64, 16), bool)
    mask[24:40, :5] = False
    loads = [itd.Fixed("xmin"), itd.Force([1e-3, 0], "xmax")]
    solids = (
        gm.Voxels(mask, smooth=0),
        gm.Box([-0.5] * 2, [63.5, 15.5]) - gm.Box([23.5, -2], [39.5, 4.5]),
    )
    material = itd.Material(young=1, poisson=0.3)
    found, exact = (itd.solve(itd.Elasticity(x, material, boundary=loads)) for x in solids)
    assert "from the scan's voxels" in found.report.reason
    assert float(found.compliance()) == pytest.approx(float(exact.compliance()), rel=0.03)


@pytest.mark.parametrize("corner", [False, True])
def test_voxels_of_two_bodies_share_no_corner(corner):
    mask = np.zeros((4, 4, 4), bool)
    mask[:2, :2, :2] = True
    mask[2:, 2:, slice(2, 4) if corner else slice(0, 2)] = True
    u = itd.solve(itd.Poisson(gm.Voxels(mask, smooth=0), boundary=ENDS), **LINEAR)
    assert float(u.integral()) == pytest.approx(8, rel=1e-4)
    assert abs(float(u.flux("xmax"))) < 1e-4
