"""Strided matrices in a kernel's memory. An entry is a scalar or a vector, as the memory's lanes say."""

from collections.abc import Callable
from typing import NamedTuple

from gds_array._compiler.language import Code, Memory, Scratch, Value, ValueLike, Variable

#: Summing this many terms apart keeps a long sum accurate.
_GROUP = 16


class Matrix(NamedTuple):
    """A view of memory in which entry (i, j) is at index `i * row_step + j * column_step`."""

    memory: Memory
    row_step: ValueLike
    column_step: ValueLike

    @classmethod
    def dense(cls, memory: Memory, n: Value, row_step: Value) -> "Matrix":
        """View a table of n rows, which lies by columns if `row_step` is 1, and by rows otherwise."""
        return cls(memory, row_step, n.where(row_step.equals(1), 1))

    @classmethod
    def scratch(cls, work: Scratch, rows: ValueLike, columns: ValueLike, lanes: int = 0) -> "Matrix":
        """Take a matrix from scratch memory. It lies column by column."""
        return cls(work.take(rows * columns, lanes), 1, rows)

    def get(self, i: ValueLike, j: ValueLike) -> Value:
        return self.memory[i * self.row_step + j * self.column_step]

    def set(self, i: ValueLike, j: ValueLike, value: Value) -> None:
        self.memory[i * self.row_step + j * self.column_step] = value

    def corner(self, i: ValueLike, j: ValueLike) -> "Matrix":
        """Return the submatrix that starts at entry (i, j)."""
        offset = (i * self.row_step + j * self.column_step) * max(self.memory.lanes, 1)
        return self._replace(memory=self.memory.at(offset))

    @property
    def transposed(self) -> "Matrix":
        return Matrix(self.memory, self.column_step, self.row_step)


def long_sum(term: Callable[[Value], Value], count: Value, lanes: int) -> Value:
    """Return the sum of `term(i)` for i below `count`."""
    code = count.code
    total = Variable(code.zeros(lanes))
    for first in code.range(0, count, _GROUP):
        part = Variable(code.zeros(lanes))
        for i in code.range(first, (first + _GROUP).at_most(count)):
            part.value += term(i)
        total.value += part.value
    return total.value


def dot(a: Matrix, p: ValueLike, b: Matrix, q: ValueLike, rows: Value) -> Value:
    """Return the dot product of column p of a and column q of b."""
    code = a.memory.code
    total = Variable(code.zeros(a.memory.lanes))
    for i in code.range(0, rows):
        total.value += a.get(i, p) * b.get(i, q)
    return total.value


def product_entry(a: Matrix, i: ValueLike, b: Matrix, j: ValueLike, length: Value) -> Value:
    """Return entry (i, j) of the product a b, whose inner dimension is `length`."""
    return dot(a.transposed, i, b, j, length)


def fill(out: Matrix, rows: ValueLike, columns: ValueLike, entry: Callable[[Value, Value], Value]) -> None:
    """Set each entry to `entry(i, j)`, column by column."""
    for j in out.memory.code.range(0, columns):
        for i in out.memory.code.range(0, rows):
            out.set(i, j, entry(i, j))


def identity_entry(code: Code, i: Value, j: Value) -> Value:
    return code.constant(1.0).where(i.equals(j), 0.0)


def clear(out: Matrix, rows: ValueLike, columns: ValueLike) -> None:
    fill(out, rows, columns, lambda _i, _j: out.memory.code.constant(0.0))


def set_identity(out: Matrix, n: ValueLike) -> None:
    fill(out, n, n, lambda i, j: identity_entry(out.memory.code, i, j))
