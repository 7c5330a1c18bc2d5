"""Each kind of awkward STEP or IGES file, written here, against closed forms."""

import gzip
import math
import pickle
import re
import time
import zipfile

import numpy as np
import pytest
import SimpleITK
import step_files as files
from helpers import FIXTURES
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from step_files import box, compound, cut, cylinder, faces_of, plate, shell, sphere, step
from writers import cuboid, loaded, measures

import geometry_models as gm
import itd_torch as itd
from geometry_models.inspection import _volume
from geometry_models.readers.cad import kernel

PLATE = 4000 - 45 * math.pi


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.step"


def holds(path, volume, words=""):
    """The part in the file, which has this volume, and a warning with these words or else none."""
    part, notes = loaded(path)
    assert _volume(part) == pytest.approx(volume, rel=1e-3)
    assert words in notes if words else not notes
    return part


def test_colours_of_faces_and_bodies(path):
    solid, other = plate(), box((50, 0, 0), (51, 2, 3))
    step(path, {"both": compound([solid, other])}, red=[faces_of(solid)[2], other])
    assert len(holds(path, PLATE + 6).faces) == 13


@pytest.mark.parametrize("reference", ["-1.,-1.E-14,0.", "-1.,1.E-14,0.", "1.,0.,0."])
def test_a_cone_with_its_seam_anywhere(path, reference):
    path.write_text(files.frustum(reference))
    part = holds(path, 7 * math.pi / 3)
    assert [x.kind for x in part.faces] == ["cone", "plane", "plane"]
    assert part.faces[0].area == pytest.approx(3 * math.pi * 2**0.5, rel=3e-3)


def test_a_closed_surface_beside_a_solid_is_left_out_and_keeps_its_numbers(path):
    step(path, {"Envelope": shell(box((-9, -9, -9), (50, 50, 50))), "Plate": plate()})
    part = holds(path, PLATE, '"Envelope"')
    assert [x.area > 0 for x in part.faces] == [False] * 6 + [True] * 7


def test_closed_surfaces_alone_bound_a_solid_with_its_cavity(path):
    skins = [shell(sphere((30, 10, 2.5), 2)), shell(plate()), shell(box((50, 0, 0), (51, 2, 3)))]
    part = holds(step(path, {"skins": compound(skins)}), PLATE + 6 - 32 * math.pi / 3, "no solid")
    assert len(part.bodies) == 2


def test_loose_faces_are_sewn_unless_most_stay_open(path):
    holds(step(path, {"faces": compound(faces_of(plate()))}), PLATE, "no solid")
    step(path, {"faces": compound([*faces_of(plate())[1:], shell(sphere((50, 0, 0), 1))])})
    with pytest.raises(gm.GeometryError, match="no solid"):
        gm.load(path)


@pytest.mark.parametrize("how", ["hidden", "hidden_layer"])
@pytest.mark.parametrize("is_one_product", [False, True])
def test_a_hidden_solid_is_left_out_by_name(path, how, is_one_product):
    tool = cylinder((10, 10, -1), 3, 7)
    products = {"a": compound([tool, plate()])} if is_one_product else {"Drill": tool, "b": plate()}
    files.named(step(path, products, **{how: [tool]}), "MANIFOLD_SOLID_BREP", "Drill")
    if how == "hidden" and is_one_product:  # The writer leaves this out for a part of a product.
        style = re.search(r"(#\d+) = STYLED_ITEM", text := path.read_text())
        path.write_text(text.replace(style[0], f"#9999 = INVISIBILITY(({style[1]}));\n{style[0]}"))
    holds(path, PLATE, 'hides: "Drill"')


def test_a_file_that_hides_all_its_solids_is_read(path):
    holds(step(path, {"Plate": (solid := plate())}, hidden=[solid]), PLATE, "Read the solids")


def test_overlapping_solids_that_share_a_face(path):
    step(path, {"both": compound([box((0, 0, 0), (4, 3, 2)), box((0, 0, 0), (6, 3, 2))])})
    part = gm.load(path)
    assert [_volume(x) for x in (part, *part.bodies)] == pytest.approx([36, 24, 36])


