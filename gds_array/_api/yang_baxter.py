"""Solutions of the Yang-Baxter equation (Algorithms 5 and 6), and its residual."""

from __future__ import annotations

import math
from typing import overload

from gds_array._api.blocks import BASIS, require_basis
from gds_array._api.entry import UNCHECKED, entry
from gds_array._arguments import keys, scalars
from gds_array._arguments.call import Call
from gds_array._arguments.keys import FIRST, Positions
from gds_array._arguments.operands import SQUARES, VECTORS
from gds_array._core import yang_baxter as core
from gds_array._steps import constructions, fused
from gds_array._steps.yang_baxter import residual_norm
from gds_array._typing import A, Array, ArrayOf, Data, HostData, Integer, NumPyArray, Plain, Rng


def _side(name: str, what: str, length: int) -> int:
    """Return the n whose square is `length`, or refuse the named argument."""
    n = round(math.sqrt(length))
    if n * n != length or n == 0:
        raise ValueError(f"{name} must have {what} that is a square n**2 with n at least 1, got {length}")
    return n


@overload
def scaled_swap(d: HostData, *, check: bool = ...) -> NumPyArray: ...
@overload
def scaled_swap(d: ArrayOf[A], *, check: bool = ...) -> A: ...
def scaled_swap(d: Data, *, check: bool = True) -> Array:
    """Build `diag(d)` times the swap of two tensor factors (Algorithm 5 of the paper).

    Examples:
        >>> gds.scaled_swap([1, 2, 3, 4])
        array([[1., 0., 0., 0.],
               [0., 0., 2., 0.],
               [0., 3., 0., 0.],
               [0., 0., 0., 4.]])

    The swap takes `kron(u, v)` to `kron(v, u)`. The result solves the Yang-Baxter equation for any `d`.

    Args:
        d: An array of shape `(..., n**2)`.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        An array of shape `(..., n**2, n**2)`.
    """
    return _scaled_swap(check, d)


@entry(d=VECTORS, fused_work=lambda d: ("scaled_swap", d[-1]))
def _scaled_swap(call: Call, d: Array) -> Array:
    n = _side("d", "a length", d.shape[-1])
    call.require_room(n * n, n * n)
    return call.finish(call.backend.run(core.scaled_swap, d, n=n))


@overload
def kron_conjugate(b: HostData, p: HostData, *, check: bool = ...) -> NumPyArray: ...
@overload
def kron_conjugate(b: ArrayOf[A] | Plain, p: ArrayOf[A] | Plain, *, check: bool = ...) -> A: ...
def kron_conjugate(b: Data, p: Data, *, check: bool = True) -> Array:
    """Form `(P⊗P) B (P⊗P)^-1` in O(n^5), without forming `P⊗P`.

    Examples:
        >>> a = gds.kron_conjugate(gds.scaled_swap([1, -1, 1, 1]), gds.ones_basis(2))
        >>> bool(gds.is_orthogonal_gds(a)), bool(gds.yang_baxter_error(a) < 1e-14)
        (True, True)

    If B solves the Yang-Baxter equation, so does the result. With a ones basis for P this is Algorithm 6.
    Rounding errors grow with the square of P's condition number.

    Args:
        b: An array of shape `(..., n**2, n**2)`.
        p: Invertible, of shape `(..., n, n)`.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        An array of shape `(..., n**2, n**2)`.
    """
    return _kron_conjugate(check, b, p)


@entry(b=SQUARES, p=SQUARES)
def _kron_conjugate(call: Call, b: Array, p: Array) -> Array:
    backend, n = call.backend, p.shape[-1]
    if b.shape[-1] != n * n:
        raise ValueError(
            f"b must have shape (..., {n * n}, {n * n}) for p of order {n}, got {tuple(b.shape)}"
        )
    call.require_room(n * n, n * n)
    if call.check:
        ratio = backend.run(core.reciprocal_condition, p)
        label = "a singular matrix, with reciprocal condition number "
        call.require("p", ratio > n * backend.eps, "must be invertible", ratio, label=label)
    return call.finish(backend.run(core.conjugate, b, p))


