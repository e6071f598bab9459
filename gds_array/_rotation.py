"""Random rotations applied to data."""

import functools
import math
from collections.abc import Callable
from typing import Any

from gds_array._backends import keys, memory, scalars
from gds_array._backends.entry import entry
from gds_array._backends.intake import Intake, given
from gds_array._backends.namespace import EPS, Namespace
from gds_array._core import frames
from gds_array._core.sequence import LARGEST_N, Recipe
from gds_array._draw import draw
from gds_array._typing import Array, Key, Shape

_WIDE = 4096  # columns from which centring and checking would cost more than the product


def _axis(axis: Any, shape: Shape) -> int:
    if not shape:
        raise ValueError("x must have an axis to rotate along, got shape ()")
    return scalars.integer("axis", axis, -len(shape), len(shape) - 1) % len(shape)


def _is_tall(shape: Shape, axis: int, keep: Shape | None) -> bool:
    """The choice of route. It is frozen, since the routes use a seed differently."""
    n = shape[axis]
    if keep is not None and (len(keep) not in (1, 2) or keep[0] != n):
        raise ValueError(f"keep must have shape ({n},) or ({n}, p), to match axis {axis} of x, got {keep}")
    free = n - (0 if keep is None else math.prod(keep[1:]))
    return free > 32 and 4 * math.prod(shape) <= free * n


def _span(call: Intake) -> Array:
    """K for the `keep` argument, or None if it adds nothing to the mean."""
    wide = call.xp.widest()
    design = wide.cast(call.raw("keep"))
    call.require_finite("keep", design, design.ndim)
    if design.shape[0] <= 1 or 0 in design.shape:
        return None
    stored = min(EPS[call.precision("keep", wide.working)], EPS["float32"])
    k = wide.run(
        frames.span,
        wide.reshape(design, (design.shape[0], -1)),
        stored_eps=stored,
        smooth=wide.differentiable(design),
    )
    return call.xp.cast(k)


