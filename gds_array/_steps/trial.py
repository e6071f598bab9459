"""A CUDA kernel serves only once it has given the portable code's results, for this device and dtype."""

import re
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._backends.numpy import HOST
from gds_array._typing import Array, Shape

#: More than a block has, and a ragged number.
COUNT = _tuning.CUDA_BLOCK + 3
_ROUNDINGS = 4096  # the device's own logarithm and sine differ from the host's

_verdicts: dict[tuple[int, str, str], bool] = {}
_lock = threading.Lock()


def _fault(
    backend: Backend, on_device: Callable[[Backend], Any], on_host: Callable[[Backend], Any]
) -> str | None:
    try:
        found = [backend.to_numpy(x) for x in on_device(backend)]
    except Exception as failure:
        if isinstance(failure, MemoryError) or "outofmemory" in re.sub("[ _]", "", repr(failure).lower()):
            raise MemoryError from failure
        return f"{type(failure).__name__}: {failure}"
    pairs = zip(found, on_host(HOST.using(backend.working)), strict=True)
    error = np.max([abs(ours - theirs).max() / max(1, abs(theirs).max()) for ours, theirs in pairs])
    return None if error <= _ROUNDINGS * backend.eps else f"it differs from the portable path by {error:.3g}"


def passes(
    backend: Backend, what: str, on_device: Callable[[Backend], Any], on_host: Callable[[Backend], Any]
) -> bool:
    """Whether the two give the same arrays. The first answer stands, unless it was for want of memory."""
    case = device, dtype, _ = backend.cuda_stream()[0], backend.working, what
    if case in _verdicts:
        return _verdicts[case]
    if backend.is_capturing():
        return False  # the trial waits for the device, which would spoil the graph
    with _lock, backend.scope():
        if case not in _verdicts:
            try:
                fault = _fault(backend, on_device, on_host)
            except MemoryError:
                return False
            _verdicts[case] = fault is None
            if fault:
                message = f"the CUDA kernel for {what} in {dtype} is off on device {device}"
                warnings.warn(f"{message}, so the portable path runs: {fault}", RuntimeWarning, stacklevel=2)
    return _verdicts[case]


def twins_agree(
    backend: Backend,
    kernel: Callable[..., Any],
    portable: Callable[..., Any],
    shape: Shape,
    arguments: int = 1,
) -> bool:
    """For two functions of a backend and some batches of well-conditioned matrices of this shape."""

    def results(function: Callable[..., Any], own: Backend) -> tuple[Array, ...]:
        noise = np.sin(np.arange(arguments * COUNT * np.prod(shape)) ** 2.0).reshape(arguments, COUNT, *shape)
        batches = (noise / max(shape) + 2 * np.eye(shape[0], shape[1])).astype(own.working)
        found = function(own, *map(own.from_numpy, batches))
        return found if isinstance(found, tuple) else (found,)

    what = f"{kernel.__name__} at {shape[0]} by {shape[1]}"
    return passes(backend, what, lambda own: results(kernel, own), lambda own: results(portable, own))
