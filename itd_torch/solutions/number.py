"""A result that is a float, and has a gradient as a tensor does."""

import operator
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_map_only


class Number(float):
    """A float that keeps the tensor it came from, and with that its gradient.

    To formatting, comparisons, `json`, `csv`, `math` and NumPy it is a float. Arithmetic with other
    numbers gives a `Number` again. Torch's functions and a tensor's methods, such as `backward`,
    act on the tensor.
    """

    tensor: Tensor
    #: With this, a NumPy scalar on the left leaves the arithmetic to the methods here.
    __array_priority__ = 1.0

    def __new__(cls, tensor: Tensor) -> "Number":
        number = super().__new__(cls, tensor.detach())
        number.tensor = tensor
        return number

    def __getattr__(self, name: str) -> Any:
        # NumPy must not find the tensor's protocols, such as `__array__`.
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.tensor, name)

    @classmethod
    def __torch_function__(
        cls, function: Callable, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = tree_map_only(cls, lambda x: x.tensor, (args, kwargs or {}))
        return function(*args, **kwargs)

    def __reduce__(self) -> tuple[type, tuple[float]]:
        """A graph cannot be copied or pickled, so a copy is a plain float."""
        return float, (float(self),)

    def __neg__(self) -> float:
        return as_number(-self.tensor)

    def __pos__(self) -> float:
        return self

    def __abs__(self) -> float:
        return as_number(self.tensor.abs())


def as_number(tensor: Tensor) -> float:
    """A tensor's one value: a `Number` if it has a gradient, and else a plain float."""
    return Number(tensor) if tensor.requires_grad else float(tensor)


def _define(name: str) -> None:
    """Give `Number` the operator of this name, with itself on either side."""
    operation = getattr(operator, name)

    def apply(first: Any, second: Any) -> Any:
        operands = [x.tensor if isinstance(x, Number) else x for x in (first, second)]
        if any(isinstance(x, Tensor) for x in (first, second)):
            return operation(*operands)
        if all(isinstance(x, int | float) for x in (first, second)):
            return as_number(operation(*operands))
        return operation(*(float(x) if isinstance(x, Number) else x for x in (first, second)))

    setattr(Number, f"__{name}__", apply)
    setattr(Number, f"__r{name}__", lambda self, other: apply(other, self))


for _name in ("add", "sub", "mul", "truediv", "pow"):
    _define(_name)