def _copies(xp: Namespace, make: Callable[[int, int], Array], count: int, entries: int) -> Array:
    """`make(first, count)` in steps, to bound what is held beside the result."""
    step = count if xp.staging else max(1, 4 * xp.tile // entries)
    if count <= step:
        return make(0, count)
    return xp.concat([make(first, min(step, count - first)) for first in range(0, count, step)], axis=0)


def _tall(xp: Namespace, table: Array, k: Array, key: Key, count: int) -> Array:
    n, columns = table.shape
    if n * columns >= 2**32:
        raise ValueError(f"x must have fewer than 2**32 entries when it is tall, got {n * columns}")
    fixed, t = xp.run(
        frames.factor, table, k, smooth=xp.differentiable(table) or (k is not None and xp.differentiable(k))
    )

    def make(first: int, some: int) -> Array:
        normals = draw(xp, Recipe(False, n * columns), key, first, some)
        return xp.run(frames.scatter, xp.reshape(normals, (some, n, columns)), fixed, t, k)

    return _copies(xp, make, count, n * columns)


def _dense(xp: Namespace, table: Array, k: Array, key: Key, count: int) -> Array:
    n, columns = table.shape
    remedy = "x has too many columns for the route without it; reduce them first, say by PCA"
    memory.require((n, n), xp.working, xp.capacity, f"that is the rotation itself, and {remedy}")
    if n > LARGEST_N:
        raise ValueError(f"x must have at most {LARGEST_N} rows unless it is tall, got {n}: {remedy}")
    rest, mean = (table, None) if columns >= _WIDE else xp.run(frames.centre, table)

    def make(first: int, some: int) -> Array:
        a = draw(xp, Recipe(True, n), key, first, some)
        if k is not None:
            a = xp.run(frames.fixing, a, k, smooth=xp.differentiable(k))
        out = xp.reshape(xp.matmul(xp.reshape(a, (some * n, n)), rest), (some, n, columns))
        return out if mean is None else out + mean

    # With as many columns as rows, the matrices take no more room than the result.
    return make(0, count) if columns >= n else _copies(xp, make, count, n * n)


def _rotate(
    x: Array, keep: Array = None, *, size: Shape, axis: int, rng: Any, check: bool, tall: bool | None = None
) -> Array:
    call = Intake(check, {"x": x, **given(keep=keep)}, follow="x")
    xp, shape = call.xp.using(call.xp.working), tuple(call.raw("x").shape)
    axis = _axis(axis, shape)
    by_shape = _is_tall(shape, axis, None if keep is None else tuple(call.raw("keep").shape))
    call.reserve(*size, *shape, remedy="ask for fewer copies at a time, or pass a Dask array")
    x, n, count = call.take("x", len(shape), finite=False), shape[axis], math.prod(size)
    k = None if keep is None else _span(call)
    # NaN or infinity spoils a whole column of a product, so one row of it tells.
    check_after = math.prod(shape) >= _WIDE * n and n > 2 and count > 0 and xp.concrete(x)
    if not check_after:
        call.require_finite("x", x, len(shape))
    key = keys.take(xp, rng)
    if count == 0 or 0 in shape:
        return call.finish(xp.zeros((*size, *shape)) + x, 0)
    moved = xp.moveaxis(x, axis, 0)
    route = _tall if (by_shape if tall is None else tall) else _dense
    out = route(xp, xp.reshape(moved, (n, -1)), k, key, count)
    if check_after:
        call.require_finite("x", x, len(shape), witness=out[0, 0, :])
    return call.finish(xp.moveaxis(xp.reshape(out, (*size, *moved.shape)), len(size), len(size) + axis), 0)


def _rotate_chunks(
    x: Array, size: Any = None, *, axis: int = 0, keep: Array = None, rng: int, check: bool = True
) -> Array:
    from gds_array._backends import dask

    arrays = [dask.as_lazy(name, value) for name, value in given(x=x, keep=keep).items()]
    axis, size = _axis(axis, arrays[0].shape), scalars.batch_shape(size)
    tall = _is_tall(arrays[0].shape, axis, None if keep is None else arrays[1].shape)
    part = functools.partial(_rotate, size=size, axis=axis, rng=rng, check=check, tall=tall)
    # The tall route couples the columns, but then they are few.
    return dask.along_axis(part, arrays, axis, size, together=tall)


@entry(lazy=_rotate_chunks, x=0, keep=0)
def rotate(
    x: Array,
    size: int | tuple[int, ...] | None = None,
    *,
    axis: int = 0,
    keep: Array = None,
    rng: Any = None,
    check: bool = True,
) -> Array:
    """Rotate data at random, keeping its column means and its covariance.

    >>> x = np.random.default_rng(0).normal(size=(500, 3))
    >>> y = gds.rotate(x, rng=1)
    >>> np.allclose(y.mean(0), x.mean(0)), np.allclose(np.cov(y.T), np.cov(x.T))
    (True, True)

    The result has the law of `A @ x` for a uniform orthogonal g.d.s. matrix A, one for
    all other axes. With n rows and k columns, tall data costs O(n k^2) and A is never
    formed. Otherwise, and without `keep`, A is `random_orthogonal(n, size, rng=rng)`.
    To turn several tables by one rotation, put them side by side in one call.

    Args:
        x: The data: an array, a list or a DataFrame.
        size: Leading axes of independent copies.
        axis: The axis of length n that is mixed: members, observations or rows.
        keep: Columns that A also leaves fixed, of shape `(n,)` or `(n, p)`. An intercept,
            redundant columns and any scales are fine.
        rng: The source of randomness, as for `random_orthogonal`.
        check: Whether to check values.

    Returns:
        Shape `(*size, *x.shape)`, in the dtype of `x`.
    """
    return _rotate(x, keep, size=scalars.batch_shape(size), axis=axis, rng=rng, check=check)
