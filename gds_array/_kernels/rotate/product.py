"""The twin of `_core.frames.multiply`: each lane of a vector is another column of the table.

A block of columns is copied into scratch memory and centred there, so the table is read once.
"""

import math
from collections.abc import Iterator

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._compiler.job import Job, array, integer, register_lanes
from gds_array._compiler.language import Code, Fixed, Memory, Scratch, Value, ValueLike, Variable
from gds_array._kernels.matrix import Matrix
from gds_array._kernels.rotate import weighting
from gds_array._kernels.rotate.tables import Layout, Tables, copy_table, power_of_two_share
from gds_array._typing import Array

#: A tile of the product is held in registers: twelve of the sixteen that AVX2 has. Its width is a strip.
_TILE_ROWS, _TILE_REGISTERS = 4, 3


def _register(x: Matrix, row: ValueLike, column: Value) -> Memory:
    """Return one row from a column on, indexed by registers, for a matrix whose rows are contiguous.

    A strip is never one value, since LLVM takes apart a vector whose length is not a power of two.
    """
    return x.memory.at(row * x.row_step + column, column.code.lanes)


def _registers_of_strip(column: Value) -> Iterator[Value]:
    """Emit a loop over the first column of each register of a strip."""
    code = column.code
    return code.range(column, column + _TILE_REGISTERS * code.lanes, code.lanes)


def _centre(
    source: Matrix,
    block: Matrix,
    means: Matrix,
    n: Value,
    first: ValueLike,
    stop: Value,
    weights: weighting.Weights,
) -> None:
    """Centre columns `first` to `stop` of `source` into `block`, or turn them if they have weights."""
    code, registers, share = n.code, range(_TILE_REGISTERS), power_of_two_share(n)
    for column in code.range(first, stop, _TILE_REGISTERS * code.lanes):
        with code.when(weights.is_on.equals(0)):
            top = [_register(source, 0, column)[c] for c in registers]
            totals = [Variable(code.zeros(code.lanes)) for _ in registers]
            for i in code.range(0, n):
                for c in registers:
                    _register(block, i, column)[c] = shifted = _register(source, i, column)[c] - top[c]
                    totals[c].value += shifted * share
            found = [total.value * (1.0 / n.to(code.real) / share) for total in totals]
            for i in code.range(0, n):
                for c in registers:
                    _register(block, i, column)[c] -= found[c]
            for c in registers:
                _register(means, 0, column)[c] = found[c] + top[c]
        with code.when(weights.is_on > 0):
            for i in code.range(0, n):
                for c in registers:
                    _register(block, i, column)[c] = _register(source, i, column)[c]
            for left in _registers_of_strip(column):
                _register(means, 0, left)[0] = code.constant(0.0)
                _register(means, 1, left)[0] = weights.turn(_register(block, 0, left), block.row_step, n)


def _multiply(
    a: Memory,
    block: Matrix,
    means: Matrix,
    out: Matrix,
    source: Matrix,
    n: Value,
    first: ValueLike,
    stop: Value,
    weights: weighting.Weights,
) -> None:
    """Write A block + means to the columns of `out` from `first` to `stop`. Its rows must be contiguous."""
    code, registers = n.code, range(_TILE_REGISTERS)
    lanes, strip = code.lanes, _TILE_REGISTERS * code.lanes
    for column in code.range(first, stop, strip):
        for top in code.range(0, n, _TILE_ROWS):
            # Past the end, the last row repeats.
            rows = [(top + r).at_most(n - 1) for r in range(_TILE_ROWS)]
            for side, for_writing in ((source, False), (out, True)):
                # The rows lie too far apart for the processor to foresee the next block.
                for row in rows:
                    ahead = _register(side, row, column + block.row_step).address
                    for line in range(0, strip * code.itemsize, 64):
                        code.prefetch(ahead + line, for_writing=for_writing)
            sums = [[Variable(code.zeros(lanes)) for _ in registers] for _ in rows]
            for j in code.range(0, n):
                entries = [_register(block, j, column)[c] for c in registers]
                for row, row_sums in zip(rows, sums, strict=True):
                    for c in registers:
                        row_sums[c].value += entries[c] * a[row * n + j]
            for row, row_sums in zip(rows, sums, strict=True):
                target = _register(out, row, column)
                for c in registers:
                    target[c] = row_sums[c].value + means.memory.at(column, lanes)[c]
        for left in _registers_of_strip(column):
            weights.undo(_register(out, 0, left), out.row_step, n, _register(means, 1, left)[0])


def products(
    code: Code,
    first: Value,
    stop: Value,
    work: Scratch,
    *,
    tables: Tables,
    matrices: Memory,
    count: Value,
    strips: Fixed[int],
) -> None:
    """Multiply the table by each of `count` matrices, in blocks of so many `strips` of columns.

    Item i is block `i // count` of copy `i % count`, so a block is centred once for all the copies.
    """
    n, columns, strip = tables.n, tables.columns, _TILE_REGISTERS * code.lanes
    block = strips * strip
    # The first row of `means` is added to the product, and the second after any weights are undone.
    means, centred, product = (
        Matrix(work.take(rows * block), code.index(block), code.index(1)) for rows in (2, n, n)
    )
    for item in code.range(first, stop):
        left = item // count * block
        copy, width = item - item // count * count, (columns - left).at_most(block)
        # Whole strips of contiguous rows are read and written in place, and the rest by way of scratch.
        source, whole = tables.source().corner(0, left), width // strip * strip
        with code.when(item.equals(first) | copy.equals(0)):
            direct = whole.where(source.column_step.equals(1), 0)
            for i in code.range(0, n):  # A ragged strip's unused lanes could hold slow, subnormal numbers.
                for c in range(_TILE_REGISTERS):
                    _register(centred, i, (width - 1) // strip * strip)[c] = code.constant(0.0)
            copy_table(code, source.corner(0, direct), centred.corner(0, direct), n, width - direct)
            _centre(source, centred, means, n, 0, direct, tables.weights)
            _centre(centred, centred, means, n, direct, width, tables.weights)
        a, target = matrices.at(copy * n * n), tables.target(copy).corner(0, left)
        direct = whole.where(target.column_step.equals(1), 0)
        _multiply(a, centred, means, target, source, n, 0, direct, tables.weights)
        _multiply(a, centred, means, product, source, n, direct, width, tables.weights)
        copy_table(code, product.corner(0, direct), target.corner(0, direct), n, width - direct)


def multiply(backend: Backend, a: Array, x: Array, axis: int, r: Array | None) -> Array:
    """Apply matrices of shape (*size, n, n) along an axis of x. The result has shape (*size, *x.shape)."""
    count, layout = math.prod(a.shape[:-2]), Layout(backend, x, axis, tuple(a.shape[:-2]), r)
    strip = _TILE_REGISTERS * register_lanes(backend)
    strips = -(-_tuning.PRODUCT_COLUMNS // strip)
    block, matrices = strips * strip, array(backend.memory.dense(a))
    job = Job(backend, count * -(-layout.columns // block), layout.n * min(layout.columns, block))
    job.run(products, tables=layout.tables, matrices=matrices, count=integer(count), strips=strips)
    return layout.copies()
