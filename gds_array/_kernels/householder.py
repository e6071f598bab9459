"""The vector twin of `_core.householder`: each lane of a vector belongs to another matrix."""

import math

from gds_array._backends.base import Backend
from gds_array._kernels import draws, lanes
from gds_array._kernels.code import INDEX, WORD, Code, Memory, Value, Variable
from gds_array._kernels.job import WIDEST_TILE, Job, array, integer
from gds_array._kernels.lanes import Matrix
from gds_array._typing import Array


def _reflector(code: Code, column: Memory, length: Value) -> Value:
    """As in LAPACK: leave R's entry and then the vector after its leading 1, and return tau."""
    below = Variable(code.zeros(column.lanes))
    for i in code.range(1, length):
        below.value = below.value.where(below.value > abs(column[i]), abs(column[i]))
    skip = below.value.equals(0.0)
    scale = below.value.where(below.value > abs(column[0]), abs(column[0]))
    head = column[0] / scale
    squares = Variable(head * head)
    for i in code.range(1, length):
        column[i] /= scale
        squares.value += column[i] * column[i]
    sign_bit = head.view(INDEX if code.itemsize == 8 else WORD) >> 8 * code.itemsize - 1
    norm = draws.signed(squares.value.sqrt(), sign_bit)
    inverse, zero = 1.0 / (head + norm), code.constant(0.0)
    for i in code.range(1, length):
        column[i] = zero.where(skip, column[i] * inverse)
    column[0] = column[0].where(skip, 0.0 - norm * scale)
    return zero.where(skip, (head + norm) / norm)


def _reflect(
    code: Code, v: Memory, tau: Value, x: Memory, j: Value, first: Value, stop: Value, m: Value
) -> None:
    """Apply reflector j to the columns of `x` from `first` to `stop`."""
    for c in code.range(first, stop):
        column = x.at(c * m * x.lanes)
        dot = Variable(column[j])
        for i in code.range(j + 1, m):
            dot.value += v[i] * column[i]
        weight = dot.value * tau
        column[j] -= weight
        for i in code.range(j + 1, m):
            column[i] -= v[i] * weight


def factors(
    code: Code,
    first: Value,
    stop: Value,
    work: Memory,
    *,
    q: Memory,
    r: Memory,
    x: Memory,
    m: Value,
    n: Value,
) -> None:
    """Factor matrices `first` to `stop` of `x`, each m by n, into `q` and `r`."""
    width, k = code.tile, m.at_most(n)
    a = work.at(0, width)
    e, taus = a.at(m * n * width), a.at(2 * m * n * width)
    for done in code.tiles(first, stop):
        lanes.load(Matrix(a, 1, m), x, m, n, done, stop)
        for j in code.range(0, k):
            taus[j] = _reflector(code, a.at((j * m + j) * width), m - j)
            _reflect(code, a.at(j * m * width), taus[j], a, j, j + 1, n, m)
        for j in code.range(k - 1, -1, -1):
            for i in code.range(0, m):
                e[j * m + i] = lanes.identity_entry(code, i, j)
            _reflect(code, a.at(j * m * width), taus[j], e, j, j, k, m)
            for i in code.range(j + 1, k):  # this vector is done with, and lay under R's diagonal
                a[j * m + i] = code.constant(0.0)
        lanes.store(Matrix(e, 1, m), q, m, k, done, stop)
        lanes.store(Matrix(a, 1, m), r, k, n, done, stop)


def qr(backend: Backend, x: Array) -> tuple[Array, Array]:
    *batch, m, n = x.shape
    q, r = backend.buffer((*batch, m, min(m, n))), backend.buffer((*batch, min(m, n), n))
    scratch = (2 * m * n + n) * lanes.tile(backend)
    job = Job(backend, math.prod(batch), m * n, scratch, WIDEST_TILE)
    job.run(factors, q=array(q), r=array(r), x=array(backend.dense(x)), m=integer(m), n=integer(n))
    return backend.from_buffer(q), backend.from_buffer(r)
