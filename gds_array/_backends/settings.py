"""What the user has said about kernels and threads."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar

_THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

_kernels: ContextVar[bool | None] = ContextVar("kernels", default=None)
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


@contextlib.contextmanager
def use_kernels(enabled: bool) -> Iterator[None]:
    """Allow the compiled kernels inside a `with` block, or force the portable path.

    >>> with gds.use_kernels(False):
    ...     portable = gds.random_orthogonal(4, rng=0)
    >>> np.allclose(portable, gds.random_orthogonal(4, rng=0))
    True

    The setting holds for the current thread or task. `GDS_ARRAY_KERNELS=0` sets the
    default for a process, and `use_kernels(True)` overrides that.

    Args:
        enabled: Whether a kernel may serve the calls for which one is installed.
    """
    if enabled not in (True, False):
        raise TypeError(f"enabled must be True or False, got {enabled!r}")
    token = _kernels.set(bool(enabled))
    try:
        yield
    finally:
        _kernels.reset(token)


def kernels_enabled() -> bool:
    enabled = _kernels.get()
    if enabled is None:
        return os.environ.get("GDS_ARRAY_KERNELS", "").strip().lower() not in ("0", "false", "no", "off")
    return enabled


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """For callers that already run one task per core."""
    token = _threads.set(1)
    try:
        yield
    finally:
        _threads.reset(token)


def threads(cap: int | None = None) -> int:
    """The smallest of the usable cores and every limit that is set."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    texts = [os.environ.get(name, "").split(",")[0].strip() for name in _THREAD_VARIABLES]
    limits = [cores or 1, cap, _threads.get(), *(int(text) for text in texts if text.isdecimal())]
    return min(limit for limit in limits if limit)
