"""Keeping a long stream's memory flat, without paying the kernel for each batch's pages anew."""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_MIB = 1024 * 1024
_LIBRARY = ctypes.CDLL(None)

SMALL_PAGES = {"MIMALLOC_ALLOW_THP": "0"}
"""For a new process's environment. Arrow and DataFusion each have a mimalloc, whose half-used huge
pages add 100 MB to a copy's memory."""


def reuse_buffers(up_to_mb: int) -> None:
    """Have glibc keep freed buffers up to that size, and return larger ones at once.

    Left to adapt, it keeps ever larger ones, and memory creeps up.
    """
    with suppress(AttributeError):  # Another C library.
        _LIBRARY.mallopt(_MMAP_THRESHOLD, up_to_mb * _MIB)
        _LIBRARY.mallopt(_TRIM_THRESHOLD, 8 * up_to_mb * _MIB)


def return_freed_buffers() -> None:
    """Now and then, or the gaps in its heaps add up."""
    with suppress(AttributeError):
        _LIBRARY.malloc_trim(0)


@contextmanager
def loading_for_good() -> Iterator[None]:
    """Around a process's imports. The collector would spend a fifth of their time for nothing."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
