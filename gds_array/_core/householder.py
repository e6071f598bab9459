"""Householder QR with LAPACK's signs."""

import math

from gds_array._backends.namespace import Namespace
from gds_array._core import entrywise, norms, reflectors
from gds_array._typing import Array


def _elementwise(xp: Namespace, x: Array) -> tuple[Array, Array]:
    """QR of (count, m, n), worked with the batch last.

    LAPACK skips the reflector of a column that is already reduced. We apply it and undo
    its change of sign, which gives the same values and the right derivatives.
    """
    count, m, n = x.shape
    x = reflectors.batch_last(xp, x)
    vectors, signs, rows = [], [], []
    for j in range(min(m - 1, n)):
        scale = norms.magnitude(xp, x[:, 0, :], 0)
        column = x[:, 0, :] / scale
        head, tail = column[:1, :], column[1:, :]
        sign = 1 - 2 * xp.cast(xp.all(x[1:, 0, :] == 0, axis=0, keepdims=True))
        squares = xp.sum(column * column, axis=0, keepdims=True)
        empty = xp.cast(squares == 0)
        length = xp.sqrt(squares + empty) * (1 - 2 * xp.cast(xp.signbit(head)))
        v = xp.concat([head + length * (1 + empty), tail], axis=0)
        rest = x[:, 1:, :]
        dots = xp.sum(v[:, None, :] * rest, axis=0) / (length * v[:1, :])
        row = xp.concat([length * (empty - 1) * scale, rest[0, ...] - v[:1, :] * dots], axis=0)
        rows += [xp.zeros((j, count)), row * sign]
        x = rest[1:, ...] - tail[:, None, :] * dots
        vectors.append(v)
        signs.append(sign)
    k = min(m, n)
    if m <= n:
        rows += [xp.zeros((m - 1, count)), x[0, ...]]
        signs.append(xp.ones((1, count)))
    q = reflectors.chain(xp, vectors, xp.ones((m - len(vectors), k - len(vectors), count))) * xp.concat(
        signs, axis=0
    )
    return reflectors.batch_first(xp, q), reflectors.batch_first(
        xp, xp.reshape(xp.concat(rows, axis=0), (k, n, count))
    )


def _reflector(
    xp: Namespace, column: entrywise.Vector
) -> tuple[entrywise.Vector, entrywise.Vector, Array, Array]:
    """v and u of the reflector I + u v', the sign that undoes a needless one, and R's diagonal entry."""
    below = entrywise.largest(xp, column[1:])
    scale = xp.maximum(below, xp.abs(xp.constant(column[0])))
    sign, empty = 1 - 2 * xp.cast(below == 0), xp.cast(scale == 0)
    divisor = scale + empty
    v = [entry / divisor for entry in column]
    v[0] = v[0] + empty
    length = xp.copysign(xp.sqrt(entrywise.dot(xp, v, v)), xp.constant(v[0]))
    v[0] = v[0] + length
    factor = -1 / (length * v[0])
    return v, [entry * factor for entry in v], sign, -length * scale * sign


def _entrywise(xp: Namespace, x: Array) -> tuple[Array, Array]:
    """The same steps as `_elementwise`. Arrays are dropped early, since fresh pages are slow."""
    count, m, n = x.shape
    columns, zero, steps = entrywise.split(xp, x), xp.zeros((count,)), []
    r = [[zero] * min(m, n) for _ in range(n)]
    for j in range(min(m - 1, n)):
        v, u, sign, r[j][j] = _reflector(xp, columns.pop(0))
        for c in range(len(columns)):
            weight = entrywise.dot(xp, v, columns[c])
            top, *columns[c] = [xp.multiply_add(a, weight, b) for a, b in zip(u, columns[c], strict=True)]
            r[j + 1 + c][j] = top * sign
        steps.append((v, u, sign))
    for c, column in enumerate(columns, m - 1):
        r[c][m - 1] = column[0]
    triangle = entrywise.join(xp, r)
    r.clear()
    q: list[entrywise.Vector] = [[zero + 1]] if m <= n else []
    while steps:
        q = entrywise.grow(xp, q, *steps.pop())
    return entrywise.join(xp, q), triangle


def _batched(xp: Namespace, x: Array) -> tuple[Array, Array]:
    *batch, m, n = x.shape
    method = _entrywise if max(m, n) <= (4 if xp.fuses or not xp.on_cpu else 6) else _elementwise
    q, r = xp.in_tiles(method, xp.reshape(x, (-1, m, n)))
    return xp.reshape(q, (*batch, m, min(m, n))), xp.reshape(r, (*batch, min(m, n), n))


def _library(xp: Namespace, x: Array) -> tuple[Array, Array]:
    m, n = x.shape[-2:]
    if m >= n or not xp.differentiable(x):
        q, r = xp.linalg.qr(x)
        return q, r
    # Not every library differentiates a wide QR.
    q, r = xp.linalg.qr(x[..., :m])
    return q, xp.concat([r, xp.matmul(q.mT, x[..., m:])], axis=-1)


def is_elementwise(xp: Namespace, count: int, m: int, n: int) -> bool:
    """Whether working across the batch beats one solver call for each matrix."""
    if xp.on_cpu:
        return max(m, n) <= (4 if xp.fuses else 6) and count >= 4096
    return count > 1 and min(m, n) <= 32 and max(m, n) <= 256


def qr(xp: Namespace, x: Array) -> tuple[Array, Array]:
    *batch, m, n = x.shape
    count = math.prod(batch)
    if count * m * n == 0:
        return x[..., : min(m, n)] * 1, x[..., : min(m, n), :] * 1
    return xp.run(_batched, x) if is_elementwise(xp, count, m, n) else _library(xp, x)
