"""Keeping freed memory for use again during a solve.

glibc returns large freed arrays to the system at once, so each new one faults in its pages again.
That cost a fifth of a solve's time. Other allocators are left alone.
"""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None
_IS_GLIBC = hasattr(_LIBC, "gnu_get_libc_version")
#: The options of `mallopt`, from glibc's malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
#: The largest array that glibc will serve from its heap. Left to itself, it moves its thresholds
#: towards this size and twice that, as a program frees large arrays.
_LARGEST_ON_HEAP = 32 << 20
#: The largest C int. As the threshold for trimming, it keeps the heap from shrinking.
_NEVER = 2**31 - 1


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Within this block, arrays of up to 32 MB come from the heap, and stay there once freed.

    glibc cannot be asked for its thresholds, so they are left at the largest it would choose.
    """
    if _LIBC is None or not _IS_GLIBC:
        yield
        return
    _LIBC.mallopt(_MMAP_THRESHOLD, _LARGEST_ON_HEAP)
    _LIBC.mallopt(_TRIM_THRESHOLD, _NEVER)
    try:
        yield
    finally:
        _LIBC.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_ON_HEAP)


def trim_heap() -> None:
    """Return the heap's free memory to the system, between the stages of a large solve.

    The few large arrays of one stage do not fit in the gaps that the many small ones of the last
    have left. Keeping those gaps would add about half to the peak memory.
    """
    if _LIBC is not None and _IS_GLIBC:
        _LIBC.malloc_trim(0)
