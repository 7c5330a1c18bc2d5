"""Float32 with all its digits, whatever training code has asked of torch."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

_DEVICES = "cpu", "cuda"
#: In the names of autograd's nodes that multiply matrices.
_PRODUCTS = "mm", "Mm", "mv", "Mv", "Dot", "Linear", "Linalg"


def _backends() -> list[Any]:
    """Those with a setting of their own, which came with torch 2.9."""
    if not hasattr(torch.backends, "fp32_precision"):
        return []
    return [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


class _Products:
    """The precision of matrix products is one for all threads, so the last to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._overall, self._each = "highest", list[str]()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._overall, self._each = "highest", [x.fp32_precision for x in _backends()]
                with suppress(RuntimeError):  # torch gives no answer if they were set one by one
                    self._overall = torch.get_float32_matmul_precision()
                if self._is_reduced:
                    torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._is_reduced:
                torch.set_float32_matmul_precision(self._overall)
                for backend, precision in zip(_backends(), self._each, strict=True):
                    backend.fp32_precision = "none"  # which follows the setting for all of torch
                    if backend.fp32_precision != precision:
                        backend.fp32_precision = precision

    @property
    def _is_reduced(self) -> bool:
        return self._overall != "highest" or not {*self._each} <= {"none", "ieee"}


_products = _Products()


@contextmanager
def full_precision() -> Iterator[None]:
    """Without TF32 or autocast. It is also a decorator."""
    with ExitStack() as stack:
        stack.enter_context(_products)
        for device in filter(torch.is_autocast_enabled, _DEVICES):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


def with_precise_backward(result: Tensor) -> Tensor:
    """The same tensor. The matrix products that led to it go backward in `full_precision`."""
    pending: list[Any] = [result.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and __name__ not in node.metadata:
            node.metadata[__name__] = True
            pending += [earlier for earlier, _ in node.next_functions]
            if any(word in node.name() for word in _PRODUCTS):
                _guard(node)
    return result


def _guard(node: Any) -> None:
    stack = ExitStack()
    node.register_prehook(lambda _: stack.enter_context(full_precision()))
    node.register_hook(lambda *_: stack.close())
