"""Giving freed memory back to the system."""

import ctypes
import sys

_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
#: With fewer fragments and facets, getting the pages again costs more than they are worth.
_LARGE = 50_000


def trim_heap(size: int) -> None:
    """glibc keeps what the many small arrays of one stage took, and the few large arrays of the
    next do not fit in there. That would add about half to the peak."""
    if _TRIM is not None and size > _LARGE:
        _TRIM(0)
