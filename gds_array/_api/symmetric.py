"""The symmetric orthogonal g.d.s. matrices of order 3 (Algorithms 1 and 1a)."""

from __future__ import annotations

from typing import Literal, overload

from gds_array._api.entry import entry
from gds_array._arguments.call import Call
from gds_array._arguments.operands import SCALARS
from gds_array._core import symmetric
from gds_array._typing import A, Array, ArrayOf, Data, HostData, NumPyArray


@overload
def symmetric_3x3(
    z: HostData, *, root: Literal["larger", "smaller"] = ..., check: bool = ...
) -> NumPyArray: ...
@overload
def symmetric_3x3(z: ArrayOf[A], *, root: Literal["larger", "smaller"] = ..., check: bool = ...) -> A: ...
def symmetric_3x3(z: Data, *, root: Literal["larger", "smaller"] = "larger", check: bool = True) -> Array:
    """Build the orthogonal matrix `[[x, y, z], [y, z, x], [z, x, y]]` with `x + y + z = 1`, for a given z.

    Examples:
        >>> (3 * gds.symmetric_3x3(2 / 3)).round(12)
        array([[ 2., -1.,  2.],
               [-1.,  2.,  2.],
               [ 2.,  2., -1.]])

    Args:
        z: An array of shape `(...)`, in [-1/3, 1].
        root: x and y are the roots of a quadratic, and this says which is x. "larger" is Algorithm 1 of the
            paper, and "smaller" gives the matrix of Algorithm 1a, without its cancellation.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        An array of shape `(..., 3, 3)`.
    """
    if not isinstance(root, str) or root not in ("larger", "smaller"):
        raise ValueError(f"root must be 'larger' or 'smaller', got {root!r}")
    return _symmetric_3x3(check, z, method=root)


@overload
def symmetric_3x3_unstable(z: HostData, *, check: bool = ...) -> NumPyArray: ...
@overload
def symmetric_3x3_unstable(z: ArrayOf[A], *, check: bool = ...) -> A: ...
def symmetric_3x3_unstable(z: Data, *, check: bool = True) -> Array:
    """Run Algorithm 1a as printed, cancellation included, to reproduce the paper's Table 2.

    Examples:
        >>> bool(gds.errors(gds.symmetric_3x3_unstable(1e-14)).orthogonality > 1e-4)
        True

    It loses all accuracy as z nears 0, and is not finite once 1 - z rounds to 1. For anything else use
    `symmetric_3x3(z, root="smaller")`.

    Args:
        z: An array of shape `(...)`, in [-1/3, 1].
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        An array of shape `(..., 3, 3)`.
    """
    return _symmetric_3x3(check, z, method="unstable")


@entry(z=SCALARS, fused_work=lambda _z, **_: ("symmetric_3x3", 3))
def _symmetric_3x3(call: Call, z: Array, *, method: symmetric.Method) -> Array:
    call.require_room(3, 3)
    a, inside = call.backend.run(symmetric.matrices, z, method=method, spacing=call.spacing("z"))
    if call.check:
        call.require("z", inside, "must lie in [-1/3, 1]", z)
    return call.finish(a)