def test_a_cavity_stays_with_its_body_among_others_that_touch_it(path):
    def hollow():
        return cut(box((0, 0, 0), (10, 10, 10)), box((2, 2, 2), (8, 8, 8)))

    sleeve = cut(box((-1, -1, 1), (11, 11, 9)), box((0, 0, 0), (10, 10, 10)))
    lining = cut(box((2, 2, 2), (8, 8, 8)), box((4, 4, 4), (6, 6, 6)))
    for other, volume in ((sleeve, 784 + 352), (lining, 1000 - 8), (hollow(), 784)):
        part = gm.load(step(path, {"Hollow": hollow(), "Other": other}))
        assert _volume(part) == pytest.approx(volume)


@pytest.mark.parametrize(
    ("writer", "axes", "scale", "bounds"),
    [
        ("Open CASCADE", (-1, 1, 1), 1, [[-4, 0, 10], [-1, 2, 11]]),
        ("Other", (1, -1, 1), 2, [[2, -4, 10], [8, 0, 12]]),
        ("Other", (-1, -1, 1), 2, [[-8, -4, 10], [-2, 0, 12]]),
        # This is how OpenCASCADE writes a mirror in x, and a shift by -10.
        ("Open CASCADE", (1, -1, -1), -1, [[-4, 0, -10], [-1, 2, -9]]),
    ],
)
def test_a_mirrored_or_scaled_instance(path, writer, axes, scale, bounds):
    text = step(path, {"Bar": box((1, 0, 0), (4, 2, 1))}).read_text()
    operator = f"CARTESIAN_TRANSFORMATION_OPERATOR_3D('','','',#901,#902,#900,{scale}.,#903);"
    operator += "#900=CARTESIAN_POINT('',(0.,0.,10.));"
    for number, (x, y, z) in enumerate(np.diag(axes), 901):
        operator += f"#{number}=DIRECTION('',({x}.,{y}.,{z}.));"
    text = re.sub("ITEM_DEFINED_TRANSFORMATION[^;]*;", operator, text)
    path.write_text(text.replace("Open CASCADE", writer))
    assert holds(path, 6 * abs(scale) ** 3).bounds.numpy() == pytest.approx(np.array(bounds))


def test_triangles_without_normals(path):
    vertices, triangles = cuboid([0, 0, 0], [4, 3, 2])
    path.write_text(files.tessellated(vertices, triangles))
    assert {x.kind for x in holds(path, 24).faces} == {"plane"}
    path.write_text(files.tessellated(vertices, triangles[1:]))
    with pytest.raises(gm.GeometryError, match='The body "part" is not closed'):
        gm.load(path)


