"""Checks the arguments of `rotate` for one table, which may be a Dask array, and has it rotated."""

import functools
import math
from collections.abc import Callable
from typing import Any

from gds_array import _forks, _tuning
from gds_array._api.entry import entry
from gds_array._arguments import keys, memory, scalars
from gds_array._arguments.call import GAPS, Call
from gds_array._arguments.operands import Operand
from gds_array._backends import registry
from gds_array._backends.dtypes import EPS
from gds_array._core import design, frames
from gds_array._core.sequence import MOST_NORMALS
from gds_array._errors import ArgumentTypeError, warn
from gds_array._steps import column_weights
from gds_array._steps import rotate as step
from gds_array._steps.design import span
from gds_array._typing import (
    Array,
    Rng,
    Shape,
)

_KEEP = Operand(None, optional=True, sets_dtype=False, uncast=True, shiftable=True, checks_itself=True)
_WEIGHTS = Operand(None, optional=True, sets_dtype=False, uncast=True, checks_itself=True)


# The checks of `keep` and `weights`.


def _is_by_column(weights: Array | None, shape: Shape, axis: int) -> bool:
    """Check the shape of the weights, and return whether each column has its own."""
    if weights is None or tuple(weights.shape) == (shape[axis],):
        return False
    if tuple(weights.shape) != shape:
        raise ValueError(
            f"weights must have shape ({shape[axis]},), to match axis {axis} of x, or the shape of x, "
            f"{shape}, got {tuple(weights.shape)}"
        )
    return True


def _require_positive(call: Call, weights: Array) -> None:
    backend, xp = call.backend, call.backend.xp
    if not call.check or 0 in weights.shape:
        return
    # The extremes settle it with no array of flags.
    if backend.dtypes.name(weights.dtype) not in EPS:
        weights = backend.cast(weights)
    if not call.holds((xp.min(weights) > 0) & (xp.max(weights) < math.inf)):
        call.require(
            "weights",
            (weights > 0) & (weights < math.inf),
            "must be positive and finite",
            weights,
            weights.ndim,
        )


def kept_columns(keep: Array | None, n: int, axis: int) -> int:
    if keep is None:
        return 0
    if keep.ndim not in (1, 2) or keep.shape[0] != n:
        raise ValueError(
            f"keep must have shape ({n},) or ({n}, p), to match axis {axis} of x, got {tuple(keep.shape)}"
        )
    return math.prod(keep.shape[1:])


def _span(call: Call, keep: Array) -> Array | None:
    """Return K for the `keep` argument, in the widest dtype, or None if it adds nothing to the mean."""
    backend, wide, n = call.backend, call.backend.widest(), keep.shape[0]
    if backend.library != "numpy" and registry.library_of_array(keep) == "numpy":
        # `keep` was a list, which `operands.convert` left as a NumPy array so that it loses no digits.
        k = _host_span(call.check, keep)
        return None if k is None else wide.memory.from_numpy(k.astype(wide.working))
    reals = wide.run(
        design.as_reals, keep, kind=wide.dtypes.name(keep.dtype), bits=wide.dtypes.integer_bits()
    )
    call.require_finite("keep", reals, None)
    if n <= 1 or 0 in keep.shape:
        return None
    rounded_to = call.rounded_to("keep")
    # It was a list, which a graph has converted.
    if rounded_to is None and wide.dtypes.name(keep.dtype) in EPS:
        rounded_to = wide.working
    # At the spacing of half precision, nearly any column would count as redundant up to rounding. So the
    # spacing is capped at float32's, and a doubtful column is kept.
    spacing = 0.0 if rounded_to is None else min(EPS[rounded_to], EPS["float32"])
    reals = wide.xp.reshape(reals, (n, -1))
    k = span(wide, reals, spacing)
    if call.check and k.shape[1] == n - 1 and wide.is_readable(k) and not wide.all_true(k[:, -1] == 0):
        warn(f"keep and the mean span all {n} rows, which leaves nothing to rotate: every copy equals x")
    return k


_host_span = entry(keep=_KEEP)(_span)


def _is_tall(shape: Shape, axis: int, kept: int) -> bool:
    """Return whether the table is tall. Seeds depend on this, so even a symbolic length must be compared."""
    columns = math.prod(shape[:axis] + shape[axis + 1 :])
    try:
        return bool(frames.is_tall(shape[axis], columns, kept))
    except Exception as error:  # Each tracer has its own type of error.
        raise ArgumentTypeError(
            f"x must be known to be tall or not, since a seed's rotation depends on that, got shape {shape}; "
            "bound its other axes, multiply by random_orthogonal, or use rotate_circulant"
        ) from error


