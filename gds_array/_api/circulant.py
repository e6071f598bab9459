"""Random circulant rotations, applied by FFT."""

from __future__ import annotations

import functools
from typing import Any, Unpack, overload

import numpy as np

from gds_array import _forks
from gds_array._api.entry import entry
from gds_array._arguments import keys, memory, scalars
from gds_array._arguments.call import GAPS, Call
from gds_array._arguments.operands import Operand
from gds_array._backends.generators import describe
from gds_array._core.sequence import MOST_NORMALS
from gds_array._errors import ArgumentTypeError
from gds_array._lazy import xarray
from gds_array._steps import circulant
from gds_array._typing import (
    A,
    Array,
    ArrayOf,
    Data,
    DrawOptions,
    HostData,
    Integer,
    Labelled,
    NumPyArray,
    Position,
    Rng,
    Shape,
    Size,
    X,
)


class _Options(DrawOptions, total=False):
    axis: Integer
    inverse: bool


@overload
def rotate_circulant(
    x: X, size: Size = ..., *, axis: str, inverse: bool = ..., **options: Unpack[DrawOptions]
) -> X: ...
@overload
def rotate_circulant(x: HostData, size: Size = ..., **options: Unpack[_Options]) -> NumPyArray: ...
@overload
def rotate_circulant(x: ArrayOf[A], size: Size = ..., **options: Unpack[_Options]) -> A: ...
def rotate_circulant(
    x: Data | Labelled,
    size: Size = None,
    *,
    axis: Integer | str = 0,
    rng: Rng = None,
    start: Position = 0,
    inverse: bool = False,
    check: bool = True,
) -> Array:
    """Rotate series at random, keeping their means and all their circular auto- and cross-covariances.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(101, 3)).cumsum(axis=0)
        >>> y = gds.rotate_circulant(x, rng=1)
        >>> np.allclose(y.T @ np.roll(y, 5, axis=0), x.T @ np.roll(x, 5, axis=0))
        True
        >>> np.allclose(gds.rotate_circulant(y, rng=1, inverse=True), x)
        True

    Each frequency is shifted by a random phase, alike in all the series, which makes the usual surrogate time
    series. That is a product with a uniform circulant orthogonal matrix whose rows and columns sum to one. It
    takes O(n log n) at any length n. The matrix depends on the seed, the position and n alone.

    Args:
        x: The data: an array, a list, a DataFrame, or xarray's DataArray or Dataset.
        size: The number of independent copies, or a shape of them. They form the result's leading axes.
        axis: The axis of length n: time, or channels. It is the first by default. For xarray, give the name
            of a dimension, and the result is of the same kind, as for `rotate`.
        rng: The source of randomness, as for `random_orthogonal`.
        start: The position of the first copy in the seed's sequence, so that copies can be made in parts.
        inverse: Whether to undo the rotation of this seed and position. `rng` must then repeat, as an integer
            or a JAX key does.
        check: Whether to raise an error for invalid values, such as NaN. If not, a NaN spoils its own series
            and no other.

    Returns:
        An array of shape `(*size, *x.shape)`, in the dtype of `x`.
    """
    if not isinstance(inverse, (bool, np.bool_)):
        raise ArgumentTypeError(f"inverse must be True or False, got {inverse!r}")
    if inverse and not keys.repeats(rng):
        raise ValueError(
            f"rng must be a seed that repeats for inverse=True, such as an integer, "
            f"got {describe(rng)}, which would undo another rotation"
        )
    shape = scalars.batch_shape(size)
    if not xarray.names_a_dimension(x, axis):
        return _rotate(check, x, size=shape, axis=axis, rng=rng, start=start, inverse=inverse)  # type: ignore[arg-type]

    def rotate_parts(parts: list[xarray.Part], _keep: None) -> list[Array]:
        one = functools.partial(
            _rotate, check, size=shape, rng=keys.repeating(rng), start=start, inverse=inverse
        )
        return [one(part.data, axis=part.axis, name=part.title) for part in parts]

    return xarray.apply(rotate_parts, x, axis, shape)


def rotate_channels(x: Array, seed: int, inverse: bool) -> Array:
    """Rotate the last axis for a layer, which uses the same seed in every call."""
    return _rotate(False, x, size=(), axis=-1, rng=seed, start=0, inverse=inverse, is_repeated=True)


def _rotate_chunks(
    check: bool, x: Array, *, axis: int, size: Shape, start: int, name: str = "x", **options: Any
) -> Array:
    with _forks.importing():
        from gds_array._lazy import dask

    axis = scalars.axis(axis, "x", x.shape)
    dask.require_one_chunk("x", x, axis)
    function = functools.partial(_rotate, check, axis=axis, name=name, **options)
    return dask.map_chunks(function, {name: x}, [], dask.Copies(size, start))


@entry(x=Operand(None, checks_itself=True), on_dask=_rotate_chunks)
def _rotate(
    call: Call,
    x: Array,
    *,
    size: Shape,
    axis: Integer,
    rng: Rng,
    start: Any,
    inverse: bool,
    is_repeated: bool = False,
    name: str = "x",
) -> Array:
    backend, shape = call.backend.for_steps(), tuple(x.shape)
    axis = scalars.axis(axis, "x", shape)
    memory.require_room(backend, size + shape, call.backend.result, memory.FEWER_COPIES)
    call.require_finite(name, x, None, remedy=GAPS)
    positions = keys.positions_for(backend, rng, start, size)
    n = backend.count((shape[axis],))
    if backend.count(size + shape) == 0 or n == 1:
        return call.finish(backend.zeros(size + shape) + x, 0)
    if n >= MOST_NORMALS:
        raise ValueError(f"x must have fewer than 2**32 entries along axis {axis}, got {shape[axis]}")
    copies = circulant.copies(backend, x, axis, positions, inverse=inverse, is_repeated=is_repeated)
    return call.finish(keys.nan_if_negative(backend, start, positions, copies), 0)
