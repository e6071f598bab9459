"""The twins that `unconstrained` has, for few or large matrices: each lane has another column of one matrix.

The steps that take n^2 operations are those of `unconstrained`, on scalars. Those that take n^3 go by strips.
"""

import math
from collections.abc import Iterator

from gds_array._backends.base import Backend
from gds_array._backends.machine import CACHE_LINE
from gds_array._compiler.job import Job, array, integer
from gds_array._compiler.language import Code, Memory, Scratch, Value, ValueLike
from gds_array._kernels.batched import lanes, unconstrained
from gds_array._kernels.matrix import Matrix, fill, long_sum, set_identity
from gds_array._typing import Array

#: A strip is this many registers wide, so that several chains of arithmetic overlap.
_REGISTERS = 4
#: Each entry takes as long as one entry of a small random matrix, for every this many rows.
_ROWS_FOR_AN_ENTRY = 16


def _squares(work: Scratch, n: Value, count: int) -> list[Matrix]:
    """Take `count` matrices of zeros, which lie by rows. The rows are padded to whole strips."""
    code, width = work.code, _REGISTERS * work.code.lanes
    # With one more cache line, a column does not fall into a single set of the cache.
    step = ((n + (width - 1)) & -width) + CACHE_LINE // code.itemsize
    squares = [Matrix(work.take(n * step), step, 1) for _ in range(count)]
    for square in squares:
        for i in code.range(0, n * step):
            square.memory[i] = code.constant(0.0)
    return squares


def _strips(first: ValueLike, stop: Value) -> Iterator[Value]:
    """Emit a loop over the left edge of each strip that holds any of the columns from `first` to `stop`."""
    width = _REGISTERS * stop.code.lanes
    return stop.code.range(first & -width, stop, width)


def _row(x: Matrix, i: ValueLike, left: Value) -> Memory:
    return x.corner(i, left).memory.at(0, _REGISTERS * left.code.lanes)


def _times(v: Matrix, j: Value, x: Matrix, left: Value, m: Value) -> Value:
    """Return v_j' times a strip of x."""
    return long_sum(lambda i: _row(x, j + i, left)[0] * v.get(j + i, j), m - j, _row(x, 0, left).lanes)


def _squared_length(x: Matrix, rows: Value) -> Value:
    return long_sum(lambda i: x.get(i, 0) * x.get(i, 0), rows, 0)


def _vectors(v: Matrix, parameters: Matrix, n: Value, spare: Matrix) -> None:
    """Write the reflectors' vectors as the columns of v, with 2 / |v_j|^2 below each, in row m."""
    fill(v, n, n, parameters.get)
    unconstrained.vectors(v, n, spare)
    for j in n.code.range(0, n - 2):
        v.set(n - 1, j, 2.0 / _squared_length(v.corner(j, j), n - 1 - j))


def _multiply(x: Matrix, v: Matrix, m: Value, *, is_identity: bool) -> None:
    """Replace x by X x. If x `is_identity`, each strip can skip the reflectors that start below it."""
    code = m.code
    for left in _strips(0, m):
        for i in code.range(0, m - 1):
            _row(x, i, left)[0] = 0.0 - _row(x, i, left)[0]
        shortest = (left + (_row(x, 0, left).lanes - 1)).at_most(m - 2) if is_identity else m - 2
        for j in code.range(shortest, -1, -1):
            weights = _times(v, j, x, left, m) * v.get(m, j)
            for i in code.range(j, m):
                _row(x, i, left)[0] -= weights * v.get(i, j)


def rotations(
    code: Code, first: Value, stop: Value, work: Scratch, *, out: Memory, batch: Memory, n: Value
) -> None:
    """Write the matrix for each set of parameters in `batch`. n must be above 2."""
    (vectors, x, spare), m = _squares(work, n, 3), n - 1
    for item in code.range(first, stop):
        parameters, a = (Matrix(memory.at(item * n * n), n, 1) for memory in (batch, out))
        _vectors(vectors.transposed, parameters, n, spare.transposed)
        set_identity(x.transposed, n)
        _multiply(x, vectors.transposed, m, is_identity=True)
        unconstrained.to_matrix(x.transposed, n, spare.transposed)
        fill(a.transposed, n, n, x.transposed.get)


def gradients(
    code: Code,
    first: Value,
    stop: Value,
    work: Scratch,
    *,
    out: Memory,
    batch: Memory,
    cotangent: Memory,
    n: Value,
) -> None:
    """Write the gradient in the parameters, given the gradient in their matrices as `cotangent`."""
    (vectors, s, z), m = _squares(work, n, 3), n - 1
    v = vectors.transposed
    for item in code.range(first, stop):
        parameters, seen, found = (
            Matrix(memory.at(item * n * n), n, 1) for memory in (batch, cotangent, out)
        )
        _vectors(v, parameters, n, z.transposed)
        fill(z.transposed, n, n, seen.get)
        lanes.extract(z.transposed, n, s.transposed)  # z is now G'.
        _multiply(z, v, m, is_identity=False)
        fill(s.transposed, m, m, lambda i, j: z.get(i, j) - z.get(j, i))
        for j in code.range(0, m - 1):
            # Row j of z takes tau S v. S is skew, so H S H = S - z v' + v z'.
            for left in _strips(j + 1, m):
                _row(z, j, left)[0] = _times(v, j, s, left, m) * (0.0 - v.get(m, j))
            for left in _strips(j + 1, m):
                along_z, along_v = _row(z, j, left)[0], _row(vectors, j, left)[0]
                for i in code.range(j + 1, m):
                    _row(s, i, left)[0] += along_z * v.get(i, j) - along_v * z.get(j, i)
        for j in code.range(0, m):
            s.set(j, j, code.constant(0.0))
            for i in code.range(j + 1, m):
                # The vector is (1, Y / 2) times its first entry.
                derivative = z.get(j, i) * v.get(j, j) * 0.5
                s.set(i, j, derivative)
                s.set(j, i, 0.0 - derivative)
        lanes.spread(s.transposed, n, z.transposed)
        fill(found.transposed, n, n, s.transposed.get)


def _job(backend: Backend, x: Array) -> Job:
    n = x.shape[-1]
    return Job(backend, math.prod(x.shape[:-2]), n * n * (1 + n // _ROWS_FOR_AN_ENTRY))


def rotation(backend: Backend, x: Array) -> Array:
    out, batch = backend.memory.buffer(x.shape), array(backend.memory.dense(x))
    _job(backend, x).run(rotations, out=array(out), batch=batch, n=integer(x.shape[-1]))
    return backend.memory.from_buffer(out)


def gradient(backend: Backend, x: Array, cotangent: Array) -> Array:
    out, (batch, seen) = (
        backend.memory.buffer(x.shape),
        (array(backend.memory.dense(y)) for y in (x, cotangent)),
    )
    _job(backend, x).run(gradients, out=array(out), batch=batch, cotangent=seen, n=integer(x.shape[-1]))
    return backend.memory.from_buffer(out)
