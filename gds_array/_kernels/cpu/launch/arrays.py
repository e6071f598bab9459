"""Arrays as the kernels need them."""

import ctypes
import functools
import math

import numpy as np

from gds_array._backends.base import Backend
from gds_array._typing import Array, DType, Shape

_CACHE_LINE = 64  # bytes
#: The most matrices in a tile, when each has a lane.
WIDEST_TILE = 64
#: For the functions that make jobs, since small calls repeat.
remembered = functools.lru_cache(maxsize=256)


def empty(backend: Backend, shape: Shape, dtype: DType = None) -> Array:
    """A large array starts on a cache line, as JAX needs to take it without a copy."""
    entries, dtype = math.prod(shape), backend.working if dtype is None else dtype
    if entries < backend.aligned_entries:
        return np.empty(shape, dtype)
    spare = np.empty(entries * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(spare.data))  # several times faster than `.ctypes`
    return np.ndarray(shape, dtype, spare, -address % _CACHE_LINE)


def dense(backend: Backend, x: Array) -> Array:
    """`x` as a NumPy array in row-major order."""
    return np.ascontiguousarray(backend.to_numpy(x))
