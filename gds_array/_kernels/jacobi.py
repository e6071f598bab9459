"""Twins of `diagnostics.errors`, `nearest.orthogonal` and `frames.fixing`, with a matrix in each lane.

All need a small SVD. One-sided Jacobi finds it with no branch on the values: it turns pairs of
columns until all are orthogonal. Their lengths are then the singular values.
"""

import math

import numpy as np

from gds_array._backends.base import Backend
from gds_array._backends.numpy import HOST
from gds_array._backends.operations import EPS
from gds_array._core import frames
from gds_array._kernels import lanes
from gds_array._kernels.code import Code, Memory, Real, Value, Variable
from gds_array._kernels.job import array, integer, real
from gds_array._kernels.lanes import Matrix
from gds_array._typing import Array

_MOST_SWEEPS = 30  # convergence is quadratic, and takes about log2(n) + 4


def _eps(code: Code) -> float:
    return EPS[f"float{8 * code.itemsize}"]


def orthogonalise(x: Matrix, n: Value, wanted: Value, turns: Matrix | None = None) -> None:
    """In the lanes `wanted`, turn the columns of x, whose entries are at most 1, and of `turns` alike."""
    code, eps = x.memory.code, _eps(x.memory.code)
    unfinished = Variable(wanted)
    for _ in code.repeat(_MOST_SWEEPS):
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
    orthogonality: Memory,
    rows: Memory,
    columns: Memory,
    batch: Memory,
    bound: Real,
    n: Value,
) -> None:
    """Write the three errors of each matrix.

    Unless `bound` is NaN, the first is only sure to lie on the right side of it. That seldom needs an SVD.
    """
    a, residual, found = lanes.squares(work, n, 3)
    for done in code.tiles(first, stop):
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
        is_settled = (scale * lower > bound) | (scale * upper < bound)
        orthogonalise(residual, n, (upper > 0.0) & (is_settled ^ True))
        found.set(0, 0, scale * _column_lengths(residual, n)[0])
        for row, out in enumerate((orthogonality, rows, columns)):
            lanes.store(found.corner(row, 0), out, 1, 1, done, stop)


def _complete(u: Matrix, m: Value, spare: Matrix) -> None:
    """Make u orthogonal. Its columns have length 1 or 0; column 0 of `spare` has their squares before that.

    Jacobi leaves a short column oblique, or with no direction. So each is made orthogonal to all that are
    sound by then, and if little of it is left, gives way to the unit vector that those cover least.
    """
    code, width = u.memory.code, u.memory.lanes
    is_any_short = Variable(spare.get(0, 0) < _eps(code))
    for j in code.range(1, m):
        is_any_short.value |= spare.get(j, 0) < _eps(code)

    def weight(c: Value) -> Value:
        return code.constant(0.0).where(spare.get(c, 0) < _eps(code), 1.0)

    def project() -> None:
        """Take the sound columns out of the candidate, in column 1 of `spare`. Twice is enough."""
        for _ in code.repeat(2):
            for c in code.range(0, m):
                dot = lanes.dot(u, c, spare, 1, m) * weight(c)
                for i in code.range(0, m):
                    spare.set(i, 1, spare.get(i, 1) - dot * u.get(i, c))

    with code.when(lanes.in_any(is_any_short.value)):
        for j in code.range(0, m):
            lanes.fill(spare.corner(0, 1), m, 1, lambda i, _, j=j: u.get(i, j))  # type: ignore[misc]
            project()
            is_lost = lanes.dot(spare, 1, spare, 1, m) < 0.25
            least, row = Variable(code.zeros(width) + 2.0), Variable(code.zeros(width))
            for i in code.range(0, m):
                cover = Variable(code.zeros(width))
                for c in code.range(0, m):
                    cover.value += u.get(i, c) * u.get(i, c) * weight(c)
                row.value = i.to(code.real).where(cover.value < least.value, row.value)
                least.value = least.value.at_most(cover.value)
            for i in code.range(0, m):
                unit = code.constant(1.0).where(row.value.equals(i.to(code.real)), 0.0)
                spare.set(i, 1, unit.where(is_lost, spare.get(i, 1)))
            project()
            inverse, is_short = 1.0 / lanes.dot(spare, 1, spare, 1, m).sqrt(), spare.get(j, 0) < _eps(code)
            for i in code.range(0, m):
                u.set(i, j, (spare.get(i, 1) * inverse).where(is_short, u.get(i, j)))
            spare.set(j, 0, code.constant(1.0))


def polar_factors(
    code: Code, first: Value, stop: Value, work: Memory, *, out: Memory, batch: Memory, n: Value
) -> None:
    """Write the nearest orthogonal g.d.s. matrices."""
    (x, v, spare), m = lanes.squares(work, n, 3), n - 1
    for done in code.tiles(first, stop):
        lanes.load(x, batch, n, n, done, stop)
        lanes.normalise(x, n, n)
        lanes.extract(x, n, spare)
        lanes.fill(v, m, m, lambda i, j: lanes.identity_entry(code, i, j))
        scale = lanes.normalise(x, m, m)
        orthogonalise(x, m, scale > 0.0, v)  # now the block is x v', and x is u diag(s)
        for j in code.range(0, m):
            square = lanes.dot(x, j, x, j, m)
            inverse = (1.0 / square.sqrt()).where(square > _eps(code) ** 4, 0.0)
            spare.set(j, 0, square)
            for i in code.range(0, m):
                x.set(i, j, x.get(i, j) * inverse)
        _complete(x, m, spare)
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
    for done in code.tiles(first, stop):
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


def _errors(backend: Backend, a: Array, bound: float) -> list[Array]:
    found, batch = [backend.buffer(a.shape[:-2]) for _ in range(3)], array(backend.dense(a))
    spectral, rows, columns = map(array, found)
    job, n = lanes.job(backend, a.shape), integer(a.shape[-1])
    job.run(
        three_errors, orthogonality=spectral, rows=rows, columns=columns, batch=batch, bound=real(bound), n=n
    )
    return found


def errors(backend: Backend, a: Array) -> tuple[Array, ...]:
    return tuple(map(backend.from_buffer, _errors(backend, a, math.nan)))


def errors_within(backend: Backend, a: Array, bound: float) -> Array:
    orthogonality, rows, columns = _errors(backend, a, bound)
    return backend.from_buffer((orthogonality <= bound) & (rows <= bound) & (columns <= bound))


def nearest_orthogonal(backend: Backend, a: Array) -> Array:
    out, batch = backend.buffer(a.shape), array(backend.dense(a))
    lanes.job(backend, a.shape).run(polar_factors, out=array(out), batch=batch, n=integer(a.shape[-1]))
    return backend.from_buffer(out)


def fixing(backend: Backend, a: Array, k: Array) -> Array:
    out, batch, design = backend.buffer(a.shape), array(backend.dense(a)), array(backend.dense(k))
    job, (n, p) = lanes.job(backend, a.shape), map(integer, k.shape)
    job.run(fixed_matrices, out=array(out), batch=batch, design=design, n=n, p=p)
    found = backend.to_numpy(out)
    is_left = np.isnan(found[..., 0, 0])
    if is_left.any():  # Jacobi gives no direction for a singular value of zero
        host, left = HOST.using(backend.working), backend.to_numpy(a)[is_left]
        with host.scope():
            found[is_left] = frames.fixing(host, left, backend.to_numpy(k), differentiable=False)
    return backend.from_buffer(out)
