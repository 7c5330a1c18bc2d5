"""Which exceptions may be met by parting a batch. Any other is a fault of the code."""

import traceback

import torch

from geometry_models.support.tensors import call_on, call_on_points

from ..errors import ConvergenceError, IndefiniteError

#: What bad input and failed numerics raise.
_MEMBER_ERRORS = ValueError, ConvergenceError, IndefiniteError, torch.linalg.LinAlgError
#: A user's function is called, and its result read, within these.
_CALLS = call_on.__code__, call_on_points.__code__


def lacks_memory(error: object) -> bool:
    """Whether it is a failure to allocate, on any device."""
    # On a CPU, torch raises a plain RuntimeError.
    is_refused = isinstance(error, RuntimeError) and "DefaultCPUAllocator" in str(error)
    return is_refused or isinstance(error, MemoryError | torch.OutOfMemoryError)


def may_be_one_members(error: Exception) -> bool:
    """Whether the input or the numerics of a single problem can have caused it."""
    frames = traceback.walk_tb(error.__traceback__)
    is_in_users_function = any(frame.f_code in _CALLS for frame, _ in frames)
    return is_in_users_function or isinstance(error, _MEMBER_ERRORS)
