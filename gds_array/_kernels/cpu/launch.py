"""Calls a CPU kernel, in as many threads as its work is worth."""

import functools
import struct
from collections.abc import Iterable
from typing import Any

import numpy as np

from gds_array import _tuning
from gds_array._backends import machine, registry
from gds_array._backends.base import Backend
from gds_array._kernels.code import Emitter, parameters
from gds_array._kernels.cpu import threads

_ALL_BITS = 2**64 - 1


@functools.cache
def _kernel(emitter: Emitter[...], dtype: str, *fixed: Any) -> Any:
    from gds_array._kernels.cpu import loader

    return registry.untraced(loader.kernel)(
        emitter, dtype, dict(zip(parameters(emitter).fixed, fixed, strict=True))
    )


def _words(backend: Backend, values: Iterable[Any], words: list[int]) -> list[int]:
    """Append 64 bits for each array and number."""
    for value in values:
        if type(value) is int:
            words.append(value & _ALL_BITS)
        elif type(value) is np.ndarray:  # which any backend's kernels may take
            words.append(machine.address(value))
        elif isinstance(value, tuple):
            _words(backend, value, words)
        elif isinstance(value, float):
            words += struct.unpack("Q", struct.pack("d", value))
        else:
            words.append(backend.address(value))
    return words


def run(
    emitter: Emitter[...],
    arguments: dict[str, Any],
    backend: Backend,
    items: int,
    entries: int,
    scratch: int,
    grain: int,
    held: object,
) -> None:
    fixed, passed = parameters(emitter)
    kernel = _kernel(emitter, backend.working, *[arguments[name] for name in fixed])
    words = _words(backend, [arguments[name] for name in passed], [])
    packed = struct.pack(f"{len(words)}Q", *words)

    def new_worker() -> threads.Worker:
        work = np.empty(scratch + machine.CACHE_LINE, backend.working)
        # It holds the arrays, in case the caller is interrupted while it runs.
        return lambda first, stop, _held=(arguments, held): kernel(first, stop, machine.address(work), packed)  # type: ignore[misc]

    if items * entries < 2 * _tuning.WORTH_A_THREAD:
        new_worker()(0, items)
    else:
        threads.share(backend, new_worker, items, entries, grain)
