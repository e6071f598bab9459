"""Ones bases, and the passage between a g.d.s. matrix Q diag(1, X) Q' and its block X."""

from __future__ import annotations

from types import ModuleType
from typing import overload

from gds_array._api.entry import entry
from gds_array._arguments import labels, scalars, target, wrappers
from gds_array._arguments.call import Call
from gds_array._arguments.labels import Axis
from gds_array._arguments.operands import SQUARES, Operand
from gds_array._core import basis as bases
from gds_array._core import diagnostics
from gds_array._lazy import placement
from gds_array._steps import constructions, fused, qr
from gds_array._typing import A, Array, ArrayOf, Data, Device, DType, HostData, Integer, NumPyArray, Plain

BASIS = Operand(2, least_order=1, optional=True)


def require_basis(call: Call, basis: Array | None, n: int) -> None:
    """Check that the `basis` argument is None, or holds ones bases of order n."""
    if basis is None:
        return
    if basis.shape[-1] != n:
        raise ValueError(
            f"basis must have shape (..., {n}, {n}) to fit the other arguments, got {tuple(basis.shape)}"
        )
    if call.check:
        tolerance, (first, rest) = call.tolerance("basis", n), call.backend.run(bases.defects, basis)
        rule = "must be a ones basis, with first column 1/sqrt(n)"
        call.require("basis", first <= tolerance, rule, first, label="one that is off by ")
        rule = "must be a ones basis, which is orthogonal"
        call.require("basis", rest <= tolerance, rule, rest, label="an orthogonality error of ")


@overload
def ones_basis(
    n: Integer, *, xp: None = ..., dtype: DType | None = ..., device: Device | None = ...
) -> NumPyArray: ...
@overload
def ones_basis(
    n: Integer, *, xp: ModuleType, dtype: DType | None = ..., device: Device | None = ...
) -> Array: ...
def ones_basis(
    n: Integer, *, xp: ModuleType | None = None, dtype: DType | None = None, device: Device | None = None
) -> Array:
    """Build the default ones basis: an orthogonal matrix with first column `1 / sqrt(n)`.

    Examples:
        >>> gds.ones_basis(4)[:, 0]
        array([0.5, 0.5, 0.5, 0.5])

    It is the paper's -H, where H reflects along `e + sqrt(n) e_1`. Wherever `basis` is left out, this one is
    applied in O(n^2) without being formed.

    Args:
        n: The order, 1 or more.
        xp: The array library of the result, such as `torch` or `jax.numpy`. It is NumPy by default.
        dtype: A floating dtype. With None it is the library's default.
        device: A device of that library.

    Returns:
        An array of shape `(n, n)`.
    """
    n, backend = scalars.integer("n", n, 1), target.backend_for(xp, dtype, device)
    remedy = "leave out basis=, which applies it without forming it"
    return placement.fixed_matrix(backend, bases.dense, n, remedy)


@overload
def ones_basis_from(x: HostData, *, check: bool = ...) -> NumPyArray: ...
@overload
def ones_basis_from(x: ArrayOf[A], *, check: bool = ...) -> A: ...
def ones_basis_from(x: Data, *, check: bool = True) -> Array:
    """Turn any square matrix into an orthogonal one with a constant first column.

    This is Algorithm 2 of the paper, which takes a QR factorisation.

    Examples:
        >>> gds.ones_basis_from(np.eye(4))[:, 0].round(12)
        array([0.5, 0.5, 0.5, 0.5])

    Args:
        x: An array of shape `(..., n, n)`, of any rank and scale. Its first column is replaced.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        Orthogonal matrices of the same shape, with first column `1 / sqrt(n)`.
    """
    return _ones_basis_from(check, x)


@entry(x=SQUARES)
def _ones_basis_from(call: Call, x: Array) -> Array:
    backend = call.backend
    q, _ = qr.factors(backend, backend.run(bases.with_ones_first, x))
    return call.finish(backend.run(bases.with_positive_corner, q))


@overload
def from_block(x: HostData, *, basis: HostData | None = ..., check: bool = ...) -> NumPyArray: ...
@overload
def from_block(x: ArrayOf[A] | Plain, *, basis: ArrayOf[A] | Plain | None = ..., check: bool = ...) -> A: ...
def from_block(x: Data, *, basis: Data | None = None, check: bool = True) -> Array:
    """Build the matrix `Q diag(1, X) Q'` from any block X. Its rows and columns all sum to one.

    Examples:
        >>> gds.from_block([[-1]]).round(12) + 0
        array([[0., 1.],
               [1., 0.]])

    Args:
        x: The blocks X. For orthogonal ones this is Algorithm 3 of the paper. Their shape is
            `(..., n - 1, n - 1)`.
        basis: The ones basis Q, an orthogonal matrix with first column `1 / sqrt(n)`. Its shape is
            `(..., n, n)`, and it is `ones_basis(n)` by default.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        An array of shape `(..., n, n)`, orthogonal exactly where `x` is.
    """
    return _from_block(check, x, basis)


@entry(
    x=Operand(2, least_order=0),
    basis=BASIS,
    fused_work=lambda x, basis: fused.order("from_block", x[-1] + 1, basis),
)
def _from_block(call: Call, x: Array, basis: Array | None) -> Array:
    n = x.shape[-1] + 1
    require_basis(call, basis, n)
    call.require_room(n, n)
    return call.finish(call.backend.run(constructions.from_block, x, basis))


@overload
def to_block(a: HostData, *, basis: HostData | None = ..., check: bool = ...) -> NumPyArray: ...
@overload
def to_block(a: ArrayOf[A] | Plain, *, basis: ArrayOf[A] | Plain | None = ..., check: bool = ...) -> A: ...
def to_block(a: Data, *, basis: Data | None = None, check: bool = True) -> Array:
    """Recover the block X of a matrix `Q diag(1, X) Q'`, whose rows and columns sum to one.

    Examples:
        >>> gds.to_block(gds.from_block([[1, 2], [3, 4]])).round(12)
        array([[1., 2.],
               [3., 4.]])

    Args:
        a: An array of shape `(..., n, n)`, with rows and columns that sum to one.
        basis: The ones basis Q, an orthogonal matrix with first column `1 / sqrt(n)`. Its shape is
            `(..., n, n)`, and it is `ones_basis(n)` by default.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        An array of shape `(..., n - 1, n - 1)`.
    """
    if basis is not None:
        a, basis = wrappers.materialise(a), wrappers.materialise(basis)
        labels.compare(Axis("a", a, -2), Axis("basis", basis, -2))
    return _to_block(check, a, basis)


@entry(
    a=SQUARES._replace(checks_itself=True),
    basis=BASIS,
    fused_work=lambda a, basis: fused.order("to_block", a[-1], basis),
)
def _to_block(call: Call, a: Array, basis: Array | None) -> Array:
    n = a.shape[-1]
    require_basis(call, basis, n)
    call.require_room(n - 1, n - 1)
    if call.check:
        is_gds = constructions.sums_within(call.backend, a, call.tolerance("a", n), relative=True)
        if not call.holds(is_gds):
            call.require_finite("a", a, 2)
            error = call.backend.run(diagnostics.sum_error, a, relative=True)
            rule = "must be g.d.s., with rows and columns that sum to one (nearest_gds repairs it)"
            call.require("a", is_gds, rule, error, label="a sum error of ")
    return call.finish(call.backend.run(constructions.to_block, a, basis))
