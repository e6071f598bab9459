"""The twin of `_core.frames.from_cholesky_qr`.

Let Z = [e, K, G] for the normals G, and Z'Z = R'R. The last columns of Z R^-1 are the frame, so
the result is the means, plus K times its coefficients, plus Z R^-1 [0; T]. That takes two passes over Z.
"""

import math

import numpy as np

from gds_array._arguments.keys import Positions
from gds_array._backends.base import Backend
from gds_array._compiler.job import Job, array, integer, real
from gds_array._compiler.language import Code, Memory, Real, Scratch, Value, ValueLike, Variable
from gds_array._core.sequence import Normals
from gds_array._kernels.draw import stream
from gds_array._kernels.matrix import Matrix, clear, dot, set_identity
from gds_array._kernels.rotate import rows, weighting
from gds_array._typing import Array


def _less_dot(value: Value, a: Matrix, i: Value, b: Matrix, j: Value, first: ValueLike, stop: Value) -> Value:
    """Subtract from `value` the dot product of column i of a and column j of b, over the given rows."""
    rest = Variable(value)
    for row in value.code.range(first, stop):
        rest.value -= a.get(row, i) * b.get(row, j)
    return rest.value


def _cholesky(r: Matrix, n: Value, known: Value, order: Value) -> None:
    """Turn Z'Z into its Cholesky factor R, in place.

    Only the upper triangle in the columns of G is read, since the `known` columns are orthogonal.
    """
    code, root = n.code, n.to(n.code.real).sqrt()
    set_identity(r, known)
    r.set(0, 0, root)
    for j in code.range(known, order):
        r.set(0, j, r.get(0, j) / root)
        for i in code.range(known, j):
            r.set(i, j, _less_dot(r.get(i, j), r, i, r, j, 0, i) / r.get(i, i))
        r.set(j, j, _less_dot(r.get(j, j), r, j, r, j, 0, j).sqrt())


def copies(
    code: Code,
    first: Value,
    stop: Value,
    work: Scratch,
    *,
    out: Memory,
    normals: Memory,
    means: Memory,
    t: Memory,
    design: rows.Design,
    weights: weighting.Weights,
    rank: Value,
    columns: Value,
    sets: Value,
    gain: Real,
) -> None:
    """Write copies `first` to `stop`. The normals are (count, n, rank), and may be `out` itself.

    `t` holds the coefficients on K above T. There may be several `sets` of it and of the means, which the
    copies use in turn.
    """
    _, n, known = design
    order, k = known + rank, design.k
    block = work.take((order + 1) * rows.STRIDE)  # It has room for Z, and for v or a column of the result.
    r, lost = Matrix.scratch(work, order, order), Matrix.scratch(work, order, order)
    mixing = Matrix.scratch(work, order, columns)  # Z times this is the copy, less its means.
    across = Matrix.scratch(work, order, 2)  # This is Z'v, and what that sum has lost to rounding.
    for copy in code.range(first, stop):
        g, result = (
            Matrix(normals.at(copy * n * rank), rank, 1),
            Matrix(out.at(copy * n * columns), columns, 1),
        )
        own_means = means.at(copy % sets * columns)
        own_t = Matrix(t.at(copy % sets * (order - 1) * columns), columns, 1)
        clear(across, order, 2)
        clear(r, order, order)
        clear(lost, order, order)
        for top, z in rows.blocks(block, n):
            z.load(k, g, top, known, rank)
            for j in code.range(known, order):
                for i in code.range(0, j + 1):
                    rows.accumulate(r, lost, i, j, z.dot(i, j))
            with code.when(weights.is_on > 0):
                z.load_weights(order, weights, top)
                for i in code.range(0, order):
                    rows.accumulate(across, across.corner(0, 1), i, 0, z.dot(i, order))
        _cholesky(r, n, known, order)
        for j in code.range(0, columns):
            for i in code.range(order - 1, -1, -1):
                wanted = own_t.get((i - 1).at_least(0), j).where(i > 0, 0.0)
                mixing.set(i, j, _less_dot(wanted, r.transposed, i, mixing, j, i + 1, order) / r.get(i, i))
        for top, z in rows.blocks(block, n):
            with code.when(n > rows.ROWS):  # A single block is still there from the first pass.
                z.load(k, g, top, known, rank)
            product = z.column(order)
            for j in code.range(0, columns):
                tilt = dot(across, 0, mixing, j, order * weights.is_on) * weights.reciprocal
                for v in z.vectors():
                    total = Variable(code.zeros(product.lanes))
                    for i in code.range(0, order):
                        total.value += z.column(i)[v] * mixing.get(i, j)
                    with code.when(weights.is_on > 0):
                        total.value = (total.value - tilt) * weights.inverse.at(top, product.lanes)[v] - tilt
                    product[v] = total.value * gain + own_means[j]
                rows.copy(result.corner(top, j), z.entries.corner(0, order), z.rows, 1)


def tall_copies(
    backend: Backend,
    positions: Positions,
    n: int,
    means: Array,
    t: Array,
    k: Array | None,
    weights: weighting.Weights,
    gain: float,
) -> Array:
    """Return a copy for the frame of each position, in the shape (count, n, columns).

    `means` and `t` are buffers as from `factor.split`, with the same batch axes.
    """
    count, (*batch, height, columns) = math.prod(positions.size), t.shape
    design, known = rows.design_of(backend, n, k)
    out, rank = backend.memory.buffer((count, n, columns)), height - (known - 1)
    normals = out if rank == columns else np.empty((count, n, rank), backend.working)
    stream.fill(backend, normals, count, stream.source_of(*positions.numbers()), Normals(n * rank))
    Job(backend, count, n * columns).run(
        copies,
        out=array(out),
        normals=array(normals),
        means=array(means),
        t=array(t),
        design=design,
        weights=weights,
        rank=integer(rank),
        columns=integer(columns),
        sets=integer(math.prod(batch)),
        gain=real(gain),
    )
    return backend.memory.from_buffer(out)
