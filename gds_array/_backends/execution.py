"""How a library runs code: tracing, compilation, tiles, devices and memory."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np

from gds_array import _tuning
from gds_array._backends import machine
from gds_array._backends.operations import Operations
from gds_array._typing import Array, Device

#: "eager": operations just run.
#: "observed": they run, but something follows them, and would miss a kernel's work.
#: "traced": they are recorded into a graph that is replayed later, so no value can be read.
Mode: TypeAlias = Literal["eager", "observed", "traced"]
#: A function of a backend and arrays.
Step: TypeAlias = Callable[..., Array]


class Execution(Operations):
    """What `_dispatch` and `_arguments` ask of a library. The defaults suit a plain eager one."""

    mode: Mode
    #: The device, or the sharding, that results are put on. None leaves that to the library.
    placement: Device
    #: Which kernels can write this library's memory on this device: "cpu", "cuda" or None.
    kernel_target: str | None = None
    #: Whether a compiler joins the steps, so that tiles would only lengthen its graph.
    fuses = False
    #: Whether results are graphs of tasks on NumPy chunks.
    lazy = False
    #: Whether `placement` spans several devices.
    sharded = False
    #: The mesh of the arguments, if their sharding is part of their type: JAX's Explicit axes.
    explicit_mesh: Any = None
    #: Whether a draw can be one opaque operator of a graph.
    has_operator = False
    #: The largest n that is drawn so.
    largest_operator_draw = math.inf
    cpu_tile = _tuning.CPU_TILE
    aligned_entries = _tuning.ALIGNED_ENTRIES

    # Running.

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """The context of a call. Bad values are reported by errors or NaN, not by warnings."""
        return np.errstate(all="ignore")

    def run(self, function: Callable[..., Any], *arrays: Array, **static: Any) -> Any:
        """`function(self, *arrays, **static)`, compiled where the library needs that."""
        return function(self, *arrays, **static)

    @property
    def tile(self) -> int:
        """Entries that a step should handle at once."""
        return self.cpu_tile if self.on_cpu else _tuning.ACCELERATOR_TILE

    def in_tiles(
        self, function: Callable[[Array], tuple[Array, ...]], x: Array, step: int, axis: int = 0
    ) -> tuple[Array, ...]:
        """`function(x)`, run on `step` indices of `axis` at a time. Its results have that axis too."""
        length = x.shape[axis]
        if length <= step:
            return function(x)
        wholes: list[Array] = []
        for first in range(0, length, step):
            span = slice(first, min(first + step, length))
            index = (span, ...) if axis == 0 else (..., span)
            parts = function(x[index])
            for part in parts[len(wholes) :]:
                shape = list(part.shape)
                shape[axis] = length
                wholes.append(self.empty(tuple(shape), part.dtype))
            for whole, part in zip(wholes, parts, strict=True):
                whole[index] = part
        return tuple(wholes)

    def needs_operator(self, *_reads: Array) -> bool:
        """Whether a step must be its operator, even with no kernel behind it."""
        return False

    def traced_position(self, _start: Any) -> Array:
        """The (high, low) words of a position that is being traced; None for any other."""
        return None

    def reruns_host_code(self) -> bool:
        """Whether Python code that a graph cannot hold is still run on every call."""
        return self.mode != "traced"

    def thread_limit(self) -> int | None:
        """The library's own cap on threads."""
        return None

    # Looking at arrays.

    def is_readable(self, _x: Array) -> bool:
        """Whether the values of an array can be read."""
        return True

    def needs_derivative(self, _x: Array) -> bool:
        """Whether a derivative may be asked of an array."""
        return False

    def is_plain(self, _x: Array) -> bool:
        """Whether an array is nothing but real memory on one device, which a kernel may read."""
        return True

    def is_plain_but_for_gradient(self, _x: Array) -> bool:
        """Whether only a backward pass keeps an array from being plain. The next two take it."""
        return False

    def with_gradient(self, x: Array, forward: Step, backward: Step, portable: Step) -> Array:
        """`forward(self, x)`, whose gradient is `backward(self, x, slopes)`.

        Either may be a kernel. `portable`, the twin of `forward`, serves second derivatives and tracers.
        """
        raise NotImplementedError

    def with_own_transpose(self, x: Array, function: Callable[[Array], Array]) -> Array:
        """`function(x)` for a symmetric linear one, which is its own backward pass. It takes any array."""
        raise NotImplementedError

    def total_is_finite(self, x: Array) -> bool:
        """One cheap pass over a readable array. True proves all entries finite; False may be an overflow."""
        return math.isfinite(float(self.xp.sum(x)))

    def all_true(self, flags: Array) -> bool:
        return bool(self.xp.all(flags))

    # Memory.

    def capacity(self) -> float:
        """Bytes that one result can take."""
        return machine.memory() if self.on_cpu else math.inf

    def place(self, x: Array) -> Array:
        """A new array, moved to `placement` if it was not made there."""
        return x

    def laid_out(self, x: Array) -> Array:
        """A result in the memory layout that the library's users count on."""
        return x

    def from_numpy(self, array: Array) -> Array:
        """A fresh NumPy array as one of this library's, without a copy if possible."""
        return self.xp.asarray(array, device=self.device)

    def to_numpy(self, x: Array) -> Array:
        """An array as NumPy's, without a copy if it is in host memory."""
        return np.asarray(x)

    def to_bits(self, x: Array) -> Array:
        """`to_numpy` for an array in the result's dtype, which NumPy may know only as integers."""
        return self.to_numpy(x)

    def from_bits(self, array: Array) -> Array:
        return self.from_numpy(array)

    def cuda_index(self) -> int:
        """The number of the CUDA device."""
        raise NotImplementedError

    def cuda_buffer(self, shape: tuple[int, ...]) -> tuple[Array, int, int]:
        """An empty array on the CUDA device, its address, and the handle of the current stream there."""
        raise NotImplementedError

    def is_capturing(self) -> bool:
        """Whether the device's work is going into a CUDA graph, which will replay it with no host code."""
        return False
