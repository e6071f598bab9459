"""The twin of `_core.frames.multiply`: each lane of a vector is another column of the table.

A block of columns is copied into scratch memory and centred there, so the table is read once.
"""

import math
from typing import NamedTuple

import numpy as np

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._core.weighting import Undo
from gds_array._kernels import weighting
from gds_array._kernels.code import INDEX, WORD, Code, Memory, Operand, Value, Variable
from gds_array._kernels.job import Job, array, integer
from gds_array._kernels.lanes import Matrix
from gds_array._typing import Array, Shape

BLOCK = _tuning.PRODUCT_COLUMNS
# A tile of the product is held in registers: twelve of the sixteen that AVX2 has.
_TILE_ROWS, _TILE_REGISTERS = 4, 3


class Tables(NamedTuple):
    """A dense table, (n, columns), and its copies end to end. Each has a step as for `Matrix.dense`."""

    table: Memory
    out: Memory
    row_step: Value
    out_row_step: Value
    n: Value
    columns: Value
    undo: weighting.Undo

    def source(self) -> Matrix:
        return Matrix.dense(self.table, self.n, self.row_step)

    def target(self, copy: Operand) -> Matrix:
        return Matrix.dense(self.out.at(copy * self.n * self.columns), self.n, self.out_row_step)


def share_of(n: Value) -> Value:
    """A power of two up to 1 / n. A sum of n terms times this has the plain one's digits, and is in range."""
    code = n.code
    integer, fraction_bits = (INDEX, 52) if code.itemsize == 8 else (WORD, 23)
    share: Value = (1.0 / n.to(code.real)).view(integer) >> fraction_bits << fraction_bits
    return share.view(code.real)


