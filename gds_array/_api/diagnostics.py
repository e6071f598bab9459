"""How far a matrix is from being orthogonal and g.d.s. These never raise on values."""

from __future__ import annotations

import math
from typing import Generic, NamedTuple, overload

from gds_array._api.entry import UNCHECKED, entry
from gds_array._arguments import scalars
from gds_array._arguments.call import Call
from gds_array._arguments.operands import SQUARES
from gds_array._backends.dtypes import LARGEST
from gds_array._steps import constructions, svd
from gds_array._typing import A, A_co, Array, ArrayOf, Data, HostData, NumPyArray


class Errors(NamedTuple, Generic[A_co]):
    """The result of `errors`, with one value for each matrix A. Here e is the vector of ones.

    Examples:
        >>> isinstance(gds.errors(np.eye(2)), gds.Errors)
        True

    Attributes:
        orthogonality: The spectral norm of `I - A'A`.
        rows: The 2-norm of `Ae - e`.
        columns: The 2-norm of `A'e - e`.
    """

    orthogonality: A_co
    rows: A_co
    columns: A_co


@overload
def errors(a: HostData) -> Errors[NumPyArray]: ...
@overload
def errors(a: ArrayOf[A]) -> Errors[A]: ...
def errors(a: Data) -> Errors[Array]:
    """Measure how far each matrix is from being orthogonal, and from having row and column sums of one.

    Examples:
        >>> gds.errors([[1.0, 0.0], [0.0, 2.0]]).orthogonality.item()
        3.0

    Below, e is the vector of ones, and A' is the transpose of A.

    Args:
        a: An array of shape `(..., n, n)`.

    Returns:
        A named tuple of arrays of shape `(...)`: `orthogonality` is the spectral norm of `I - A'A`, `rows`
            the 2-norm of `Ae - e` and `columns` that of `A'e - e`. All are NaN for a matrix that holds NaN or
            infinity.
    """
    return Errors(*_errors(UNCHECKED, a))


@entry(a=SQUARES)
def _errors(call: Call, a: Array) -> Errors[Array]:
    found = svd.errors(call.backend, a)
    return Errors(*(call.finish(part, 0) for part in found))


def _bound(call: Call, atol: float | None, n: int) -> float:
    if atol is None:
        return call.tolerance("a", n)
    bound = scalars.real("atol", atol, 0, math.inf, "[0, inf]")
    # A finite bound must stay finite in float32, or an error that has overflowed would seem to meet it.
    return bound if bound == math.inf else min(bound, LARGEST[call.backend.working])


def _is_finite(call: Call, a: Array) -> Array:
    """Give the verdict for an infinite bound. Any finite matrix meets it, even if its errors overflow."""
    xp = call.backend.xp
    return xp.all(xp.isfinite(a), axis=(-2, -1))


@overload
def is_gds(a: HostData, *, atol: float | None = ...) -> NumPyArray: ...
@overload
def is_gds(a: ArrayOf[A], *, atol: float | None = ...) -> A: ...
def is_gds(a: Data, *, atol: float | None = None) -> Array:
    """Tell for each matrix whether all its rows and columns sum to one.

    Examples:
        >>> gds.is_gds([[[2, -1], [-1, 2]], [[1, 1], [0, 1]]])
        array([ True, False])

    Args:
        a: An array of shape `(..., n, n)`.
        atol: The bound on the `rows` and `columns` of `errors`. The default follows the dtype and n, and
            grows with entries larger than an orthogonal matrix has.

    Returns:
        Booleans of shape `(...)`.
    """
    return _is_gds(UNCHECKED, a, atol=atol)


@entry(a=SQUARES)
def _is_gds(call: Call, a: Array, *, atol: float | None) -> Array:
    bound = _bound(call, atol, a.shape[-1])
    if bound == math.inf:
        return _is_finite(call, a)
    return constructions.sums_within(call.backend, a, bound, relative=atol is None)


@overload
def is_orthogonal_gds(a: HostData, *, atol: float | None = ...) -> NumPyArray: ...
@overload
def is_orthogonal_gds(a: ArrayOf[A], *, atol: float | None = ...) -> A: ...
def is_orthogonal_gds(a: Data, *, atol: float | None = None) -> Array:
    """Tell for each matrix whether it is orthogonal with rows and columns that sum to one.

    Examples:
        >>> gds.is_orthogonal_gds([[[0, 1], [1, 0]], [[2, -1], [-1, 2]]])
        array([ True, False])

    Args:
        a: An array of shape `(..., n, n)`.
        atol: The bound on all three `errors`. The default follows the dtype and n.

    Returns:
        Booleans of shape `(...)`.
    """
    return _is_orthogonal_gds(UNCHECKED, a, atol=atol)


@entry(a=SQUARES)
def _is_orthogonal_gds(call: Call, a: Array, *, atol: float | None) -> Array:
    bound = _bound(call, atol, a.shape[-1])
    if bound == math.inf:
        return _is_finite(call, a)
    return svd.errors_within(call.backend, a, bound)
