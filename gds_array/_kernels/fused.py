"""A whole function of small arrays as one pass over the batch, with an item in each lane of a vector.

The emitter runs the function's own portable code, checks included, on `symbols`. Wherever that code reads a
verdict, it is told that all is well, and the kernel notes whether it was. If not, its results are void.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from gds_array._arguments.call import Call
from gds_array._arguments.operands import Operand
from gds_array._backends.base import Backend
from gds_array._kernels import lanes
from gds_array._kernels.code import INDEX, Code, Fixed, Memory, Value
from gds_array._kernels.job import WIDEST_TILE, Job, array, register_lanes
from gds_array._kernels.lanes import SIDE
from gds_array._typing import Array, Shape


class Form(NamedTuple):
    """Of an argument."""

    #: Without any batch axes.
    shape: Shape
    #: Or else one serves the whole batch.
    is_batched: bool
    is_complex: bool


@dataclass(frozen=True)
class Program:
    """All that a kernel is compiled for."""

    body: Callable[..., Any] = field(repr=False)
    name: str
    declared: tuple[tuple[str, Operand], ...]
    forms: tuple[Form | None, ...]
    options: tuple[tuple[str, Any], ...]
    check: bool


class _Hopeful(Backend):
    """The backend of `symbols`."""

    def __init__(self, xp: Any, dtype: str) -> None:
        super().__init__(xp, None, "eager", dtype)
        self.on_cpu = True

    def all_true(self, flags: Array) -> bool:
        self.xp.assumed += flags.entries.flat
        return True

    def total_is_finite(self, x: Array) -> bool:
        return self.all_true(self.xp.isfinite(x))


def _load(batch: Memory, size: int, first: Value) -> list[Value]:
    """For items of `size` entries, a vector for each entry."""
    width, items = batch.code.lanes, batch.at(first * size)
    if size < SIDE:
        whole = items.at(0, size * width)[0]
        return [whole.pick(range(i, size * width, size)) for i in range(size)]
    entries: list[Value] = []
    for step in range(0, size, SIDE):
        entry = min(step, size - SIDE)  # a ragged last step overlaps the one before
        rows = [[items.at(i * size + entry, SIDE)[0] for i in range(row, width, SIDE)] for row in range(SIDE)]
        entries[entry:] = lanes.transposed_squares([lanes.joined(parts) for parts in rows])
    return entries


def _store(batch: Memory, entries: list[Value], first: Value) -> None:
    size, width = len(entries), batch.code.lanes
    items = batch.at(first * size)
    if 0 < size < SIDE:
        whole = lanes.joined((entries + entries[:1] * SIDE)[:SIDE])
        items.at(0, size * width)[0] = whole.pick([i % size * width + i // size for i in range(size * width)])
        return
    starts = [min(step, size - SIDE) for step in range(0, size, SIDE)]
    squares = [lanes.transposed_squares(entries[entry : entry + SIDE]) for entry in starts]
    for i in range(width):  # in the order of the addresses
        for entry, rows in zip(starts, squares, strict=True):
            items.at(i * size + entry, SIDE)[0] = rows[i % SIDE].pick(
                range(i - i % SIDE, i - i % SIDE + SIDE)
            )


def passes(
    code: Code,
    first: Value,
    stop: Value,
    work: Memory,
    *,
    table: Memory,
    failed: Memory,
    program: Fixed[Program],
) -> None:
    """`table` has the addresses of the arguments and then the results. The batch is longer than a vector."""
    from gds_array._kernels.symbols import Namespace, Symbols  # needed only to compile

    addresses = (code.memory(code.load(table.address + 8 * i, INDEX, 0)) for i in range(2**10))
    xp, dtype = Namespace(code, work), f"float{8 * code.itemsize}"
    backend = _Hopeful(xp, dtype)

    def argument(form: Form, memory: Memory, item: Value) -> Symbols:
        size = math.prod(form.shape) * (1 + form.is_complex)
        entries: list[Any] = (
            _load(memory, size, item) if form.is_batched else [memory[i] for i in range(size)]
        )
        backend.total_is_finite(Symbols(entries))  # checked or not, since `symbols` counts on it
        if form.is_complex:
            entries = [
                SimpleNamespace(real=a, imag=b) for a, b in zip(entries[::2], entries[1::2], strict=True)
            ]
        kind = f"complex{16 * code.itemsize}" if form.is_complex else dtype
        return Symbols(np.array(entries, object).reshape(form.shape), kind)

    for done in code.range(first, stop, code.lanes):
        item = done.at_most(stop - code.lanes)  # a ragged last tile overlaps the one before
        values = [form and argument(form, next(addresses), item) for form in program.forms]
        call = Call(backend, dict(program.declared), values, program.check)
        results = program.body(call, *call.arrays, **dict(program.options))
        for result in results if isinstance(results, tuple) else (results,):
            _store(next(addresses), [xp.value(entry) for entry in result.entries.flat], item)
        holds = xp.all(Symbols([*xp.assumed, xp.value(0).equals(0.0)])).entries[()]
        with code.when(lanes.in_any(holds ^ True) if holds else code.index(0).equals(0)):
            failed[0] = code.constant(1.0)


def attempt(
    backend: Backend, program: Program, arrays: list[Array], batch: Shape, shapes: list[Shape]
) -> list[Array] | None:
    """The results, which have these shapes after the batch; or None, if the portable code must look."""
    memories = [backend.dense(x) for x in arrays if x is not None]
    results, failed = [backend.buffer(batch + shape) for shape in shapes], np.zeros(1, backend.working)
    table = np.array([backend.address(x) for x in (*memories, *results)], np.uint64)
    sizes = [math.prod(form.shape) for form in program.forms if form]
    entries, scratch = sum(sizes) + sum(map(math.prod, shapes)), 2 * max(sizes) * register_lanes(backend)
    job = Job(backend, math.prod(batch), entries, scratch, WIDEST_TILE, held=(memories, results))
    job.run(passes, table=array(table), failed=array(failed), program=program)
    return None if failed[0] else [backend.from_buffer(result) for result in results]
