"""Smooth coordinates for the rotations that keep the vector of ones.

Let Y be the block of x - x'. Column j of its lower triangle gives the reflector along
v_j = e_j + Y[j + 1:, j] / 2, which never vanishes, so their product is smooth and is
orthogonal at any scale. At Y = 0 reflector j only negates coordinate j; undoing that
leaves I + Y to first order. Frozen, since checkpoints store x.
"""

import math

from gds_array._backends.namespace import Namespace
from gds_array._core import basis, entrywise, norms, reflectors
from gds_array._typing import Array


def _below(xp: Namespace, n: int) -> Array:
    """The map from a flattened x to the entries of x - x' below the diagonal, column by column."""
    units = xp.reshape(xp.eye(n * n), (n, n, n * n))
    units = units - xp.permute_dims(units, (1, 0, 2))
    return xp.concat([units[j + 1 :, j, :] for j in range(n - 1)], axis=0)


def _entrywise(xp: Namespace, x: Array) -> tuple[Array]:
    """The changes of basis are matrix products, which also move the batch axis."""
    count, n, _ = x.shape
    m, u = n - 1, basis.dense(xp, n)[:, 1:]
    outer = xp.reshape(u[:, None, :, None] * u[None, :, None, :], (n * n, m * m))
    differences = _below(xp, n)
    # A product with signs alone is exact, so a large symmetric part leaves no trace.
    skew = xp.matmul(differences, xp.reshape(x, (count, n * n)).mT)
    entries = xp.unstack(xp.matmul(xp.matmul(_below(xp, m), xp.matmul(differences, outer).mT) / 4, skew))
    one = xp.ones((count,))
    block: list[entrywise.Vector] = [[one]]
    for length in range(1, m):
        entries, tail = entries[:-length], entries[-length:]
        head = 1 / xp.maximum(entrywise.largest(xp, tail), one)
        v = [head, *[entry * head for entry in tail]]
        factor = -2 / entrywise.dot(xp, v, v)
        block = entrywise.grow(xp, block, v, [entry * factor for entry in v], -one)
    change = [
        [entry - 1 if i == j else entry for i, entry in enumerate(column)] for j, column in enumerate(block)
    ]
    terms = xp.stack([*entrywise.by_rows(change), one])
    images = xp.concat([outer.mT, xp.reshape(xp.eye(n), (1, n * n))], axis=0)
    return (xp.reshape(xp.matmul(terms.mT, images), (count, n, n)),)


def _blocked(xp: Namespace, skew: Array) -> Array:
    m = skew.shape[-1] - 1
    v = 2 * xp.eye(m) - xp.triu(basis.extract(xp, skew), k=1)
    v = v / norms.magnitude(xp, v, -1)
    panels = [v[..., first:stop, first:] for first, stop in reflectors.panel_bounds(xp, m - 1)]
    flips = 2 * xp.cast(xp.arange(m) == m - 1) - 1
    return basis.spread(xp, reflectors.blocked(xp, panels, flips) - xp.eye(m))


def rotation(xp: Namespace, x: Array) -> Array:
    """The matrix for parameters x. Working with A - I gives the identity exactly."""
    n, count = x.shape[-1], math.prod(x.shape[:-2])
    if n <= 2 or count == 0:
        return xp.eye(n) + 0 * x
    if n > 4 and (n > 8 or xp.fuses or count < 4096):
        return xp.eye(n) + _blocked(xp, x - x.mT)
    return xp.reshape(xp.in_tiles(_entrywise, xp.reshape(x, (-1, n, n)))[0], x.shape)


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
