"""Gradients by the entries of arrays, against central differences."""

import pytest
import torch

import geometry_models as gm
import itd_torch as itd


def _agree(function, values, step, mean=0):
    """Compare along a random direction, in which the errors of single entries do not cancel."""
    direction = torch.randn(values.shape, generator=torch.Generator().manual_seed(0)).double()
    direction += mean
    (gradient,) = torch.autograd.grad(function(tracked := values.clone().requires_grad_()), tracked)
    difference = (function(values + step * direction) - function(values - step * direction)) / 2
    assert float((gradient * direction).sum()) == pytest.approx(float(difference) / step, rel=1e-2)


def _heat(boundary, **data):
    problem = itd.Poisson(gm.Sphere([0, 0], 1), boundary=boundary, **{"source": 1, **data})
    return itd.solve(problem, cells=12, tol=1e-9).integral()


def _compliance(young):
    loads = [itd.Fixed("xmin"), itd.Force([0, -1e-3], on="xmax")]
    material = itd.Material(young=young, poisson=0.3)
    problem = itd.Elasticity(gm.Box([-1, -1], [1, 0.6]), material, boundary=loads)
    return itd.solve(problem, cells=4, tol=1e-9).compliance()


USES = {
    "conductivity": lambda f: _heat([itd.Robin(2, 0)], conductivity=f),
    "conductivity, fixed walls": lambda f: _heat(0, conductivity=f),
    "source": lambda f: _heat([itd.Robin(2, 0)], source=f),
    "boundary value": lambda f: _heat(f),
    "coefficient": lambda f: _heat([itd.Robin(f, 0)]),
    "modulus": lambda f: _compliance(f.map(lambda rho: rho**3)),
}


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("use", USES)
def test_gradients_by_a_field_agree_with_differences(use, smooth):
    values = 1 + torch.rand(5, 5, generator=torch.Generator().manual_seed(1)).double()
    _agree(lambda x: USES[use](gm.Field(x, spacing=0.4, origin=-0.8, smooth=smooth)), values, 1e-4)


@pytest.mark.parametrize(
    ("dim", "boundary"), [(2, 0), (3, 0), (2, [itd.Robin(2, 0)]), (3, [itd.Robin(2, 0)])]
)
def test_gradients_by_level_values_agree_with_differences(dim, boundary):
    axes = torch.meshgrid(*[torch.linspace(-1, 1, 16).double()] * dim, indexing="ij")
    levels = (
        0.69 - sum(((x - 0.02 - 0.03 * k) / (1 - 0.15 * k)) ** 2 for k, x in enumerate(axes)).sqrt()
    )

    def result(values):
        solid = gm.Voxels(values, spacing=0.1, threshold=0)
        problem = itd.Poisson(solid, source=1, boundary=boundary)
        return itd.solve(problem, cells=8 if dim == 3 else 24, tol=1e-9).integral()

    # Cut cells in 3D switch their rules of quadrature, so a result has steps of about 1e-7 of
    # itself. Those would swamp a difference along a direction in which the gradient nearly cancels.
    _agree(result, levels, 1e-4, mean=1 if dim == 3 and boundary else 0)
