"""Small matrices in scratch memory, where each lane of a vector belongs to another matrix of a batch.

On a GPU there is one lane, a thread's, and the scratch memory is its registers.
"""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

from gds_array._backends.base import Backend
from gds_array._kernels.code import Code, Memory, Operand, Value, Variable
from gds_array._kernels.job import WIDEST_TILE, Job, register_lanes
from gds_array._typing import Shape

SIDE = 4  # lanes are transposed in squares of this side
_MOST_SQUARES = 7


class Matrix(NamedTuple):
    """Entry (i, j) is item `i * row_step + j * column_step` of `memory`."""

    memory: Memory
    row_step: Operand
    column_step: Operand

    @classmethod
    def dense(cls, memory: Memory, n: Value, row_step: Value) -> "Matrix":
        """A table of n rows that lies by columns if `row_step` is 1, and else by rows."""
        return cls(memory, row_step, n.where(row_step.equals(1), 1))

    def get(self, i: Operand, j: Operand) -> Value:
        return self.memory[i * self.row_step + j * self.column_step]

    def set(self, i: Operand, j: Operand, value: Value) -> None:
        self.memory[i * self.row_step + j * self.column_step] = value

    def corner(self, i: Operand, j: Operand) -> "Matrix":
        """The matrix from entry (i, j) on."""
        offset = (i * self.row_step + j * self.column_step) * max(self.memory.lanes, 1)
        return self._replace(memory=self.memory.at(offset))

    @property
    def transposed(self) -> "Matrix":
        return Matrix(self.memory, self.column_step, self.row_step)


def squares(work: Memory, n: Value, count: int) -> list[Matrix]:
    """`count` matrices with room for order n, each column by column."""
    assert count <= _MOST_SQUARES
    width = work.code.tile
    return [Matrix(work.at(i * n * n * width, width), 1, n) for i in range(count)]


def _lanes_of(matrix: Matrix, i: Value, j: Value) -> Memory:
    return matrix.memory.at((i * matrix.row_step + j * matrix.column_step) * matrix.memory.lanes, 0)


def load(matrix: Matrix, batch: Memory, rows: Operand, columns: Operand, first: Value, stop: Value) -> None:
    """Fill the lanes from a dense batch, from its matrix `first` on."""
    code = batch.code
    with code.tile_of(batch, code.index(rows * columns), first, stop, writes=False) as (tile, numbers):
        for i in code.range(0, rows):
            for j in code.range(0, columns):
                for lane, number in enumerate(numbers):
                    _lanes_of(matrix, i, j)[lane] = tile[(number * rows + i) * columns + j]


def store(matrix: Matrix, batch: Memory, rows: Operand, columns: Operand, first: Value, stop: Value) -> None:
    """The inverse of `load`."""
    code = batch.code
    with code.tile_of(batch, code.index(rows * columns), first, stop, writes=True) as (tile, numbers):
        for i in code.range(0, rows):
            for j in code.range(0, columns):
                for lane, number in enumerate(numbers):
                    tile[(number * rows + i) * columns + j] = _lanes_of(matrix, i, j)[lane]


def dot(a: Matrix, p: Operand, b: Matrix, q: Operand, rows: Value) -> Value:
    """Column p of a times column q of b."""
    code = a.memory.code
    total = Variable(code.zeros(a.memory.lanes))
    for i in code.range(0, rows):
        total.value += a.get(i, p) * b.get(i, q)
    return total.value


def inner(a: Matrix, i: Operand, b: Matrix, j: Operand, length: Value) -> Value:
    """Entry (i, j) of the product a b."""
    return dot(a.transposed, i, b, j, length)


def fill(out: Matrix, rows: Operand, columns: Operand, entry: Callable[[Value, Value], Value]) -> None:
    """Set each entry (i, j) in turn."""
    for j in out.memory.code.range(0, columns):
        for i in out.memory.code.range(0, rows):
            out.set(i, j, entry(i, j))


def identity_entry(code: Code, i: Value, j: Value) -> Value:
    return code.constant(1.0).where(i.equals(j), 0.0)


def normalise(x: Matrix, rows: Operand, columns: Operand) -> Value:
    """Divide by the largest absolute entry, or by 1 if all are zero, and return that."""
    code = x.memory.code
    largest = Variable(code.zeros(x.memory.lanes))
    for j in code.range(0, columns):
        for i in code.range(0, rows):
            largest.value = largest.value.at_least(abs(x.get(i, j)))
    scale = largest.value.where(largest.value > 0.0, 1.0)
    for j in code.range(0, columns):
        for i in code.range(0, rows):
            x.set(i, j, x.get(i, j) / scale)
    return scale


def in_any(condition: Value) -> Value:
    """Whether a condition holds in some lane."""
    padded = [lane % condition.lanes for lane in range(1 << (condition.lanes - 1).bit_length())]
    return condition.pick(padded).fold(1, operator.or_).lane(0)


def joined(vectors: list[Value]) -> Value:
    """A power of two of them, end to end."""
    if len(vectors) == 1:
        return vectors[0]
    left, right = joined(vectors[: len(vectors) // 2]), joined(vectors[len(vectors) // 2 :])
    return left.pick(range(2 * left.lanes), right)


def transposed_squares(rows: list[Value]) -> list[Value]:
    """Of `SIDE` vectors, each square of as many lanes is transposed where it lies: the cheap shuffle."""
    count = rows[0].lanes
    for width in (1, 2):
        low = [i - width + count if i & width else i for i in range(count)]
        high = [i + width for i in low]
        rows = [rows[i & ~width].pick(high if i & width else low, rows[i | width]) for i in range(SIDE)]
    return rows


def _change_columns(out: Matrix, x: Matrix, n: Value, columns: Value, *, lift: bool) -> None:
    """The twin of `basis.lift` or `basis.drop`, on each column."""
    code, size = x.memory.code, n.to(x.memory.code.real)
    edge, inner, skipped = 1.0 / size.sqrt(), 1.0 / (size + size.sqrt()), 0 if lift else 1
    for j in code.range(0, columns):
        total = Variable(code.zeros(x.memory.lanes))
        for i in code.range(0, n - 1):
            total.value += x.get(i + skipped, j)
        shift = total.value * inner if lift else total.value * inner + x.get(0, j) * edge
        for i in code.range(0, n - 1):
            out.set(i + 1 - skipped, j, shift - x.get(i + skipped, j))
        if lift:
            out.set(0, j, total.value * edge)


def extract(x: Matrix, n: Value, spare: Matrix) -> None:
    """The twin of `basis.extract`, in place."""
    _change_columns(spare, x, n, n, lift=False)
    _change_columns(x.transposed, spare.transposed, n, n - 1, lift=False)


def spread(x: Matrix, n: Value, spare: Matrix) -> None:
    """The twin of `basis.spread`, in place."""
    _change_columns(spare, x, n, n - 1, lift=True)
    _change_columns(x.transposed, spare.transposed, n, n, lift=True)


def tile(backend: Backend) -> int:
    """`Code.tile`, for sizing scratch memory."""
    return 2 * register_lanes(backend) if backend.kernel_device == "cpu" else 1


def job(backend: Backend, shape: Shape) -> Job:
    """For an emitter that works in `squares`, on a batch of this shape."""
    n = shape[-1]
    scratch = _MOST_SQUARES * n * n * tile(backend)
    return Job(backend, math.prod(shape[:-2]), n * n, scratch, WIDEST_TILE)
