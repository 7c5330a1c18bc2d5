import csv
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from helpers import FIXTURES, block, egg

import itd_torch as itd
from itd_torch.solutions.result import summarise
from itd_torch.study import work
from itd_torch.study.arguments import heat_arguments
from itd_torch.study.cluster import worker_device, worker_threads
from itd_torch.study.problems import TYPES, ProblemType
from itd_torch.study.samples import SampleResult

STUDY = """
[[geometry]]
path = "pièces détachées/*.stl"

[problem]
source = 1

[solve]
cells = 8

[sweep]
"problem.source" = [1, "2 + 0 * x"]

[output]
files = ["itd"]
fluxes = ["xmin"]
"""


@pytest.fixture
def study(tmp_path):
    (parts := tmp_path / "pièces détachées").mkdir()
    block([0, 0, 0], [1, 1, 1]).export(parts / "cube.stl")
    egg().export(parts / "egg.stl")
    (path := tmp_path / "study.toml").write_text(STUDY, encoding="utf-8")
    return path


def rows_of(study):
    with (study.parent / "study-results/results.csv").open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def integrals(study):
    return [float(row["integral"] or "nan") for row in rows_of(study)]


def records(study):
    return {
        path: path.stat().st_mtime_ns for path in study.parent.glob("study-results/records/*.json")
    }


def test_a_row_for_each_case_and_a_failure_stops_none(study, command):
    (study.parent / "pièces détachées/broken.stl").write_bytes(b"solid nothing")
    assert command("run", study)[0] == 2
    rows = rows_of(study)
    assert [row["status"] for row in rows] == ["failed"] * 2 + ["ok"] * 4
    assert "broken.stl" in rows[0]["message"]
    assert integrals(study)[2:4] == pytest.approx(
        [0.020168, 0.040336], rel=1e-2
    )  # the cube's series
    assert float(rows[2]["flux xmin"]) == pytest.approx(1 / 6, rel=1e-2)
    assert (
        float(itd.load(study.parent / "study-results" / rows[4]["files"]).integral())
        == integrals(study)[4]
    )


def test_only_what_is_missing_or_changed_is_done_again(study):
    assert itd.run_study(study).reused == 0
    assert itd.run_study(study).reused == 4
    next(study.parent.glob("study-results/egg*.itd")).unlink()
    assert itd.run_study(study).reused == 3
    block([0, 0, 0], [2, 2, 2]).export(study.parent / "pièces détachées/cube.stl")
    assert itd.run_study(study).reused == 2
    assert integrals(study)[0] == pytest.approx(32 * 0.020168, rel=1e-2)
    study.write_text(STUDY.replace("cells = 8", "cells = 9"), encoding="utf-8")
    assert itd.run_study(study).reused == 0


def test_cases_that_can_share_a_batch_do(study, monkeypatch):
    sizes = []
    monkeypatch.setattr(
        work,
        "solve",
        lambda problems, **options: sizes.append(len(problems)) or itd.solve(problems, **options),
    )
    itd.run_study(study)
    assert sizes == [2, 2]


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8-sig", "\n"), ("utf-16", "\r\n"), ("utf-8", "\r\n")]
)
def test_the_file_as_editors_save_it(encoding, end, study):
    study.write_bytes(STUDY.replace("\n", end).encode(encoding))
    assert itd.run_study(study).counts == {"ok": 4}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("cells", "cels", "'cels' is unknown; did you mean 'cells'"),
        ("[output]", "[ouptut]", "did you mean 'output'"),
        ("problem.source", "problem.sorce", "did you mean 'problem.source'"),
        ("2 + 0 * x", "9**9**9", "too large"),
        ("2 + 0 * x", "x.__class__", "not allowed"),
        ("cells = 8", "tol = -1", "tol"),
        ("source = 1", "conductivity = -1", "positive"),
        ("source = 1", "boundary = [{type = 'robin', coefficient = 1}]", "needs ambient"),
        ('"itd"', '"../x"', "file type"),
        ("*.stl", "*.step", "matches nothing"),
        ("[[geometry]]", "version = 2\n[[geometry]]", "Upgrade"),
        ("cells = 8", "cells = ", "TOML"),
    ],
)
def test_the_whole_file_is_checked_before_any_work(old, new, words, study, command):
    study.write_text(STUDY.replace(old, new), encoding="utf-8")
    code, _, message = command("run", study)
    assert code == 2
    assert words in message
    assert not (study.parent / "study-results").exists()


