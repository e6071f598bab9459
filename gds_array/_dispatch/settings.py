"""What the user has said about kernels."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar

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
    if enabled is not None:
        return enabled
    # `os.environ` finds a name missing by raising twice, which would be a tenth of a small call.
    if _ENCODED not in getattr(os.environ, "_data", [_ENCODED]):
        return True
    return os.environ.get(_VARIABLE, "").strip().lower() not in ("0", "false", "no", "off")
