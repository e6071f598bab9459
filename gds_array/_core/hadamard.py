"""The Kronecker powers of H, which has 1/2 everywhere but -1/2 on its anti-diagonal.

H is symmetric, orthogonal and g.d.s., and Kronecker products keep all three.
"""

from gds_array._backends.operations import Operations
from gds_array._core import assembly, factors
from gds_array._typing import Array

_FACTOR = 16  # the largest order that is applied as a matrix


def dense(ops: Operations, n: int) -> Array:
    """The power of order n."""
    index = ops.arange(4)
    h = 0.5 - ops.cast(index[:, None] + index == 3)
    power = h if n > 1 else ops.ones((1, 1))
    while power.shape[0] < n:
        power = assembly.kron(ops, h, power)
    return power


def transform(ops: Operations, x: Array, group: int) -> Array:
    """The power of order `group` times x, (count, group, columns)."""
    orders = []
    while group > _FACTOR:
        orders.append(_FACTOR)
        group //= _FACTOR
    powers = {order: ops.cached(dense, order) for order in (group, *orders[:1])}
    return factors.apply(ops, x, *[powers[order] for order in (group, *orders)], is_final=True)
