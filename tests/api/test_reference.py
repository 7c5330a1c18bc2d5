"""Real files, against independent solutions. Unless it is given, `tol` is 1e-2."""

import numpy as np
import pytest
import torch

import geometry_models as gm
import itd_torch as itd
from scripts.problems import cases

pytestmark = pytest.mark.usefixtures("shared")


@pytest.mark.parametrize("name", ["spot", "featuretype", "idler_riser", "brain_mask"])
def test_parts_by_pgd(name, solve):
    case = cases.part(name)
    assert case.error(solve(case.problem, solver=itd.PGD(), dtype=torch.float32)) < 1e-2


@pytest.mark.parametrize("name", ["spot", "idler_riser", "camera_mount", "owl_scan", "liver"])
def test_parts_by_default(name, solve, shared):
    case = cases.part(name)
    solution = solve(case.problem)
    assert case.error(solution) < 1e-2
    if "integral" in (reference := np.load(shared / f"reference/{name}.npz")):
        assert float(solution.integral()) == pytest.approx(reference["integral"], rel=1e-2)


def test_a_cracked_copy_agrees_with_the_sound_one(shared):
    case = cases.referenced("featuretype", gm.load(shared / "data/meshes/featuretype.3MF"))
    assert case.error(itd.solve(case.problem)) < 1e-2


def test_harmonic_data_on_spot(solve):
    case = cases.harmonic(cases.part("spot").problem.geometry)
    assert case.error(solve(case.problem, solver=itd.PGD())) < 1e-2


@pytest.mark.parametrize("make", [cases.starfish, cases.gear])
def test_the_papers_outlines(make, solver, solve):
    case = make()
    assert case.error(solve(case.problem, tol=1e-3, solver=solver)) < 1e-3


def test_a_heated_part(solver, solve):
    case = cases.heated_featuretype()
    solution = solve(case.problem, solver=solver)
    assert case.error(solution) < 1e-2
    assert float(solution.flux("zmin")) == pytest.approx(-14.49, rel=2e-2)


def test_a_heat_sink(solve):
    case = cases.heat_sink()
    solution = solve(case.problem)
    assert case.error(solution) < 1e-2
    assert float(solution.flux(case.problem.boundary[0].on)) == pytest.approx(-20, rel=1e-4)


def test_a_cracked_copy_is_heated_alike(shared):
    case, cracked = cases.heated_featuretype(), gm.load(shared / "data/meshes/featuretype.3MF")
    assert case.error(itd.solve(itd.Poisson(cracked, boundary=case.problem.boundary))) < 1e-2


def test_a_scan_that_passes_through_itself(shared):
    """All that arises leaves, so the flux is the volume: by winding number, 2.59e6."""
    angel = gm.load(shared / "data/meshes/angel_scan.off")
    u = itd.solve(itd.Poisson(angel, source=1, boundary=[itd.Robin(1e-6, 0)]), cells=24, tol=3e-2)
    assert float(u.flux()) == pytest.approx(2.59e6, rel=2e-2)


@pytest.mark.parametrize(
    ("name", "options", "fraction"),
    [
        ("head_phantom_dicom", {"threshold": 300}, 0.0459),
        ("nmc_electrode.tiff", {"label": 85}, 0.4005),
        ("trabecular_bone.mha", {"threshold": 3541}, 0.1323),
        ("abdomen_ct.nii.gz", {"threshold": 200}, 0.0225),
    ],
)
def test_real_scans_are_read_whole(name, options, fraction, shared):
    scan = gm.load(shared / "data/volumes" / name, **options)
    assert scan._content.mask.sum() / scan._array.size == pytest.approx(fraction, abs=1e-4)
