"""Runs an emitter on NumPy arrays."""

import ctypes
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._kernels import targets
from gds_array._kernels.code import Bits, Emitter, Memory, P
from gds_array._kernels.cpu import threads
from gds_array._typing import Array, DType, Shape

_CACHE_LINE = 64  # bytes
#: The most matrices in a tile, when each has a lane.
WIDEST_TILE = 64


def array(x: np.ndarray[Any, Any]) -> Memory:
    """For the type checker: the emitter sees this dense array as `Memory`."""
    return x  # type: ignore[return-value]


def integer(number: int) -> Bits:
    """For the type checker: the emitter sees this number as a `Value`."""
    return number  # type: ignore[return-value]


def empty(backend: Backend, shape: Shape, dtype: DType = None) -> Array:
    """A large array starts on a cache line, as JAX needs to take it without a copy."""
    entries, dtype = math.prod(shape), backend.working if dtype is None else dtype
    if entries < _tuning.ALIGNED_ENTRIES:
        return np.empty(shape, dtype)
    spare = np.empty(entries * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(spare.data))  # several times faster than `.ctypes`
    return np.ndarray(shape, dtype, spare, -address % _CACHE_LINE)


def dense(backend: Backend, x: Array) -> Array:
    """`x` as a NumPy array in row-major order."""
    return np.ascontiguousarray(x if type(x) is np.ndarray else backend.to_numpy(x))


def lanes(backend: Backend) -> int:
    """Reals in a vector register."""
    target = targets.find("cpu")
    assert target is not None
    return target.register_bytes // (8 if backend.working == "float64" else 4)


@functools.cache
def _fixed_names(emitter: Emitter[...]) -> list[str]:
    return [name for name, kind in emitter.__annotations__.items() if kind is str]


@functools.cache
def _kernel(emitter: Emitter[...], dtype: str, *fixed: Any) -> Any:
    from gds_array._kernels.cpu import compiler

    return compiler.Kernel(emitter, dtype, dict(zip(_fixed_names(emitter), fixed, strict=True)))


class Job(NamedTuple):
    """The size of a kernel's work: `count` items of about `entries` each."""

    backend: Backend
    items: int
    entries: int
    #: Reals of scratch memory for each thread.
    scratch: int
    #: A thread's task is a multiple of this many items.
    grain: int = 1

    def run(self, emitter: Emitter[P], /, *_: P.args, **arguments: P.kwargs) -> None:
        """Call the kernel with the emitter's keyword arguments."""
        backend, count, entries, scratch, grain = self
        if count == 0 or entries == 0:
            return
        kernel = _kernel(emitter, backend.working, *[arguments[name] for name in _fixed_names(emitter)])
        scratch += _CACHE_LINE
        if count * entries < 2 * _tuning.WORTH_A_THREAD:
            kernel.run(0, count, np.empty(scratch, kernel.dtype), arguments)
            return

        def worker() -> threads.Worker:
            work = np.empty(scratch, kernel.dtype)
            return lambda first, stop: kernel.run(first, stop, work, arguments)

        threads.share(backend, worker, count, entries, grain)
