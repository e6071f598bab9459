"""Refuses a result that cannot fit, before the system starts swapping or kills us."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path

from gds_array._typing import Shape

ITEMSIZE = {"float64": 8, "float32": 4, "float16": 2, "bfloat16": 2}
_ALWAYS_FITS = 2**26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def host() -> float:
    """Physical memory, or the container's limit if that is lower."""
    limits = [2.0**46]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require(shape: Shape, dtype: str, capacity: Callable[[], float], remedy: str) -> None:
    size = math.prod(shape) * ITEMSIZE[dtype]
    if size > _ALWAYS_FITS and size > capacity():
        gigabytes = Decimal(size) / 10**9  # a float could overflow
        raise MemoryError(
            f"a {dtype} array of shape {shape} needs {gigabytes:{',.1f' if size < 10**21 else '.1e'}} GB, "
            f"but the device has {capacity() / 1e9:,.1f} GB; {remedy}"
        )
