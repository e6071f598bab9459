"""The span of a design, (n, p), whose columns may be redundant and have any offsets and scales.

The span is given as K: orthonormal columns, orthogonal to e. Columns past the rank are zero,
so that shapes never depend on values.

When is a column redundant? Centre the columns and give them unit length, z_j. Storing column
d_j moved each entry by at most half a spacing, and the arithmetic here moves z_j by a few eps.
So z_j is known only to within

    noise_j = spacing / 2 * |d_j| / |d_j - mean| + _ARITHMETIC * eps.

If z_j was the combination of earlier columns with weights c before that rounding, its residual
is now at most the 2-norm of (noise_j, c_i noise_i), since the errors add in quadrature. Then
rounding explains it. Neither the number of rows nor a column of weight zero enters this.

Large weights could explain anything, so residual and noise together must also be small on the
column's own terms: below _OWN_NOISE * noise_j + sqrt(eps) / _CANCELLATION. The columns go in
order of their noise, so of two that say the same, the more exact one stays.
"""

import math

from gds_array._backends.operations import Operations
from gds_array._core import basis, frames, norms, polar
from gds_array._typing import Array

_ARITHMETIC = 4  # eps: the cast, the shift, the mean, the length and one product each round once
_OWN_NOISE = 8  # four spacings, as for a column that is the sum of some sixty like it
_CANCELLATION = 8  # exact columns may cancel until a little under half of the digits are left


def _from_integers(ops: Operations, design: Array, bits: int, wraps: bool) -> Array:
    """Integers less each column's smallest, which is exact, and only then cast.

    `wraps` says that they are unsigned and as wide as the `bits` of the widest signed type.
    """
    xp = ops.xp
    signed = xp.astype(design, ops.dtype_named(f"int{bits}"))
    if wraps:  # flipping the top bit keeps their order and their differences
        signed = signed ^ -(2 ** (bits - 1))
    above = signed - xp.min(signed, axis=0, keepdims=True)
    return ops.cast(above) + 2.0**bits * ops.cast(above < 0)  # a difference may have wrapped round


def as_reals(ops: Operations, design: Array, kind: str, bits: int) -> Array:
    """The design in the working dtype, from the dtype named `kind`. Integers lose their offsets."""
    if kind.startswith(("int", "uint")) and 0 not in design.shape:
        return _from_integers(ops, design, bits, wraps=kind == f"uint{bits}")
    return ops.cast(design)


def _is_informative(ops: Operations, z: Array, noise: Array) -> Array:
    """Which columns rounding does not explain by the ones before them.

    Put diag(noise) under [e, z] and factor that as Q R. Column j of Q, times R[j, j], then has
    the residual of z_j in its upper part and (c_i noise_i, noise_j) in its lower part.
    """
    xp, (n, p) = ops.xp, z.shape
    upper = xp.concat([ops.ones((n, 1)) / math.sqrt(n), z], axis=1)
    stacked = xp.concat([upper, ops.eye(p, p + 1, 1) * noise[:, None]], axis=0)  # (n + p, 1 + p)
    # QR's sums lose digits as the rows grow. A second one, on nearly orthonormal columns, does not.
    rough = ops.triangular_factor(stacked)
    nearly_q = ops.matmul(stacked, ops.inverse(rough))
    r = ops.triangular_factor(nearly_q)
    lower_q = ops.matmul(nearly_q[n:, :], ops.inverse(r))  # (p, 1 + p)
    noise_share = xp.sum(lower_q[:, 1:] ** 2, axis=0)
    distance = xp.abs(xp.linalg.diagonal(r) * xp.linalg.diagonal(rough))[1:]
    return (noise_share < 1 / 2) | (distance > _OWN_NOISE * noise + math.sqrt(ops.eps) / _CANCELLATION)


def _unit_columns(ops: Operations, design: Array, spacing: float) -> tuple[Array, Array]:
    """z and its noise."""
    xp = ops.xp
    # A power of two changes no digit, and keeps the sums in range.
    root = norms.power_of_two(ops, norms.magnitude(ops, design, 0) ** 0.45)
    design = design / (root * root)
    centred, means = frames.centre(ops, design)
    spread = norms.one_for_zero(ops, norms.norm(ops, ops.stop_gradient(centred), 0))
    offset = ops.stop_gradient(means[0, :]) * math.sqrt(design.shape[0]) / spread
    offset_ratio = xp.hypot(xp.ones_like(offset), offset)  # |d_j| / |d_j - mean|
    # For exact columns the last term only orders them: the most frequent dummy is the one to drop.
    noise = spacing / 2 * offset_ratio + ops.eps * (_ARITHMETIC - 1 / (1 + offset_ratio))
    return centred / spread, noise


def span(ops: Operations, design: Array, spacing: float, differentiable: bool) -> Array:
    """K, for values that were rounded to the relative `spacing`, which is 0 if they are exact."""
    xp, n = ops.xp, design.shape[0]
    is_finite = xp.isfinite(design)
    z, noise = _unit_columns(ops, xp.where(is_finite, design, 0.0), spacing)
    by_noise = xp.argsort(noise, stable=True)
    z, noise = xp.take(z, by_noise, axis=1), xp.take(noise, by_noise)
    informative = ops.cast(_is_informative(ops, ops.stop_gradient(z), noise))

    first = xp.argsort(-informative, stable=True)[: min(n - 1, z.shape[1])]
    z, kept = basis.drop(ops, xp.take(z, first, axis=1), 0), xp.take(informative, first)
    u, r = ops.solved(xp.linalg.qr, ops.stop_gradient(z))
    u = u * kept
    if differentiable:
        # u = z R^-1 follows z with R held, and polishing makes it orthonormal again.
        usable = kept * ops.cast(xp.linalg.diagonal(r) != 0)
        r = r * usable + ops.eye(r.shape[0]) * (1 - usable)
        moved = u + ops.matmul(z - ops.stop_gradient(z), ops.inverse(r) * usable)
        u = polar.polish(ops, polar.polish(ops, moved))
    return xp.where(xp.all(is_finite), basis.lift(ops, u, 0), math.nan)
