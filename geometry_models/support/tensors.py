"""Turning what users pass (numbers, arrays, functions) into checked tensors, and small grid
helpers.

An argument `name` is what an error message calls the value. `like` gives a device and a dtype.
"""

import math
import numbers
import re
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import GeometryError

#: A user's function from points [N, d] to one value a point.
PointFunction = Callable[[Tensor], Any]
#: The number of points that are evaluated at once on a CPU.
CHUNK = 1 << 18
#: Chunks are this many times larger on a GPU, which pays for each launch of a kernel.
_GPU_CHUNKS = 16
#: A face within this share of the box's size from a side of the solver's box lies on that side.
FLUSH = 1e-6
#: True within `call_on`. The points are then a solver's own, and some lie outside the solid.
IS_CALLED_BY_SOLVER = ContextVar("is_called_by_solver", default=False)


def as_tensor(value: Any) -> Tensor:
    """A floating tensor. Tensors keep their device and graph; all else becomes CPU float64."""
    if isinstance(value, float):  # A result may be a float that keeps its tensor.
        value = getattr(value, "tensor", value)
    if isinstance(value, Tensor):
        return value if value.is_floating_point() else value.double()
    if isinstance(value, list | tuple) and _holds_tensor(value):
        parts = [as_tensor(part).double() for part in value]
        device = next((part.device for part in parts if part.device.type != "cpu"), "cpu")
        return torch.stack([part.to(device) for part in parts])
    return torch.from_numpy(np.array(value, dtype=np.float64))


def _holds_tensor(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_tensor(part) for part in value)
    return isinstance(value, Tensor) or (isinstance(value, float) and hasattr(value, "tensor"))


