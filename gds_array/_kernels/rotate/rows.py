"""Works on a tall table by blocks of rows, with another row in each lane of a vector.

The table X is joined to the vector of ones e and the design K, as Z = [e, K, X].
"""

from collections.abc import Iterator
from typing import NamedTuple

from gds_array._backends.base import Backend
from gds_array._compiler.job import NOTHING, array, integer
from gds_array._compiler.language import Memory, Value, ValueLike, Variable
from gds_array._kernels.matrix import Matrix
from gds_array._kernels.rotate.weighting import Weights
from gds_array._kernels.shuffles import SIDE, transposed_squares
from gds_array._typing import Array

#: A block of this many rows stays in the first-level cache.
ROWS = 256
#: Its columns lie this far apart. A power of two would put them all in the same sets of the cache.
STRIDE = ROWS + 32
#: Each value spans this many registers, so that several chains of arithmetic overlap.
_REGISTERS = 4
#: A copy moves this many rows in one step.
_UNROLLED = 4


def copy(target: Matrix, source: Matrix, rows: Value, columns: ValueLike) -> None:
    code, whole = rows.code, rows // _UNROLLED * _UNROLLED
    for j in code.range(0, columns):
        for top in code.range(0, whole, _UNROLLED):
            for i in range(_UNROLLED):
                target.set(top + i, j, source.get(top + i, j))
        for row in code.range(whole, rows):
            target.set(row, j, source.get(row, j))


def _transpose(target: Matrix, source: Matrix, rows: Value, columns: Value) -> None:
    """Copy to a matrix that lies by columns. A source that lies by rows goes a square at a time."""
    code = rows.code
    has_squares = code.index(source.column_step).equals(1) & (columns >= SIDE)
    whole = (rows & -SIDE).where(has_squares, 0)
    for step in code.range(0, columns, SIDE):
        left = step.at_most(columns - SIDE)  # A ragged last step overlaps the one before.
        for top in code.range(0, whole, SIDE):
            square = [source.corner(top + i, left).memory.at(0, SIDE)[0] for i in range(SIDE)]
            for j, column in enumerate(transposed_squares(square)):
                target.corner(top, left + j).memory.at(0, SIDE)[0] = column
    copy(target.corner(whole, 0), source.corner(whole, 0), rows - whole, columns)


class Block(NamedTuple):
    """Scratch memory for some rows of Z, column by column and padded with zeros to whole vectors."""

    memory: Memory
    rows: Value

    @property
    def entries(self) -> Matrix:
        return Matrix(self.memory.at(0, 0), 1, STRIDE)

    def column(self, j: ValueLike) -> Memory:
        return self.memory.at(j * STRIDE, _REGISTERS * self.memory.code.lanes)

    def vectors(self) -> Iterator[Value]:
        """Emit a loop over the vectors of a column."""
        lanes = self.column(0).lanes
        return self.memory.code.range(0, (self.rows + (lanes - 1)) // lanes)

    def pad(self, columns: Value) -> None:
        """Zero the last vector of each column, before its rows are written."""
        code = self.memory.code
        for j in code.range(0, columns):
            self.column(j)[(self.rows - 1) // self.column(j).lanes] = code.constant(0.0)

    def load(self, design: Matrix, table: Matrix, top: Value, known: Value, columns: Value) -> None:
        """Read the rows of Z from `top` on. `known` counts e and the columns of K."""
        code, ones = self.memory.code, self.column(0)
        self.pad(known + columns)
        for v in self.vectors():
            is_row = code.iota(ones.lanes, self.rows.element) + v * ones.lanes < self.rows
            ones[v] = code.constant(1.0).where(is_row, 0.0)
        copy(self.entries.corner(0, 1), design.corner(top, 0), self.rows, known - 1)
        _transpose(self.entries.corner(0, known), table.corner(top, 0), self.rows, columns)

    def load_weights(self, j: ValueLike, weights: Weights, top: Value) -> None:
        """Fill column j with v for the rows from `top` on, or with ones if there are no weights."""
        code, column = self.memory.code, self.column(j)
        for v in self.vectors():
            column[v] = self.column(0)[v]
            with code.when(weights.is_on > 0):
                column[v] *= weights.v.at(top, column.lanes)[v]

    def dot(self, i: ValueLike, j: ValueLike) -> Value:
        total = Variable(self.memory.code.zeros(self.column(0).lanes))
        for v in self.vectors():
            total.value += self.column(i)[v] * self.column(j)[v]
        return total.value.fold(1).lane(0)


def blocks(memory: Memory, n: Value) -> Iterator[tuple[Value, Block]]:
    """Emit a loop over n rows. It yields each block's first row, and the block, which is not yet loaded."""
    for top in memory.code.range(0, n, ROWS):
        yield top, Block(memory, (n - top).at_most(ROWS))


def accumulate(totals: Matrix, lost: Matrix, i: ValueLike, j: ValueLike, term: Value) -> None:
    """Add a term to entry (i, j) by Kahan's method, which loses no digits however many blocks there are."""
    corrected, old = term - lost.get(i, j), totals.get(i, j)
    totals.set(i, j, old + corrected)
    lost.set(i, j, (totals.get(i, j) - old) - corrected)


class Design(NamedTuple):
    """The kernel's arguments for K, which has n rows. `known` counts its columns together with e."""

    memory: Memory
    n: Value
    known: Value

    @property
    def k(self) -> Matrix:
        return Matrix(self.memory, self.known - 1, 1)


def design_of(backend: Backend, n: int, k: Array | None) -> tuple[Design, int]:
    """Return the arguments for K, or for no design, and their `known` as a number."""
    columns, known = (NOTHING, 1) if k is None else (array(backend.memory.dense(k)), 1 + k.shape[1])
    return Design(columns, integer(n), integer(known)), known
