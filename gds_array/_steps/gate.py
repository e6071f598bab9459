"""Decides whether a kernel may serve, by the user's setting, the install and the kind of the arrays."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from contextvars import Context, ContextVar

from gds_array import _tuning
from gds_array._backends.base import Backend, P, R
from gds_array._compiler import targets
from gds_array._compiler.targets import Target
from gds_array._errors import ArgumentTypeError, KernelUnavailable
from gds_array._typing import Array

_VARIABLE = "GDS_ARRAY_KERNELS"
_ENCODED = _VARIABLE if os.name == "nt" else os.fsencode(_VARIABLE)

_kernels: ContextVar[bool | None] = ContextVar("kernels", default=None)


@contextlib.contextmanager
def use_kernels(enabled: bool) -> Iterator[None]:
    """Allow the compiled kernels inside a `with` block, or force the portable path.

    Examples:
        >>> with gds.use_kernels(False):
        ...     portable = gds.random_orthogonal(4, rng=0)
        >>> np.allclose(portable, gds.random_orthogonal(4, rng=0))
        True

    The setting holds for the current thread or task. For gradients, put both passes inside the block.
    `GDS_ARRAY_KERNELS=0` sets the default for a process, and `use_kernels(True)` overrides that.

    Args:
        enabled: Whether a kernel may serve the calls for which one is installed.
    """
    if enabled not in (True, False):
        raise ArgumentTypeError(f"enabled must be True or False, got {enabled!r}")
    token = _kernels.set(bool(enabled))
    try:
        yield
    finally:
        _kernels.reset(token)


def kernels_enabled(callers_context: Context | None = None) -> bool:
    """Return the setting of this thread, or else of the one that it works for, or else of the process."""
    enabled = _kernels.get()
    if enabled is None and callers_context is not None:
        enabled = callers_context.get(_kernels)
    if enabled is not None:
        return enabled
    # `os.environ` finds a name missing by raising twice, which would be a tenth of a small call.
    if _ENCODED not in getattr(os.environ, "_data", [_ENCODED]):
        return True
    return os.environ.get(_VARIABLE, "").strip().lower() not in ("0", "false", "no", "off")


def with_fallback(step: Callable[P, R]) -> Callable[P, R]:
    """Make a step start again on the portable path if one of its kernels cannot be compiled or loaded.

    Every step that launches a kernel needs this. It is safe, since a step changes none of its arguments.
    """

    @functools.wraps(step)
    def guarded(*arguments: P.args, **options: P.kwargs) -> R:
        try:
            return step(*arguments, **options)
        except KernelUnavailable:
            pass  # Outside this block, the failed attempt's arrays have been freed.
        with use_kernels(False):
            return step(*arguments, **options)

    return guarded


def is_installed(backend: Backend) -> bool:
    """Return whether the kernels for this backend's memory are installed, even if they are switched off."""
    return backend.memory.kernel_device is not None and targets.is_installed(backend.memory.kernel_device)


def allowed(backend: Backend) -> Target | None:
    """Return the target for this backend's memory, or None if its kernels are absent or switched off."""
    device = backend.memory.kernel_device
    return targets.find(device) if device and kernels_enabled(backend.memory.callers_context()) else None


def reading(backend: Backend, *reads: Array | None) -> Target | None:
    """Return the target if its kernels may read these arrays, or else None.

    The backend must be in eager mode, and each array must be plain and need no derivative, since neither a
    tracer nor autograd would see a kernel's work.
    """
    if backend.mode != "eager" or backend.memory.kernel_device is None:
        return None
    for x in reads:
        if x is not None and (not backend.memory.is_plain(x) or backend.needs_derivative(x)):
            return None
    return allowed(backend)


def on_cpu(backend: Backend, *reads: Array | None) -> Target | None:
    """Do as `reading` does, for a step that has no CUDA kernel."""
    return reading(backend, *reads) if backend.on_cpu else None


def fits_registers(backend: Backend, target: Target | None, kernel: str, n: int) -> bool:
    """Return whether the target is CUDA, and a thread can hold this kernel's matrices of order n."""
    return target is not None and target.device == "cuda" and n <= _tuning.CUDA_LANES[kernel][backend.working]


def is_worth_a_cpu_kernel(backend: Backend, target: Target | None, count: int) -> bool:
    """Return whether the target is the CPU, and `count` matrices gain from its kernel.

    On a few matrices, JAX runs the compiled portable code in less time than it takes to adopt a buffer.
    """
    fewest = _tuning.KERNEL_COUNT_COMPILED if backend.compiles else 1
    return target is not None and target.device == "cpu" and count >= fewest
