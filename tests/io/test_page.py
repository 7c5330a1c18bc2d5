"""The page, in headless Chromium with no network. ITD_SCREENSHOTS names a folder for pictures."""

import os
import re
import shutil
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import trimesh
from helpers import FIXTURES, as_geometry, block
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from playwright.sync_api import sync_playwright

import geometry_models as gm
import itd_torch as itd
from geometry_models.surfaces.triangles import signed_volume
from itd_torch.io.page.thinning import thinned

MARKUP = "<img src=x onerror=alert(1)>&amp;<!--"
#: Where a point of the world is on the screen, by the matrices that the library draws with.
PROJECT = """(point) => {
  const scene = document.getElementById("plot")._fullLayout.scene._scene;
  const { model, view, projection } = scene.glplot.cameraParams;
  let x = [...point.map((c, k) => c * scene.dataScale[k]), 1];
  for (const m of [model, view, projection])
    x = [0, 1, 2, 3].map((i) => x.reduce((sum, c, j) => sum + m[4 * j + i] * c, 0));
  const box = scene.glplot.canvas.getBoundingClientRect();
  const [across, down] = [(1 + x[0] / x[3]) / 2, (1 - x[1] / x[3]) / 2];
  return [box.left + box.width * across, box.top + box.height * down];
}"""


@pytest.fixture(scope="module")
def browser():
    if (program := shutil.which("chromium")) is None:
        if os.environ.get("ITD_REQUIRE_BROWSER"):
            pytest.fail("chromium is missing")
        pytest.skip("chromium is not installed")
    flags = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=flags)


@pytest.fixture
def opened(browser, tmp_path, request):
    @contextmanager
    def open_page(path):
        page, faults = browser.new_page(offline=True, viewport={"width": 1000, "height": 620}), []
        page.set_default_timeout(120_000)
        page.on("console", lambda x: x.type == "error" and faults.append(x.text))
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("request", lambda x: re.match("file:|data:|blob:", x.url) or faults.append(x.url))
        page.goto(path.as_uri())
        frame = page.frames[-1]
        frame.wait_for_selector("body[data-ready]")
        yield frame
        picture = Path(os.environ.get("ITD_SCREENSHOTS", tmp_path), f"{request.node.name}.png")
        page.screenshot(path=picture)
        plot = np.asarray(Image.open(picture).convert("RGB"))[:, 400:880]
        assert (plot.min(2) < 225).mean() > 0.05
        assert faults == []
        page.close()

    return open_page


def point_at(frame, point):
    """Returns what the probe says."""
    frame.evaluate(
        "() => new Promise((x) => requestAnimationFrame(() => requestAnimationFrame(x)))"
    )
    x, y = frame.evaluate(PROJECT, point)
    frame.page.mouse.move(x + 1, y)
    frame.evaluate("document.getElementById('probe').textContent = ''")
    frame.page.mouse.move(x, y)
    frame.wait_for_selector("#probe:not(:empty)")
    return frame.text_content("#probe")


def probed(frame, point):
    value, place = re.search(r"[=\u2248] (\S+) .*at \((.*?)\)", point_at(frame, point)).groups()
    place = [float(x) for x in place.split(",")]
    assert place == pytest.approx(point[: len(place)], abs=0.1)
    return float(value), [place]


def test_a_click_names_a_face(opened, command, tmp_path):
    shutil.copy(FIXTURES / "tube.step", path := tmp_path / f"{MARKUP}.step")
    assert command("view", path, "-o", tmp_path / "part.html")[0] == 0
    tube = gm.load(path)
    with opened(tmp_path / "part.html") as frame:
        assert frame.text_content("h1") == path.name
        for point, word in (
            ([1, -1, 1], "face"),
            ([1.2, -1.6, 0.5], "hole"),
            ([-0.6, 0.8, 0.7], "hole"),
        ):
            face = tube.face_at(point)
            assert point_at(frame, point) == f"face {face.index}"
            frame.page.mouse.down()
            frame.page.mouse.up()
            assert frame.input_value("#words") == f"{word}({face.index})"
            assert face.kind in frame.text_content("#face")
        frame.select_option("#axis", "1,-1")
        assert point_at(frame, [0, 1, 0.5]) == f"face {face.index}"


