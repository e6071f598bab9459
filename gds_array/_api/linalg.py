"""The functions of `gds_array.linalg`."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, overload

from gds_array import _forks
from gds_array._api.entry import entry
from gds_array._arguments import labels, memory, operands, scalars
from gds_array._arguments.call import Call
from gds_array._arguments.operands import MATRICES, Operand
from gds_array._core import assembly, kronecker
from gds_array._errors import ArgumentTypeError
from gds_array._steps import fused
from gds_array._steps import qr as qr_step
from gds_array._typing import A, A_co, Array, ArrayOf, Data, HostData, Integer, NumPyArray, Plain, Shape


class QR(NamedTuple, Generic[A_co]):
    """What `qr` returns.

    Examples:
        >>> isinstance(gds.linalg.qr(np.eye(2)), gds.linalg.QR)
        True

    Attributes:
        Q: Orthonormal columns.
        R: Upper triangular.
    """

    Q: A_co
    R: A_co


@overload
def qr(x: HostData, *, check: bool = ...) -> QR[NumPyArray]: ...
@overload
def qr(x: ArrayOf[A], *, check: bool = ...) -> QR[A]: ...
def qr(x: Data, *, check: bool = True) -> QR[Array]:
    """Factor each matrix as Q R by Householder reflectors, with LAPACK's signs.

    Examples:
        >>> q, r = gds.linalg.qr([[3.0, 1.0], [4.0, 2.0]])
        >>> r.round(12)
        array([[-5. , -2.2],
               [ 0. ,  0.4]])

    Large batches of small matrices are worked across the batch, with no solver call. Where a GPU's solver
    serves instead, the signs are that one's.

    Args:
        x: An array of shape `(..., m, n)`, of any rank and scale.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        A named tuple: `Q` of shape `(..., m, k)` with orthonormal columns, and upper triangular `R` of shape
            `(..., k, n)`, where k is the smaller of m and n.
    """
    return QR(*_qr(check, x))


@entry(x=MATRICES)
def _qr(call: Call, x: Array) -> QR[Array]:
    q, r = qr_step.factors(call.backend, x)
    return QR(call.finish(q), call.finish(r))


@overload
def kron(a: HostData, b: HostData, *, check: bool = ...) -> NumPyArray: ...
@overload
def kron(a: ArrayOf[A] | Plain, b: ArrayOf[A] | Plain, *, check: bool = ...) -> A: ...
def kron(a: Data, b: Data, *, check: bool = True) -> Array:
    """Form the Kronecker product of each pair of matrices.

    Examples:
        >>> gds.linalg.kron([[1, 2]], [[1], [10]])
        array([[ 1.,  2.],
               [10., 20.]])

    Unlike `numpy.kron`, this broadcasts the batch axes instead of multiplying them.

    Args:
        a: An array of shape `(..., m, n)`.
        b: An array of shape `(..., p, q)`.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        An array of shape `(..., m * p, n * q)`.
    """
    return _kron(check, a, b)


@entry(a=MATRICES, b=MATRICES, fused_work=lambda a, b: ("kron", fused.entries(a) * fused.entries(b)))
def _kron(call: Call, a: Array, b: Array) -> Array:
    call.require_room(a.shape[-2] * b.shape[-2], a.shape[-1] * b.shape[-1])
    return call.finish(call.backend.run(kronecker.kron, a, b))


@overload
def block_diag(*blocks: HostData, check: bool = ...) -> NumPyArray: ...
@overload
def block_diag(*blocks: ArrayOf[A] | Plain, check: bool = ...) -> A: ...
def block_diag(*blocks: Data, check: bool = True) -> Array:
    """Put matrices along a diagonal, with zeros elsewhere.

    Examples:
        >>> gds.linalg.block_diag([[1]], [[2, 3], [4, 5]])
        array([[1., 0., 0.],
               [0., 2., 3.],
               [0., 4., 5.]])

    Args:
        *blocks: One or more arrays of shape `(..., m_i, n_i)`.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        An array of shape `(..., sum of m_i, sum of n_i)`.
    """
    if not blocks:
        raise ValueError("blocks must hold at least one matrix, got none")
    return _block_diag(check, *blocks)


def _block_diag_work(*shapes: Shape) -> tuple[str, int]:
    return "block_diag", sum(shape[-2] for shape in shapes) * sum(shape[-1] for shape in shapes)


@entry(blocks=Operand(2, repeated=True), fused_work=_block_diag_work)
def _block_diag(call: Call, *blocks: Array) -> Array:
    rows, columns = ([block.shape[axis] for block in blocks] for axis in (-2, -1))
    call.require_room(sum(rows), sum(columns))
    return call.finish(call.backend.run(assembly.block_diagonal, *blocks, batch=call.batch))


@overload
def kron_apply(
    factors: Sequence[HostData], x: HostData, *, axis: Integer = ..., check: bool = ...
) -> NumPyArray: ...
@overload
def kron_apply(
    factors: Sequence[ArrayOf[A] | Plain], x: ArrayOf[A] | Plain, *, axis: Integer = ..., check: bool = ...
) -> A: ...
def kron_apply(factors: Sequence[Data], x: Data, *, axis: Integer = -1, check: bool = True) -> Array:
    """Apply the Kronecker product of some matrices along an axis, without forming it.

    Examples:
        >>> a, b, x = np.array([[1, 2]]), np.array([[0, 1], [1, 0]]), np.arange(4)
        >>> np.array_equal(gds.linalg.kron_apply([a, b], x), np.kron(a, b) @ x)
        True

    For square factors, an entry costs the sum of their orders, and not their product.

    Args:
        factors: A list of matrices, square or not, of shapes `(..., m_i, n_i)`. Any batch axes broadcast with
            the other axes of `x`.
        x: The data, whose axis has the product of the n_i as its length.
        axis: That axis.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        An array with the shape of `x`, with the product of the m_i along the axis.
    """
    if not isinstance(factors, (list, tuple)):
        raise ArgumentTypeError(f"factors must be a list of matrices, got {type(factors).__name__}")
    if not factors:
        raise ValueError("factors must hold at least one matrix, got none")
    _compare_labels(factors, x, axis)
    return _kron_apply(check, x, *factors, axis=axis)


def _compare_labels(factors: Sequence[Any], x: Any, axis: Any) -> None:
    """Compare the labels of the factors' batch axes with those of the other axes of a DataArray x."""
    if labels.has_labels(x) and hasattr(type(x), "dims") and axis in range(-x.ndim, x.ndim):
        labelled = [
            (name, factor, 2) for name, factor in _named(factors).items() if labels.has_labels(factor)
        ]
        labels.compare_batches([("x", x.transpose(..., x.dims[axis]), 1), *labelled])


