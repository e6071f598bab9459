"""Rotations in coordinate planes."""

from gds_array._backends.namespace import Namespace
from gds_array._core import basis
from gds_array._typing import Array


def interleave(xp: Namespace, even: Array, odd: Array) -> Array:
    return xp.reshape(xp.stack([even, odd], axis=-1), (*even.shape[:-1], 2 * even.shape[-1]))


def tridiagonal(xp: Namespace, cosines: Array, sines: Array) -> Array:
    """`cosines` on the diagonal, sine i at (i, i + 1) and its negative at (i + 1, i)."""
    size = cosines.shape[-1]
    upper = sines[..., None] * xp.eye(size, k=1)
    return cosines[..., None] * xp.eye(size) + (upper - upper.mT)


def small_rotations(xp: Namespace, uniform: Array, normals: Array, max_angle: float) -> Array:
    """I + W (R - I) W', where the columns of W are a uniform frame orthogonal to e.

    R turns planes by angles uniform on (0, max_angle). Working with R - I keeps tiny
    rotations accurate, and gives the identity exactly for an angle of zero.
    """
    n = uniform.shape[-1]
    planes = (n - 1) // 2
    frame = basis.drop(xp, uniform, -1)
    p, q = frame[..., :planes], frame[..., planes : 2 * planes]
    # The squared length of a normal pair is exponential, so this is uniform on (0, 1).
    angles = max_angle * xp.exp(-(normals[..., 0::2] ** 2 + normals[..., 1::2] ** 2) / 2)[..., None, :]
    less_one, sin = -2 * xp.sin(angles / 2) ** 2, xp.sin(angles)
    turned = xp.concat([p * less_one - q * sin, p * sin + q * less_one], axis=-1)
    return xp.eye(n) + xp.matmul(turned, frame[..., : 2 * planes].mT)
