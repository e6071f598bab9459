"""The two factors of the polar decomposition, with derivatives that stay finite.

The derivative of an SVD divides by differences of singular values, and so fails at an
orthogonal matrix. These factors need only their sums. So the SVD is held constant, and
Newton steps on `x - constant(x)`, which is zero in value, supply the first two
derivatives. `smooth` says whether any may be asked for.
"""

from gds_array._backends.namespace import Namespace
from gds_array._core import norms
from gds_array._typing import Array

_BLOCK = 1024  # rows factored at once, to stay in cache


def _svd(xp: Namespace, x: Array) -> tuple[Array, Array, Array]:
    """Like the SVD, but NaN in a matrix gives NaN and not an exception."""
    x, blank = norms.without_nan(xp, x)
    u, s, vt = xp.linalg.svd(x, full_matrices=False)
    return u, s, vt + blank[..., None, None]


def _over_sums(xp: Namespace, s: Array) -> Array:
    """1 / (s_i + s_j), or 0 where both vanish and there is no derivative."""
    sums = s[..., :, None] + s[..., None, :]
    positive = xp.cast(sums > s.shape[-1] * xp.eps * s[..., :1, None])
    return positive / (sums + (1 - positive))


def polish(xp: Namespace, q: Array) -> Array:
    """A Newton-Schulz step, which squares the columns' distance from orthonormality."""
    return q + xp.matmul(q, (xp.eye(q.shape[-1]) - xp.matmul(q.mT, q)) / 2)


def orthogonal_factor(xp: Namespace, x: Array, smooth: bool) -> Array:
    """An orthogonal matrix nearest to each square x, of any rank."""
    u, s, vt = _svd(xp, xp.constant(x))
    if smooth:
        identity, weights = xp.eye(x.shape[-1]), _over_sums(xp, s)
        m = identity * s[..., None] + xp.matmul(xp.matmul(u.mT, x - xp.constant(x)), vt.mT)
        first = (m - m.mT) * weights
        turn = identity + first + xp.matmul(first, first) / 2
        m = xp.matmul(turn.mT, m)
        u = xp.matmul(xp.matmul(u, turn), identity + (m - m.mT) * weights)
    return polish(xp, xp.matmul(u, vt))


def gram_root(xp: Namespace, x: Array, smooth: bool) -> Array:
    """The symmetric square root of x'x for a tall x, without squaring its condition.

    Unlike a triangular factor, it is continuous in x where the rank drops, so every
    library finds the same one.
    """
    r, (rows, k) = xp.constant(x), x.shape
    height = max(_BLOCK, 8 * k)
    if xp.on_cpu and rows >= 2 * height:
        whole = rows // height
        tops = xp.triangular_factor(xp.reshape(r[: whole * height, :], (whole, height, k)))
        r = xp.concat([xp.reshape(tops, (whole * k, k)), r[whole * height - 1 :, :][1:, :]], axis=0)
    _, s, vt = _svd(xp, xp.triangular_factor(r))
    root = xp.eye(k) * s
    if smooth:
        weights, gram = _over_sums(xp, s), xp.matmul(x.mT, x)
        first = xp.matmul(xp.matmul(vt, gram - xp.constant(gram)), vt.mT) * weights
        root = root + first - xp.matmul(first, first) * weights
    return xp.matmul(xp.matmul(vt.mT, root), vt)
