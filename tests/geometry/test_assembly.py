"""Dividing a solid into pieces and joints, against closed forms."""

import itertools
import json
import math
from importlib.resources import files

import numpy as np
import pytest
import step_files
import torch
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import geometry_models as gm
import itd_torch as itd
from geometry_models.assembly import describe_loose, divided
from geometry_models.meshes.crossings import Crossings
from geometry_models.solid import Solid
from geometry_models.support.errors import TangledError
from geometry_models.surfaces.boxes import overlapping
from geometry_models.surfaces.contacts import Skin
from geometry_models.surfaces.surface import Facetting, area_normals
from geometry_models.surfaces.triangles import Triangles, compacted

HOT_END = files("itd_torch.cli") / "hot_end.step"
SEEDS = st.integers(0, 10**6)


def checked(geometry, regions, tol=1e-2):
    """The divided surface, once it has shown what the solver relies on."""
    surface = divided(Solid(geometry), regions, Facetting(tol, 400_000, torch.device("cpu")))
    vertices, faces, assembly = surface.vertices.numpy(), surface.faces.numpy(), surface.assembly
    pieces, partners, leads = (
        x.numpy() for x in (assembly.pieces, assembly.partners, assembly.leads)
    )
    assert len(np.unique(faces * len(assembly.volumes) + pieces[:, None])) == len(vertices)
    led = set(zip(pieces[leads], partners[leads], strict=True))
    joined = set(zip(pieces[partners >= 0], partners[partners >= 0], strict=True))
    assert joined == led | {x[::-1] for x in led}
    assert len(joined) == 2 * len(led)
    if geometry.dim == 2:
        assert sorted(faces[:, 0]) == sorted(faces[:, 1]) == list(range(len(vertices)))
        return surface
    assert Skin.of(vertices, faces, 0).is_closed
    weights = np.random.default_rng(0).dirichlet([0.5] * 3, 4)
    for partner in set(partners[leads]):
        points = (weights @ vertices[faces[leads & (partners == partner)]]).reshape(-1, 3)
        own = compacted(vertices, faces[pieces == partner])
        beyond = Triangles(*own).closest(points)[0] * (Crossings(*own)(points) < 0.5)
        assert beyond.max() < 3e-6 * np.abs(vertices).max()
    return surface


def volumes(surface):
    """By the regions that hold it, the volume."""
    found = {}
    for members, volume in zip(surface.assembly.members, surface.assembly.volumes, strict=True):
        found[members] = found.get(members, 0) + volume
    return found


def joint_areas(surface):
    """The area of all joints, on their leading and on their following sides."""
    areas, assembly = area_normals(surface.corners).norm(dim=1), surface.assembly
    return [
        float(areas[x].sum()) for x in (assembly.leads, (assembly.partners >= 0) & ~assembly.leads)
    ]


def turned_box(lower, upper, turn, dtype=float):
    mesh = trimesh.creation.box(bounds=[lower, upper])
    return gm.Mesh(turn.apply(np.array(mesh.vertices)).astype(dtype), mesh.faces)


def voxels(lower, upper):
    mask = np.zeros((6, 6, 6), bool)
    mask[tuple(map(slice, lower, upper))] = True
    return mask


@settings(max_examples=6)
@given(SEEDS)
def test_boxes_give_the_volumes_and_areas_of_their_voxels(seed):
    """Corners on a small lattice make faces flush, edges meet, and boxes touch and overlap."""
    random = np.random.default_rng(seed)
    turn = Rotation.random(rng=random) if seed % 3 else Rotation.identity()
    ends = [np.sort([random.choice(5, 2, False) + 1 for _ in range(3)]).T for _ in range(5)]
    boxes = [turned_box(*x, turn, "f4" if seed % 2 else float) for x in ends]
    masks = [voxels(*x) for x in ends]
    surface = checked(boxes[0] | boxes[1] | boxes[2], boxes[1:])
    solid = masks[0] | masks[1] | masks[2]
    patterns, counts = np.unique(np.stack(masks[1:], -1)[solid], axis=0, return_counts=True)
    expected = dict(zip(map(tuple, patterns.tolist()), counts, strict=True))
    assert volumes(surface) == pytest.approx(expected, rel=1e-5)
    exposed = sum(np.diff(solid, axis=k, prepend=False, append=False).sum() for k in range(3))
    assert surface.measures.area == pytest.approx(exposed, rel=1e-5)
    assert surface.measures.volume == pytest.approx(solid.sum(), rel=1e-5)