# A table that comes in chunks.


def _log_sums_of_chunks(check: bool, weights: Array, *, axis: int) -> Array:
    with _forks.importing():
        from gds_array._lazy import dask

    function = functools.partial(log_sums, check, axis=axis)
    return dask.summed(function, weights.rechunk({axis: -1}), weights.shape[axis] + 1)


@entry(weights=_WEIGHTS, on_dask=_log_sums_of_chunks)
def log_sums(call: Call, weights: Array, *, axis: int) -> Array:
    return column_weights.log_sums(call.backend, weights, axis)


def _rotate_chunks(
    check: bool,
    x: Array,
    keep: Array | None,
    weights: Array | None,
    sums: Array | None,
    *,
    axis: int,
    size: Shape,
    start: int,
    tall: bool | None = None,
    name: str = "x",
    **options: Any,
) -> Array:
    with _forks.importing():
        from gds_array._lazy import dask

    axis = scalars.axis(axis, "x", x.shape)
    kept, is_by_column = kept_columns(keep, x.shape[axis], axis), _is_by_column(weights, x.shape, axis)
    dask.require_one_chunk("x", x, axis)
    tall = _is_tall(x.shape, axis, kept) if tall is None else tall
    if tall:  # The tall route couples the columns, but then they are few.
        x = x.rechunk(-1)
    function, copies = (
        functools.partial(rotated, check, axis=axis, tall=tall, name=name, **options),
        dask.Copies(size, start),
    )
    if weights is None or not is_by_column:
        return dask.map_chunks(function, {name: x}, [keep, weights, sums], copies)
    weights = weights.rechunk(x.chunks)
    sums = log_sums(check, weights, axis=axis) if sums is None else sums
    return dask.map_chunks(
        functools.partial(_weights_first, function), {name: x, "weights": weights}, [keep, sums], copies
    )


def _weights_first(
    function: Callable[..., Array], x: Array, weights: Array, keep: Array, sums: Array, **options: Any
) -> Array:
    return function(x, keep, weights, sums, **options)


# One whole table.


@entry(
    x=Operand(None, checks_itself=True), keep=_KEEP, weights=_WEIGHTS, sums=_WEIGHTS, on_dask=_rotate_chunks
)
def rotated(
    call: Call,
    x: Array,
    keep: Array | None,
    weights: Array | None,
    sums: Array | None,
    *,
    size: Shape,
    axis: Any,
    rng: Rng,
    start: Any,
    tall: bool | None = None,
    name: str = "x",
) -> Array:
    """Check the arguments, and rotate x.

    If x is only part of a table, it is told its `name` for messages, whether the whole table is `tall`, and
    the `sums` of the whole table's log weights.
    """
    backend, shape = call.backend.for_steps(), tuple(x.shape)
    axis = scalars.axis(axis, "x", shape)
    n, entries = shape[axis], backend.count(shape)
    kept = kept_columns(keep, n, axis)
    is_by_column = weights is not None and (_is_by_column(weights, shape, axis) or sums is not None)
    if tall is None:
        tall = _is_tall(shape, axis, kept)
    memory.require_room(backend, size + shape, call.backend.result, memory.FEWER_COPIES)
    is_empty = entries == 0 or backend.count(size) == 0
    # NaN or infinity spoils a whole column of a product, so one row of it can stand for a large x.
    check_after = entries > _tuning.WITNESS_ENTRIES and backend.is_readable(x) and not (tall or is_empty)
    if not check_after:
        call.require_finite(name, x, None, remedy=GAPS)
    k = None if keep is None else _span(call, keep)
    if weights is not None:
        _require_positive(call, weights)
    positions = keys.positions_for(backend, rng, start, size)
    if is_empty:
        return call.finish(backend.zeros(size + shape) + x, 0)
    if tall and entries >= MOST_NORMALS:
        raise ValueError(f"x must have fewer than 2**32 entries when it is tall, got {entries}")
    if is_by_column:
        sums = column_weights.log_sums(backend, weights, axis) if sums is None else sums
        copies = column_weights.copies(backend, x, axis, k, weights, sums, positions, tall)
    else:
        copies = step.copies(backend, x, axis, *step.weighted(backend, k, weights), positions, tall)
    if check_after:
        first_row = (0,) * len(size) + (slice(None),) * axis + (0, ...)
        call.require_finite(name, x, None, witness=copies[first_row], remedy=GAPS)
    return call.finish(keys.nan_if_negative(backend, start, positions, copies), 0)
