"""The functions of `gds_array.linalg`."""

from typing import Generic, NamedTuple, overload

from gds_array._arguments.call import Call
from gds_array._arguments.operands import MATRICES, Operand
from gds_array._core import assembly
from gds_array._dispatch import paths
from gds_array._dispatch.entry import entry
from gds_array._typing import A, A_co, Array, ArrayOf, Data, HostData, NumPyArray, Plain


class QR(NamedTuple, Generic[A_co]):
    """What `qr` returns.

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

    >>> q, r = gds.linalg.qr([[3.0, 1.0], [4.0, 2.0]])
    >>> r.round(12)
    array([[-5. , -2.2],
           [ 0. ,  0.4]])

    Large batches of small matrices are worked across the batch, with no solver call.

    Args:
        x: Shape `(..., m, n)`, of any rank and scale.
        check: Whether to check values.

    Returns:
        A named tuple: `Q` of shape `(..., m, k)` with orthonormal columns, and upper
            triangular `R` of shape `(..., k, n)`, where k is the smaller of m and n.
    """
    return QR(*_qr(x, check=check))


@entry(x=MATRICES)
def _qr(call: Call, x: Array) -> QR[Array]:
    q, r = paths.qr(call.backend, x)
    return QR(call.finish(q), call.finish(r))


@overload
def kron(a: HostData, b: HostData, *, check: bool = ...) -> NumPyArray: ...
@overload
def kron(a: ArrayOf[A] | Plain, b: ArrayOf[A] | Plain, *, check: bool = ...) -> A: ...
def kron(a: Data, b: Data, *, check: bool = True) -> Array:
    """Form the Kronecker product of each pair of matrices.

    >>> gds.linalg.kron([[1, 2]], [[1], [10]])
    array([[ 1.,  2.],
           [10., 20.]])

    Unlike `numpy.kron`, this broadcasts the batch axes instead of multiplying them.

    Args:
        a: Shape `(..., m, n)`.
        b: Shape `(..., p, q)`.
        check: Whether to check values.

    Returns:
        Shape `(..., m * p, n * q)`.
    """
    return _kron(a, b, check=check)


@entry(a=MATRICES, b=MATRICES)
def _kron(call: Call, a: Array, b: Array) -> Array:
    call.require_room(a.shape[-2] * b.shape[-2], a.shape[-1] * b.shape[-1])
    return call.finish(call.backend.run(assembly.kron, a, b))


@overload
def block_diag(*blocks: HostData, check: bool = ...) -> NumPyArray: ...
@overload
def block_diag(*blocks: ArrayOf[A] | Plain, check: bool = ...) -> A: ...
def block_diag(*blocks: Data, check: bool = True) -> Array:
    """Put matrices along a diagonal, with zeros elsewhere.

    >>> gds.linalg.block_diag([[1]], [[2, 3], [4, 5]])
    array([[1., 0., 0.],
           [0., 2., 3.],
           [0., 4., 5.]])

    Args:
        *blocks: One or more arrays of shape `(..., m_i, n_i)`.
        check: Whether to check values.

    Returns:
        Shape `(..., sum of m_i, sum of n_i)`.
    """
    if not blocks:
        raise ValueError("blocks must hold at least one matrix, got none")
    return _block_diag(*blocks, check=check)


@entry(blocks=Operand(2, repeated=True))
def _block_diag(call: Call, *blocks: Array) -> Array:
    rows, columns = ([block.shape[axis] for block in blocks] for axis in (-2, -1))
    call.require_room(sum(rows), sum(columns))
    return call.finish(call.backend.run(assembly.block_diagonal, *blocks, batch=call.batch))