def _named(factors: Sequence[Array]) -> dict[str, Array]:
    return {f"factors[{i}]": factor for i, factor in enumerate(factors)}


def _kron_apply_chunks(check: bool, x: Array, *factors: Array, axis: int) -> Array:
    with _forks.importing():
        from gds_array._lazy import dask

    function = functools.partial(_kron_apply, check, axis=-1)
    return dask.along_axis(function, x, scalars.axis(axis, "x", x.shape), _named(factors))


@entry(
    x=Operand(None, checks_itself=True),
    factors=Operand(2, repeated=True, checks_itself=True),
    on_dask=_kron_apply_chunks,
)
def _kron_apply(call: Call, x: Array, *factors: Array, axis: Integer) -> Array:
    backend, shape = call.backend, tuple(x.shape)
    axis, lengths = scalars.axis(axis, "x", shape), [factor.shape[-1] for factor in factors]
    if math.prod(lengths) != shape[axis]:
        raise ValueError(
            f"factors must have numbers of columns whose product is the length of axis {axis} of x, "
            f"{shape[axis]}, got {lengths}"
        )
    batches = {name: tuple(factor.shape[:-2]) for name, factor in _named(factors).items()}
    others = operands.broadcast(backend, {"x": shape[:axis] + shape[axis + 1 :], **batches})
    split = len(others) - (len(shape) - 1 - axis)
    result = (*others[:split], math.prod([factor.shape[-2] for factor in factors]), *others[split:])
    memory.require_room(backend, result, backend.result)
    for name, array in {"x": x, **_named(factors)}.items():
        if array is not x or backend.is_readable(x):  # If traced, NaN in x reaches only its own vector.
            call.require_finite(name, array, None)
    if backend.count(result + shape) == 0:
        return call.finish(backend.zeros(result) + backend.xp.sum(x) * 0, 0)  # The sum gives it a gradient.
    return call.finish(backend.run(kronecker.along_axis, x, *factors, axis=axis), 0)