@pytest.mark.parametrize("thickness", [0.1, 2e-4])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_turned_layer_keeps_its_thickness(thickness, dim):
    def slab(low, high):
        if dim == 3:
            return turned_box(
                [low, 0, 0], [high, 1, 1], Rotation.from_rotvec([0.3, 0.5, 0.7]), "f4"
            )
        corners = np.array([[low, 0], [high, 0], [high, 1], [low, 1]])
        return gm.Polygon((corners @ [[0.8, 0.6], [-0.6, 0.8]]).astype("f4"))

    surface = checked(slab(0, 1), [slab(0.4, 0.4 + thickness)])
    expected = {(True,): thickness, (False,): 1 - thickness}
    assert volumes(surface) == pytest.approx(expected, abs=2e-7)
    assert joint_areas(surface) == pytest.approx([2, 2], rel=1e-5)
    assert (surface.assembly.pieces[surface.assembly.leads] == 0).all()


def test_regions_that_miss_repeat_or_fill_the_solid():
    ball = gm.Sphere([0, 0, 0], 1)
    core, far = gm.Sphere([0, 0, 0], 0.9998), gm.Box([2, 2, 2], [3, 3, 3])
    surface = checked(
        ball, [gm.Sphere([0, 0, 0], 1), far, core, gm.Sphere([0, 0, 0], 0.9998), ball]
    )
    shares = {k: x / (4 / 3 * math.pi) for k, x in volumes(surface).items()}
    inner, outer = (True, False, True, True, True), (True, False, False, False, True)
    assert shares == pytest.approx({inner: 0.9998**3, outer: 1 - 0.9998**3}, rel=1e-3)
    assert surface.measures.area == pytest.approx(4 * math.pi, rel=3e-3)


def test_a_formula_as_a_region():
    half = gm.Implicit(lambda x: x.sum(1) - 1, [0, 0, 0], [1, 1, 1])
    surface = checked(gm.Box([0, 0, 0], [1, 1, 1]), [half])
    assert volumes(surface) == pytest.approx({(True,): 1 / 6, (False,): 5 / 6}, rel=2e-3)
    assert surface.measures.area == pytest.approx(6, rel=1e-4)


def test_a_traced_region_leaves_no_skin_and_loses_no_layer():
    ball = gm.Implicit(lambda x: x.norm(dim=1) - 1, [-1.2] * 3, [1.2] * 3)
    assert list(volumes(checked(gm.Sphere([0, 0, 0], 1), [ball]))) == [(True,)]
    film = gm.Implicit(lambda x: (x[:, 0] + 0.2 * x[:, 1] - 0.5).abs() - 1e-7, [0, 0], [1, 1])
    with pytest.raises(TangledError, match="too thin"):
        checked(gm.Box([0, 0], [1, 1]), [film])


def test_a_joint_is_imprinted_on_both_sides():
    plate, boss = gm.Box([0, 0, 0], [10, 10, 0.1]), gm.Cylinder([3, 3, 0.1], [3, 3, 4], 1)
    ledge = gm.Box([9, 8, 0.1], [12, 12, 3])
    surface = checked(plate | boss | ledge, [boss])
    assert joint_areas(surface) == pytest.approx([math.pi + 2] * 2, rel=1e-9)


def _turned(shape, axis, angle):
    from OCP.BRepBuilderAPI import BRepBuilderAPI_Transform
    from OCP.gp import gp_Ax1, gp_Dir, gp_Pnt, gp_Trsf

    (motion := gp_Trsf()).SetRotation(gp_Ax1(gp_Pnt(0, 0, 0), gp_Dir(*axis)), angle)
    return BRepBuilderAPI_Transform(shape, motion, True).Shape()


