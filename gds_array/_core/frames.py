"""Uniform rotations of a table that also leave given columns fixed.

K stands for orthonormal columns, orthogonal to e, that span the design. Columns past its
rank are zero, so shapes never depend on values. Nothing here depends on which such K a
library's SVD finds. Frozen, since users store seeds.
"""

import math

from gds_array._backends.namespace import Namespace
from gds_array._core import basis, norms, polar
from gds_array._typing import Array


def centre(xp: Namespace, x: Array) -> tuple[Array, Array]:
    """Deviations from the column means, and the means. A constant column gives exact zeros."""
    shifted = x - x[:1, :]
    mean = _means(xp, shifted)
    return shifted - mean, mean + x[:1, :]


def _means(xp: Namespace, x: Array) -> Array:
    # For few columns a product is many times faster than a reduction, and no less accurate.
    return xp.matmul(xp.ones((1, x.shape[-2])), x) / x.shape[-2]


def span(xp: Namespace, design: Array, stored_eps: float, smooth: bool) -> Array:
    """K for a design of any rank and scale.

    Columns get unit length before they are centred, so that their rounding errors are all
    of one size and a single threshold tells redundancy from information.
    """
    n, p = design.shape
    lengths = norms.norm(xp, xp.constant(design), 0)
    z = basis.drop(xp, (design - design[:1, :]) / (lengths + xp.cast(lengths == 0)), 0)
    u, s, vt = xp.linalg.svd(norms.without_nan(xp, xp.constant(z))[0], full_matrices=False)
    noise = 4 * stored_eps + min((16 + n) * xp.eps, math.sqrt(xp.eps) / 8)
    real = xp.cast(s > math.sqrt(p) * noise)
    u = u * real
    if smooth:
        moved = u + xp.matmul(z - xp.constant(z), vt.mT * (real / (s + (1 - real))))
        u = polar.polish(xp, polar.polish(xp, moved))
    return basis.lift(xp, u, 0)


def fixing(xp: Namespace, a: Array, k: Array, smooth: bool) -> Array:
    """Turn uniform matrices into ones that fix K and are uniform on its complement.

    With A = [[w, b], [c, d]] along K and its complement, d - c (w + polar(w))^-1 b is the
    polar factor of d. It follows every rotation of the complement, so it is uniform.
    """
    ak = xp.matmul(a, k)
    w = xp.matmul(k.mT, ak)
    b, c = xp.matmul(k.mT, a) - xp.matmul(w, k.mT), ak - xp.matmul(k, w)
    w = w + xp.eye(k.shape[-1]) * xp.cast(xp.sum(k * k, axis=0) < 0.5)
    passed = xp.matmul(c, xp.inverse(w + polar.orthogonal_factor(xp, w, smooth)))
    return a + xp.matmul(k - ak, k.mT) - xp.matmul(k + passed, b)


def factor(xp: Namespace, x: Array, k: Array, smooth: bool) -> tuple[Array, Array]:
    """Split x into the part that stays, and a square T with the Gram matrix of the rest."""
    rest, fixed = centre(xp, x)
    # Equal lengths keep small columns accurate beside large ones.
    size = norms.magnitude(xp, rest, 0)
    rest = rest / size
    lengths = norms.root(xp, x.shape[0] * _means(xp, rest * rest))
    rest = rest / (lengths + xp.cast(lengths == 0))
    if k is not None:
        fitted = xp.matmul(k, xp.matmul(k.mT, rest))
        rest, fixed = rest - fitted, fixed + fitted * (size * lengths)
    return fixed, polar.gram_root(xp, rest, smooth) * (size * lengths)


def scatter(xp: Namespace, normals: Array, fixed: Array, t: Array, k: Array) -> Array:
    """`fixed + F T`, where F is the uniform frame that Gaussian (count, n, columns) span.

    A sends the orthonormal factor of the data to a uniform frame, so this has the law of
    A x. The Gaussians are tall, hence well conditioned, and Cholesky QR is accurate.
    """
    g = normals - _means(xp, normals)
    if k is not None:
        g = g - xp.matmul(k, xp.matmul(k.mT, g))
    return xp.matmul(g, xp.matmul(xp.inverse(xp.cholesky(xp.matmul(g.mT, g))).mT, t)) + fixed
