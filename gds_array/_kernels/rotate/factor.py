"""The twin of `_core.frames.factor`.

One pass finds each column's centre and size. A second finds the triangular factor R of
Z = [e, K, (X - centre) / size], by Householder steps on each block of rows. R's upper rows then
give the part of X that stays, and its last corner has the Gram matrix of the rest.
With weights, each block of X goes through `weighting.turn` as it is read.
"""

import numpy as np

from gds_array._backends.base import Backend
from gds_array._compiler.job import Job, array, integer
from gds_array._compiler.language import Code, Memory, Scratch, Value, Variable
from gds_array._kernels.batched import jacobi
from gds_array._kernels.matrix import Matrix, clear, dot, fill, product_entry, set_identity
from gds_array._kernels.rotate import rows, weighting
from gds_array._kernels.rotate.tables import power_of_two_share
from gds_array._typing import Array

#: Each run of this many blocks gets a triangle of its own, since a long running sum would lose digits.
_BLOCKS_AT_ONCE = 64


def _absorb(r: Matrix, z: rows.Block, order: Value) -> None:
    """Replace r by the triangular factor of r on top of the block."""
    code = order.code
    negligible = 1e-30 if code.itemsize == 4 else 1e-290  # Such a square may have lost digits to underflow.
    for j in code.range(0, order):
        squares, head = z.dot(j, j), r.get(j, j)
        with code.when((squares < negligible) ^ True):  # Unlike `>=`, this lets NaN through.
            length = (head * head + squares).sqrt()
            # The vector is the pivot on top of the block's column. Negating the row keeps r[j, j] >= 0.
            pivot = head + length
            tau = 1.0 / (length * pivot)
            r.set(j, j, length)
            for c in code.range(j + 1, order):
                weight = (pivot * r.get(j, c) + z.dot(j, c)) * tau
                r.set(j, c, weight * pivot - r.get(j, c))
                for v in z.vectors():
                    z.column(c)[v] -= z.column(j)[v] * weight


def _root(t: Matrix, w: Matrix, v: Matrix, columns: Value) -> None:
    """Write the symmetric root of w'w, which is v diag(s) v'. This overwrites w."""
    w, v = (x._replace(memory=x.memory.at(0, 1)) for x in (w, v))  # Jacobi's steps take vectors.
    set_identity(v, columns)
    jacobi.orthogonalise(w, columns, v.get(0, 0) > 0.0, v)
    for j in columns.code.range(0, columns):
        s = dot(w, j, w, j, columns).sqrt()
        for i in columns.code.range(0, columns):
            w.set(i, j, v.get(i, j) * s)
    fill(t, columns, columns, lambda i, j: product_entry(w, i, v.transposed, j, columns).lane(0))


def _survey(
    x: Matrix, design: rows.Design, weights: weighting.Weights, block: Memory, found: Matrix, columns: Value
) -> None:
    """Write a row of `found` for each column: its mean less its origin, its `tilt`, and its size.

    The tilt is the multiple of v + e that `weighting.turn` subtracts.
    """
    code, n, origin = columns.code, design.n, weights.origin
    share, lost = power_of_two_share(n), found.corner(0, 3)
    clear(found, columns, 5)
    for top, z in rows.blocks(block, n):
        z.load(design.k, x, top, code.index(1), columns)
        z.load_weights(1 + columns, weights, top)
        for j in code.range(0, columns):
            weighted, plain, largest = (Variable(code.zeros(z.column(0).lanes)) for _ in range(3))
            for v in z.vectors():
                scaled = (z.column(1 + j)[v] - x.get(origin, j)) * z.column(1 + columns)[v]
                weighted.value += scaled * share * z.column(1 + columns)[v]
                plain.value += scaled * share
                largest.value = largest.value.at_least(abs(scaled))
            for c, total in enumerate((weighted, plain)):
                rows.accumulate(found, lost, j, c, total.value.fold(1).lane(0) / (n.to(code.real) * share))
            found.set(j, 2, found.get(j, 2).at_least(largest.value.fold(1, Value.at_least).lane(0)))
    # The sum of v is 1 / reciprocal - n. Without weights the reciprocal is 0, and so is the tilt.
    portion = n.to(code.real) * weights.reciprocal
    for j in code.range(0, columns):
        tilt = found.get(j, 1) * portion - found.get(j, 0) * (1.0 - portion)
        found.set(j, 1, tilt.where(weights.is_on > 0, 0.0))


