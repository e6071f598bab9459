"""The nearest g.d.s. matrices in the Frobenius norm.

A ones basis keeps that norm, and in it a g.d.s. matrix is free only in its block. So the
nearest one keeps the block of `a`, and the nearest orthogonal one takes that block's polar factor.
"""

from gds_array._backends.operations import Operations
from gds_array._core import basis, linear, norms, polar
from gds_array._typing import Array


def _with_means(ops: Operations, a: Array, mean: float) -> Array:
    """`a`, shifted along its rows and then its columns so that each has this mean."""
    weights = ops.ones((a.shape[-1],)) / int(a.shape[-1])
    shifted = a - ops.matmul(a, weights)[..., None]
    shifted += mean - ops.matmul(weights, shifted)[..., None, :]
    return shifted


def gds(ops: Operations, a: Array) -> Array:
    mean = 1 / int(a.shape[-1])
    if not linear.suits(ops, a, 2):
        return _with_means(ops, a, mean)
    nearest = linear.apply(ops, _with_means, a, 2, 0.0)
    nearest += mean
    return nearest


def orthogonal(ops: Operations, a: Array, differentiable: bool) -> Array:
    block = basis.extract(ops, a / norms.magnitude(ops, a, (-2, -1)))  # (..., n - 1, n - 1)
    if 0 not in block.shape:
        block = polar.orthogonal_factor(ops, block, differentiable)
    return basis.embed(ops, block)


def orthogonal_by_iteration(ops: Operations, a: Array) -> Array:
    """`orthogonal` with no solver, for n above 1. It is no valid matrix if the block is singular."""
    return basis.embed(
        ops, polar.by_iteration(ops, basis.extract(ops, a / norms.magnitude(ops, a, (-2, -1))))
    )