def test_compressed_files(path, tmp_path):
    text = step(path, {"Plate": plate()}).read_bytes()
    for name in ("a.stp.gz", "a.STEP.GZ", "gzip.stpZ"):
        (tmp_path / name).write_bytes(gzip.compress(text))
        holds(tmp_path / name, PLATE)
    with zipfile.ZipFile(packed := tmp_path / "zip.stpZ", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.stp", text)
        archive.writestr("__MACOSX/._a.stp", "")
    holds(packed, PLATE)
    packed.write_bytes(gzip.compress(text + b" " * 10**7))
    with pytest.raises(gm.GeometryError, match="Unpack it first"):
        gm.load(packed)


@pytest.mark.parametrize(
    ("written", "name"),
    [
        (rb"A \S\' 3", "A \u00a7 3"),
        (b"it''s /* odd", "it's /* odd"),
        (rb"K\X2\00FC\X0\hler", "K\u00fchler"),
        (b"K\xc3\xbchler", "K\u00fchler"),
        (b"K\xfchler", "K\u00fchler"),
    ],
)
def test_names_in_any_spelling(path, written, name):
    path.write_bytes(step(path, {"NAME?": plate()}).read_bytes().replace(b"NAME?", written))
    assert holds(path, PLATE).name == name


@pytest.mark.parametrize("distance", [1e7, 7e8])
def test_a_tube_far_from_the_origin(path, distance):
    base = (distance + 0.3, distance + 0.7, 2000.1)
    tube = cut(cylinder(base, 150, 3000), cylinder(base, 140, 3000))
    part = holds(step(path, {"Tube": tube}), math.pi * 2900 * 3000)
    assert (part.bounds[1].numpy() - base).tolist() == pytest.approx([150, 150, 3000], rel=5e-3)


def test_cones_spheres_and_tori_in_their_places_and_units(path):
    solids = {
        "cone": (files.cone((0, 0, 0), 20, 0, 20), (0, 0, 100)),
        "ball": (sphere((0, 0, 0), 10), (100, 0, 0)),
        "ring": (files.torus((0, 0, 0), 30, 10), (0, 100, 0)),
    }
    part = gm.load(step(path, solids), "cm")
    assert [x.kind for x in part.faces] == ["cone", "plane", "sphere", "torus"]
    cone, _, ball, ring = (x.dimensions for x in part.faces)
    assert (*cone["apex"], cone["half_angle"]) == pytest.approx((0, 0, 12, math.pi / 4))
    assert (*ball["center"], ball["radius"]) == pytest.approx((10, 0, 0, 1))
    assert (ring["major_radius"], ring["minor_radius"], *ring["axis"]) == pytest.approx(
        (3, 1, 0, 0, 1)
    )
    volumes = [math.pi * x for x in (8 / 3, 4 / 3, 6 * math.pi)]
    assert [_volume(x) for x in part.bodies] == pytest.approx(volumes, rel=4e-3)
    assert part.faces[2].area == pytest.approx(4 * math.pi, rel=3e-3)


def test_bodies_and_faces_by_name(path, command):
    pair = compound([box((0, 0, 0), (1, 1, 1)), box((1, 0, 0), (3, 1, 1))])
    fan = {"Blade [1]": box((0, 0, 0), (1, 1, 4)), "Hub": (cylinder((0, 0, 0), 1, 1), (0, 5, 0))}
    step(path, {"Fan 40": (fan, (10, 0, 0)), "Hot end": pair})
    files.named(path, "MANIFOLD_SOLID_BREP", "Body1", "", "Heater block", "Heat sink")
    part = gm.load(files.named(path, "ADVANCED_FACE", *[""] * 9, "inlet"))
    assert [x.name for x in part.bodies] == ["Blade [1]", "Hub", "Heater block", "Heat sink"]
    for pattern, volume in (
        ("Heat sink", 2),
        ("Heat*", 3),
        ("Blade [?]", 4),
        ("Fan*", 4 + math.pi),
    ):
        assert _volume(part.body(pattern)) == pytest.approx(volume, rel=1e-3)
    assert part.body("Hub") is part.body("H?b")
    head = pickle.loads(pickle.dumps(part.without("Fan*")))
    assert (head.units, head.body("Heat sink").name) == ("mm", "Heat sink")
    assert head.bounds.tolist() == [[0, 0, 0], [3, 1, 1]]
    assert [(x.index, x.name) for x in head.faces if x.name] == [(9, "inlet")]
    # A finer tessellation is of the chosen body too.
    assert measures(part.body("Hub"), 1e-4)[0] == pytest.approx(math.pi, rel=1e-4)
    for choose, words in (
        (lambda: part.body("Assembly"), 'No body matches "Assembly". The part has "Blade'),
        (lambda: part.without("Fan*", "Heat*"), "No body is left"),
        (lambda: part.body(0), "by its name"),
    ):
        with pytest.raises(gm.GeometryError, match=words):
            choose()
    assert re.search(r"body 3 .*Heat sink.*face 9 .*inlet", command("inspect", path)[1], re.DOTALL)


def test_a_body_whose_facets_miss_its_volume_is_refused_by_name(path, monkeypatch):
    step(path, {"Plate": plate(), "Pin": cylinder((10, 10, 0), 2, 5)})
    tessellate = kernel.Kernel.tessellate

    def stretched(self, piece, *settings):
        facets = tessellate(self, piece, *settings)
        return facets._replace(vertices=facets.vertices * (1, 1 + 0.01 * piece, 1))

    monkeypatch.setattr(kernel.Kernel, "tessellate", stretched)
    with pytest.raises(gm.GeometryError, match=r'"Pin" has facets that hold 63\.4.*62\.83'):
        gm.load(path)


def test_a_body_that_lacks_a_face_is_refused_by_name(path):
    text = step(path, {"Pin": cylinder((50, 0, 0), 2, 5), "Plate": plate()}).read_text()
    head, tail = text.rsplit("CLOSED_SHELL('',(", 1)
    path.write_text(f"{head}CLOSED_SHELL('',({tail.split(',', 1)[1]}")
    with pytest.raises(gm.GeometryError, match='"Plate" is not closed'):
        gm.load(path)


def test_a_declared_volume_is_compared(path):
    holds(step(path, {"Plate": plate()}, volumes={"Plate": PLATE}), PLATE)
    holds(step(path, {"Plate": plate()}, volumes={"Plate": 4000}), PLATE, "declares 4000")


@pytest.mark.parametrize("as_solids", [False, True])
def test_iges(tmp_path, as_solids):
    solids = [plate(), sphere((60, 0, 0), 3)]
    path = files.iges(tmp_path / "a.igs", solids, "IN", as_solids)
    part = holds(path, (PLATE + 36 * math.pi) / 25.4**3)
    assert (part.units, len(part.bodies)) == ("in", 2)
    assert part.face_at(np.array([13, 10, 2]) / 25.4).radius == pytest.approx(3 / 25.4)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(gm.GeometryError, match="truncated"):
        gm.load(path)


def test_a_thousand_faces_in_bodies_that_touch_load_in_seconds(path):
    holes = [cylinder((2 + 4 * (k % 14), 2 + 4 * (k // 14), 0), 1, 9) for k in range(196)]
    layer = cut(box((0, 0, 0), (56, 56, 9)), *holes)
    step(path, {f"Layer {k}": (layer, (0, 0, 9 * k)) for k in range(5)})
    start = time.process_time()
    part = gm.load(path)
    assert time.process_time() - start < 5
    assert (len(part.faces), len(part.bodies)) == (1010, 5)
    assert part([[4, 4, 9], [2, 2, 9]]).tolist() == pytest.approx([1 - 8**0.5, 1], abs=0.05)


def test_the_reader_that_cannot_start_crashes_or_hangs(monkeypatch):
    started = "print('started', flush=True); import os, time; "
    monkeypatch.setattr(kernel, "_SECONDS_A_MEGABYTE", 0)
    for program, seconds, words in (
        ("raise ImportError('libGL.so.1: no such file')", 60, "not at fault: install"),
        (started + "os._exit(3)", 60, r"crashed \(code 3\)"),
        (started + "time.sleep(60)", 0.2, "did not end in time"),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(kernel, "_KERNELS", {})
            patch.setattr(kernel, "_PROGRAM", ("-c", program))
            patch.setattr(kernel, "_SECONDS", seconds)
            with pytest.raises(gm.GeometryError, match=words):
                gm.load(FIXTURES / "tube.step")


def test_exports_keep_the_unit_of_a_part(tmp_path):
    bar = gm.load(files.iges(tmp_path / "a.igs", [box((0, 0, 0), (100, 20, 20))], "IN"))
    u = itd.solve(itd.Poisson(bar, source=1), tol=0.1)
    for window, length in ((None, 100), (gm.Box([0, 0, 0], [2, 1, 1]), 50.8)):
        u.export(tmp_path / "u.nii", window=window)
        image = SimpleITK.ReadImage(tmp_path / "u.nii")
        filled, step = SimpleITK.GetArrayFromImage(image).any((0, 1)).sum(), image.GetSpacing()[0]
        assert filled * step == pytest.approx(length, abs=1.5 * step)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """By the name of a file: its content."""
    folder = tmp_path_factory.mktemp("originals")
    text = (FIXTURES / "tube.step").read_bytes()
    return {
        "a.step": text,
        "a.stp.gz": gzip.compress(text, mtime=0),
        "facets.step": files.tessellated(*cuboid([0, 0, 0], [4, 3, 2])).encode(),
        "a.igs": files.iges(folder / "a.igs", [plate()]).read_bytes(),
    }


@pytest.mark.parametrize("name", ["a.step", "a.stp.gz", "facets.step", "a.igs"])
@settings(max_examples=8, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6))
def test_a_damaged_file_gives_a_solid_or_an_error(originals, name, tmp_path, monkeypatch, seed):
    # Some damage makes OpenCASCADE loop until its CPU time is up.
    monkeypatch.setattr(kernel, "_SECONDS", 0.5)
    monkeypatch.setattr(kernel, "_PATIENCE", 50)
    random, content = np.random.default_rng(seed), bytearray(originals[name])
    # A changed digit keeps the syntax, and so reaches the geometry.
    digits = [k for k, x in enumerate(content) if chr(x).isdigit()]
    for place in random.choice(digits, random.integers(1, 4)):
        content[place] = random.choice(list(b"0123456789-,#'"))
    (tmp_path / name).write_bytes(content)
    start = time.perf_counter()
    try:
        part = gm.load(tmp_path / name)
        assert part(part.bounds).isfinite().all()
    except gm.GeometryError as error:
        assert "cannot be read" not in str(error) or name.endswith("gz")
    assert time.perf_counter() - start < 60
