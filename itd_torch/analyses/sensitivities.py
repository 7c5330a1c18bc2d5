"""How residuals change with whatever requires a gradient.

Modes that span a solution need not span its derivatives. Those answer to these loads.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from geometry_models.support.tensors import uniform

from ..discretisations.cut import Fields

#: A tensor with more entries is moved in a few random directions instead, and so are more tensors.
_MOST_ENTRIES, _RANDOM = 12, 3


def _origins(outputs: list[Tensor]) -> list[Tensor]:
    """The tensors that require a gradient and that these were computed from."""
    pending = [x.grad_fn for x in outputs]
    seen: dict[object, None] = {}
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen[node] = None
            pending += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


def sensitivities(residuals: Fields) -> Iterator[Fields]:
    """One for each direction. A backward pass is linear, so its own backward pass gives them."""
    outputs = {depth: x for depth, x in residuals.items() if x.requires_grad}
    if not (origins := _origins(list(outputs.values()))):
        return
    probes = [torch.zeros_like(x, requires_grad=True) for x in outputs.values()]
    slopes = torch.autograd.grad(
        list(outputs.values()), origins, probes, create_graph=True, allow_unused=True
    )
    parts = [x.flatten().to(probes[0]) for x in slopes if x is not None and x.requires_grad]
    single = [x for x in parts if len(x) <= _MOST_ENTRIES][:_MOST_ENTRIES]
    directions = [entry for x in single for entry in x]
    if rest := [x for x in parts if not any(x is own for own in single)]:
        joined = torch.cat(rest)
        directions += [*(uniform(_RANDOM, len(joined), seed=15, like=joined) - 0.4) @ joined]
    for direction in directions:
        found = torch.autograd.grad(direction, probes, retain_graph=True, allow_unused=True)
        known = {depth: x for depth, x in zip(outputs, found, strict=True) if x is not None}
        yield {
            d: known.get(d, torch.zeros_like(x)).nan_to_num(0, 0, 0) for d, x in residuals.items()
        }
