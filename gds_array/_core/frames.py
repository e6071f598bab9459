"""Uniform rotations of a table, (n, columns), that also leave given columns fixed.

K, (n, p), is what `design.span` finds. Nothing here depends on which such K that is.
Frozen, since users store seeds.
"""

from gds_array import _tuning
from gds_array._backends.operations import Operations
from gds_array._core import norms, polar
from gds_array._typing import Array

# The two routes use a seed differently, so these are part of the format.
_MOST_DENSE_FREEDOM = 32
_TALL_ASPECT = 4


def is_tall(n: int, entries: int, kept: int) -> bool:
    """Whether a table of n rows takes the tall route, given how many columns the design has."""
    free = n - kept
    return free > _MOST_DENSE_FREEDOM and _TALL_ASPECT * entries <= free * n


def _inner(ops: Operations, a: Array, b: Array) -> Array:
    """a'b for (..., n, p) and (..., n, k).

    Some libraries add a product's terms one by one, which loses a digit for each tenfold n. So a
    long one goes by blocks of rows, and then adds their results.
    """
    xp, n = ops.xp, a.shape[-2]
    height = max(_tuning.SUM_BLOCK_ROWS, a.shape[-1])
    blocks = n // height
    if blocks < 2:
        return ops.matmul(a.mT, b)
    whole = blocks * height
    left, right = (
        xp.reshape(x[..., :whole, :], (*x.shape[:-2], blocks, height, x.shape[-1])) for x in (a, b)
    )
    total = xp.sum(ops.matmul(left.mT, right), axis=-3)
    return total if whole == n else total + ops.matmul(a[..., whole:, :].mT, b[..., whole:, :])


def _means(ops: Operations, x: Array) -> Array:
    # For few columns a product is many times faster than a reduction.
    return _inner(ops, ops.ones((x.shape[-2], 1)), x) / x.shape[-2]


def centre(ops: Operations, x: Array) -> tuple[Array, Array]:
    """Deviations from the column means, and the means. A constant column gives exact zeros."""
    shifted = x - x[:1, :]
    mean = _means(ops, shifted)
    return shifted - mean, mean + x[:1, :]


# The dense route: the seed's matrices, applied.


def fixing(ops: Operations, a: Array, k: Array, differentiable: bool) -> Array:
    """Turn uniform matrices, (count, n, n), into ones that fix K and are uniform on its complement.

    With A = [[w, b], [c, d]] along K and its complement, d - c (w + polar(w))^-1 b is the
    polar factor of d. It follows every rotation of the complement, so it is uniform.
    """
    ak = ops.matmul(a, k)  # (count, n, p)
    w = ops.matmul(k.mT, ak)  # (count, p, p)
    b = ops.matmul(k.mT, a) - ops.matmul(w, k.mT)  # (count, p, n)
    c = ak - ops.matmul(k, w)  # (count, n, p)
    is_zero_column = ops.xp.sum(k * k, axis=0) < 0.5
    w = w + ops.eye(k.shape[-1]) * ops.cast(is_zero_column)  # keeps w + polar(w) invertible
    passed = ops.matmul(c, ops.inverse(w + polar.orthogonal_factor(ops, w, differentiable)))
    return a + ops.matmul(k - ak, k.mT) - ops.matmul(k + passed, b)


def multiply(ops: Operations, a: Array, x: Array) -> Array:
    """A x for each g.d.s. A in (count, n, n). The means bypass the product, so they cost no accuracy."""
    count, n, _ = a.shape
    deviations, means = centre(ops, x)
    turned = ops.matmul(ops.xp.reshape(a, (count * n, n)), deviations)
    return ops.xp.reshape(turned, (count, *x.shape)) + means


# The tall route: the image of the table's own frame, drawn directly.


def factor(ops: Operations, x: Array, k: Array, differentiable: bool, by_blocks: bool) -> tuple[Array, Array]:
    """Split x into the part that stays, and a square T with the Gram matrix of the rest."""
    rest, fixed = centre(ops, x)
    # A long sum is off by many roundings of its terms, which are large if the first row is an outlier.
    leftover = _means(ops, rest)
    rest, fixed = rest - leftover, fixed + leftover
    # Equal lengths keep small columns accurate beside large ones.
    size = norms.magnitude(ops, rest, 0)  # (1, columns)
    rest = rest / size
    lengths = norms.root(ops, x.shape[0] * _means(ops, rest * rest))
    rest = rest / norms.one_for_zero(ops, lengths)
    if k is not None:
        fitted = ops.matmul(k, _inner(ops, k, rest))
        rest, fixed = rest - fitted, fixed + fitted * (size * lengths)
    return fixed, polar.gram_root(ops, rest, differentiable, by_blocks) * (size * lengths)


def scatter(ops: Operations, normals: Array, fixed: Array, t: Array, k: Array) -> Array:
    """`fixed + F T`, where F is the uniform frame that Gaussian (count, n, columns) span.

    A sends the orthonormal factor of the data to a uniform frame, so this has the law of
    A x. The Gaussians are tall, hence well conditioned, and Cholesky QR is accurate.
    """
    g = normals - _means(ops, normals)
    if k is not None:
        g = g - ops.matmul(k, _inner(ops, k, g))
    r_inverse = ops.inverse(ops.cholesky(_inner(ops, g, g))).mT  # F = g R^-1
    return ops.matmul(g, ops.matmul(r_inverse, t)) + fixed
