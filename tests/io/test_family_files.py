"""Time, radiation and parameters in saved files, exports, commands and studies."""

import csv
import json
import math
import re
import shlex
from xml.etree import ElementTree

import pytest
import torch
from helpers import FIXTURES, block
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import optimize
from test_files import read
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import geometry_models as gm
import itd_torch as itd
from itd_torch.study.tables import read_table

STRIP, MIDDLE = gm.Box([0, 0], [1, 0.5]), [[0.5, 0.25]]


def warming():
    """An insulated strip, in which u = 1 + t^2."""
    source = itd.InTime(lambda t: 4 * t)
    return itd.Heat(STRIP, duration=2, capacity=2, source=source, boundary=[], initial=1)


def swept():
    """u = q x / k."""
    walls = [itd.Dirichlet(0, "xmin"), itd.Neumann(itd.Parameter("q", 1, 10), "xmax")]
    return itd.Poisson(STRIP, conductivity=itd.Parameter("k", 0.5, 8), boundary=walls)


def softening():
    """u + u^2 = 2 x."""
    walls = [itd.Dirichlet(0, "xmin"), itd.Dirichlet(1, "xmax")]
    return itd.Poisson(STRIP, conductivity=itd.OfTemperature(lambda u: 1 + 2 * u), boundary=walls)


KINDS = {
    "transient": (warming, lambda u: u.at(time=1.5), 3.25),
    "parametric": (swept, lambda u: u.at(k=2, q=3), 0.75),
    "potential": (softening, lambda u: u, (math.sqrt(5) - 1) / 2),
}


@pytest.mark.parametrize("kind", KINDS)
def test_saved_and_stored_solutions_open(kind, tmp_path):
    pose, choose, expected = KINDS[kind]
    (u := itd.solve(pose())).save(tmp_path / "u.itd")
    loaded = itd.load(tmp_path / "u.itd")
    assert (type(loaded), loaded.report) == (type(u), u.report)
    assert torch.equal(choose(loaded)(MIDDLE), choose(u)(MIDDLE))
    assert choose(loaded)._numbers() == choose(u)._numbers()
    choose(loaded).save(tmp_path / "one.itd")
    for one in (
        itd.load(tmp_path / "one.itd"),
        choose(itd.load(FIXTURES / f"solution-v3-{kind}.itd")),
    ):
        assert one(MIDDLE).item() == pytest.approx(expected, rel=2e-3)


def table_of(path):
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_a_series_and_a_history(tmp_path):
    u = itd.solve(warming())
    u.export(tmp_path / "a&b.pvd", times=[0, 1, 2])
    frames = list(ElementTree.parse(tmp_path / "a&b.pvd").iter("DataSet"))
    assert [float(x.get("timestep")) for x in frames] == [0, 1, 2]
    for time, frame in enumerate(frames):
        _, _, array = read(vtkXMLImageDataReader(), tmp_path / frame.get("file"))
        assert array("u")[array("inside") > 0] == pytest.approx(1 + time**2, rel=2e-3)
    u.export(tmp_path / "u.csv", points=MIDDLE)
    for row in table_of(tmp_path / "u.csv"):
        assert float(row["u(0.5 0.25)"]) == pytest.approx(1 + float(row["time"]) ** 2, rel=2e-3)
    u.export(tmp_path / "u.png", points=MIDDLE)
    assert Image.open(tmp_path / "u.png").width > 300
    with pytest.raises(ValueError, match="no solid"):
        u.export(tmp_path / "u.csv", points=[[5, 5]])
    with pytest.raises(ValueError, match=r"u\.at\(time=2\)"):
        u.export(tmp_path / "u.vti")


@pytest.fixture
def run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    block([0, 0, 0], [1, 0.5, 0.5]).export("bar.stl")
    (tmp_path / "my power.csv").write_text("Run 7\nZeit;Leistung\n0;0\n2,0;8,0\n", "utf-16")
    return lambda line: command(*shlex.split(line))


def test_the_command_in_time(run, tmp_path):
    code, out, _ = run(
        "solve bar.stl --duration 2 --capacity 4 --initial 1 --source 'my power.csv * 2' "
        "--neumann 0 --probe 0.5,0.2,0.2 --frames 3 -o u.itd -o u.csv -o u.pvd -o u.vtp --json"
    )
    data = json.loads(out)
    assert (code, data["at time"], data["peak_time"]) == (0, 2, 2)
    assert [data["peak"], data["u(0.5 0.2 0.2)"]] == pytest.approx([5, 5], rel=2e-3)
    assert len(list((tmp_path / "u_frames").iterdir())) == 3
    assert json.loads(run("export u.itd --at time=1 -o hot.itd --json")[1])["max"] == (
        pytest.approx(2, rel=2e-3)
    )
    stress = "stress bar.stl --young 1 --poisson 0 --expansion 1e-3 --sliding xmin --fixed xmax"
    assert "--at" in run(f"{stress} --temperature u.itd")[2]


