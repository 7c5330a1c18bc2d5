"""A part of autograd's graph that the members of a batch share, and that each may pass backward.

Autograd frees a graph after one backward pass. If the solutions of a batch shared theirs, a loop
that calls `backward` on each would fail at the second. `reusable` hides the shared part behind one
node, whose own backward pass keeps it. That node needs the tensors that the part reads. A user's
function may close over any, so they are noted as they are used.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .precision import full_precision


class _Inputs(TorchFunctionMode):
    """Passes a view in place of each older tensor that requires a gradient, and lists the views.

    Unlike the tensors themselves, no view can depend on another, which would count a path twice.
    """

    def __init__(self) -> None:
        super().__init__()
        marker: Any = torch.zeros((), device="cpu", requires_grad=True).neg().grad_fn
        #: Autograd numbers its nodes in the order in which they are made.
        self._start = marker._sequence_nr()
        #: By the id of a tensor: the tensor, which keeps that id taken, and its view.
        self.views: dict[int, tuple[Tensor, Tensor]] = {}

    def _viewed(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._viewed, value))
        if not (isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled()):
            return value
        if value.grad_fn is not None and value.grad_fn._sequence_nr() > self._start:  # type: ignore[attr-defined]
            return value
        if id(value) not in self.views:
            self.views[id(value)] = value, value.view_as(value)
        return self.views[id(value)][1]

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        named = {name: self._viewed(value) for name, value in (keywords or {}).items()}
        return function(*self._viewed(arguments), **named)


class _Kept(torch.autograd.Function):
    """Gives `results` again, as functions of the `inputs` that they were made from."""

    @staticmethod
    def forward(ctx: Any, results: list[Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.results, ctx.inputs = results, inputs
        return tuple(x.detach() for x in results)

    @staticmethod
    @torch.autograd.function.once_differentiable
    @full_precision()
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, *torch.autograd.grad(
            ctx.results, ctx.inputs, gradients, retain_graph=True, allow_unused=True
        )


def _reached(results: Sequence[Tensor], views: Sequence[Tensor]) -> list[Tensor] | None:
    """The views that the results depend on; or None if they also reach a leaf by another path."""
    seen: set[Any] = {None}
    ends, pending = {view.grad_fn for view in views}, [x.grad_fn for x in results]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable"):
                return None
            if node not in ends:
                pending += [earlier for earlier, _ in node.next_functions]
    return [view for view in views if view.grad_fn in seen]


def reusable(compute: Callable[[], Sequence[Tensor]]) -> list[Tensor]:
    """The results of `compute`, whose graph survives backward passes for as long as they live.

    If it hands a tensor to an `autograd.Function` unseen, the results keep their ordinary graph.
    """
    with _Inputs() as inputs:
        results = list(compute())
    tracked = [x for x in results if x.grad_fn is not None]
    if not (views := _reached(tracked, [view for _, view in inputs.views.values()])):
        return results
    kept = iter(_Kept.apply(tracked, *views))
    return [x if x.grad_fn is None else next(kept) for x in results]