def _fits():
    """By name: bodies whose seams, and so whose facets, differ; and the area of their joints."""
    cut, block = step_files.cut, step_files.box((-5, -5, -2), (5, 5, 2))

    def rod(radius, low, high, angle=0.0):
        return _turned(step_files.cylinder((0, 0, low), radius, high - low), (0, 0, 1), angle)

    def slanted(shape):
        return _turned(shape, (1, 0, 0), 0.5)

    shaft, ball = rod(2, -6, 6, 0.37), step_files.sphere((0, 0, 0), 1.5)
    coat = _turned(cut(rod(2.002, -2, 2), rod(2, -3, 3)), (0, 0, 1), 0.2)
    return {
        "slanted": ([cut(block, slanted(rod(2, -6, 6))), slanted(shaft)], 16 / math.cos(0.5)),
        "blind": ([cut(block, rod(2, 0, 3)), rod(2, 0, 5, 0.37)], 12),
        "pressed": ([cut(block, rod(1.992, -3, 3)), shaft], 16),
        "loose": ([cut(block, rod(2.01, -3, 3)), shaft], 0),
        "coated": ([cut(block, rod(2.002, -3, 3)), coat, shaft], 32),
        "ball": ([cut(block, ball), _turned(ball, (1, 2, 3), 0.9)], 9),
        "stacked": ([cut(block, rod(2, -3, 3)), rod(2, -2, 0, 0.1), rod(2, 0, 2, 0.37)], 20),
    }


@pytest.mark.parametrize("name", _fits())
def test_curved_joints_between_step_bodies(name, tmp_path):
    bodies, area = _fits()[name]
    named = {f"body {k}": _turned(x, (3, 2, 1), 0.8) for k, x in enumerate(bodies)}
    part = gm.load(step_files.step(tmp_path / "fit.step", named))
    surface = checked(part, part.bodies[:1])
    assert surface.assembly.names == list(named)
    leading, following = joint_areas(surface)
    assert leading == pytest.approx(math.pi * area, rel=5e-3)
    # The following side has moved, to hold the other.
    assert following == pytest.approx(leading, rel=3e-2)
    assert surface.error < 6e-3
    if name in ("ball", "stacked"):  # No wall is left within the block.
        exposed = surface.corners[surface.assembly.partners < 0].flatten(0, 1).numpy()
        turn = Rotation.from_rotvec(0.8 * np.array([3, 2, 1]) / 14**0.5)
        assert np.abs(turn.inv().apply(exposed) / [5, 5, 2]).max(1) == pytest.approx(1, abs=1e-5)


def test_a_coating_thinner_than_the_facets_are_true(tmp_path):
    rod = gm.load(
        step_files.step(tmp_path / "rod.step", {"rod": step_files.cylinder((0, 0, 0), 2, 3)})
    )
    flush, core = (gm.Cylinder([0, 0, -1], [0, 0, 5], radius) for radius in (2, 1.9992))
    assert list(volumes(checked(rod, [flush]))) == [(True,)]
    assert volumes(checked(rod, [core]))[False,] == pytest.approx(
        3 * math.pi * (4 - 1.9992**2), rel=2e-2
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_joints_move_with_their_regions(dim):
    """A block of the width w on a plate, and a layer in the plate up to the height h."""
    w, h = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (3.0, 0.4))
    plate = gm.Box([0, 0, 0][:dim], [9, 1, 4][:dim])
    block = gm.Box([2, 1, 1][:dim], torch.stack([2 + w, w.new_tensor(5), w.new_tensor(3)][:dim]))
    layer = gm.Box([-1, -1, -1][:dim], torch.stack([h.new_tensor(10), h, h.new_tensor(5)][:dim]))
    surface = checked(plate | block, [block, layer])
    corners = (surface.vertices + Solid(plate | block).motion(surface))[surface.faces]
    vectors, assembly = area_normals(corners), surface.assembly
    depth, breadth = (1, 1) if dim == 2 else (2, 4)
    expected = {
        (True, False): [4 * depth, 0],
        (False, True): [0, 9 * breadth],
        (False, False): [0, -9 * breadth],
    }

    def slopes(value):
        return [float(x) for x in torch.autograd.grad(value, [w, h], retain_graph=True)]

    for piece, members in enumerate(assembly.members):
        volume = (vectors * corners[:, 0])[assembly.pieces == piece].sum() / dim
        assert slopes(volume) == pytest.approx(expected[members], abs=2e-3)
    for side in (assembly.leads, (assembly.partners >= 0) & ~assembly.leads):
        assert slopes(vectors[side].norm(dim=1).sum()) == pytest.approx([depth, 0], abs=2e-3)


