"""Norms that survive extreme scales, zeros under differentiation, and NaN."""

import math

from gds_array._backends.namespace import Namespace
from gds_array._typing import Array

Axes = int | tuple[int, ...]


def magnitude(xp: Namespace, x: Array, axis: Axes) -> Array:
    """The largest absolute entry (1 if all are zero), as a constant to divide by."""
    largest = xp.max(xp.abs(xp.constant(x)), axis=axis, keepdims=True)
    return largest + xp.cast(largest == 0)


def root(xp: Namespace, squares: Array) -> Array:
    """The square root, with a finite derivative at zero."""
    zero = xp.cast(squares == 0)
    return xp.sqrt(squares + zero) * (1 - zero)


def norm(xp: Namespace, x: Array, axis: Axes) -> Array:
    """The 2-norm; NaN if an entry is not finite."""
    scale = magnitude(xp, x, axis)
    return xp.squeeze(scale, axis=axis) * root(xp, xp.sum((x / scale) ** 2, axis=axis))


def without_nan(xp: Namespace, x: Array) -> tuple[Array, Array]:
    """Matrices that LAPACK accepts, and NaN to add to the results of those it would not."""
    finite = xp.isfinite(x)
    blank = xp.where(xp.all(finite, axis=(-2, -1)), xp.asarray(0.0), xp.asarray(math.nan))
    return xp.where(finite, x, 0.0), blank


def sum_errors(xp: Namespace, a: Array) -> tuple[Array, Array]:
    ones = xp.ones((a.shape[-1],))  # a plain sum down the columns would add errors of its own
    return norm(xp, xp.matmul(a, ones) - 1, -1), norm(xp, xp.matmul(ones, a) - 1, -1)


def relative_sum_error(xp: Namespace, a: Array) -> Array:
    """The larger sum error, over the entries' size where that exceeds an orthogonal matrix's."""
    a = xp.constant(a)
    size = norm(xp, a, (-2, -1)) / math.sqrt(a.shape[-1])
    return xp.maximum(*sum_errors(xp, a)) / xp.maximum(size, xp.asarray(1.0))