def parts(
    code: Code,
    _first: Value,
    _stop: Value,
    work: Scratch,
    *,
    out: Memory,
    table: Memory,
    row_step: Value,
    design: rows.Design,
    weights: weighting.Weights,
    columns: Value,
) -> None:
    """Write the rows of `out`: first the means, then the coefficients on K, and then T."""
    _, n, known = design
    order, zero = known + columns, code.constant(0.0)
    x, found = Matrix.dense(table, n, row_step), Matrix(out, columns, 1)
    block = work.take((order + 1) * rows.STRIDE)  # It has room for Z, and for v.
    # `recent` is the triangle of the last few blocks, and `r` that of all the blocks before them.
    r, recent, spare = (Matrix.scratch(work, order, order) for _ in range(3))
    survey = Matrix.scratch(work, columns, 5)
    means, tilts, sizes = (survey.corner(0, c).memory for c in range(3))
    _survey(x, design, weights, block, survey, columns)
    clear(r, order, order)
    clear(recent, order, order)

    for top, z in rows.blocks(block, n):
        z.load(design.k, x, top, known, columns)
        z.load_weights(order, weights, top)
        ones, roots = z.column(0), z.column(order)
        for j in code.range(0, columns):
            column, size = z.column(known + j), sizes[j].where(sizes[j] > 0.0, 1.0)
            origin, mean, tilt = x.get(weights.origin, j), means[j], tilts[j]
            is_whole = (mean * 0.0).equals(0.0)  # A column that holds NaN counts as a constant.
            for v in z.vectors():
                turned = (column[v] - origin - mean) * roots[v] - (roots[v] + ones[v]) * tilt
                column[v] = (turned / size).where(is_whole, 0.0)
        _absorb(recent, z, order)
        ends_a_run = (top // rows.ROWS % _BLOCKS_AT_ONCE).equals(_BLOCKS_AT_ONCE - 1)
        with code.when(ends_a_run | (top + z.rows).equals(n)):
            triangle = rows.Block(block, order)
            triangle.pad(order)
            rows.copy(triangle.entries, recent, order, order)
            _absorb(r, triangle, order)
            clear(recent, order, order)

    for j in code.range(0, columns):
        leftover = r.get(0, known + j) / r.get(0, 0) * sizes[j]  # Rounding has left this much of the mean.
        found.set(0, j, x.get(weights.origin, j) + (means[j] + leftover.where(weights.is_on.equals(0), 0.0)))
        squares = Variable(zero)
        for i in code.range(1, order):
            squares.value += r.get(i, known + j) * r.get(i, known + j)
        for i in code.range(1, known):
            found.set(i, j, r.get(i, known + j) * sizes[j])
        # Equal lengths keep small columns accurate beside large ones.
        length = squares.value.sqrt()
        sizes[j] *= length
        for i in code.range(known, order):
            r.set(i, known + j, r.get(i, known + j) / length.where(length > 0.0, 1.0))
    t = found.corner(known, 0)
    _root(t, r.corner(known, known), spare, columns)
    fill(t, columns, columns, lambda i, j: t.get(i, j) * sizes[j])


def split(backend: Backend, x: Array, k: Array | None, weights: weighting.Weights) -> tuple[Array, Array]:
    """Return the means of x, and its coefficients on K above T. Z may have at most `rows.ROWS` columns."""
    data, (n, columns) = backend.memory.to_numpy(backend.cast(x)), x.shape
    design, known = rows.design_of(backend, n, k)
    table, row_step = (data, 1) if data.flags.fnc else (np.ascontiguousarray(data), columns)
    out = np.empty((known + columns, columns), backend.working)
    Job(backend, 1, n).run(
        parts,
        out=array(out),
        table=array(table),
        row_step=integer(row_step),
        design=design,
        weights=weights,
        columns=integer(columns),
    )
    return out[:1], out[1:]
