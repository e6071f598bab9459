"""Products with Kronecker factors, applied one tensor axis at a time."""

from gds_array._backends.namespace import Namespace
from gds_array._typing import Array


def _regroup(xp: Namespace, x: Array, old: int, *new: int) -> Array:
    """Reshape the last `old` axes."""
    return xp.reshape(x, (*x.shape[: x.ndim - old], *new))


def conjugate(xp: Namespace, b: Array, p: Array, inverse: Array) -> Array:
    """(P x P) B (P^-1 x P^-1)."""
    n = p.shape[-1]
    x = xp.matmul(p, _regroup(xp, b, 2, n, n**3))
    x = xp.matmul(p[..., None, :, :], _regroup(xp, x, 2, n, n, n * n))
    x = xp.matmul(inverse.mT[..., None, :, :], _regroup(xp, x, 3, n * n, n, n))
    return _regroup(xp, xp.matmul(_regroup(xp, x, 3, n**3, n), inverse), 2, n * n, n * n)


def conjugated_swap(xp: Namespace, d: Array, p: Array) -> Array:
    """A[(i, j), (k, l)] = sum over a and b of P[i, a] P[l, a] d[a, b] P[j, b] P[k, b].

    The products are arranged to give the axes in the order i, j, k, l, so the large
    result is written once and never transposed.
    """
    n = p.shape[-1]
    pairs = p[..., :, None, :] * p[..., None, :, :]
    inner = xp.matmul(_regroup(xp, pairs, 3, n * n, n), _regroup(xp, d, 1, n, n).mT)
    return _regroup(xp, xp.matmul(inner[..., None, :, :], pairs.mT), 3, n * n, n * n)


def braid_squares(xp: Namespace, a: Array, vectors: Array, n: int) -> Array:
    """The sum of squares of the Yang-Baxter residual times `vectors`, (n^3, count)."""
    count = vectors.shape[-1]

    def left(x: Array) -> Array:
        return _regroup(xp, xp.matmul(a, _regroup(xp, x, 2, n * n, n * count)), 2, n**3, count)

    def right(x: Array) -> Array:
        return _regroup(
            xp, xp.matmul(a[..., None, :, :], _regroup(xp, x, 2, n, n * n, count)), 3, n**3, count
        )

    residual = left(right(left(vectors))) - right(left(right(vectors)))
    return xp.sum(residual * residual, axis=(-2, -1))
