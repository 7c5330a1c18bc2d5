import os
from functools import partial

import pytest
import torch
from hypothesis import HealthCheck, settings

import itd_torch as itd
from itd_torch.cli.main import main
from scripts.problems import cases

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    """Under a default device of "meta", a tensor made without a device causes an error."""
    torch.set_default_device("meta")
    yield request.param
    torch.set_default_device(None)


@pytest.fixture
def solve(device):
    return partial(itd.solve, device=device)


@pytest.fixture(params=[itd.FullOrder(), itd.PGD()], ids=["full", "pgd"])
def solver(request):
    return request.param


@pytest.fixture
def shared():
    if not (cases.SHARED / "reference").is_dir():
        if os.environ.get("ITD_REQUIRE_SHARED"):
            pytest.fail(f"{cases.SHARED} is missing")
        pytest.skip("the reference data is not here")
    return cases.SHARED


@pytest.fixture
def command(capsys):
    """Runs `itd`, and returns its exit code, standard output and standard error."""

    def run(*words):
        capsys.readouterr()
        return main([str(word) for word in words]), *capsys.readouterr()

    return run
