"""One autograd graph for a whole batch, of which each member may still be differentiated alone.

The members' outputs come from one computation, but each depends on its own input only. Had users
that graph, the first `backward` would free it, and with it the graphs behind all other inputs. So
it is kept private, between two nodes for each member:

    input -> entry -> (private graph) -> exit -> outputs.

Going backward, an exit only sets its gradients aside. The first entry that is then reached takes
all that are set aside through the private graph at once. Autograd runs later nodes first, so as a
rule that is one pass for the whole batch; in any other order the result is the same.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from geometry_models.support.precision import full_precision


class SharedGraph:
    """`joined` stands for the members' `inputs` [n_k], end to end, in the private graph."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        self._sizes = [len(x) for x in inputs]
        self.joined = torch.cat([x.detach() for x in inputs]).requires_grad_()
        self._passes = _Passes(self.joined, self._sizes)
        self._entries = [_Entry.apply(x, self._passes, k) for k, x in enumerate(inputs)]

    def outputs(self, member: int, private: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Tensors of the private graph that depend on one member's input, as users may have
        them."""
        return _Exit.apply(self._entries[member], self._passes, member, [*private])


class _Passes:
    """The state of the backward passes. It holds no node of the users' graph, so makes no cycle."""

    def __init__(self, joined: Tensor, sizes: list[int]) -> None:
        self._joined, self._sizes = joined, sizes
        #: By member: outputs with their gradients, and then the gradient by its input.
        self.waiting: dict[int, list[tuple[Tensor, Tensor]]] = {}
        self._done: dict[int, Tensor] = {}

    def gradient(self, member: int) -> Tensor | None:
        if member in self.waiting:
            waiting, self.waiting = self.waiting, {}
            outputs, gradients = zip(*(x for pairs in waiting.values() for x in pairs), strict=True)
            with full_precision():
                (total,) = torch.autograd.grad(outputs, self._joined, gradients, retain_graph=True)
            parts = total.split(self._sizes)
            self._done |= {k: parts[k] for k in waiting}
        return self._done.pop(member, None)

    def set_aside(self, member: int, pairs: list[tuple[Tensor, Tensor]]) -> None:
        """This replaces whatever a backward pass that failed has left."""
        self._done.pop(member, None)
        self.waiting.pop(member, None)
        if pairs:
            self.waiting[member] = pairs


class _Entry(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, given: Tensor, passes: _Passes, member: int) -> Tensor:
        ctx.passes, ctx.member = passes, member
        return given.new_zeros(())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, None, None]:
        return ctx.passes.gradient(ctx.member), None, None


class _Exit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, entry: Tensor, passes: _Passes, member: int, private: list[Tensor]
    ) -> tuple[Tensor, ...]:
        ctx.passes, ctx.member, ctx.private, ctx.zero = passes, member, private, entry.detach()
        ctx.set_materialize_grads(False)
        return tuple(x.detach() for x in private)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor, None, None, None]:
        pairs = zip(ctx.private, gradients, strict=True)
        ctx.passes.set_aside(ctx.member, [(x, g) for x, g in pairs if g is not None])
        return ctx.zero, None, None, None
