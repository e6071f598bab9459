"""The functions of `gds_array.linalg`."""

from typing import NamedTuple

from gds_array import _kernels
from gds_array._backends.entry import entry
from gds_array._backends.intake import Intake
from gds_array._typing import Array


class QR(NamedTuple):
    Q: Array
    R: Array


@entry(x=2)
def qr(x: Array, *, check: bool = True) -> QR:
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
    call = Intake(check, {"x": x})
    x = call.take("x", 2)
    q, r = _kernels.qr(call.xp, x)
    return QR(call.finish(q), call.finish(r))


@entry(a=2, b=2)
def kron(a: Array, b: Array, *, check: bool = True) -> Array:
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
    call = Intake(check, {"a": a, "b": b})
    a, b = call.take("a", 2), call.take("b", 2)
    shape = a.shape[-2] * b.shape[-2], a.shape[-1] * b.shape[-1]
    call.reserve(*shape)
    return call.finish(
        call.xp.reshape(a[..., :, None, :, None] * b[..., None, :, None, :], (*call.batch, *shape))
    )


@entry(blocks=2)
def block_diag(*blocks: Array, check: bool = True) -> Array:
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
    named = {f"blocks[{i}]": block for i, block in enumerate(blocks)}
    call = Intake(check, named)
    xp, parts = call.xp, [call.take(name, 2) for name in named]
    width = sum(part.shape[-1] for part in parts)
    call.reserve(sum(part.shape[-2] for part in parts), width)
    bands, before = [], 0
    for part in parts:
        rows, columns = (*call.batch, part.shape[-2]), part.shape[-1]
        pieces = (
            xp.zeros((*rows, before)),
            xp.broadcast_to(part, (*rows, columns)),
            xp.zeros((*rows, width - before - columns)),
        )
        bands.append(xp.concat(pieces, axis=-1))
        before += columns
    return call.finish(xp.concat(bands, axis=-2))
