import os
from functools import partial, wraps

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


#: The tests, or single cases of them, whose solves may fall back from PGD to FullOrder.
MAY_FALL_BACK = {
    "test_pgd_hands_over_where_a_gap_splits_the_splines",
    # With these two bases on cut cells, the compressed operator is not positive definite.
    "test_any_basis[pgd-BSpline(order=5)]",
    "test_any_basis[pgd-CHiDeNN(order=2, patch=2, dilation=50)]",
}


def _checked_for_pgd(function):
    """The same function, which fails the test if it is asked for PGD and another solver answers."""

    def check(outcome):
        if isinstance(outcome, list):
            for member in outcome:
                check(member)
        elif isinstance(outcome, Exception):
            check(getattr(outcome, "solutions", getattr(outcome, "solution", None)))
        elif outcome is not None and outcome.report.solver != "PGD":
            pytest.fail(f"PGD was asked for, but did not run: {outcome.report.reason}")

    @wraps(function)
    def checked(*arguments, **options):
        if not isinstance(options.get("solver"), itd.PGD):
            return function(*arguments, **options)
        try:
            outcome = function(*arguments, **options)
        except (itd.ConvergenceError, itd.BatchError) as error:
            check(error)
            raise
        check(outcome)
        return outcome

    return checked


@pytest.fixture(autouse=True)
def pgd_must_run(request):
    """A solve may fall back from PGD to FullOrder, and a test of PGD would then pass untested."""
    with pytest.MonkeyPatch.context() as patch:
        if not {request.node.name, request.node.originalname} & MAY_FALL_BACK:
            for name in (
                "solve",
                "effective_conductivity",
                "effective_stiffness",
                "compression_test",
            ):
                patch.setattr(itd, name, _checked_for_pgd(getattr(itd, name)))
        yield


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    """Under a default device of "meta", a tensor made without a device causes an error."""
    torch.set_default_device("meta")
    yield request.param
    torch.set_default_device(None)


@pytest.fixture
def solve(device, pgd_must_run):
    """`itd.solve` on each device."""
    return partial(itd.solve, device=device)


@pytest.fixture(params=[itd.FullOrder(), itd.PGD()], ids=["full", "pgd"])
def solver(request):
    """Each of the two solvers."""
    return request.param


@pytest.fixture
def shared():
    """The folder of real files and reference solutions. Without it, the test is skipped."""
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
