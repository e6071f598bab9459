"""A trainable orthogonal g.d.s. matrix."""

from __future__ import annotations

from typing import overload

from gds_array._api.entry import entry
from gds_array._arguments.call import Call
from gds_array._arguments.operands import SQUARES
from gds_array._steps import unconstrained
from gds_array._typing import A, Array, ArrayOf, Data, HostData, NumPyArray


@overload
def from_unconstrained(x: HostData, *, check: bool = ...) -> NumPyArray: ...
@overload
def from_unconstrained(x: ArrayOf[A], *, check: bool = ...) -> A: ...
def from_unconstrained(x: Data, *, check: bool = True) -> Array:
    """Map any square matrix smoothly to an orthogonal one with row and column sums of one, for training.

    Examples:
        >>> gds.from_unconstrained(np.zeros((3, 3)))
        array([[1., 0., 0.],
               [0., 1., 0.],
               [0., 0., 1.]])
        >>> bool(gds.is_orthogonal_gds(gds.from_unconstrained(1e6 * np.tri(4, dtype=np.float32))))
        True

    The result is a product of reflectors, so it is orthogonal to rounding at any scale. It depends on
    `x - x'` alone. Near zero it is I plus `x - x'` with row and column means removed, so all
    `(n - 1) * (n - 2) / 2` directions can be learned.

    Its determinant is always 1. A set of such matrices of measure zero, such as the half-turn at n = 3, is
    only approached as x grows. For n up to 2 it is always the identity.

    Args:
        x: An array of shape `(..., n, n)`.
        check: Whether to check that `x` is finite. Pass False in a training loop on a GPU.

    Returns:
        An array of the same shape.
    """
    return _from_unconstrained(check, x)


@entry(x=SQUARES)
def _from_unconstrained(call: Call, x: Array) -> Array:
    return call.finish(unconstrained.rotation(call.backend, x))