def copy_table(code: Code, source: Matrix, target: Matrix, rows: Value, columns: Value) -> None:
    by_rows = source.column_step.equals(1) & target.column_step.equals(1)
    whole = (columns // code.lanes).where(by_rows, 0)  # vectors in a row
    for i in code.range(0, rows):
        old, new = (side.memory.at(i * side.row_step, code.lanes) for side in (source, target))
        for j in code.range(0, whole):
            new[j] = old[j]
    for j in code.range(whole * code.lanes, columns):
        old, new = (side.memory.at(j * side.column_step, 0) for side in (source, target))
        for i in code.range(0, rows):
            new[i * target.row_step] = old[i * source.row_step]


def _strip(code: Code, block: Memory, row: Operand, column: Value) -> Memory:
    return block.at(row * BLOCK + column, _TILE_REGISTERS * code.lanes)


def _centre(
    code: Code, source: Matrix, block: Memory, means: Memory, n: Value, first: Operand, stop: Value
) -> None:
    """Centre the strips of contiguous rows from column `first` to `stop`, into `block`."""
    strip, share = _TILE_REGISTERS * code.lanes, share_of(n)
    for column in code.range(first, stop, strip):
        top, total = source.memory.at(column, strip)[0], Variable(code.zeros(strip))
        for i in code.range(0, n):
            shifted = source.memory.at(i * source.row_step + column, strip)[0] - top
            _strip(code, block, i, column)[0] = shifted
            total.value += shifted * share
        mean = total.value * (1.0 / n.to(code.real) / share)
        for i in code.range(0, n):
            _strip(code, block, i, column)[0] -= mean
        _strip(code, means, 0, column)[0] = mean + top


def _multiply(
    code: Code,
    a: Memory,
    block: Memory,
    means: Memory,
    out: Matrix,
    source: Matrix,
    n: Value,
    first: Operand,
    stop: Value,
    undo: weighting.Undo,
) -> None:
    """Write the strips of A block + means from column `first` to `stop`, to rows that are contiguous."""
    lanes, registers = code.lanes, range(_TILE_REGISTERS)
    for column in code.range(first, stop, _TILE_REGISTERS * lanes):
        for top in code.range(0, n, _TILE_ROWS):
            rows = [(top + r).at_most(n - 1) for r in range(_TILE_ROWS)]  # past the end, the last row again
            for side, for_writing in ((source, False), (out, True)):
                # The rows lie too far apart for the processor to foresee the next block.
                for row in rows:
                    ahead = side.memory.at(row * side.row_step + column + BLOCK).address
                    for line in range(0, _TILE_REGISTERS * lanes * code.itemsize, 64):
                        code.prefetch(ahead + line, for_writing=for_writing)
            sums = [[Variable(code.zeros(lanes)) for _ in registers] for _ in rows]
            for j in code.range(0, n):
                entries = [block.at(j * BLOCK + column, lanes)[c] for c in registers]
                for row, row_sums in zip(rows, sums, strict=True):
                    for c in registers:
                        row_sums[c].value += entries[c] * a[row * n + j]
            for row, row_sums in zip(rows, sums, strict=True):
                target = out.memory.at(row * out.row_step + column, lanes)
                for c in registers:
                    target[c] = row_sums[c].value + means.at(column, lanes)[c]
        width = _TILE_REGISTERS * lanes
        undo.apply(out.memory.at(column, width), out.row_step, n, column, width)


def products(
    code: Code, first: Value, stop: Value, work: Memory, *, tables: Tables, matrices: Memory, count: Value
) -> None:
    """Multiply the table by each of `count` matrices. Item i is block `i // count` of copy `i % count`."""
    n, columns = tables.n, tables.columns
    means, steps = work, (code.index(BLOCK), code.index(1))
    centred, product = Matrix(work.at(BLOCK), *steps), Matrix(work.at((1 + n) * BLOCK), *steps)
    strip = _TILE_REGISTERS * code.lanes
    for item in code.range(first, stop):
        left = item // count * BLOCK
        copy, width = item - item // count * count, (columns - left).at_most(BLOCK)
        # Whole strips of contiguous rows are read and written in place, and the rest by way of scratch.
        source, whole = tables.source().corner(0, left), width // strip * strip
        with code.when(item.equals(first) | copy.equals(0)):
            direct = whole.where(source.column_step.equals(1), 0)
            for i in code.range(0, n):  # stale lanes of a ragged strip could be subnormal, and slow
                _strip(code, centred.memory, i, (width - 1) // strip * strip)[0] = code.constant(0.0)
            copy_table(code, source.corner(0, direct), centred.corner(0, direct), n, width - direct)
            _centre(code, source, centred.memory, means, n, 0, direct)
            _centre(code, centred, centred.memory, means, n, direct, width)
        a, undo = matrices.at(copy * n * n), tables.undo._replace(means=tables.undo.means.at(left))
        target = tables.target(copy).corner(0, left)
        direct = whole.where(target.column_step.equals(1), 0)
        _multiply(code, a, centred.memory, means, target, source, n, 0, direct, undo)
        _multiply(code, a, centred.memory, means, product, source, n, direct, width, undo)
        copy_table(code, product.corner(0, direct), target.corner(0, direct), n, width - direct)


class Layout:
    """Lays out the `Tables` for an array.

    Along its first or its last axis an array is a table already, which lies by rows or by columns.
    """

    def __init__(self, backend: Backend, x: Array, axis: int, size: Shape, undo: Undo | None) -> None:
        data = backend.to_numpy(x)
        self.backend, self.n, self.columns = backend, data.shape[axis], data.size // data.shape[axis]
        self._moved = None  # where the axis is in the copies, and where it belongs
        if 0 < axis < data.ndim - 1:
            data, self._moved, axis = np.moveaxis(data, axis, 0), (len(size), len(size) + axis), 0
        is_transposed = data.ndim == 2 and data.flags.fnc  # as a DataFrame's values are
        table = data if is_transposed else np.ascontiguousarray(data)
        self.out = backend.buffer(size + data.shape)
        steps = self.columns if is_transposed == (axis > 0) else 1, 1 if axis > 0 else self.columns
        row_step, out_row_step, n, columns = map(integer, (*steps, self.n, self.columns))
        way_back = weighting.undo_of(backend, undo)
        self.tables = Tables(array(table), array(self.out), row_step, out_row_step, n, columns, way_back)

    def copies(self) -> Array:
        """(*size, *x.shape)."""
        if self._moved is None:
            return self.backend.from_buffer(self.out)
        moved = np.moveaxis(self.backend.to_numpy(self.out), *self._moved)
        out = self.backend.buffer(moved.shape)
        self.backend.to_numpy(out)[...] = moved
        return self.backend.from_buffer(out)


def multiply(backend: Backend, a: Array, x: Array, axis: int, undo: Undo | None) -> Array:
    """(*size, *x.shape), for matrices (*size, n, n)."""
    count, layout = math.prod(a.shape[:-2]), Layout(backend, x, axis, tuple(a.shape[:-2]), undo)
    n, columns = layout.n, layout.columns
    scratch = (1 + n + n) * BLOCK  # the means, the centred block and the product
    Job(backend, count * -(-columns // BLOCK), n * min(columns, BLOCK), scratch).run(
        products, tables=layout.tables, matrices=array(backend.dense(a)), count=integer(count)
    )
    return layout.copies()