def finite(value: Any, name: str) -> Tensor:
    """`as_tensor`, which raises `GeometryError` unless the value is all finite numbers."""
    try:
        tensor = as_tensor(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise GeometryError(f"{name} must be numbers, not {value!r:.60}.") from error
    if not tensor.isfinite().all():
        raise GeometryError(f"{name} holds NaN or infinity; give finite numbers.")
    return tensor


def vector(value: Any, name: str) -> Tensor:
    """A finite point or direction, [2] or [3]."""
    tensor = finite(value, name)
    if tensor.shape not in ((2,), (3,)):
        raise GeometryError(
            f"{name} must have 2 or 3 coordinates; its shape is {list(tensor.shape)}."
        )
    return tensor


def per_axis(value: Any, dim: int, name: str) -> Tensor:
    """One number, or one per axis, as [d]."""
    tensor = finite(value, name).reshape(-1)
    if len(tensor) not in (1, dim):
        raise GeometryError(f"{name} must be one number or {dim}; it has {len(tensor)}.")
    return tensor.expand(dim)


def as_points(points: Any, dim: int) -> Tensor:
    """`as_tensor`, which raises `ValueError` unless the shape is [N, dim]."""
    tensor = as_tensor(points)
    if tensor.ndim != 2 or tensor.shape[1] != dim:
        raise ValueError(f"points must have the shape [N, {dim}], not {list(tensor.shape)}.")
    return tensor


def check_count(value: Any, name: str, least: int = 1, most: float = math.inf) -> None:
    """Raise `ValueError` unless the value is a whole number from `least` to `most`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not least <= value <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}.")


def check_positive(value: Any, name: str, below: float = math.inf) -> None:
    """Raise `ValueError` unless the value is a number with 0 < value < `below`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not 0 < value < below:
        span = "a positive number" if below == math.inf else f"a number between 0 and {below:g}"
        raise ValueError(f"{name} must be {span}, not {value!r}.")


def checked_device(device: str | torch.device | None) -> torch.device:
    """The CPU, which None stands for, or a CUDA device that exists."""
    try:
        chosen = torch.device("cpu" if device is None else device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device {device!r} is unknown; use 'cpu', 'cuda' or 'cuda:N'.") from error
    if chosen.type not in ("cpu", "cuda"):
        raise ValueError(f"device {device!r} is not supported; use 'cpu', 'cuda' or 'cuda:N'.")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"device {device!r} is not available: torch sees {torch.cuda.device_count()} CUDA "
            "devices. Use the device 'cpu', or install a CUDA build of torch."
        )
    return chosen


def call_on(function: PointFunction, argument: Tensor) -> Any:
    """Call a user's function on a tensor, retrying on the device or in the dtype that its error
    asks for.

    Those cannot be told beforehand: the function may close over weights, or call NumPy. Any other
    error is raised as it is.
    """
    if isinstance(function, torch.nn.Module):
        argument = argument.to(next(function.parameters(), argument))
    tried = set()
    while True:
        tried.add((argument.device.type, argument.dtype))
        token = IS_CALLED_BY_SOLVER.set(True)
        try:
            return function(argument)
        except (RuntimeError, TypeError) as error:
            argument = _converted_for(argument, str(error))
            if (argument.device.type, argument.dtype) in tried:
                raise
        finally:
            IS_CALLED_BY_SOLVER.reset(token)


def _converted_for(argument: Tensor, message: str) -> Tensor:
    """The tensor on the device or in the dtype that an error message asks for, if any."""
    if re.search("same device|same type|to numpy|indices should be|weight type", message):
        if argument.device.type != "cpu":
            return argument.cpu()
        if device := re.search(r"cuda:\d+", message):
            return argument.to(device[0])
    if re.search("dtype|double|scalar type", message.lower()):
        return argument.float() if argument.dtype == torch.float64 else argument.double()
    return argument


def clamped(values: Tensor, low: Any = -math.inf, high: Any = math.inf) -> Tensor:
    """`clamp`, but values that lie on a bound keep their derivative, which torch 2.14 drops."""
    limited = values.clamp(low, high)
    return values.where(limited == values, limited) if limited.requires_grad else limited


def at_once(count: float, like: Tensor) -> int:
    """The size of a chunk on the device of `like`, where `count` suits a CPU's caches."""
    return int(count if like.device.type == "cpu" else _GPU_CHUNKS * count)


def call_on_points(function: PointFunction, points: Tensor, name: str) -> Tensor:
    """A user's function at points [N, d], as [N] in the points' dtype and on their device."""
    if len(points) > (size := at_once(CHUNK, points)):
        return torch.cat([call_on_points(function, part, name) for part in points.split(size)])
    values = as_tensor(call_on(function, points)).to(points)
    if values.shape == (len(points),):
        return values
    if values.shape not in ((), (len(points), 1)):
        raise ValueError(
            f"{name} must return one value a point: for {len(points)} points it returned the "
            f"shape {list(values.shape)}."
        )
    return values.reshape(-1).expand(len(points))


def stacked(tensors: Sequence[Tensor], like: Tensor) -> Tensor:
    """[n, k] on the device of `like` and in its dtype, from tensors of k entries each."""
    if len({(x.device, x.shape) for x in tensors}) > 1:
        tensors = [x.to(like).reshape(-1) for x in tensors]
    return torch.stack(list(tensors)).to(like).reshape(len(tensors), -1)


def grid_points(axes: Sequence[Tensor]) -> Tensor:
    """All points of a tensor grid, [N, d], the last axis running fastest."""
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def trailing(values: Tensor, parts: Sequence[slice]) -> Tensor:
    """`values[..., *parts]`: a slice along each of the last axes."""
    return values[(slice(None),) * (values.ndim - len(parts)) + tuple(parts)]


def along(values: Tensor, axis: int, dim: int) -> Tensor:
    """Reshape `values` [n] so that they broadcast along `axis` of a grid with `dim` axes."""
    return values.reshape(-1, *[1] * (dim - 1 - axis))


def uniform(*shape: int, seed: int, like: Tensor) -> Tensor:
    """Random numbers in [0, 1) that are the same on every device, and leave torch's seed alone."""
    generator = torch.Generator("cpu").manual_seed(seed)
    return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu").to(like)
