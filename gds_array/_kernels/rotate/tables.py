"""How a table and its rotated copies lie in memory, as the kernels that apply a whole matrix see them."""

from typing import NamedTuple

import numpy as np

from gds_array._backends.base import Backend
from gds_array._compiler.job import array, integer
from gds_array._compiler.language import Code, Element, Memory, Value, ValueLike
from gds_array._kernels.matrix import Matrix
from gds_array._kernels.rotate import weighting
from gds_array._typing import Array, Shape


class Strided(NamedTuple):
    """The kernel's arguments for a table in any layout. The steps are in bytes."""

    memory: Memory
    row_step: Value
    column_step: Value

    def address(self, i: Value, j: Value) -> Value:
        return self.memory.address + i * self.row_step + j * self.column_step

    def read(self, i: Value, j: Value, element: Element, lanes: int = 0) -> Value:
        return i.code.load(self.address(i, j), element, lanes)


def strided(table: Array) -> Strided:
    """Return the arguments for a NumPy array with two axes."""
    return Strided(array(table), *map(integer, table.strides))


class Tables(NamedTuple):
    """The kernel's arguments for a dense table, (n, columns), and for its copies, which lie end to end.

    The two row steps are as for `Matrix.dense`.
    """

    table: Memory
    out: Memory
    row_step: Value
    out_row_step: Value
    n: Value
    columns: Value
    weights: weighting.Weights

    def source(self) -> Matrix:
        return Matrix.dense(self.table, self.n, self.row_step)

    def target(self, copy: ValueLike) -> Matrix:
        return Matrix.dense(self.out.at(copy * self.n * self.columns), self.n, self.out_row_step)


class Layout:
    """Allocates the copies of an array, and describes both to a kernel as `Tables`.

    Along its first or its last axis an array is a table already, which lies by rows or by columns. Only
    another axis needs the data to be moved.
    """

    def __init__(self, backend: Backend, x: Array, axis: int, size: Shape, r: Array | None) -> None:
        data = backend.memory.to_numpy(backend.cast(x))
        self.backend, self.n, self.columns = backend, data.shape[axis], data.size // data.shape[axis]
        self._moved = None  # It becomes the axis's place in the copies, and the place where it belongs.
        if 0 < axis < data.ndim - 1:
            data, self._moved, axis = np.moveaxis(data, axis, 0), (len(size), len(size) + axis), 0
        is_transposed = data.ndim == 2 and data.flags.fnc  # A DataFrame's values lie so.
        table = data if is_transposed else np.ascontiguousarray(data)
        self.out = backend.memory.buffer(size + data.shape)
        row_step = integer(self.columns if is_transposed == (axis > 0) else 1)
        out_row_step = integer(1 if axis > 0 else self.columns)
        n, columns = integer(self.n), integer(self.columns)
        weights = weighting.weights_of(backend, r)
        self.tables = Tables(array(table), array(self.out), row_step, out_row_step, n, columns, weights)

    def copies(self) -> Array:
        """Return what the kernel has written, in the shape (*size, *x.shape)."""
        if self._moved is None:
            return self.backend.memory.from_buffer(self.out)
        moved = np.moveaxis(self.backend.memory.to_numpy(self.out), *self._moved)
        out = self.backend.memory.buffer(moved.shape)
        self.backend.memory.to_numpy(out)[...] = moved
        return self.backend.memory.from_buffer(out)


def copy_table(code: Code, source: Matrix, target: Matrix, rows: Value, columns: Value) -> None:
    """Copy a table between any two layouts, by whole vectors where the rows of both are contiguous."""
    by_rows = source.column_step.equals(1) & target.column_step.equals(1)
    whole = (columns // code.lanes).where(by_rows, 0)  # Each row has this many whole vectors.
    for i in code.range(0, rows):
        old, new = (side.memory.at(i * side.row_step, code.lanes) for side in (source, target))
        for j in code.range(0, whole):
            new[j] = old[j]
    for j in code.range(whole * code.lanes, columns):
        old, new = (side.memory.at(j * side.column_step, 0) for side in (source, target))
        for i in code.range(0, rows):
            new[i * target.row_step] = old[i * source.row_step]


def power_of_two_share(n: Value) -> Value:
    """Return the largest power of two that is at most 1 / n.

    Scaling n terms by it changes no digit of their sum, and keeps that sum from overflowing.
    """
    code = n.code
    fraction_bits = 52 if code.itemsize == 8 else 23
    share: Value = (1.0 / n.to(code.real)).view(code.real_bits) >> fraction_bits << fraction_bits
    return share.view(code.real)