@settings(max_examples=10)
@given(SEEDS, st.integers(1, 40), st.integers(1, 40))
def test_overlapping_boxes_are_those_of_a_plain_search(seed, count, others):
    random = np.random.default_rng(seed)
    first, second = (np.sort(random.random((n, 2, 3)), 1) for n in (count, others))
    groups = random.integers(0, 3, count), random.integers(0, 3, others)
    expected = {
        (i, j)
        for i, j in itertools.product(range(count), range(others))
        if groups[0][i] < groups[1][j]
        and (first[i, 0] <= second[j, 1]).all()
        and (second[j, 0] <= first[i, 1]).all()
    }
    assert sorted(zip(*overlapping(first, second, groups), strict=True)) == sorted(expected)


@pytest.fixture(scope="module")
def head():
    return gm.load(HOT_END)


def test_connections(head):
    found = {(x.first.name, x.second.name): x.area / math.pi for x in head.connections()}
    assert found == pytest.approx(
        {
            ("Heater block", "Cartridge"): 6 * 16,
            ("Heater block", "Nozzle"): 6 * 6 + 4**2 - 3**2,
            ("Heater block", "Heat break"): 6 * 6,
            ("Nozzle", "Heat break"): 3**2 - 1,
            ("Heat break", "Heat sink"): 7 * 12 + 3.5**2 - 2**2,
            ("Heat sink", "Mount"): 10 * 4,
        },
        rel=1e-4,
    )
    assert head._notes == ()


def test_connections_of_a_mesh_whose_bodies_overlap():
    ends = [[0, 0, 0], [4, 4, 1]], [[1, 1, 0.5], [2, 3, 3]], [[3, 3, 1], [5, 5, 2]]
    whole = trimesh.util.concatenate([trimesh.creation.box(bounds=x) for x in ends])
    part = gm.Mesh(whole.vertices, whole.faces)
    assert sorted(x.area for x in part.connections()) == pytest.approx([1, 2 + 6 * 0.5])
    assert part.mass(itd.Material(conductivity=1, density=2)) == pytest.approx(2 * (16 + 4 + 4))


def test_mass(head):
    pair = head.without("Heat*k", "Heat sink", "Nozzle", "Fan")
    cartridge, mount = math.pi * 9 * 20, (18 * 25 - math.pi * 25) * 4
    plastic = itd.Material(conductivity=1, density="1200 kg/m^3")
    materials = {pair.body("Cartridge"): "steel", None: plastic}
    assert pair.mass(materials) == pytest.approx(7.9e-9 * cartridge + 1.2e-9 * mount, rel=1e-4)
    with pytest.raises(gm.GeometryError, match="'Mount' has no material"):
        pair.mass({pair.body("Cartridge"): "steel"})
    with pytest.raises(gm.GeometryError, match="needs a density"):
        pair.mass(itd.Material(young=1, poisson=0.3))


def test_a_loose_body_is_named_with_its_distance(command):
    facts = json.loads(command("inspect", HOT_END, "--json")[1])
    assert len(facts["connections"]) == 6
    # The fan's bore is wider than two fins, so its rim is nearest to those.
    assert facts["loose"] == [{"body": 6, "nearest": 4, "distance": pytest.approx(2.05, abs=0.03)}]
    text = command("inspect", HOT_END, "--without", "Heat sink", "--without", "Fan")[1]
    assert "body 4 (Mount) touches nothing; body 3 (Heat break) is 7.16 away" in text


def test_the_distance_between_crossed_edges():
    lower = turned_box([-5, -1, -1], [9, 1, 1], Rotation.from_rotvec([math.pi / 4, 0, 0]))
    mesh = trimesh.creation.box(bounds=[[-1, -3, -1], [1, 8, 1]])
    turned = Rotation.from_rotvec([0, math.pi / 4, 0]).apply(np.array(mesh.vertices))
    upper = gm.Mesh(turned + np.array([0, 0, 2 * 2**0.5 + 0.25]), mesh.faces)
    sentence = describe_loose(checked(lower | upper, [upper]), [1], "mm")
    assert sentence == "Piece 1 touches nothing: the nearest is piece 0, 0.25 mm away."


def test_a_disc_in_a_hole_with_other_corners():
    angles = np.linspace(0.1, 0.1 + 2 * math.pi, 47)[:-1]
    hole = gm.Polygon(1.0015 * np.c_[np.cos(angles), np.sin(angles)])
    disc, plate = gm.Sphere([0, 0], 1), gm.Box([-2, -2], [2, 2]) - hole
    surface = checked(plate | disc, [disc])
    assert surface.assembly.members == [(False,), (True,)]
    assert surface.measures.area == pytest.approx(16)
