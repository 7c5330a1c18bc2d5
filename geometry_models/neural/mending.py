"""Finding where a learned shape's topology differs from its target's, and drawing samples there.

A thin tunnel holds few of a shape's samples, so the network can close it at almost no loss. On a
grid, the nodes at which the two solids differ fall into connected patches. Most are slivers along
the surface, which change nothing. A plug in a tunnel, a false bridge or a speck changes the Euler
characteristic,

    nodes - edges + faces - cubes = pieces - tunnels + cavities,

counted over the elements of the grid whose nodes are all solid. The nodes of such patches are the
"flaws", and training goes on with a share of its samples around them.
"""

import itertools

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from ..core.geometry import Geometry
from ..support.tensors import grid_points
from .metrics import sample_levels
from .samples import Frame
from .targets import AnyTarget, Target

#: The number of nodes that stand for a shape's flaws.
_FLAWS = 4000
#: The number of samples that are drawn around them.
_SAMPLES = 20_000
#: The standard deviations by which those scatter, in the network's lengths.
_SPREADS = (0.003, 0.01)


def _critical(learned: NDArray, true: NDArray) -> tuple[NDArray, NDArray]:
    """Label the patches in which two masks differ, from 1, and list those that change topology."""
    labels, count = ndimage.label(learned != true, np.ones((3, 3, 3)))
    changes = np.zeros(count + 1)
    for spans in itertools.product((False, True), repeat=3):
        # Each element is named by its lowest node. All its differing nodes are in one patch.
        first, second, patch = learned, true, labels
        for axis in np.flatnonzero(spans):
            low, high = ((slice(None),) * axis + (x,) for x in (slice(-1), slice(1, None)))
            first, second = first[low] & first[high], second[low] & second[high]
            patch = np.maximum(patch[low], patch[high])
        differs = first != second
        changes += (-1) ** sum(spans) * np.bincount(
            patch[differs], 2.0 * first[differs] - 1, count + 1
        )
    return labels, np.flatnonzero(changes)


@torch.no_grad()
def find_flaws(shape: Geometry, target: Target) -> Tensor:
    """[N, 3]: world points at which the shape's topology is wrong. There may be none."""
    levels, axes = sample_levels(shape)
    true = target.geometry._sample(axes, 0.0)
    labels, patches = _critical((levels < 0).numpy(), (true < 0).numpy())
    if not len(patches):
        return torch.zeros(0, 3, dtype=torch.float64, device="cpu")
    nodes = np.flatnonzero(np.isin(labels, patches))
    # Slivers may hang on a plug, and the network is least wrong in those. Each patch gets a share
    # by the root of its weight, so that a small tunnel is not forgotten beside a large one.
    errors, owners = (levels - true).abs().flatten().numpy()[nodes] + 1e-30, labels.flat[nodes]
    weights = errors / np.sqrt(np.bincount(owners, errors)[owners])
    chosen = np.random.default_rng(0).choice(nodes, _FLAWS, p=weights / weights.sum())
    return grid_points(axes)[torch.from_numpy(chosen)]


@torch.no_grad()
def samples_around(flaws: Tensor, target: AnyTarget, frame: Frame) -> Tensor:
    """[N, 4]: rows of x, y, z and distance near world points, in the network's coordinates."""
    random = np.random.default_rng(0)
    points = random.choice(frame.to_network(flaws).numpy(), _SAMPLES)
    points += random.normal(size=points.shape) * random.choice(_SPREADS, (_SAMPLES, 1))
    return frame.rows(torch.from_numpy(points), target)
