"""The twin of `_core.hadamard.transform`, along the last axis. Half precision is read and written directly.

Twice H takes (a, b, c, d) to (a + b) + (c - d), (a + b) - (c - d), (c + d) + (a - b), (c + d) - (a - b).
A stage does that to entries a stride apart. Strides of 1 and 4 lie within one vector.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gds_array._backends import machine
from gds_array._backends.base import Backend
from gds_array._compiler.cpu import launch
from gds_array._compiler.job import Job, array, integer
from gds_array._compiler.language import HALF, SHORT, WORD, Code, Fixed, Memory, Scratch, Value, Variable
from gds_array._typing import Array

LANES = 16
#: This many entries of a transform take as long as one entry of a drawn matrix.
_ENTRIES_FOR_ONE = 8


class _Stored(NamedTuple):
    """An array of the named dtype, which is read and written as vectors of the working dtype."""

    memory: Memory
    dtype: str

    def get(self, offset: Value) -> Value:
        code = offset.code
        if self.dtype == "float16":
            return code.load(self.memory.address + offset * 2, HALF, LANES).to(code.real)
        if self.dtype == "bfloat16":  # It is the upper half of a float32.
            return (code.load(self.memory.address + offset * 2, SHORT, LANES).to(WORD) << 16).view(code.real)
        return self.memory.at(offset, LANES)[0]

    def set(self, offset: Value, x: Value) -> None:
        code = offset.code
        if self.dtype == "float16":
            code.store(self.memory.address + offset * 2, x.to(HALF))
        elif self.dtype == "bfloat16":
            bits = x.view(WORD)
            to_nearest_even = bits + 0x7FFF + (bits >> 16 & 1)
            code.store(self.memory.address + offset * 2, (to_nearest_even >> 16).to(SHORT))
        else:
            self.memory.at(offset, LANES)[0] = x


def _within(x: Value, stride: int) -> Value:
    """Apply one stage to the entries of a vector that lie 1 or 4 apart."""
    partner = x.pick([lane ^ stride for lane in range(LANES)])
    return (x + partner) + (x - partner).pick([lane ^ 2 * stride for lane in range(LANES)])


def _stage(
    get: Callable[[Value], Value], put: Callable[[Value, Value], None], group: Value, stride: Value
) -> None:
    """Apply one stage to a whole group, for a stride of at least one vector."""
    code = group.code
    for step in code.range(0, group // 4, LANES):
        first = (step & 0 - stride) * 4 + (step & stride - 1)
        a, b, c, d = (get(first + stride * i) for i in range(4))
        for i, y in enumerate(((a + b) + (c - d), (a + b) - (c - d), (c + d) + (a - b), (c + d) - (a - b))):
            put(first + stride * i, y)


def groups(
    code: Code,
    first: Value,
    stop: Value,
    work: Scratch,
    *,
    out: Memory,
    x: Memory,
    nonfinite: Memory,
    group: Value,
    stages: Value,
    dtype: Fixed[str],
) -> None:
    """Transform items that are each a group of 4^`stages` entries, or four groups of 4.

    `nonfinite` is set to NaN if any entry is not finite.
    """
    source, target, scratch = _Stored(x, dtype), _Stored(out, dtype), _Stored(work.take(group), "working")
    # The scale is a power of two. It is applied first, so that no sum overflows early.
    scale = 1.0 / group.to(code.real).sqrt()

    # Zero times an entry is NaN if the entry is not finite, so this sum stays zero only if all are.
    zeros = Variable(code.zeros(LANES))

    def started(offset: Value, strides: tuple[int, ...] = (1, 4)) -> Value:
        """Read a vector, and apply the stages that lie within it."""
        y = source.get(offset) * scale
        for stride in strides:
            y = _within(y, stride)
        zeros.value += y * 0.0
        return y

    for count, strides in ((1, (1,)), (2, (1, 4))):
        with code.when(stages.equals(count)):
            for offset in code.range(first * LANES, stop * LANES, LANES):
                target.set(offset, started(offset, strides))
    for item in code.range(first, stop.where(stages > 2, first)):
        base, stride = item * group, Variable(code.index(4 * LANES))

        def read(offset: Value, base: Value = base) -> Value:
            return started(base + offset)

        def write(offset: Value, y: Value, base: Value = base) -> None:
            target.set(base + offset, y)

        with code.when(stages.equals(3)):
            _stage(read, write, group, code.index(LANES))
        with code.when(stages > 3):
            _stage(read, scratch.set, group, code.index(LANES))
            for _ in code.range(4, stages):
                _stage(scratch.get, scratch.set, group, stride.value)
                stride.value *= 4
            _stage(scratch.get, write, group, stride.value)
    zero = zeros.value.fold(1).lane(0)
    with code.when(zero.equals(0.0) ^ True):
        nonfinite[0] = zero


def transform(backend: Backend, x: Array, group: int, _axis: int) -> tuple[Array, bool]:
    """Transform x along its last axis, and say whether all its entries were finite.

    x must be in the result's dtype, and have a multiple of `LANES` entries.
    """
    data, run = backend.memory.dense(x), max(group, LANES)
    out, stages = backend.memory.buffer(x.shape, backend.result), integer(group.bit_length() // 2)
    job = Job(backend, math.prod(x.shape) // run, run // _ENTRIES_FOR_ONE)
    nonfinite = np.zeros(1, backend.working)
    job.run(
        groups,
        out=array(out),
        x=array(data),
        nonfinite=array(nonfinite),
        group=integer(group),
        stages=stages,
        dtype=backend.result,
    )
    return backend.memory.from_buffer(out), not nonfinite[0]


def launcher(backend: Backend, group: int) -> Callable[[int, int, int], None]:
    """Return a function that transforms so many entries from one address to another, in this thread.

    The first address is the result's. The kernel is loaded now, and no entry is checked.
    """
    run, unread = max(group, LANES), np.zeros(1, backend.working)
    call = launch.prepared(groups, backend.working, backend.result)
    others = machine.address(unread), group, group.bit_length() // 2

    def transform(out: int, x: int, entries: int, _held: Array = unread) -> None:
        call(entries // run, out, x, *others)

    return transform
