"""Twins of `diagnostics.errors`, `nearest.orthogonal` and `frames.fixing`, with a matrix in each lane.

All need a small SVD. One-sided Jacobi finds it with no branch on the values: it turns pairs of
columns until all are orthogonal. Their lengths are then the singular values.
"""

import math
from collections.abc import Callable

import numpy as np

from gds_array._backends.base import Backend
from gds_array._backends.numpy import HOST
from gds_array._backends.operations import EPS
from gds_array._core import frames, nearest
from gds_array._kernels import lanes
from gds_array._kernels.code import Code, Memory, Value, Variable
from gds_array._kernels.cpu import launch
from gds_array._kernels.cpu.launch import array, integer
from gds_array._kernels.lanes import Matrix
from gds_array._typing import Array

_MOST_SWEEPS = 30  # convergence is quadratic, and takes about log2(n) + 4


def _eps(code: Code) -> float:
    return EPS[f"float{8 * code.itemsize}"]


def orthogonalise(x: Matrix, n: Value, wanted: Value, turns: Matrix | None = None) -> None:
    """In the lanes `wanted`, turn the columns of x, whose entries are at most 1, and of `turns` alike."""
    code, eps = x.memory.code, _eps(x.memory.code)
    unfinished = Variable(wanted)
    for _ in code.range(0, _MOST_SWEEPS):
        with code.when(lanes.in_any(unfinished.value)):
            unfinished.value = wanted ^ wanted
            for p in code.range(0, n):
                for q in code.range(p + 1, n):
                    pp, qq, pq = (lanes.dot(x, i, x, j, n) for i, j in ((p, p), (q, q), (p, q)))
                    # The last term leaves alone columns that are nothing but rounding.
                    is_oblique = wanted & (pq * pq > pp * qq * (2 * eps) ** 2 + eps**4)
                    unfinished.value |= is_oblique
                    gap = qq - pp
                    root = (gap * gap + 4.0 * pq * pq).sqrt()
                    tangent = (2.0 * pq / (gap + root.where(gap > 0.0, 0.0 - root))).where(is_oblique, 0.0)
                    cos = 1.0 / (1.0 + tangent * tangent).sqrt()
                    sin = cos * tangent
                    for matrix in (x,) if turns is None else (x, turns):
                        for i in code.range(0, n):
                            left, right = matrix.get(i, p), matrix.get(i, q)
                            matrix.set(i, p, cos * left - sin * right)
                            matrix.set(i, q, sin * left + cos * right)


def _column_lengths(x: Matrix, n: Value) -> tuple[Value, Value]:
    """The longest column's length and the Frobenius norm, which bound the spectral norm."""
    code = x.memory.code
    longest, total = (Variable(code.zeros(x.memory.lanes)) for _ in range(2))
    for j in code.range(0, n):
        square = lanes.dot(x, j, x, j, n)
        longest.value = longest.value.at_least(square)
        total.value += square
    return longest.value.sqrt() + 0.0 * total.value, total.value.sqrt()  # the product passes on a NaN


def _row_sum_error(a: Matrix, n: Value, spare: Matrix) -> Value:
    code = a.memory.code
    for i in code.range(0, n):
        total = Variable(code.zeros(a.memory.lanes))
        for j in code.range(0, n):
            total.value += a.get(i, j)
        spare.set(i, 0, total.value - 1.0)
    scale = lanes.normalise(spare, n, 1)
    return scale * lanes.dot(spare, 0, spare, 0, n).sqrt()


def three_errors(
    code: Code,
    first: Value,
    stop: Value,
    work: Memory,
    *,
    out: Memory,
    batch: Memory,
    bound: Memory,
    n: Value,
) -> None:
    """Write the three errors of each matrix as a row of `out`.

    Unless `bound[0]` is NaN, the first is only sure to lie on the right side of it. That seldom needs an SVD.
    """
    a, residual, found = lanes.squares(work, n, 3)
    for done in code.range(first, stop, a.memory.lanes):
        lanes.load(a, batch, n, n, done, stop)
        found.set(1, 0, _row_sum_error(a, n, residual))
        found.set(2, 0, _row_sum_error(a.transposed, n, residual))
        for i in code.range(0, n):
            for j in code.range(0, i + 1):
                entry = lanes.dot(a, i, a, j, n) - lanes.identity_entry(code, i, j)
                residual.set(i, j, entry)
                residual.set(j, i, entry)
        scale = lanes.normalise(residual, n, n)
        lower, upper = _column_lengths(residual, n)
        is_settled = (scale * lower > bound[0]) | (scale * upper < bound[0])
        orthogonalise(residual, n, (upper > 0.0) & (is_settled ^ True))
        found.set(0, 0, scale * _column_lengths(residual, n)[0])
        lanes.store(found, out, 3, 1, done, stop)


def polar_factors(
    code: Code, first: Value, stop: Value, work: Memory, *, out: Memory, batch: Memory, n: Value
) -> None:
    """Write the nearest orthogonal g.d.s. matrices. One whose block is nearly singular is left as NaN."""
    (x, v, spare), m = lanes.squares(work, n, 3), n - 1
    for done in code.range(first, stop, x.memory.lanes):
        lanes.load(x, batch, n, n, done, stop)
        lanes.normalise(x, n, n)
        lanes.extract(x, n, spare)
        lanes.fill(v, m, m, lambda i, j: lanes.identity_entry(code, i, j))
        scale = lanes.normalise(x, m, m)
        orthogonalise(x, m, scale > 0.0, v)  # now the block is x v', and x is u diag(s)
        for j in code.range(0, m):
            square = lanes.dot(x, j, x, j, m)
            inverse = (1.0 / square.sqrt()).where(square > _eps(code), float("nan"))
            for i in code.range(0, m):
                x.set(i, j, x.get(i, j) * inverse)
        lanes.fill(spare, m, m, lambda i, j: lanes.inner(x, i, v.transposed, j, m))
        # `polar.polish`: q + q (I - q'q) / 2
        lanes.fill(v, m, m, lambda i, j: lanes.identity_entry(code, i, j) - lanes.dot(spare, i, spare, j, m))
        lanes.fill(x, m, m, lambda i, j: spare.get(i, j) + lanes.inner(spare, i, v, j, m) * 0.5)
        lanes.spread(x, n, spare)
        for entry in code.range(0, n * n):
            x.memory[entry] += 1.0 / n.to(code.real)
        lanes.store(x, out, n, n, done, stop)


