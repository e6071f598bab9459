"""The default ones basis Q = -H, applied in O(n) per vector and never formed.

H reflects along e + sqrt(n) e_1. Write Q = [e / sqrt(n), U]. The first row of U is
1 / sqrt(n) and the rest is c - I with c = 1 / (n + sqrt(n)), so U y and U'x each need
one sum.
"""

import math

from gds_array._backends.namespace import Namespace
from gds_array._typing import Array


def along(x: Array, axis: int, start: int, stop: int | None = None) -> Array:
    return x[(*[slice(None)] * (axis % x.ndim), slice(start, stop), ...)]


def _constants(n: int) -> tuple[float, float]:
    return 1 / math.sqrt(n), 1 / (n + math.sqrt(n))


def lift(xp: Namespace, y: Array, axis: int) -> Array:
    """U y: from n - 1 coordinates to n that sum to zero."""
    edge, inner = _constants(y.shape[axis] + 1)
    total = xp.sum(y, axis=axis, keepdims=True)
    return xp.concat([edge * total, inner * total - y], axis=axis)


def drop(xp: Namespace, x: Array, axis: int) -> Array:
    """U'x: from n coordinates to n - 1, forgetting the mean."""
    edge, inner = _constants(x.shape[axis])
    if x.shape[axis] == 1:
        return along(x, axis, 0, 0)
    rest = along(x, axis, 1)
    return edge * along(x, axis, 0, 1) + inner * xp.sum(rest, axis=axis, keepdims=True) - rest


def spread(xp: Namespace, x: Array, axes: tuple[int, int] = (-2, -1)) -> Array:
    """U X U'."""
    return lift(xp, lift(xp, x, axes[0]), axes[1])


def embed(xp: Namespace, x: Array, axes: tuple[int, int] = (-2, -1)) -> Array:
    """Q diag(1, X) Q'."""
    return spread(xp, x, axes) + 1 / (x.shape[axes[0]] + 1)


def embed_by_products(xp: Namespace, x: Array) -> Array:
    """`embed` in two passes over the result, for large matrices.

    With U = p e' - [0; I], all but X itself in the corner is a product of rank three.
    """
    *batch, m, _ = x.shape
    edge, inner = _constants(m + 1)
    ones, zero = xp.ones((m,)), xp.zeros((*batch, 1))
    p = xp.broadcast_to(xp.concat([edge * ones[:1], inner * ones]), (*batch, m + 1))
    rows, columns = (xp.concat([zero, sums], axis=-1) for sums in (xp.matmul(x, ones), xp.matmul(ones, x)))
    columns = xp.sum(rows, axis=-1, keepdims=True) * p - columns
    left = xp.stack([p, -rows, xp.ones_like(p)], axis=-2)
    right = xp.stack([columns, p, xp.full_like(p, 1 / (m + 1))], axis=-2)
    return xp.add_to(xp.matmul(left.mT, right), slice(1, None), x)


def extract(xp: Namespace, a: Array, axes: tuple[int, int] = (-2, -1)) -> Array:
    """U'A U, the block of A."""
    return drop(xp, drop(xp, a, axes[0]), axes[1])


def dense(xp: Namespace, n: int) -> Array:
    """Q itself."""
    return xp.concat([xp.ones((n, 1)) / math.sqrt(n), lift(xp, xp.eye(n - 1), 0)], axis=1)
