"""Failures of the system are told apart from faults of the user's files."""

import pytest
from helpers import FIXTURES

import geometry_models as gm
import itd_torch as itd


@pytest.mark.parametrize("name", ["u.itd", "u.vti"])
def test_a_failed_write_names_the_file_and_keeps_the_old_one(command, tmp_path, name):
    resource = pytest.importorskip("resource")
    (tmp_path / name).write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    words = "export", FIXTURES / "solution-v3-elastic.itd", "-o"
    assert command(*words, tmp_path / f"first-{name}")[0] == 0  # All that it needs is now compiled.
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
    try:
        status, _, errors = command(*words, tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 2 and f"{tmp_path / name} could not be written" in errors
    assert (tmp_path / name).read_text() == "old"


def test_a_changed_description_is_noticed(tmp_path):
    raw = (FIXTURES / "solution-v4-buckling.itd").read_bytes()
    assert b"0.01" in raw
    (tmp_path / "u.itd").write_bytes(raw.replace(b"0.01", b"0.02", 1))
    with pytest.raises(ValueError, match="checksum"):
        itd.load(tmp_path / "u.itd")


def test_the_step_reader_has_the_parents_path_and_says_if_it_cannot_start(tmp_path, monkeypatch):
    (tmp_path / "OCP.py").write_text("raise ImportError('a library is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("geometry_models.readers.cad.kernel._KERNELS", {})
    with pytest.raises(gm.GeometryError, match=r"could not be started.*a library is missing"):
        gm.load(FIXTURES / "tube.step")