def test_the_probe_reads_the_solution(opened, tmp_path):
    tube = gm.load(FIXTURES / "tube.step")
    held = [itd.Fixed("zmin"), itd.Pressure(30, tube.face_at([1, 0, 0.5]))]
    u = itd.solve(itd.Elasticity(tube, "steel", boundary=held), cells=10)
    u.report.warnings.append(f"</script>{MARKUP}")
    u.save(tmp_path / "u.itd")
    itd.load(tmp_path / "u.itd").export(tmp_path / "u.html")
    with opened(tmp_path / "u.html") as frame:
        assert f"</script>{MARKUP}" in frame.text_content("#report")
        assert "Pressure(on=face(" in frame.text_content("#marking")
        assert frame.text_content("#legend") == "von Mises stress, MPa"
        frame.fill("#deform", "0")
        value, place = probed(frame, [1.1, -1.1, 1])
        assert value == pytest.approx(float(u.von_mises(place)), rel=2e-2)
        frame.select_option("#field", "displacement x")
        value, place = probed(frame, [1.1, -1.1, 1])
        assert value == pytest.approx(float(u(place)[0, 0]), rel=1e-3)
        frame.select_option("#axis", "1,-1")
        value, place = probed(frame, [1.5, 0, 0.5])
        assert value == pytest.approx(float(u(place)[0, 0]), rel=1e-2)
        frame.fill("#deform", "1")


def test_a_slider_for_time_in_2d(opened, tmp_path):
    plate = gm.Box([1, 0], [3, 1]) - gm.Sphere([2, 0.5], 0.25)
    u = itd.solve(itd.Heat(plate, duration=1, boundary=[itd.Dirichlet(1, "xmin")]))
    u.export(tmp_path / "u.html")
    with opened(tmp_path / "u.html") as frame:
        for step, time in ((20, 1), (4, 0.2)):
            frame.fill("#frame", str(step))
            value, place = probed(frame, [1.5, 0.4, 0])
            assert value == pytest.approx(float(u.at(time=time)(place)), rel=2e-3)


def test_modes_in_a_notebook(opened, tmp_path):
    beam = gm.Box([0, 0, 0], [40, 10, 6]).in_units("mm")
    modes = itd.vibration_modes(
        itd.Elasticity(beam, "steel", boundary=itd.Fixed("xmin")), 3, cells=8
    )
    (tmp_path / "cell.html").write_text(modes._repr_html_())
    with opened(tmp_path / "cell.html") as frame:
        frame.fill("#frame", "2")
        frame.wait_for_selector(f"text=frequency 3: {float(modes.frequencies[2]):.6g}")


def test_bodies_are_named_and_hidden_and_joints_shown(opened, command, tmp_path):
    path = files("itd_torch.cli") / "hot_end.step"
    assert command("view", path, "-o", tmp_path / "part.html")[0] == 0
    with opened(tmp_path / "part.html") as frame:
        assert point_at(frame, [-3, -8, 6]).endswith(", Heater block")
        frame.get_by_label("Heater block").uncheck()
        assert point_at(frame, [-1.8, -2.4, 4]).endswith(", Nozzle")
        frame.get_by_label("Cartridge").uncheck()
        frame.check("#joints")
        frame.wait_for_selector("text=Heat sink \N{EN DASH} Mount: 125.7 mm\N{SUPERSCRIPT TWO}")
        assert frame.locator("#joint-list div:visible").count() == 5
        heights = frame.evaluate("document.getElementById('plot').data[1].z")
        assert [min(heights), max(heights)] == pytest.approx([0, 38], abs=1e-3)


def test_each_side_of_a_joint_keeps_its_own_values(opened, tmp_path):
    """Heat flows at the rate 1/4 through two unit lengths and a contact of the resistance 2."""
    left, right = gm.Box([0, 0, 0], [1, 1, 1]), gm.Box([1, 0, 0], [2, 1, 1])
    left.name, right.name = MARKUP, "right"
    walls = [itd.Dirichlet(0, "xmin"), itd.Dirichlet(1, "xmax")]
    walls.append(itd.Interface(left, right, conductance=0.5))
    u = itd.solve(itd.Poisson(left | right, boundary=walls), cells=8)
    u.export(tmp_path / "u.html")
    with opened(tmp_path / "u.html") as frame:
        frame.select_option("#axis", "1,-1")
        for x, jump in ((0.99, 0), (1.01, 0.5)):
            value, [place] = probed(frame, [x, 0.5, 0.5])
            assert value == pytest.approx(place[0] / 4 + jump, abs=6e-3)
        frame.get_by_label("right").uncheck()
        assert point_at(frame, [1, 0.75, 0.5]).startswith("u = 0.25")
        frame.select_option("#field", "bodies")
        assert point_at(frame, [0.5, 0.75, 1]) == MARKUP


def test_a_large_mesh_makes_a_small_page():
    ball = as_geometry(trimesh.creation.icosphere(7).subdivide())
    assert 8e6 < len(itd.view(ball).html.encode()) < 15e6


@given(st.integers(300, 4000))
def test_thinning_keeps_a_surface_closed(most):
    mesh = block([0, 0, 0], [3, 2, 1]).subdivide(iterations=5)
    vertices, faces, _ = thinned(np.array(mesh.vertices), np.array(mesh.faces), most)
    assert most / 4 < len(faces) <= most
    for shift in (0, 50):
        assert signed_volume(vertices[faces] + shift) == pytest.approx(6, rel=0.03)