@overload
def yang_baxter(d: HostData, *, basis: HostData | None = ..., check: bool = ...) -> NumPyArray: ...
@overload
def yang_baxter(d: ArrayOf[A] | Plain, *, basis: ArrayOf[A] | Plain | None = ..., check: bool = ...) -> A: ...
def yang_baxter(d: Data, *, basis: Data | None = None, check: bool = True) -> Array:
    """Build an orthogonal solution of the Yang-Baxter equation whose rows and columns sum to one.

    Examples:
        >>> (2 * gds.yang_baxter([1, -1, 1, 1])).round(12)
        array([[ 1., -1.,  1.,  1.],
               [ 1.,  1.,  1., -1.],
               [-1.,  1.,  1.,  1.],
               [ 1.,  1., -1.,  1.]])

    This is Algorithms 5 and 6 of the paper in O(n^5): `kron_conjugate(scaled_swap(d), basis)`.

    Args:
        d: Signs, 1 or -1, of shape `(..., n**2)`, with `d[..., 0] = 1`.
        basis: The ones basis, an orthogonal matrix with first column `1 / sqrt(n)`. Its shape is
            `(..., n, n)`, and it is `ones_basis(n)` by default.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        An array of shape `(..., n**2, n**2)`.
    """
    return _yang_baxter(check, d, basis)


@entry(d=VECTORS, basis=BASIS, fused_work=lambda d, basis: fused.order("yang_baxter", d[-1], basis))
def _yang_baxter(call: Call, d: Array, basis: Array | None) -> Array:
    n = _side("d", "a length", d.shape[-1])
    require_basis(call, basis, n)
    call.require_room(n * n, n * n)
    if call.check:
        is_sign, starts_with_one = call.backend.run(core.sign_conditions, d)
        call.require("d", is_sign, "must hold only the signs 1 and -1", d, 1)
        call.require("d", starts_with_one, "must start with 1", d, 1)
    return call.finish(call.backend.run(constructions.yang_baxter, d, basis))


@overload
def yang_baxter_error(a: HostData, *, probes: Integer | None = ..., rng: Rng = ...) -> NumPyArray: ...
@overload
def yang_baxter_error(a: ArrayOf[A], *, probes: Integer | None = ..., rng: Rng = ...) -> A: ...
def yang_baxter_error(a: Data, *, probes: Integer | None = None, rng: Rng = None) -> Array:
    """Measure the Frobenius norm of `(A⊗I)(I⊗A)(A⊗I) - (I⊗A)(A⊗I)(I⊗A)`.

    Examples:
        >>> gds.yang_baxter_error(gds.scaled_swap([1, 2, 3, 4])).item()
        0.0
        >>> bool(gds.yang_baxter_error(gds.random_orthogonal(9, rng=0), probes=4, rng=0) > 1)
        True

    The residual, of order n^3, is never formed whole. The exact norm costs O(n^8), and each probe O(n^5).

    Args:
        a: An array of shape `(..., n**2, n**2)`.
        probes: Estimate the norm from this many Gaussian vectors. The estimate's square is unbiased, with a
            relative standard deviation of at most `sqrt(2 / probes)`.
        rng: The source of the probes, as for `random_orthogonal`.

    Returns:
        An array of shape `(...)`; NaN for a matrix that holds NaN or infinity.
    """
    if probes is None:
        return _yang_baxter_error(UNCHECKED, a)
    return _estimate(UNCHECKED, a, probes=scalars.integer("probes", probes, 1), rng=rng)


def _residual_norm(call: Call, a: Array, probes: int | None, rng: Rng) -> Array:
    backend, n = call.backend.using(call.backend.working), _side("a", "an order", a.shape[-1])
    positions = None if probes is None else Positions(keys.key_for(backend, rng), FIRST, (probes,))
    return call.finish(residual_norm(backend, a, n, positions), 0)


@entry(a=SQUARES, fused_work=lambda a: ("yang_baxter_error", a[-1]))
def _yang_baxter_error(call: Call, a: Array) -> Array:
    return _residual_norm(call, a, None, None)


@entry(a=SQUARES)
def _estimate(call: Call, a: Array, *, probes: int, rng: Rng) -> Array:
    return _residual_norm(call, a, probes, rng)
