"""Orthogonal g.d.s. matrices with prescribed eigenvalues (Algorithm 4 of the paper)."""

from __future__ import annotations

from typing import overload

from gds_array._api.blocks import BASIS, require_basis
from gds_array._api.entry import entry
from gds_array._arguments import scalars
from gds_array._arguments.call import Call
from gds_array._arguments.operands import VECTORS, Operand
from gds_array._core import spectrum
from gds_array._steps import constructions, fused
from gds_array._typing import A, Array, ArrayOf, Data, HostData, Integer, NumPyArray, Plain, Shape


@overload
def from_angles(
    angles: HostData,
    *,
    plus_ones: Integer = ...,
    minus_ones: Integer = ...,
    basis: HostData | None = ...,
    check: bool = ...,
) -> NumPyArray: ...
@overload
def from_angles(
    angles: ArrayOf[A] | Plain,
    *,
    plus_ones: Integer = ...,
    minus_ones: Integer = ...,
    basis: ArrayOf[A] | Plain | None = ...,
    check: bool = ...,
) -> A: ...
def from_angles(
    angles: Data,
    *,
    plus_ones: Integer = 1,
    minus_ones: Integer = 0,
    basis: Data | None = None,
    check: bool = True,
) -> Array:
    """Build an orthogonal matrix with row and column sums of one, from the angles of its eigenvalues.

    Examples:
        >>> gds.from_angles([2 * np.pi / 3]).round(12) + 0
        array([[0., 1., 0.],
               [0., 0., 1.],
               [1., 0., 0.]])

    Its eigenvalues are 1, -1 and `exp(±i angles)`, as in Algorithm 4 of the paper. In the basis, the matrix
    is block diagonal: the ones, the minus ones, and then `[[cos, sin], [-sin, cos]]` for each angle.

    Args:
        angles: Radians, of shape `(..., m)`; m may be 0.
        plus_ones: How many further eigenvalues are 1: at least one, for the vector of ones.
        minus_ones: How many further eigenvalues are -1.
        basis: The ones basis, an orthogonal matrix with first column `1 / sqrt(n)`. Its shape is
            `(..., n, n)`, and it is `ones_basis(n)` by default.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        An array of shape `(..., n, n)`, where `n = plus_ones + minus_ones + 2 * m`.
    """
    plus_ones = scalars.integer("plus_ones", plus_ones, 1)
    minus_ones = scalars.integer("minus_ones", minus_ones, 0)
    return _from_angles(check, angles, basis, plus_ones=plus_ones, minus_ones=minus_ones)


def _from_angles_work(
    angles: Shape, basis: Shape | None, *, plus_ones: int, minus_ones: int
) -> tuple[str, int]:
    return fused.order("from_angles", plus_ones + minus_ones + 2 * angles[-1], basis)


@entry(angles=VECTORS, basis=BASIS, fused_work=_from_angles_work)
def _from_angles(call: Call, angles: Array, basis: Array | None, *, plus_ones: int, minus_ones: int) -> Array:
    backend, n = call.backend, plus_ones + minus_ones + 2 * angles.shape[-1]
    require_basis(call, basis, n)
    call.require_room(n, n)
    diagonals = backend.run(spectrum.from_angles, angles, plus_ones=plus_ones, minus_ones=minus_ones)
    return call.finish(backend.run(constructions.from_diagonals, diagonals, basis))


@overload
def from_eigenvalues(
    eigenvalues: HostData, *, basis: HostData | None = ..., check: bool = ...
) -> NumPyArray: ...
@overload
def from_eigenvalues(
    eigenvalues: ArrayOf[A] | Plain, *, basis: ArrayOf[A] | Plain | None = ..., check: bool = ...
) -> A: ...
def from_eigenvalues(eigenvalues: Data, *, basis: Data | None = None, check: bool = True) -> Array:
    """Build an orthogonal matrix with row and column sums of one, from all of its eigenvalues.

    Examples:
        >>> a = gds.from_eigenvalues([1j, -1, 1, -1j])
        >>> np.allclose(a, gds.from_angles([np.pi / 2], minus_ones=1))
        True

    The result is that of `from_angles` with the angles in ascending order, so it does not depend on the order
    given. Values within rounding of 1 or -1 count as exactly that.

    Args:
        eigenvalues: Real or complex, of shape `(..., n)`. They must lie on the unit circle, include 1, and
            come with their conjugates.
        basis: The ones basis, an orthogonal matrix with first column `1 / sqrt(n)`. Its shape is
            `(..., n, n)`, and it is `ones_basis(n)` by default.
        check: Whether to raise an error for invalid values, such as NaN. Shapes are always checked.

    Returns:
        Real matrices of shape `(..., n, n)`.
    """
    return _from_eigenvalues(check, eigenvalues, basis)


@entry(
    eigenvalues=Operand(1, complex_ok=True, uncast=True, checks_itself=True),
    basis=BASIS,
    fused_work=lambda z, basis: fused.order("from_eigenvalues", z[-1], basis),
)
def _from_eigenvalues(call: Call, z: Array, basis: Array | None) -> Array:
    backend, name, n = call.backend, "eigenvalues", z.shape[-1]
    if n == 0:
        raise ValueError(f"eigenvalues must include 1, got an empty spectrum of shape {tuple(z.shape)}")
    re, im = backend.run(spectrum.parts, z, is_complex=backend.dtypes.name(z.dtype).startswith("complex"))
    call.require_finite(name, re, 1)
    call.require_finite(name, im, 1)
    require_basis(call, basis, n)
    call.require_room(n, n)
    tolerance = call.tolerance(name, n)
    if call.check:
        on_circle, paired, has_one, degrees = backend.run(spectrum.conditions, re, im, tolerance)
        call.require(name, on_circle, "must lie on the unit circle", z, 1)
        call.require(name, paired, "must each come with their conjugate", z, 1, "no conjugate for ")
        call.require(name, has_one, "must include 1", degrees, label="a smallest angle in degrees of ")
    diagonals = backend.run(spectrum.from_eigenvalues, re, im, tolerance)
    return call.finish(backend.run(constructions.from_diagonals, diagonals, basis))