def fixed_matrices(
    code: Code,
    first: Value,
    stop: Value,
    work: Memory,
    *,
    out: Memory,
    batch: Memory,
    design: Memory,
    n: Value,
    p: Value,
) -> None:
    """Write the matrices that fix K, which is `design`, (n, p).

    With w = u diag(s) v', the inverse of w + polar(w) is v diag(1 / (s + 1)) u'. Where an s is too
    small to give a direction, the matrix is left as NaN.
    """
    a, k, spare, b, w, v, c = lanes.squares(work, n, 7)  # named as in `frames._off_design`
    lanes.fill(k, n, p, lambda i, j: design[i * p + j])
    for done in code.range(first, stop, a.memory.lanes):
        lanes.load(a, batch, n, n, done, stop)
        lanes.fill(spare, n, p, lambda i, j: lanes.inner(a, i, k, j, n))  # A K
        lanes.fill(w, p, p, lambda i, j: lanes.dot(k, i, spare, j, n))
        lanes.fill(b, p, n, lambda i, j: lanes.dot(k, i, a, j, n) - lanes.inner(w, i, k.transposed, j, p))
        lanes.fill(c, n, p, lambda i, j: spare.get(i, j) - lanes.inner(k, i, w, j, p))
        # A += (K - A K) K'
        lanes.fill(spare, n, p, lambda i, j: k.get(i, j) - spare.get(i, j))
        lanes.fill(a, n, n, lambda i, j: a.get(i, j) + lanes.inner(spare, i, k.transposed, j, p))
        for j in code.range(0, p):  # a zero column of K
            w.set(j, j, w.get(j, j).where(lanes.dot(k, j, k, j, n) > 0.5, 1.0))
        lanes.fill(v, p, p, lambda i, j: lanes.identity_entry(code, i, j))
        orthogonalise(w, p, v.get(0, 0) > 0.0, v)  # now w is u diag(s)
        for j in code.range(0, p):
            s = lanes.dot(w, j, w, j, p).sqrt()
            weight = (1.0 / (s * (s + 1.0))).where(s > _eps(code), float("nan"))
            for i in code.range(0, p):
                w.set(i, j, w.get(i, j) * weight)
        # A -= (K + c v w') b, now that w is u diag(1 / (s + 1))
        lanes.fill(spare, n, p, lambda i, j: lanes.inner(c, i, v, j, p))
        lanes.fill(c, n, p, lambda i, j: k.get(i, j) + lanes.inner(spare, i, w.transposed, j, p))
        lanes.fill(a, n, n, lambda i, j: a.get(i, j) - lanes.inner(c, i, b, j, p))
        lanes.store(a, out, n, n, done, stop)


def _errors(backend: Backend, a: Array, bound: float) -> Array:
    """(..., 3)."""
    out, batch = np.empty((*a.shape[:-2], 3), backend.working), array(launch.dense(backend, a))
    limit, n = array(np.array(bound, backend.working)), integer(a.shape[-1])
    lanes.job(backend, a.shape).run(three_errors, out=array(out), batch=batch, bound=limit, n=n)
    return out


def errors(backend: Backend, a: Array) -> tuple[Array, ...]:
    found = _errors(backend, a, math.nan)
    return tuple(backend.from_numpy(found[..., i].copy()) for i in range(3))


def errors_within(backend: Backend, a: Array, bound: float) -> Array:
    is_within = _errors(backend, a, bound) <= bound
    verdicts = is_within[..., 0] & is_within[..., 1] & is_within[..., 2]
    return verdicts if backend.library == "numpy" else backend.from_numpy(np.asarray(verdicts))


def _mended(
    backend: Backend, out: Array, batch: Array, portable: Callable[..., Array], *others: Array
) -> Array:
    """Jacobi gives no direction for a singular value of zero, so the portable code finishes those."""
    is_left = np.isnan(out[..., 0, 0])
    if is_left.any():
        host = HOST.using(backend.working)
        with host.scope():
            out[is_left] = portable(host, batch[is_left], *others, differentiable=False)
    return backend.from_numpy(out)


def nearest_orthogonal(backend: Backend, a: Array) -> Array:
    out, batch = launch.empty(backend, a.shape), launch.dense(backend, a)
    lanes.job(backend, a.shape).run(polar_factors, out=array(out), batch=array(batch), n=integer(a.shape[-1]))
    return _mended(backend, out, batch, nearest.orthogonal)


def fixing(backend: Backend, a: Array, k: Array) -> Array:
    out, batch, design = launch.empty(backend, a.shape), launch.dense(backend, a), launch.dense(backend, k)
    n, p = map(integer, design.shape)
    job = lanes.job(backend, a.shape)
    job.run(fixed_matrices, out=array(out), batch=array(batch), design=array(design), n=n, p=p)
    return _mended(backend, out, batch, frames.fixing, design)