def test_the_command_with_radiation_and_a_conductivity_in_u(run):
    _, out, _ = run(
        "solve bar.stl --conductivity u/100 --dirichlet 400@xmin --radiation 5e-8,0@xmax "
        "--probe 1,0.2,0.2 --json"
    )
    end = optimize.brentq(lambda u: (400**2 - u**2) / 200 - 5e-8 * u**4, 0, 400)
    assert json.loads(out)["u(1 0.2 0.2)"] == pytest.approx(end, rel=2e-3)


def test_the_command_with_parameters(run):
    _, out, _ = run(
        "stress bar.stl --parameter E=1e3:1e5 --parameter F=1:10 --young E --poisson 0 "
        "--fixed xmin --force F/2,0,0@xmax -o u.itd --json"
    )
    assert json.loads(out)["at F"] == 5.5
    data = json.loads(run("export u.itd --at E=2e3,F=4 -o u.vtp --json")[1])
    assert [data["max"], data["reaction_x"]] == pytest.approx([4e-3, -2], rel=2e-3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-o u.pvd", "steady"),
        ("--source t", "Heat"),
        ("--capacity 2", "duration"),
        ("--at time=1", "goes with a duration"),
        ("--duration 1 --at time=2", "out of the range"),
        ("--duration 1 --source missing.csv", "no such table"),
        ("--duration 1 --source 'sin(x-t)'", "sum of products"),
        ("--parameter k=1:2", "No value uses"),
        ("--parameter k=1", "low and a high"),
        ("--parameter e=1:2", "rename"),
        ("--parameter k=1:2 --conductivity k -o u.vti", "choose it"),
        ("--radiation 1e-8,-5", "kelvin"),
    ],
)
def test_the_command_names_the_cause(run, flags, cause):
    code, _, err = run(f"solve bar.stl {flags}")
    assert code == 2
    assert cause in err


def test_a_study_in_time_follows_its_table(run, tmp_path):
    (tmp_path / "s.toml").write_text(
        """
        geometry = {path = "bar.stl"}
        problem = {type = "heat", duration = 2, source = "my power.csv", boundary = []}
        sweep = {"problem.capacity" = [1, 2]}
        output = {files = ["csv", "itd"], probes = [[0.5, 0.2, 0.2]], at = {time = 1}}
        """
    )
    for table, scale in (("0,0\n2,8", 1), ("0,0\n2,16", 2)):
        (tmp_path / "my power.csv").write_text(table)
        assert run("run s.toml")[0] == 0
        rows = table_of(tmp_path / "s-results" / "results.csv")
        found = [float(row[key]) / scale for row in rows for key in ("max", "peak")]
        assert found == pytest.approx([2, 8, 1, 4], rel=2e-3)


def test_a_study_with_parameters_and_rows(run, tmp_path):
    (tmp_path / "s.toml").write_text(
        """
        geometry = {path = "bar.stl"}
        output = {at = {q = 3}}
        [problem]
        parameters = {q = [1, 10]}
        boundary = [{type = "dirichlet", value = 0, on = "xmin"},
                    {type = "neumann", flux = "2 * q", on = "xmax"}]
        [sweep]
        "problem.conductivity" = [2]
        """
    )
    assert run("run s.toml")[0] == 0
    (row,) = table_of(tmp_path / "s-results" / "results.csv")
    assert float(row["max"]) == pytest.approx(3, rel=2e-3)


@given(
    st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 2), min_size=1, max_size=4),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "Furnace, run 3\n\n", "t{0}T in °C\n", "sep={0}\n"]),
)
def test_tables_as_spreadsheets_save_them(tmp_path, rows, marks, encoding, head):
    rows = [(0.5, 1.25), *rows]
    lines = [marks[0].join(repr(x).replace(".", marks[1]) for x in row) for row in rows]
    (tmp_path / "t.csv").write_bytes((head.format(marks[0]) + "\r\n".join(lines)).encode(encoding))
    assert list(read_table(tmp_path / "t.csv")) == rows


@pytest.mark.parametrize(
    "text", [",time,power\n0,0.0,0\n1,10.0,5\n", "% Model,bar\n% Nodes,2\n# t,q\n0,0\n1E1,5\n"]
)
def test_an_index_column_and_comments_are_left_out(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    assert read_table(tmp_path / "t.csv") == ((0, 0), (10, 5))


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "#NAME?"])
def test_a_failed_cell_is_quoted_and_not_taken_for_a_comment(tmp_path, cell):
    (tmp_path / "t.csv").write_text(f"time,power\n0,0\n1,0\n{cell},100\n3,0\n")
    with pytest.raises(ValueError, match=re.escape(cell)):
        read_table(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "text",
    [
        "0,1O\n1,2\n2,3",
        "O,1\n1,2\n2,3",
        "0,1,2\n1,2,3",
        '0,"1,500"\n1,900',
        "0;1.500\n1;2,5",
        "0,1\n1,\n2,3",
        "t,q",
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=r"t\.csv"):
        read_table(tmp_path / "t.csv")
