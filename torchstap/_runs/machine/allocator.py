"""Keeping a sweep's scratch memory from one sweep to the next."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # mallopt's options, from malloc.h
_holders: list[None] = []  # samplers may be alive side by side


@contextmanager
def reusing_memory(device: torch.device) -> Iterator[None]:
    """On a CPU, torch frees each tensor to the C library. glibc hands large blocks straight back to the
    system, and paging them in again takes a quarter of a sweep. Elsewhere this does nothing.

    glibc cannot report its settings. Afterwards it is left at the ceilings to which it would raise
    its own thresholds, and the memory is returned.
    """
    if device.type != "cpu" or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_MAX, 0)
    libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)
    _holders.append(None)
    try:
        yield
    finally:
        _holders.pop()
        if not _holders:
            for option, value in ((_MMAP_MAX, 2**16), (_MMAP_THRESHOLD, 2**25), (_TRIM_THRESHOLD, 2**26)):
                libc.mallopt(option, value)
        libc.malloc_trim(0)
