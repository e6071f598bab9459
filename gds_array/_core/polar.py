"""The two factors of the polar decomposition, with derivatives that stay finite.

The derivative of an SVD divides by differences of singular values, and so fails at an
orthogonal matrix. These factors need only their sums. So the SVD is held constant, and
Newton steps on `x - constant(x)`, which is zero in value, supply the first two
derivatives. They are left out unless the result is to be `differentiable`.
"""

from gds_array import _tuning
from gds_array._backends.operations import Operations
from gds_array._core import norms
from gds_array._typing import Array


def svd(ops: Operations, x: Array) -> tuple[Array, Array, Array]:
    """Return the reduced SVD, hidden from differentiation. NaN in a matrix gives NaN, and no exception."""
    x, blank = norms.without_nan(ops, ops.stop_gradient(x))
    u, s, vt = ops.solvers.apply(lambda part: ops.xp.linalg.svd(part, full_matrices=False), x)
    return u, s, vt + blank[..., None, None]


def eigh(ops: Operations, x: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues, in any order, and its eigenvectors as rows.

    Derivatives and NaN are treated as in `svd`. An SVD would not do here: where values are close, its two
    sets of vectors differ by far more than rounding.
    """
    x, blank = norms.without_nan(ops, ops.stop_gradient(x))
    values, vectors = ops.solvers.apply(ops.xp.linalg.eigh, x)
    return values, vectors.mT + blank[..., None, None]


def _over_sums(ops: Operations, s: Array) -> Array:
    """Return 1 / (s_i + s_j), or 0 where both vanish and there is no derivative."""
    sums = s[..., :, None] + s[..., None, :]
    positive = ops.cast(sums > s.shape[-1] * ops.eps * ops.xp.max(s, axis=-1, keepdims=True)[..., None])
    return positive / (sums + (1 - positive))


def polish(ops: Operations, q: Array) -> Array:
    """Take a Newton-Schulz step, which squares the columns' distance from orthonormality."""
    return q + ops.matmul(q, (ops.eye(q.shape[-1]) - ops.matmul(q.mT, q)) / 2)


def following(ops: Operations, u: Array, change: Array, s: Array) -> Array:
    """Give constant singular vectors u = x v / s the derivatives that keep them a basis of x's range.

    `change` is (x - constant(x)) v.
    """
    is_real = ops.cast(s > u.shape[-2] * ops.eps * s[..., :1])
    return polish(ops, polish(ops, u + change * (is_real / (s + 1 - is_real))[..., None, :]))


def orthogonal_factor(ops: Operations, x: Array, differentiable: bool) -> Array:
    """Return the orthonormal columns that are nearest to each square or tall x, of any rank.

    In the SVD's bases x is M = diag(s) + dM. Its factor is exp(W) for the skew W that makes
    exp(-W) M symmetric, and to first order W = (M - M') / (s_i + s_j).
    """
    u, s, vt = svd(ops, x)
    if differentiable and x.shape[-2] > x.shape[-1]:  # In a basis of its range, x is square.
        u = following(ops, u, ops.matmul(x - ops.stop_gradient(x), vt.mT), s)
        return ops.matmul(u, orthogonal_factor(ops, ops.matmul(u.mT, x), differentiable))
    if differentiable:
        identity, weights = ops.eye(x.shape[-1]), _over_sums(ops, s)
        m = identity * s[..., None] + ops.matmul(ops.matmul(u.mT, x - ops.stop_gradient(x)), vt.mT)
        w = (m - m.mT) * weights
        turn = identity + w + ops.matmul(w, w) / 2
        m = ops.matmul(turn.mT, m)  # What is still skew in this is of second order.
        u = ops.matmul(ops.matmul(u, turn), identity + (m - m.mT) * weights)
    return polish(ops, ops.matmul(u, vt))


def _shortened(ops: Operations, x: Array) -> Array:
    """Return a shorter matrix with the same Gram matrix, by replacing each block of rows by its R."""
    xp, (rows, k) = ops.xp, x.shape
    height = max(_tuning.QR_BLOCK_ROWS, _tuning.QR_BLOCK_ASPECT * k)
    blocks = rows // height
    if blocks < 2:
        return x
    triangles = ops.solvers.triangular_factor(xp.reshape(x[: blocks * height, :], (blocks, height, k)))
    parts = [xp.reshape(triangles, (blocks * k, k))]
    if blocks * height < rows:
        parts.append(x[blocks * height :, :])
    return xp.concat(parts, axis=0)


def root_from_svd(ops: Operations, s: Array, vt: Array, square: Array | None) -> Array:
    """Form V diag(s) V'. If that is the root of a given `square`, it gets the derivatives of that root.

    In the basis V the root is diag(s) + D, where (s_i + s_j) D + D D is the change in the square. That says
    nothing where s_i and s_j both vanish. There D is D diag(1 / s) D, which keeps the rank as it is.
    """
    if square is None:
        return ops.matmul(vt.mT * s[..., None, :], vt)
    weights = _over_sums(ops, s)
    d = ops.matmul(ops.matmul(vt, square - ops.stop_gradient(square)), vt.mT) * weights
    root = ops.eye(s.shape[-1]) * s[..., None, :] + d - ops.matmul(d, d) * weights
    inverses = 2 * ops.xp.linalg.diagonal(weights)[..., None, :]
    root = root + ops.matmul(d * inverses, d) * ops.cast(weights == 0)
    return ops.matmul(ops.matmul(vt.mT, root), vt)


def right_singular(ops: Operations, x: Array, by_blocks: bool) -> tuple[Array, Array]:
    """Return the singular values and the right singular vectors as rows, hidden from differentiation."""
    x = ops.stop_gradient(x)
    if x.shape[-2] > x.shape[-1]:  # Its triangular factor has the same, and spares the long left vectors.
        x = ops.solvers.triangular_factor(_shortened(ops, x) if by_blocks and x.ndim == 2 else x)
    return svd(ops, x)[1:]


def gram_root(ops: Operations, x: Array, differentiable: bool, by_blocks: bool) -> Array:
    """Return the symmetric square root of x'x for a tall x, without squaring its condition number.

    Unlike a triangular factor, it is continuous where the rank drops, so every library finds the same one.
    """
    s, vt = right_singular(ops, x, by_blocks)
    return root_from_svd(ops, s, vt, ops.matmul(x.mT, x) if differentiable else None)
