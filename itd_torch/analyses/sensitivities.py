"""The derivatives of a residual r by the tensors p that require a gradient.

A reduced model is differentiated within the span of its modes. But modes that span a solution u
need not span du/dp, which solves K du/dp = dr/dp. So the loads dr/dp are solved for too, and the
results join the modes.

Autograd gives only v . dr/dp. That is linear in v, so its own derivative by v is dr/dp.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from geometry_models.support.tensors import uniform

from ..discretisations.cut import Fields

#: Up to this many tensors, each with up to this many entries, get one load for each entry.
_MOST_ENTRIES = 12
#: All other tensors are moved together in this many random directions, which is approximate.
_RANDOM_DIRECTIONS = 3


def _leaves(outputs: list[Tensor]) -> list[Tensor]:
    """The leaves of autograd's graph that these were computed from."""
    pending = [x.grad_fn for x in outputs]
    seen: dict[object, None] = {}
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen[node] = None
            pending += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


def sensitivities(residuals: Fields) -> Iterator[Fields]:
    """dr/dp for one direction of p after another, each with the shapes of the residuals."""
    outputs = {depth: x for depth, x in residuals.items() if x.requires_grad}
    if not (leaves := _leaves(list(outputs.values()))):
        return
    probes = [torch.zeros_like(x, requires_grad=True) for x in outputs.values()]
    gradients = torch.autograd.grad(
        list(outputs.values()), leaves, probes, create_graph=True, allow_unused=True
    )
    flat = [x.flatten().to(probes[0]) for x in gradients if x is not None and x.requires_grad]
    small = [x for x in flat if len(x) <= _MOST_ENTRIES][:_MOST_ENTRIES]
    directions = [entry for x in small for entry in x]
    if rest := [x for x in flat if not any(x is taken for taken in small)]:
        joined = torch.cat(rest)
        # The weights have a mean, so that a uniform change of a large tensor is among them.
        weights = uniform(_RANDOM_DIRECTIONS, len(joined), seed=15, like=joined) - 0.4
        directions += [*weights @ joined]
    for direction in directions:
        slopes = torch.autograd.grad(direction, probes, retain_graph=True, allow_unused=True)
        known = {depth: x for depth, x in zip(outputs, slopes, strict=True) if x is not None}
        yield {
            d: known.get(d, torch.zeros_like(x)).nan_to_num(0, 0, 0) for d, x in residuals.items()
        }
