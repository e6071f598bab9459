"""Orthogonal g.d.s. matrices with prescribed eigenvalues (Algorithm 4)."""

import math

from gds_array._backends import scalars
from gds_array._backends.entry import entry
from gds_array._backends.intake import Intake, given
from gds_array._backends.namespace import Namespace
from gds_array._blocks import assemble, take_basis
from gds_array._core import planes
from gds_array._typing import Array

_ABSENT = 4.0  # sorts after every angle


@entry(angles=1, basis=2)
def from_angles(
    angles: Array, *, plus_ones: int = 1, minus_ones: int = 0, basis: Array = None, check: bool = True
) -> Array:
    """Build a matrix with eigenvalues 1, -1 and `exp(±i angles)` (Algorithm 4).

    >>> gds.from_angles([2 * np.pi / 3]).round(12) + 0
    array([[0., 1., 0.],
           [0., 0., 1.],
           [1., 0., 0.]])

    In the basis, the matrix is block diagonal: the ones, the minus ones, and then
    `[[cos, sin], [-sin, cos]]` for each angle.

    Args:
        angles: Radians, of shape `(..., m)`; m may be 0.
        plus_ones: How many further eigenvalues are 1: at least one, for the vector of ones.
        minus_ones: How many further eigenvalues are -1.
        basis: Ones bases of shape `(..., n, n)`; by default `ones_basis(n)`.
        check: Whether to check values.

    Returns:
        Shape `(..., n, n)`, where `n = plus_ones + minus_ones + 2 * m`.
    """
    plus_ones, minus_ones = (
        scalars.integer("plus_ones", plus_ones, 1),
        scalars.integer("minus_ones", minus_ones, 0),
    )
    call = Intake(check, {"angles": angles, **given(basis=basis)})
    xp, angles = call.xp, call.take("angles", 1)
    *batch, m = angles.shape
    n = plus_ones + minus_ones + 2 * m
    q = take_basis(call, basis, n)
    call.reserve(n, n)
    cos, sin = xp.cos(angles), xp.sin(angles)
    real = xp.concat([xp.ones((*batch, plus_ones - 1)), -xp.ones((*batch, minus_ones))], axis=-1)
    cosines = xp.concat([real, planes.interleave(xp, cos, cos)], axis=-1)
    sines = xp.concat([xp.zeros_like(real), planes.interleave(xp, sin, xp.zeros_like(sin))], axis=-1)
    return assemble(call, xp.run(planes.tridiagonal, cosines, sines), q)


def _unpaired(xp: Namespace, angle: Array, above: Array, below: Array, tolerance: float) -> Array:
    """Mark the eigenvalue at which the sorted halves of the spectrum first differ."""
    upper, lower = (xp.sort(xp.where(half, angle, _ABSENT), axis=-1) for half in (above, below))
    extra_upper = xp.min(xp.where(upper < lower - tolerance, upper, _ABSENT), axis=-1, keepdims=True)
    extra_lower = xp.min(xp.where(lower < upper - tolerance, lower, _ABSENT), axis=-1, keepdims=True)
    return xp.where(extra_upper < extra_lower, above & (angle == extra_upper), below & (angle == extra_lower))


def _block(xp: Namespace, angle: Array, plus: Array, minus: Array) -> Array:
    """Sorting puts the ones first, then the minus ones, then conjugates side by side."""
    order = xp.sort(xp.where(plus, -2.0, xp.where(minus, -1.0, angle)), axis=-1)
    # The pairs come last, so they can be counted from the end.
    leads = (xp.arange(angle.shape[-1], 0, -1) % 2 == 0) & (order >= 0)
    mean = (order + xp.where(leads, xp.roll(order, -1, axis=-1), xp.roll(order, 1, axis=-1))) / 2
    cosines = xp.where(order == -2, 1.0, xp.where(order == -1, -1.0, xp.cos(mean)))
    return planes.tridiagonal(xp, cosines[..., 1:], xp.where(leads, xp.sin(mean), 0.0)[..., 1:])


@entry(eigenvalues=1, basis=2)
def from_eigenvalues(eigenvalues: Array, *, basis: Array = None, check: bool = True) -> Array:
    """Build a matrix with a whole given spectrum, as `eigvals` returns it.

    >>> a = gds.from_eigenvalues([1j, -1, 1, -1j])
    >>> np.allclose(a, gds.from_angles([np.pi / 2], minus_ones=1))
    True

    The result is that of `from_angles` with the angles in ascending order, so it does not
    depend on the order given. Values within rounding of 1 or -1 count as exactly that.

    Args:
        eigenvalues: Real or complex, of shape `(..., n)`. They must lie on the unit
            circle, include 1, and come with their conjugates.
        basis: Ones bases of shape `(..., n, n)`; by default `ones_basis(n)`.
        check: Whether to check values.

    Returns:
        Real matrices of shape `(..., n, n)`.
    """
    call = Intake(check, {"eigenvalues": eigenvalues, **given(basis=basis)}, complex_ok="eigenvalues")
    xp, z = call.xp, call.raw("eigenvalues")
    is_complex = xp.name(z.dtype).startswith("complex")
    re = call.take("eigenvalues", 1, value=xp.real(z) if is_complex else z)
    im = call.take("eigenvalues", 1, value=xp.imag(z)) if is_complex else xp.zeros_like(re)
    n = re.shape[-1]
    if n == 0:
        raise ValueError(f"eigenvalues must include 1, got an empty spectrum of shape {tuple(re.shape)}")
    q = take_basis(call, basis, n)
    call.reserve(n, n)
    tolerance = call.tolerance("eigenvalues", n)
    above, below = im > tolerance, im < -tolerance
    plus, minus = ~(above | below) & (re > 0), ~(above | below) & (re <= 0)
    angle = xp.atan2(xp.abs(im), re)
    if check:
        call.require(
            xp.abs(xp.hypot(re, im) - 1) <= tolerance, "eigenvalues must lie on the unit circle", z, 1
        )
        lonely = _unpaired(xp, xp.constant(angle), above, below, tolerance)
        call.require(~lonely, "eigenvalues must each come with their conjugate", z, 1, "no conjugate for ")
        nearest = xp.min(angle, axis=-1) * (180 / math.pi)
        call.require(
            xp.any(plus, axis=-1),
            "eigenvalues must include 1",
            nearest,
            label="a smallest angle in degrees of ",
        )
    return assemble(call, xp.run(_block, angle, plus, minus), q)
