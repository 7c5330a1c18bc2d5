"""A second device for machines that have none. Its tensors say that they are on cuda:0, and hold
real values on the CPU. It refuses what CUDA refuses, and counts launches and waits."""

import time
from collections import Counter
from contextlib import ExitStack
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from itd_torch.discretisations.cut.space.element import element_of

DEVICE = torch.device("cuda", 0)
_COPIES = {"to", "cpu", "cuda", "copy_"}
#: Only the shape or the type of their other tensors counts.
_BY_EXAMPLE = {"view_as", "expand_as", "reshape_as", "_has_compatible_shallow_copy_type"}
_READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__format__"}
#: The size of their result, or an error, must be known on the host.
_WAITS = _READS | {"nonzero", "unique", "unique_consecutive", "bincount", "masked_select", "equal"}
_WAITS |= {f"linalg_{x}" for x in ("inv", "solve", "eigh", "eigvalsh", "pinv", "svd", "cholesky")}
_BACKWARD = {"backward", "grad"}


class OnDevice(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl


def _tensors(value):
    if isinstance(value, Tensor):
        return [value]
    return [x for part in value for x in _tensors(part)] if isinstance(value, list | tuple) else []


def _is_there(tensor):
    return type(tensor) is OnDevice


def _named_device(value):
    is_name = isinstance(value, str) and value.startswith(("cpu", "cuda"))
    return torch.device(value) if is_name or isinstance(value, torch.device) else None


def _mark(result):
    for tensor in _tensors(result):
        tensor._is_param = isinstance(tensor, torch.nn.Parameter)
        tensor.__class__ = OnDevice
    return result


def _refuse_mixing(name, arguments, tensors):
    strays = [x for x in tensors if not _is_there(x) and (x.ndim or name in ("stack", "cat"))]
    if name in ("__getitem__", "__setitem__") and _is_there(arguments[0]):
        # An index may be on the host, and so may values that are copied into a slice.
        is_slice = not _tensors(arguments[1])
        strays = [x for x in _tensors(arguments[2:]) if x.ndim and not (is_slice or _is_there(x))]
    elif name.endswith("_") and tensors and not _is_there(tensors[0]) and "__" not in name:
        strays = tensors
    if strays:
        raise RuntimeError(
            "Expected all tensors to be on the same device, but found at least two devices, "
            f"cuda:0 and cpu! ({name})"
        )


class StandIn(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        #: By name, the calls that give a new tensor there, or change one.
        self.launches, self.waits = Counter(), Counter()
        #: Spent on the device, and on this bookkeeping.
        self.seconds = self.overhead = 0.0
        self._patches = ExitStack()

    def __enter__(self):
        apply = torch.autograd.function.BackwardCFunction.apply

        def backward(context, *gradients):
            TorchFunctionMode.__enter__(self)
            try:
                return apply(context, *(_mark(x.clone()) for x in gradients))
            finally:
                TorchFunctionMode.__exit__(self, None, None, None)

        for patch in (
            mock.patch("torch.cuda.device_count", return_value=1),
            mock.patch("torch.cuda.synchronize"),
            mock.patch("torch.cuda.get_device_name", return_value="a stand-in"),
            mock.patch("torch.__future__._overwrite_module_params_on_conversion", True),
            mock.patch("torch.autograd.function.BackwardCFunction.apply", backward),
        ):
            self._patches.enter_context(patch)
        self._patches.callback(element_of.cache_clear)
        return super().__enter__()

    def __exit__(self, *details):
        super().__exit__(*details)
        self._patches.close()

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        start, inner = time.perf_counter(), []

        def call(*given, **named):
            before = time.perf_counter()
            try:
                return function(*given, **named)
            finally:
                inner.append(time.perf_counter() - before)

        result, is_there = self._run(function, call, list(arguments), dict(keywords or {}))
        self.seconds += sum(inner) * is_there
        self.overhead += time.perf_counter() - start - sum(inner)
        return result

    def _run(self, function, call, arguments, keywords):
        name = getattr(function, "__name__", "")
        tensors = _tensors([arguments, [*keywords.values()]])
        is_there = any(map(_is_there, tensors))
        if name == "__get__":
            if is_there and (attribute := function.__self__.__name__) in ("device", "is_cuda"):
                return DEVICE if attribute == "device" else True, True
            result = call(*arguments)
            return _mark(result) if is_there else result, is_there
        if name in _COPIES:
            return self._copied(name, call, arguments, keywords), is_there
        if name == "grad" and is_there:
            found = call(*arguments, **keywords)
            _mark([x for x, given in zip(found, arguments[1], strict=True) if _is_there(given)])
            return found, True
        if name in _BACKWARD | {"device", "_parse_to", "__set__"}:
            return call(*arguments, **keywords), is_there
        if name in _BY_EXAMPLE:
            is_there = _is_there(arguments[0])
        elif is_there and name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu().")
        elif is_there and not name.startswith("new_"):
            _refuse_mixing(name, arguments, tensors)
        if is_there and self._waits(name, arguments, keywords):
            self.waits[name] += 1
        if (device := _named_device(keywords.get("device"))) is not None:
            is_there, keywords["device"] = device.type == "cuda", "cpu"
        result = call(*arguments, **keywords)
        if not is_there:
            return result, False
        if name in ("as_tensor", "asarray") and tensors and not _is_there(tensors[0]):
            result = result.clone()
        if name == "__setitem__" or any(not x._is_view() for x in _tensors(result)):
            self.launches[name] += not (tensors and result is tensors[0] and name[-1] != "_")
        return _mark(result), True

    @staticmethod
    def _waits(name, arguments, keywords):
        if name in ("__getitem__", "__setitem__"):
            return any(x.dtype == torch.bool or not x.ndim for x in _tensors(arguments[1]))
        if name == "repeat_interleave":
            return "output_size" not in keywords and isinstance(arguments[:2][-1], Tensor)
        return name in _WAITS

    def _copied(self, name, call, arguments, keywords):
        source, *rest = arguments
        if name == "copy_":
            self.waits[name] += _is_there(rest[0]) and not _is_there(source)
            return call(*arguments, **keywords)
        goes_there, dtype = {"cpu": False, "cuda": True}.get(name, _is_there(source)), source.dtype
        for given in (*rest, *keywords.values()):
            if isinstance(given, Tensor):
                goes_there, dtype = _is_there(given), given.dtype
            elif isinstance(given, torch.dtype):
                dtype = given
            elif (device := _named_device(given)) is not None:
                goes_there = device.type == "cuda"
        result = source.to(dtype, copy=goes_there != _is_there(source) or "copy" in keywords)
        self.waits[name] += _is_there(source) and not goes_there
        self.launches[name] += goes_there and result is not source
        return _mark(result) if goes_there else result
