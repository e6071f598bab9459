"""Roots of a covariance, and the one rule by which a root is judged.

A root is a matrix T whose columns are the variables, and whose Gram matrix T'T is the covariance.
It is *exact* if each entry of T'T differs from the given one by no more than `allowance`. That is measured in
the units of the entry's two variables, so no large variable can hide the ruin of a small one.

No step depends on the signs or the order that a solver picks, so a seed gives one sample everywhere.
Frozen, since users store seeds.
"""

import math
from typing import NamedTuple

from gds_array._backends.dtypes import EPS
from gds_array._backends.operations import Operations
from gds_array._core import norms, polar
from gds_array._typing import Array

#: An eigenvalue within this many roundings of the largest one is the solver's own noise.
_SOLVER_NOISE = 8
#: R's sampler accepts negative eigenvalues up to this share of the largest.
R_TOLERANCE = 1e-6
#: Like NumPy, accept absolute errors up to 1e-8, but never above 1% of the norm.
_NUMPY_TOLERANCE, _MOST_OF_THE_NORM = 1e-8, 1e-2


class Precision(NamedTuple):
    """How well the entries of a covariance of order k are known, from the dtype that they came in."""

    k: int
    #: The dtype's spacing at 1.
    spacing: float

    def in_own_units(self) -> float:
        """Return the relative miss that a trip through float32, or through a coarser dtype, explains.

        Storing the correlations moves their eigenvalues by about sqrt(k) spacings. Before that they were
        computed in a few dozen steps.
        """
        return (64 + 16 * math.sqrt(self.k)) * EPS["float32"] + 2 * math.sqrt(self.k) * self.spacing

    def noise(self) -> float:
        """Return the share of the largest entry that a Kalman update leaves in an exactly observed variable.

        It is a rounding of that entry, magnified by a solve that may lose a quarter of the digits.
        """
        return max(self.spacing, float(min(self.spacing, EPS["float32"]) ** 0.75))


def _largest(ops: Operations, x: Array) -> Array:
    return ops.xp.max(ops.xp.abs(x), axis=(-2, -1), keepdims=True)


def _variances(ops: Operations, cov: Array) -> Array:
    return ops.xp.linalg.diagonal(cov)[..., None, :]  # (..., 1, k)


def symmetric(_ops: Operations, cov: Array) -> Array:
    half = cov / 2
    return half + half.mT


def gram(ops: Operations, t: Array) -> Array:
    t = ops.stop_gradient(t)
    return ops.matmul(t.mT, t)


def allowance(ops: Operations, cov: Array, resolution: Array | None, precision: Precision) -> Array:
    """Return how far each entry of an exact result may be from that of `cov`.

    A variable that is only noise has no units of its own, so its entries may miss by that noise. It is one
    whose covariances are all noise too, or whose variance is not even a tenth of what they need.
    `resolution`, of shape (..., 1, k), is how far rounding beside its mean moves each variable's values.
    """
    xp, cov = ops.xp, ops.stop_gradient(cov)
    variances, sizes, noise = _variances(ops, cov), xp.abs(cov), precision.noise() * _largest(ops, cov)
    deviations = xp.sqrt(xp.abs(variances))
    units = deviations * deviations.mT
    is_all_noise = xp.all(sizes <= noise, axis=-2, keepdims=True)
    is_contradicted = xp.any(sizes > math.sqrt(10) * units, axis=-2, keepdims=True) | (variances < 0)
    is_noise = is_all_noise | (is_contradicted & (xp.abs(variances) <= noise))
    allowed = precision.in_own_units() * units + xp.where(is_noise | is_noise.mT, noise, 0.0)
    return allowed if resolution is None else allowed + resolution * resolution.mT


def root(ops: Operations, cov: Array, precision: Precision, differentiable: bool) -> Array:
    """Return T for a symmetric matrix: the root of its correlations, times its standard deviations.

    A variable with no positive variance is constant. An eigenvalue of the correlations that is negative, or
    that rounding explains, counts as zero. So an indefinite matrix is repaired in each variable's own units.
    """
    xp, variances = ops.xp, _variances(ops, cov)
    varies = variances > 0
    units = xp.sqrt(xp.where(varies, variances, 1.0))
    correlations = xp.where(varies & varies.mT, cov / units / units.mT, 0.0)
    values, vt = polar.eigh(ops, correlations)
    solver_noise = _SOLVER_NOISE * ops.eps * xp.max(values, axis=-1, keepdims=True)
    roots = xp.sqrt(xp.where(values > precision.spacing * math.sqrt(precision.k) + solver_noise, values, 0.0))
    s = polar.root_from_svd(ops, roots, vt, correlations if differentiable else None)
    return s * xp.where(varies, units, 0.0)


