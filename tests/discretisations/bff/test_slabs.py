"""The distance from the roots of a level does not depend on how the grid is cut into slabs."""

import torch

from geometry_models.core.levels import Levels
from itd_torch.discretisations.bff import distances


def test_slabs_give_the_distance_from_a_circle(monkeypatch):
    axes = [torch.arange(n, dtype=torch.float64) for n in (90, 70)]

    def level(points):
        return (points - points.new_tensor([44.3, 35.1])).norm(dim=1) - 30

    values = level(torch.cartesian_prod(*axes)).view(1, 90, 70)
    roots = distances.find_roots(Levels.each([level]), values, axes)
    whole = distances.distances(roots, values < 0, [1.0, 1.0], 4.0)
    monkeypatch.setattr(distances, "_SLAB", 1)
    assert torch.allclose(distances.distances(roots, values < 0, [1.0, 1.0], 4.0), whole, atol=1e-4)
    assert (whole - values)[values.abs() < 1].abs().max() < 0.1
