"""The twin of `_core.frames.scatter`.

Let Z = [e, K, G] for the normals G, and Z'Z = R'R. The last columns of Z R^-1 are the frame, so
the result is `fixed` + Z R^-1 [0; T]. That takes two passes over Z.
"""

import math

import numpy as np

from gds_array._arguments.keys import Stretch
from gds_array._backends.base import Backend
from gds_array._core.sequence import Normals
from gds_array._core.weighting import Undo
from gds_array._kernels import draws, lanes, rows, weighting
from gds_array._kernels.code import Code, Memory, Operand, Real, Value, Variable
from gds_array._kernels.job import Job, array, integer, real
from gds_array._kernels.lanes import Matrix
from gds_array._typing import Array


def _less_dot(value: Value, a: Matrix, i: Value, b: Matrix, j: Value, first: Operand, stop: Value) -> Value:
    """`value` less column i of a times column j of b, over those rows."""
    rest = Variable(value)
    for row in value.code.range(first, stop):
        rest.value -= a.get(row, i) * b.get(row, j)
    return rest.value


def _cholesky(r: Matrix, n: Value, known: Value, order: Value) -> None:
    """From the upper triangle of Z'Z in the columns of G. The `known` ones are orthogonal."""
    code, root = n.code, n.to(n.code.real).sqrt()
    lanes.fill(r, known, known, lambda i, j: lanes.identity_entry(code, i, j))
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
    work: Memory,
    *,
    out: Memory,
    normals: Memory,
    fixed: Memory,
    fixed_row_step: Value,
    t: Memory,
    design: rows.Design,
    rank: Value,
    columns: Value,
    sets: Value,
    gain: Real,
    undo: weighting.Undo,
) -> None:
    """Write copies `first` to `stop`. The normals are (count, n, rank), and may be `out` itself.

    The copies take turns over so many `sets` of T and `fixed`, which then has one row in each.
    `undo` is for the frame's part alone.
    """
    _, n, known = design
    order, k = known + rank, design.k
    r, lost, weights = (
        Matrix(work.at((order + 1) * rows.STRIDE + i * order * order), 1, order) for i in range(3)
    )
    across = Matrix(
        weights.corner(0, columns).memory, 1, order
    )  # Z' times the undo's own, and what its sum lost
    for copy in code.range(first, stop):
        lanes.fill(across, order, 2, lambda _i, _j: code.constant(0.0))
        g = Matrix(normals.at(copy * n * rank), rank, 1)
        stays, own_t = (
            Matrix(fixed.at(copy % sets * columns), fixed_row_step, 1),
            t.at(copy % sets * rank * columns),
        )
        result = Matrix(out.at(copy * n * columns), columns, 1)
        lanes.fill(r, order, 2 * order, lambda _i, _j: code.constant(0.0))  # and `lost`
        for top, z in rows.blocks(work, n):
            z.load(k, g, top, known, rank)
            for j in code.range(known, order):
                for i in code.range(0, j + 1):
                    rows.accumulate(r, lost, i, j, z.dot(i, j))
            with code.when(undo.is_on > 0):
                for v in z.vectors():
                    z.column(order)[v] = undo.across.at(top, z.column(0).lanes)[v]
                for i in code.range(0, order):
                    rows.accumulate(across, across.corner(0, 1), i, 0, z.dot(i, order))
        _cholesky(r, n, known, order)
        for j in code.range(0, columns):
            for i in code.range(order - 1, -1, -1):
                wanted = own_t[(i - known).at_least(0) * columns + j].where(i > known - 1, 0.0)
                weights.set(i, j, _less_dot(wanted, r.transposed, i, weights, j, i + 1, order) / r.get(i, i))
        for top, z in rows.blocks(work, n):
            with code.when(n > rows.ROWS):  # or else the block is still there
                z.load(k, g, top, known, rank)
            product, is_flat = z.column(order), fixed_row_step.equals(0)
            for j in code.range(0, columns):
                dot = lanes.dot(across, 0, weights, j, order * undo.is_on)
                for v in z.vectors():
                    total = Variable(code.zeros(product.lanes))
                    for i in code.range(0, order):
                        total.value += z.column(i)[v] * weights.get(i, j)
                    with code.when(undo.is_on > 0):
                        inverse, along = (x.at(top, product.lanes)[v] for x in (undo.inverse, undo.along))
                        total.value = total.value * inverse - along * dot
                    product[v] = total.value * gain + stays.get(0, j).where(is_flat, 0.0)
                for i in code.range(0, code.index(0).where(is_flat, z.rows)):
                    product.at(0, 0)[i] += stays.get(top + i, j)
                rows.copy(result.corner(top, j), z.entries.corner(0, order), z.rows, 1)


def tall_copies(
    backend: Backend,
    stretch: Stretch,
    n: int,
    fixed: Array,
    t: Array,
    k: Array,
    gain: float,
    undo: Undo | None = None,
) -> Array:
    count, (*batch, rank, columns) = math.prod(stretch.size), t.shape
    design, known = rows.design_of(backend, n, k)
    out, order = backend.buffer((count, n, columns)), known + rank
    normals = out if rank == columns else np.empty((count, n, rank), backend.working)
    draws.fill(backend, normals, count, draws.source_of(*stretch.numbers()), Normals(n * rank))
    Job(backend, count, n * columns, (order + 1) * rows.STRIDE + order * (2 * order + columns + 2)).run(
        copies,
        out=array(out),
        normals=array(normals),
        fixed=array(backend.dense(fixed)),
        fixed_row_step=integer(columns if fixed.shape[-2] > 1 else 0),
        t=array(backend.dense(t)),
        design=design,
        rank=integer(rank),
        columns=integer(columns),
        sets=integer(math.prod(batch)),
        gain=real(gain),
        undo=weighting.undo_of(backend, undo),
    )
    return backend.from_buffer(out)
