"""The raw memory of a library's arrays, which kernels read and write."""

import math
from contextvars import Context
from typing import Any

import numpy as np

from gds_array import _tuning
from gds_array._backends import machine
from gds_array._typing import Array, Device, Shape


class RawMemory:
    """Tells which arrays are plain memory, and hands out their addresses.

    A *buffer* is a dense array in row-major order whose address a kernel may use. By default it is a NumPy
    array. Where a library lets others write to its own arrays, it is one of those.
    """

    #: The errors by which the library says that it has run out of memory.
    exhaustion: tuple[type[BaseException], ...] = (MemoryError,)

    def __init__(
        self, xp: Any, device: Device | None, working: str, on_cpu: bool, kernel_device: str | None = None
    ) -> None:
        self.xp, self.device, self.working, self.on_cpu = xp, device, working, on_cpu
        #: Which kernels can write this memory: "cpu", "cuda" or None.
        self.kernel_device = kernel_device
        self._dtype = np.dtype(working)

    def capacity(self) -> float:
        """Return how many bytes one result can take."""
        return machine.memory() if self.on_cpu else math.inf

    def thread_limit(self) -> int | None:
        """Return the library's own limit on the threads that work on its arrays, if it has one."""
        return None

    def callers_context(self) -> Context | None:
        """Return the user's context variables, if the library runs this call in a thread of its own."""
        return None

    # What kind of array is it?

    def is_plain(self, _x: Array) -> bool:
        """Return whether the array is ordinary memory on one device. It may still await a backward pass."""
        return False

    def is_foreign(self, _x: Array) -> bool:
        """Return whether the array's type comes from another package, and so may lack some operations."""
        return False

    def why_unusable(self, _x: Array) -> str | None:
        """Return the words that follow "x must" in the refusal of an array that no code can use, or None."""
        return None

    # To and from NumPy.

    def from_numpy(self, array: Array) -> Array:
        """Convert a NumPy array that nothing else refers to. The result may share its memory."""
        return self.xp.asarray(array, device=self.device)

    def to_numpy(self, x: Array) -> Array:
        """Convert to NumPy, with no copy if x is in host memory. torch's bfloat16 comes as its bits."""
        return np.asarray(x)

    # Buffers.

    def dense(self, x: Array) -> Array:
        """Return a buffer with the entries of a plain array. They are copied only if they must be."""
        return np.ascontiguousarray(self.to_numpy(x))

    def buffer(self, shape: Shape, name: str | None = None) -> Array:
        """Return a new buffer of the named dtype, which is by default the working one."""
        entries, dtype = math.prod(shape), np.dtype(name) if name else self._dtype
        if entries < _tuning.ALIGNED_ENTRIES:
            return np.empty(shape, dtype)
        # It starts on a cache line, which JAX needs in order to take it without a copy.
        padded = np.empty(entries * dtype.itemsize + machine.CACHE_LINE, np.uint8)
        return np.ndarray(shape, dtype, padded, -machine.address(padded) % machine.CACHE_LINE)

    def from_buffer(self, buffer: Array) -> Array:
        """Return a buffer that a kernel has filled as an array of the library."""
        return buffer

    def address(self, buffer: Array) -> int:
        """Return the address of the buffer's first entry."""
        return machine.address(buffer)

    # CUDA.

    def cuda_stream(self) -> tuple[int, int]:
        """Return the number of the CUDA device, and the handle of the current stream there."""
        raise NotImplementedError

    def is_capturing(self) -> bool:
        """Return whether the device's work is going into a CUDA graph, which replays it with no host code."""
        return False

    def may_wait(self) -> bool:
        """Return whether the host may wait for the device just now."""
        return not self.is_capturing()