def test_a_legacy_encoding_is_named(study):
    study.write_bytes(STUDY.encode("cp1252"))
    with pytest.raises(ValueError, match="encoding"):
        itd.run_study(study)


@pytest.mark.parametrize("name", ["=cmd|' /C calc'!A0", "../../escape", "/tmp/escape", ".."])
def test_names_stay_text_and_stay_inside(name, study):
    study.write_text(
        STUDY.replace("[problem]", f'name = "{name}"\n[problem]').replace("*.stl", "cube.stl"),
        encoding="utf-8",
    )
    itd.run_study(study)
    assert all(
        row["case"].startswith(f"'{name}" if name[0] == "=" else name) for row in rows_of(study)
    )
    assert len(list(study.parent.glob("study-results/*.itd"))) == 2


def test_shape_models_samples_and_conditions(tmp_path):
    shutil.copytree(FIXTURES / "model-v1", tmp_path / "model")
    (study := tmp_path / "study.toml").write_text(
        '[[geometry]]\npath = "model"\nshapes = ["large"]\ncodes = [[0.0, 0.0]]\n'
        "[problem]\nsource = 1\n"
        'boundary = [{type = "robin", coefficient = 1, ambient = 0}]\n'
        "[sweep]\nproblem.boundary.0.ambient = [0, 10]\n"
    )
    assert itd.run_study(study).counts == {"ok": 4}
    assert [float(row["max"]) for row in rows_of(study)[:2]] == pytest.approx(
        [0.875, 10.875], abs=0.06
    )
    np.save(tmp_path / "slab.npy", np.broadcast_to([1, 1, 0, 0], (4, 4, 4)))
    study.write_text(
        'geometry.path = "slab.npy"\nproblem.type = "conductivity"\nsweep.problem.axis = [0, 2]\n'
    )
    itd.run_study(study)
    assert [(float(row["conductivity"]), float(row["tortuosity"])) for row in rows_of(study)] == [
        pytest.approx((0.5, 1), rel=1e-2),
        (0, np.inf),
    ]


def test_each_worker_gets_a_gpu_of_its_own():
    assert [worker_device(name, 2) for name in ("0", "1", "node-2", "plain")] == [
        "cuda:0",
        "cuda:1",
        "cuda:0",
        "cuda:0",
    ]
    assert worker_device("0", 0) is None


def test_the_workers_of_a_host_share_its_cores(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 16)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    assert list(map(worker_threads, (1, 4, 32))) == [8, 4, 1]


def test_a_running_scheduler(study, command):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        assert command("run", study, "--scheduler", cluster.scheduler_address)[0] == 0
    assert integrals(study)[0] == pytest.approx(0.020168, rel=1e-2)


@pytest.mark.parametrize("victim", ["worker", "command"])
def test_a_kill_loses_and_repeats_nothing(victim, study):
    study.write_text(
        STUDY.replace("[output]", f'"solve.cells" = {list(range(6, 16))}\n[output]'),
        encoding="utf-8",
    )
    words = [sys.executable, "-m", "itd_torch", "run", study, "--workers", "2"]
    with subprocess.Popen(words, start_new_session=True) as process:
        while process.poll() is None and len(records(study)) < 4:
            time.sleep(0.02)
        if victim == "worker":
            max(
                psutil.Process(process.pid).children(True),
                key=lambda child: child.memory_info().rss,
            ).kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)
        finished = records(study)
        assert len(finished) < 40
        assert process.wait(300) == (0 if victim == "worker" else -signal.SIGKILL)
    assert itd.run_study(study).counts == {"ok": 40}
    assert finished.items() <= records(study).items()
    on_workers = integrals(study)
    shutil.rmtree(study.parent / "study-results")
    itd.run_study(study)
    assert on_workers == pytest.approx(integrals(study), rel=1e-4)


def test_a_new_analysis_is_one_entry_of_the_table(study, monkeypatch):
    def doubled_peak(problem, **options):
        u = itd.solve(problem, **options)
        return SampleResult(summarise({"doubled": 2 * float(u.max())}, u.report), u)

    entry = ProblemType(heat_arguments, ("source",), pose=itd.Poisson, analyse=doubled_peak)
    monkeypatch.setitem(TYPES, "doubled", entry)
    study.write_text(STUDY.replace("[problem]", '[problem]\ntype = "doubled"'), encoding="utf-8")
    assert itd.run_study(study).counts == {"ok": 4}
    for row in rows_of(study):
        assert float(row["doubled"]) == 2 * float(row["max"])
        assert (study.parent / "study-results" / row["files"]).is_file()
