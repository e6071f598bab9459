"""Runs an emitter on a backend's memory."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

from gds_array import _forks
from gds_array._backends import registry
from gds_array._backends.base import Backend
from gds_array._backends.dtypes import ITEMSIZE
from gds_array._compiler import targets
from gds_array._compiler.cpu import launch
from gds_array._compiler.language import Bits, Emitter, Memory, P, Real
from gds_array._typing import Array

#: The most lanes that any kernel works on at once: four registers of 16 float32.
WIDEST_TILE = 64

# These three return their argument unchanged. They tell the type checker how the emitter will see it.


def array(buffer: Array) -> Memory:
    """Mark a buffer of the backend's `RawMemory`. A CPU kernel also takes any dense NumPy array."""
    return buffer  # type: ignore[no-any-return]


integer = cast(Callable[[int], Bits], operator.index)
real = cast(Callable[[float], Real], float)
#: This stands for an array that the kernel will not read. Its address is 0.
NOTHING = array(None)


def register_lanes(backend: Backend) -> int:
    """Return how many reals of the working dtype fit in a vector register of the CPU."""
    target = targets.found["cpu"]
    assert target is not None
    return target.register_bytes // ITEMSIZE[backend.working]


@dataclass(slots=True)
class Job:
    """One launch of a kernel, whose work is a number of independent items that threads can share."""

    backend: Backend
    items: int
    #: On the CPU, the work of one item, counted in the time that one entry of a small random matrix takes.
    #: On CUDA it sizes the shared memory, so it must be the entries of the largest matrix read or written.
    entries: int
    #: A thread's task is a multiple of this many items.
    grain: int = 1
    #: Arrays that the kernel reaches through addresses in its arguments, and that must therefore stay alive.
    held: object = None

    def run(self, emitter: Emitter[P], /, *_: P.args, **arguments: P.kwargs) -> None:
        """Call the kernel with the emitter's keyword arguments. It is compiled on first use."""
        backend = self.backend
        if backend.memory.kernel_device == "cpu":
            run = registry.untraced(launch.run)
            run(emitter, arguments, backend, self.items, self.entries, self.grain, self.held)
        else:
            with _forks.importing():
                from gds_array._compiler.cuda import launch as cuda

            cuda.run(emitter, arguments, backend, self.items)
