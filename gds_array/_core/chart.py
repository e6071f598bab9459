"""Smooth coordinates for the rotations that keep the vector of ones.

Let Y be the block of x - x'. Column j of its lower triangle gives the reflector along
v_j = e_j + Y[j + 1:, j] / 2, which never vanishes, so their product is smooth and is
orthogonal at any scale. At Y = 0 reflector j only negates coordinate j; undoing that
leaves I + Y to first order. Frozen, since checkpoints store x.
"""

import math

from gds_array._backends.namespace import Namespace
from gds_array._core import basis, norms, reflectors
from gds_array._typing import Array

_LARGEST_ELEMENTWISE = 8


def _flips(xp: Namespace, m: int) -> Array:
    return 2 * xp.cast(xp.arange(m) == m - 1) - 1


def _elementwise(xp: Namespace, skew: Array) -> tuple[Array]:
    count, m = skew.shape[0], skew.shape[-1] - 1
    y = basis.extract(xp, reflectors.batch_last(xp, skew), (0, 1))
    pivot = 2 * xp.ones((1, count))
    vectors = [xp.concat([pivot, column[j + 1 :, :]], axis=0) for j, column in enumerate(xp.unstack(y, axis=1)[:-1])]
    vectors = [v / norms.magnitude(xp, v, 0) for v in vectors]
    block = reflectors.chain(xp, vectors, xp.ones((1, 1, count))) * _flips(xp, m)[:, None]
    return (reflectors.batch_first(xp, basis.spread(xp, block - xp.eye(m)[..., None], (0, 1))),)


def _blocked(xp: Namespace, skew: Array) -> Array:
    m = skew.shape[-1] - 1
    v = 2 * xp.eye(m) - xp.triu(basis.extract(xp, skew), k=1)
    v = v / norms.magnitude(xp, v, -1)
    panels = [v[..., first:stop, first:] for first, stop in reflectors.panel_bounds(xp, m - 1)]
    return basis.spread(xp, reflectors.blocked(xp, panels, _flips(xp, m)) - xp.eye(m))


def rotation(xp: Namespace, x: Array) -> Array:
    """The matrix for parameters x. Working with A - I gives the identity exactly."""
    n, skew = x.shape[-1], x - x.mT
    if n <= 2 or math.prod(x.shape) == 0:
        return xp.eye(n) + 0 * skew
    if n > _LARGEST_ELEMENTWISE:
        return xp.eye(n) + _blocked(xp, skew)
    (change,) = xp.in_tiles(_elementwise, xp.reshape(skew, (-1, n, n)))
    return xp.eye(n) + xp.reshape(change, x.shape)


def with_signs(xp: Namespace, a: Array, signs: Array) -> Array:
    """A Q diag(1, signs) Q', which reaches the matrices that `rotation` cannot."""
    return a + basis.lift(xp, basis.drop(xp, a, -1) * (signs[..., None, :] - 1), -1)


def coordinates(xp: Namespace, a: Array) -> tuple[Array, Array]:
    """x and signs that give the orthogonal g.d.s. matrix `a`, by Householder QR of its block.

    Choosing each sign to avoid cancellation keeps x of order one for every `a`.
    """
    rest = basis.extract(xp, a)
    m = rest.shape[-1]
    columns, signs = [], []
    for j in range(m):
        head, tail = rest[..., :1, :1], rest[..., 1:, :1]
        sign = 1 - 2 * xp.cast(head < 0)
        lower = tail / (head + sign * xp.sqrt(xp.sum(rest[..., :1] ** 2, axis=-2, keepdims=True)))
        dots = rest[..., :1, 1:] + xp.matmul(lower.mT, rest[..., 1:, 1:])
        rest = rest[..., 1:, 1:] - lower * (2 * dots / (1 + xp.sum(lower**2, axis=-2, keepdims=True)))
        columns.append(xp.concat([xp.zeros((*a.shape[:-2], j + 1, 1)), lower], axis=-2))
        signs.append(sign[..., 0])
    if m == 0:
        return xp.zeros_like(a), xp.ones((*a.shape[:-2], 0))
    lower = xp.concat(columns, axis=-1)
    return basis.spread(xp, lower - lower.mT), xp.concat(signs, axis=-1)
