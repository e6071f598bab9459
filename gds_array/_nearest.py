"""Repair of matrices that have drifted or been rounded.

A ones basis keeps the Frobenius norm, and in it a g.d.s. matrix is free only in its
block. So the nearest one keeps the block of `a`, or takes that block's polar factor.
"""

from gds_array._backends.entry import entry
from gds_array._backends.intake import Intake
from gds_array._backends.namespace import Namespace
from gds_array._core import basis, norms, polar
from gds_array._typing import Array


def _gds(xp: Namespace, a: Array) -> Array:
    return basis.embed(xp, basis.extract(xp, a))


def _orthogonal(xp: Namespace, a: Array, smooth: bool) -> Array:
    block = basis.extract(xp, a / norms.magnitude(xp, a, (-2, -1)))
    return basis.embed(xp, block if 0 in block.shape else polar.orthogonal_factor(xp, block, smooth))


@entry(a=2)
def nearest_gds(a: Array, *, check: bool = True) -> Array:
    """Find the closest matrix, in the Frobenius norm, whose rows and columns sum to one.

    >>> gds.nearest_gds([[1, 0], [0, 0]]).round(12)
    array([[0.75, 0.25],
           [0.25, 0.75]])

    Args:
        a: Shape `(..., n, n)`.
        check: Whether to check values.

    Returns:
        The same shape.
    """
    call = Intake(check, {"a": a})
    a = call.matrices("a")
    return call.finish(call.xp.run(_gds, a))


@entry(a=2)
def nearest_orthogonal(a: Array, *, check: bool = True) -> Array:
    """Find the closest orthogonal g.d.s. matrix in the Frobenius norm.

    >>> rounded = gds.random_orthogonal(5, rng=0).round(2)
    >>> bool(gds.is_orthogonal_gds(gds.nearest_orthogonal(rounded)))
    True

    If the block of `a` is singular, several matrices are equally close. One of them is
    returned, and libraries may differ in which.

    Args:
        a: Shape `(..., n, n)`.
        check: Whether to check values.

    Returns:
        The same shape.
    """
    call = Intake(check, {"a": a})
    xp, a = call.xp, call.matrices("a")
    return call.finish(xp.run(_orthogonal, a, smooth=xp.differentiable(a)))
