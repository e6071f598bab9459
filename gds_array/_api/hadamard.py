"""The regular Hadamard matrices that quantisation uses to spread outliers over channels."""

from __future__ import annotations

import functools
from types import ModuleType
from typing import Any, overload

from gds_array import _forks
from gds_array._api.entry import entry
from gds_array._arguments import scalars, target
from gds_array._arguments.call import Call
from gds_array._arguments.operands import Operand
from gds_array._core import hadamard
from gds_array._lazy import placement
from gds_array._steps import hadamard as step
from gds_array._typing import A, Array, ArrayOf, Data, Device, DType, HostData, Integer, NumPyArray, Shape

_ANY_LENGTH = "rotate_circulant takes any length"


def _require_power(name: str, n: int) -> None:
    power = 1
    while power < n:
        power *= 4
    if power != n:
        raise ValueError(f"{name} must be a power of 4, got {n}; {_ANY_LENGTH}")


@overload
def regular_hadamard(
    n: Integer, *, xp: None = ..., dtype: DType | None = ..., device: Device | None = ...
) -> NumPyArray: ...
@overload
def regular_hadamard(
    n: Integer, *, xp: ModuleType | None = ..., dtype: DType | None = ..., device: Device | None = ...
) -> Array: ...
def regular_hadamard(
    n: Integer, *, xp: ModuleType | None = None, dtype: DType | None = None, device: Device | None = None
) -> Array:
    """Form a symmetric orthogonal matrix with entries `±1 / sqrt(n)`, whose rows and columns sum to one.

    Examples:
        >>> gds.regular_hadamard(4)
        array([[ 0.5,  0.5,  0.5, -0.5],
               [ 0.5,  0.5, -0.5,  0.5],
               [ 0.5, -0.5,  0.5,  0.5],
               [-0.5,  0.5,  0.5,  0.5]])

    Larger ones are Kronecker powers of this. Models that were quantised by ConvRot use the same matrices.
    `regular_hadamard_transform` applies one without forming it.

    Args:
        n: The order, a power of 4.
        xp: The array library of the result, such as `torch` or `jax.numpy`. It is NumPy by default.
        dtype: A floating dtype. With None it is the library's default.
        device: A device of that library.

    Returns:
        An array of shape `(n, n)`.
    """
    n, backend = scalars.integer("n", n, 1), target.backend_for(xp, dtype, device)
    _require_power("n", n)
    remedy = "regular_hadamard_transform applies it without forming it"
    return placement.fixed_matrix(backend, hadamard.dense, n, remedy)


@overload
def regular_hadamard_transform(
    x: HostData, group_size: Integer | None = ..., *, axis: Integer = ..., check: bool = ...
) -> NumPyArray: ...
@overload
def regular_hadamard_transform(
    x: ArrayOf[A], group_size: Integer | None = ..., *, axis: Integer = ..., check: bool = ...
) -> A: ...
def regular_hadamard_transform(
    x: Data, group_size: Integer | None = None, *, axis: Integer = -1, check: bool = True
) -> Array:
    """Apply `regular_hadamard` to each group of neighbouring entries along an axis, without forming it.

    Examples:
        >>> gds.regular_hadamard_transform([8, 0, 0, 0, 1, 1, 1, 1], 4)
        array([ 4.,  4.,  4., -4.,  1.,  1.,  1.,  1.])

    An outlier spreads evenly over its group, whose sum and length stay as they are. The transform is its own
    inverse, and commutes with LayerNorm's normalisation.

    Args:
        x: The data.
        group_size: A power of 4 that divides the axis; None for the whole axis.
        axis: The axis of the channels. It is the last by default.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        An array with the shape and dtype of `x`.
    """
    return _transform(check, x, group_size=group_size, axis=axis)


def _group(shape: Shape, axis: int, group_size: Any | None) -> int:
    if group_size is None:
        _require_power(f"the length of axis {axis} of x, without a group_size,", shape[axis])
        return int(shape[axis])
    return group_of(shape[axis], group_size, f"axis {axis} of x")


def group_of(length: int, group_size: Any | None, what: str) -> int:
    """Check that `group_size` is a power of 4 that divides the length, and return it."""
    group = scalars.integer("group_size", group_size, 1)
    _require_power("group_size", group)
    if length % group:
        raise ValueError(f"group_size must divide {what}, of length {length}, got {group}; {_ANY_LENGTH}")
    return group


def _transform_chunks(check: bool, x: Array, *, group_size: Any, axis: int) -> Array:
    with _forks.importing():
        from gds_array._lazy import dask

    axis = scalars.axis(axis, "x", x.shape)
    group = _group(x.shape, axis, group_size)
    function = functools.partial(_transform, check, group_size=group, axis=axis)
    return dask.map_chunks(function, {"x": dask.in_whole_groups(x, axis, group)}, [])


@entry(x=Operand(None, uncast=True, checks_itself=True), on_dask=_transform_chunks)
def _transform(call: Call, x: Array, *, group_size: Any, axis: Integer) -> Array:
    backend, shape = call.backend, tuple(x.shape)
    axis = scalars.axis(axis, "x", shape)
    group, x = _group(shape, axis, group_size), backend.cast(x, backend.result)
    if backend.count(shape) == 0:
        return call.finish(x * 1, 0)
    y, is_finite = step.transform(backend, x, group, axis)
    # NaN or infinity spoils its whole group, so one entry of each can stand for x. If traced, that is all.
    if call.check and not is_finite and backend.is_readable(y):
        firsts = backend.stop_gradient(y)[(*[slice(None)] * axis, slice(None, None, group), ...)]
        call.require_finite("x", x, None, witness=backend.cast(firsts))
    return call.finish(y, 0)