def is_plainly_right(ops: Operations, cov: Array, t: Array, share: float) -> Array:
    """Return whether each entry of T'T is right to within a share of its own variables' units.

    For a small enough share this proves `needs_no_repair`, in a third of the steps.
    """
    xp, cov = ops.xp, ops.stop_gradient(cov)
    deviations = xp.sqrt(xp.abs(_variances(ops, cov)))
    return xp.abs(gram(ops, t) - cov) <= deviations * share * deviations.mT


def needs_no_repair(ops: Operations, cov: Array, t: Array, precision: Precision, rounding: float) -> Array:
    """Return whether T is exact, and also gives the whole matrix back to within `rounding` of its size."""
    xp, cov, found = ops.xp, ops.stop_gradient(cov), gram(ops, t)
    is_exact = xp.abs(found - cov) <= allowance(ops, cov, None, precision)
    is_close = xp.abs(found - symmetric(ops, cov)) <= rounding * _largest(ops, cov)
    return xp.all(is_exact & is_close, axis=(-2, -1), keepdims=True)


def repaired(
    ops: Operations,
    cov: Array,
    t: Array,
    keeps_t: Array,
    allowed: Array,
    rounding: float,
) -> tuple[Array, Array]:
    """Return the matrix to take the root of in place of the symmetric `cov`, and the largest miss to accept.

    The choice is between `cov` itself, whose root is T, and the nearest positive semi-definite matrix. The
    nearest one can swamp a small variable. So it serves only if it is right in every variable's own units,
    or else if T is not exact and is worse. `keeps_t` marks the matrices that need no repair.
    """
    xp, constant = ops.xp, ops.stop_gradient(cov)
    scale = norms.magnitude(ops, constant, (-2, -1))
    values, vt = polar.eigh(ops, constant / scale)
    # Formed as a product, it has sound correlations at any variance.
    nearest = gram(ops, xp.sqrt(xp.where(values > 0, values, 0.0))[..., None] * vt) * scale
    norm = _largest(ops, values[..., None]) * scale
    as_numpy = xp.minimum(norm * _MOST_OF_THE_NORM, ops.zeros(()) + _NUMPY_TOLERANCE)
    accepted = xp.maximum(norm * max(rounding, R_TOLERANCE), as_numpy)

    def everywhere(flags: Array) -> Array:
        return xp.all(flags, axis=(-2, -1), keepdims=True)

    own_miss, nearest_miss = xp.abs(gram(ops, t) - constant), xp.abs(nearest - constant)
    own_excess, nearest_excess = (
        _largest(ops, x / norms.one_for_zero(ops, allowed)) for x in (own_miss, nearest_miss)
    )
    deviations = xp.sqrt(xp.abs(_variances(ops, constant)))
    is_nearest_right = everywhere(nearest_miss <= R_TOLERANCE * deviations * deviations.mT)
    is_t_better = (own_excess <= 1) | ((own_excess <= nearest_excess) & everywhere(own_miss <= accepted))
    keeps_t = keeps_t | (is_t_better & ~is_nearest_right)
    # The difference is zero in value, and passes the derivative on.
    return xp.where(keeps_t, cov, nearest + (cov - constant)), accepted


def without_gaps(ops: Operations, cov: Array) -> tuple[Array, Array]:
    """Make each variable with an entry that is not finite a constant. Also return a flag for each.

    A variable whose own variance is missing explains the gaps in its covariances, so its partners stay.
    """
    xp, is_missing = ops.xp, ~ops.xp.isfinite(cov)
    has_gap = _variances(ops, is_missing)
    is_unexplained = (is_missing | is_missing.mT) & ~(has_gap | has_gap.mT)
    has_gap = has_gap | xp.any(is_unexplained, axis=-2, keepdims=True)
    return xp.where(has_gap | has_gap.mT, 0.0, cov), has_gap
