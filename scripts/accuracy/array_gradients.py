"""A cantilever's compliance in 3D: its gradients by arrays, against central differences.

    python -m scripts.accuracy.array_gradients

The arrays are the values of a `Field` of moduli, those of a level on voxels, and the weights of a
sine network. Each is moved along the signs of its gradient, with random sizes. The result jumps a
little where a traced surface changes its facets, so the steps must change it by some percent.
"""

import torch

import geometry_models as gm
import itd_torch as itd
from scripts.examples.optimise_network import Siren

BOUNDARY = [itd.Fixed("xmin"), itd.Force([0, 0, -1e-3], "xmax")]
CORNERS = [0, 0, 0], [2, 1, 1]
#: The place of an array of 16 x 8 x 8 voxels that fill the box.
PLACE = {"spacing": 1 / 8, "origin": 1 / 16}


def compliance(solid, young=1):
    problem = itd.Elasticity(solid, itd.Material(young=young, poisson=0.3), boundary=BOUNDARY)
    return itd.solve(problem, cells=32).compliance()


def miss(function, values, step):
    """The relative difference between the two derivatives along one direction."""
    (gradient,) = torch.autograd.grad(function(tracked := values.clone().requires_grad_()), tracked)
    direction = gradient.sign() * torch.rand_like(values)
    with torch.no_grad():
        change = function(values + step * direction) - function(values - step * direction)
    return float(2 * step * (gradient * direction).sum() / change) - 1


def main():
    torch.manual_seed(0)
    moduli = 1 + torch.rand(16, 8, 8, dtype=torch.float64)
    centres = (torch.cartesian_prod(*map(torch.arange, moduli.shape)).double() + 0.5) / 8
    bored = (centres[:, :2] - torch.tensor([0.93, 0.47])).norm(dim=1).view_as(moduli) - 0.3
    network = Siren(3)

    def by_moduli(values):
        return compliance(gm.Box(*CORNERS), gm.Field(values, **PLACE))

    def by_levels(values):
        return compliance(gm.Voxels(values, threshold=0, **PLACE))

    def by_weights(values):
        def level(points):
            return torch.func.functional_call(network, {"second.weight": values}, points)

        return compliance(gm.Implicit(level, *CORNERS))

    print(f"a Field: {miss(by_moduli, moduli, 1e-2):.2%}", flush=True)
    print(f"level values: {miss(by_levels, bored, 2e-3):.2%}", flush=True)
    print(f"a network's weights: {miss(by_weights, network.second.weight.detach(), 4e-4):.2%}")


if __name__ == "__main__":
    main()
