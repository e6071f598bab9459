"""Runs an emitter on a backend's memory."""

from typing import NamedTuple

from gds_array._backends.base import Backend
from gds_array._kernels import targets
from gds_array._kernels.code import Bits, Emitter, Memory, P, Real
from gds_array._kernels.cpu import launch
from gds_array._typing import Array

#: The most matrices in a tile, when each has a lane.
WIDEST_TILE = 64

# For the type checker, these say how the emitter sees an argument.


def array(x: Array) -> Memory:
    """What `Backend.dense` or `Backend.buffer` gives; on a CPU, also any dense NumPy array."""
    return x  # type: ignore[no-any-return]


def integer(number: int) -> Bits:
    return number  # type: ignore[return-value]


def real(number: float) -> Real:
    return number  # type: ignore[return-value]


def register_lanes(backend: Backend) -> int:
    """Reals in a vector register of the CPU."""
    target = targets.find("cpu")
    assert target is not None
    return target.register_bytes // (8 if backend.working == "float64" else 4)


class Job(NamedTuple):
    """The size of a kernel's work: so many `items`, of about `entries` each."""

    backend: Backend
    items: int
    entries: int
    #: Reals of scratch memory for each thread.
    scratch: int
    #: A thread's task is a multiple of this many items.
    grain: int = 1
    #: What must outlive the kernel, beside its arguments.
    held: object = None

    def run(self, emitter: Emitter[P], /, *_: P.args, **arguments: P.kwargs) -> None:
        """Call the kernel with the emitter's keyword arguments."""
        if not (self.items and self.entries):
            return
        if self.backend.kernel_device == "cpu":
            launch.run(emitter, arguments, *self)
        else:
            from gds_array._kernels.cuda import launch as cuda

            cuda.run(emitter, arguments, self.backend, self.items, self.entries)
