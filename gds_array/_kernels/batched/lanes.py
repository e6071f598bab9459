"""Small matrices in scratch memory, where each lane of a vector belongs to another matrix of a batch.

On a GPU there is one lane, a thread's, and the scratch memory is its registers.
"""

import math

from gds_array._backends.base import Backend
from gds_array._compiler.job import WIDEST_TILE, Job
from gds_array._compiler.language import Memory, Scratch, Value, ValueLike, Variable
from gds_array._kernels.matrix import Matrix, long_sum
from gds_array._typing import Shape


def squares(work: Scratch, n: Value, count: int) -> list[Matrix]:
    """Take `count` matrices of order n from scratch memory, with a lane for each matrix of a tile."""
    return [Matrix.scratch(work, n, n, work.code.tile) for _ in range(count)]


def _lanes_of(matrix: Matrix, i: Value, j: Value) -> Memory:
    """Return the lanes of entry (i, j) as an array of scalars."""
    return matrix.memory.at((i * matrix.row_step + j * matrix.column_step) * matrix.memory.lanes, 0)


def load(
    matrix: Matrix, batch: Memory, rows: ValueLike, columns: ValueLike, first: Value, stop: Value
) -> None:
    """Read a tile of a dense batch into the lanes, starting with matrix `first`."""
    code = batch.code
    with code.tile_of(batch, code.index(rows * columns), first, stop, writes=False) as (tile, numbers):
        for i in code.range(0, rows):
            for j in code.range(0, columns):
                for lane, number in enumerate(numbers):
                    _lanes_of(matrix, i, j)[lane] = tile[(number * rows + i) * columns + j]


def store(
    matrix: Matrix, batch: Memory, rows: ValueLike, columns: ValueLike, first: Value, stop: Value
) -> None:
    """Write the lanes to a tile of a dense batch, starting with matrix `first`."""
    code = batch.code
    with code.tile_of(batch, code.index(rows * columns), first, stop, writes=True) as (tile, numbers):
        for i in code.range(0, rows):
            for j in code.range(0, columns):
                for lane, number in enumerate(numbers):
                    tile[(number * rows + i) * columns + j] = _lanes_of(matrix, i, j)[lane]


def normalise(x: Matrix, rows: ValueLike, columns: ValueLike) -> Value:
    """Divide a matrix by its largest absolute entry, or by 1 if all are zero, and return that divisor."""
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


def _sum(x: Matrix, rows: Value) -> Value:
    """Return the sum of the first column. Only a matrix of scalars can be so large that it needs groups."""
    if not x.memory.lanes:
        return long_sum(lambda i: x.get(i, 0), rows, 0)
    total = Variable(rows.code.zeros(x.memory.lanes))
    for i in rows.code.range(0, rows):
        total.value += x.get(i, 0)
    return total.value


def _change_columns(out: Matrix, x: Matrix, n: Value, columns: Value, *, lift: bool) -> None:
    """Apply `basis.lift` or `basis.drop` to each column of x, and write the results to `out`."""
    code, size = x.memory.code, n.to(x.memory.code.real)
    edge, inner, skipped = 1.0 / size.sqrt(), 1.0 / (size + size.sqrt()), 0 if lift else 1
    for j in code.range(0, columns):
        total = _sum(x.corner(skipped, j), n - 1)
        shift = total * inner if lift else total * inner + x.get(0, j) * edge
        for i in code.range(0, n - 1):
            out.set(i + 1 - skipped, j, shift - x.get(i + skipped, j))
        if lift:
            out.set(0, j, total * edge)


def extract(x: Matrix, n: Value, spare: Matrix) -> None:
    """Replace a matrix by its block, as `basis.extract` does."""
    _change_columns(spare, x, n, n, lift=False)
    _change_columns(x.transposed, spare.transposed, n, n - 1, lift=False)


def spread(x: Matrix, n: Value, spare: Matrix) -> None:
    """Replace a block X by U X U', as `basis.spread` does."""
    _change_columns(spare, x, n, n - 1, lift=True)
    _change_columns(x.transposed, spare.transposed, n, n, lift=True)


def job(backend: Backend, shape: Shape) -> Job:
    """Return the job for a batch of shape (..., m, n)."""
    return Job(backend, math.prod(shape[:-2]), shape[-2] * shape[-1], WIDEST_TILE)
