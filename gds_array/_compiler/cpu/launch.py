"""Calls a CPU kernel, in as many threads as its work is worth."""

import functools
import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gds_array import _tuning
from gds_array._backends import machine
from gds_array._backends.base import Backend
from gds_array._compiler import targets
from gds_array._compiler.cpu import loader, packing, threads
from gds_array._compiler.language import Emitter, parameters
from gds_array._errors import KernelUnavailable

#: These four words come before the arguments, as `codegen` describes.
_pack_task = struct.Struct("4Q").pack


@functools.cache
def _kernel(emitter: Emitter[...], dtype: str, *fixed: Any) -> Any:
    named = dict(zip(parameters(emitter).fixed, fixed, strict=True))
    try:
        return loader.using_llvm(lambda llvm: llvm.kernel(emitter, dtype, named))
    except KernelUnavailable as failure:
        targets.give_up("cpu", failure)
        raise


@dataclass(slots=True)
class _Scratch:
    owner: object
    address: int
    size: int


_NO_SCRATCH = _Scratch(None, 0, 0)
_idle_scratch: list[_Scratch] = []


def _new_scratch(size: int) -> _Scratch:
    owner = np.empty(size + machine.CACHE_LINE, np.uint8)
    return _Scratch(owner, machine.address(owner) + machine.CACHE_LINE - 1 & -machine.CACHE_LINE, size)


def _work(kernel: Any, packed: bytes, _held: object, tasks: Iterable[tuple[int, int]]) -> None:
    """Run tasks in this thread. It holds the arrays, in case the calling thread is interrupted meanwhile."""
    try:
        scratch = _idle_scratch.pop()
    except IndexError:
        scratch = _NO_SCRATCH
    for first, stop in tasks:
        while needed := kernel(_pack_task(first, stop, scratch.address, scratch.size) + packed):
            scratch = _new_scratch(needed)
    if scratch.size <= _tuning.KEPT_SCRATCH:
        _idle_scratch.append(scratch)


def run(
    emitter: Emitter[...],
    arguments: dict[str, Any],
    backend: Backend,
    items: int,
    entries: int,
    grain: int,
    held: object,
) -> None:
    fixed, packed = packing.packer(emitter)(arguments, backend.memory)
    kernel = _kernel(emitter, backend.working, *fixed)
    if items * entries < 2 * _tuning.WORTH_A_THREAD:
        _work(kernel, packed, held, ((0, items),))
    else:
        threads.share(
            backend, functools.partial(_work, kernel, packed, (arguments, held)), items, entries, grain
        )


def prepared(emitter: Emitter[...], dtype: str, *fixed: Any) -> Callable[..., None]:
    """Return `call(items, *words)`, which runs a kernel in this thread on its integers and addresses."""
    kernel, pack = _kernel(emitter, dtype, *fixed), struct.Struct(f"{len(parameters(emitter).passed)}Q").pack

    def call(items: int, *words: int) -> None:
        _work(kernel, pack(*words), None, ((0, items),))

    return call
