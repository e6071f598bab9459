"""Repair of matrices that have drifted or been rounded."""

from __future__ import annotations

from typing import overload

from gds_array._api.entry import entry
from gds_array._arguments.call import Call
from gds_array._arguments.operands import SQUARES
from gds_array._steps import constructions, svd
from gds_array._typing import A, Array, ArrayOf, Data, HostData, NumPyArray


@overload
def nearest_gds(a: HostData, *, check: bool = ...) -> NumPyArray: ...
@overload
def nearest_gds(a: ArrayOf[A], *, check: bool = ...) -> A: ...
def nearest_gds(a: Data, *, check: bool = True) -> Array:
    """Find the closest matrix, in the Frobenius norm, whose rows and columns sum to one.

    Examples:
        >>> gds.nearest_gds([[1, 0], [0, 0]]).round(12)
        array([[0.75, 0.25],
               [0.25, 0.75]])

    Args:
        a: An array of shape `(..., n, n)`.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        An array of the same shape.
    """
    return _nearest_gds(check, a)


@entry(a=SQUARES, fused_work=lambda a: ("nearest_gds", a[-1]))
def _nearest_gds(call: Call, a: Array) -> Array:
    return call.finish(call.backend.run(constructions.nearest_gds, a))


@overload
def nearest_orthogonal(a: HostData, *, check: bool = ...) -> NumPyArray: ...
@overload
def nearest_orthogonal(a: ArrayOf[A], *, check: bool = ...) -> A: ...
def nearest_orthogonal(a: Data, *, check: bool = True) -> Array:
    """Find the closest orthogonal matrix, in the Frobenius norm, whose rows and columns sum to one.

    Examples:
        >>> rounded = gds.random_orthogonal(5, rng=0).round(2)
        >>> bool(gds.is_orthogonal_gds(gds.nearest_orthogonal(rounded)))
        True

    If the block of `a`, in the sense of `to_block`, is singular, several matrices are equally close. One of
    them is returned, and libraries may differ in which.

    Args:
        a: An array of shape `(..., n, n)`.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        An array of the same shape.
    """
    return _nearest_orthogonal(check, a)


@entry(a=SQUARES)
def _nearest_orthogonal(call: Call, a: Array) -> Array:
    return call.finish(svd.nearest_orthogonal(call.backend, a))
