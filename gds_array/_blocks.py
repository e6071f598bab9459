"""Ones bases, and the passage between a g.d.s. matrix Q diag(1, X) Q' and its block X."""

import functools
import math
from typing import Any

from gds_array import _kernels
from gds_array._backends import memory, scalars, select
from gds_array._backends.entry import entry
from gds_array._backends.intake import Intake, given
from gds_array._core import basis as default
from gds_array._core import norms
from gds_array._typing import Array, Device, DType


def take_basis(call: Intake, basis: Array, n: int) -> Array:
    """The checked `basis` argument of order n; None stays None."""
    if basis is None:
        return None
    xp, q = call.xp, call.matrices("basis")
    if q.shape[-1] != n:
        raise ValueError(
            f"basis must have shape (..., {n}, {n}) to fit the other arguments, got {tuple(q.shape)}"
        )
    if call.check:
        fixed, tolerance = xp.constant(q), call.tolerance("basis", n)
        first = norms.norm(xp, fixed[..., 0] - 1 / math.sqrt(n), -1)
        rule = "basis must be a ones basis"
        call.require(
            first <= tolerance, f"{rule}, with first column 1/sqrt(n)", first, label="one that is off by "
        )
        error = xp.max(xp.abs(xp.matmul(fixed.mT, fixed) - xp.eye(n)), axis=(-2, -1))
        call.require(
            error <= tolerance, f"{rule}, which is orthogonal", error, label="an orthogonality error of "
        )
    return q


def assemble(call: Intake, x: Array, q: Array) -> Array:
    """The call's result Q diag(1, X) Q', in the default basis if `q` is None."""
    xp = call.xp
    if q is None:
        return call.finish(xp.run(default.embed, x))
    u = q[..., 1:]
    return call.finish(xp.matmul(xp.matmul(u, x), u.mT) + 1 / q.shape[-1])


def ones_basis(n: int, *, xp: Any = None, dtype: DType = None, device: Device = None) -> Array:
    """Build the default ones basis: an orthogonal matrix with first column `1 / sqrt(n)`.

    >>> gds.ones_basis(4)[:, 0]
    array([0.5, 0.5, 0.5, 0.5])

    It is the paper's -H, where H reflects along `e + sqrt(n) e_1`. Wherever `basis` is
    left out, this one is applied in O(n^2) without being formed.

    Args:
        n: The order, 1 or more.
        xp: The array module; NumPy if None.
        dtype: A floating dtype; the library's default if None.
        device: A device of that library.

    Returns:
        Shape `(n, n)`.
    """
    n, space = scalars.integer("n", n, 1), select.for_request(xp, dtype, device)
    memory.require(
        (n, n), space.result, space.capacity, "leave out basis=, which applies it without forming it"
    )
    if xp is not None and select.library_name(xp) == "dask":
        from gds_array._backends import dask

        return dask.deferred(functools.partial(ones_basis, n, dtype=space.result), (n, n), space.result)
    with space.scope():
        return space.place(space.cast(space.run(default.dense, n=n), space.result))


@entry(x=2)
def ones_basis_from(x: Array, *, check: bool = True) -> Array:
    """Turn any square matrix into a ones basis by Householder QR (Algorithm 2).

    >>> gds.ones_basis_from(np.eye(4))[:, 0].round(12)
    array([0.5, 0.5, 0.5, 0.5])

    Args:
        x: Shape `(..., n, n)`, of any rank and scale. Its first column is replaced.
        check: Whether to check values.

    Returns:
        Orthogonal matrices of the same shape, with first column `1 / sqrt(n)`.
    """
    call = Intake(check, {"x": x})
    xp, x = call.xp, call.matrices("x")
    n = x.shape[-1]
    q, _ = _kernels.qr(xp, xp.where(xp.arange(n) == 0, 1 / math.sqrt(n), x))
    # The paper always negates, which is wrong at n = 1 or with another sign convention.
    return call.finish(xp.where(q[..., :1, :1] < 0, -q, q))


@entry(x=2, basis=2)
def from_block(x: Array, *, basis: Array = None, check: bool = True) -> Array:
    """Build the g.d.s. matrix `Q diag(1, X) Q'` (Algorithm 3 when X is orthogonal).

    >>> gds.from_block([[-1]]).round(12) + 0
    array([[0., 1.],
           [1., 0.]])

    Args:
        x: Any blocks, of shape `(..., n - 1, n - 1)`.
        basis: Ones bases Q of shape `(..., n, n)`; by default `ones_basis(n)`.
        check: Whether to check values.

    Returns:
        Shape `(..., n, n)`, orthogonal exactly where `x` is.
    """
    call = Intake(check, {"x": x, **given(basis=basis)})
    x = call.take("x", 2, square=True)
    n = x.shape[-1] + 1
    q = take_basis(call, basis, n)
    call.reserve(n, n)
    return assemble(call, x, q)


@entry(a=2, basis=2)
def to_block(a: Array, *, basis: Array = None, check: bool = True) -> Array:
    """Recover the block X of a g.d.s. matrix `Q diag(1, X) Q'`.

    >>> gds.to_block(gds.from_block([[1, 2], [3, 4]])).round(12)
    array([[1., 2.],
           [3., 4.]])

    Args:
        a: Shape `(..., n, n)`, with rows and columns that sum to one.
        basis: Ones bases Q of shape `(..., n, n)`; by default `ones_basis(n)`.
        check: Whether to check values.

    Returns:
        Shape `(..., n - 1, n - 1)`.
    """
    call = Intake(check, {"a": a, **given(basis=basis)})
    xp, a = call.xp, call.matrices("a")
    n = a.shape[-1]
    q = take_basis(call, basis, n)
    call.reserve(n - 1, n - 1)
    if check:
        error = xp.run(norms.relative_sum_error, a)
        rule = "a must be g.d.s., with rows and columns that sum to one (nearest_gds repairs it)"
        call.require(error <= call.tolerance("a", n), rule, error, label="a sum error of ")
    if q is None:
        return call.finish(xp.run(default.extract, a))
    return call.finish(xp.matmul(xp.matmul(q[..., 1:].mT, a), q[..., 1:]))
