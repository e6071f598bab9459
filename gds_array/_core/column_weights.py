"""Turns a table in which each column has weights of its own into one with equal weights, and back.

Scaled by its own root weights r, a column's fit lies in the span of r X, where X = [e, K]. Those spans
differ, so no one rotation fixes them all. Each is therefore taken to a shared span: the one given by the
geometric mean of the columns' weights. The map is the least rotation that does so, which turns each principal
vector u of the column's span into its partner v in the shared one. With C the cosines between them, it acts
on a residual z as

    z - (U + V) (I + C)^-1 V'z,    and back on y as    y - (U + V) (I + C)^-1 U'y.

`weighting.turn` then removes the shared weights. Frozen, since users store seeds.
"""

import math
from typing import NamedTuple

from gds_array._backends.operations import Operations
from gds_array._core import norms, polar, reflectors, weighting
from gds_array._typing import Array


def log_sums(ops: Operations, weights: Array) -> Array:
    """Sum the logarithms of a table of weights over its columns, and append the number of columns: (n + 1,).

    A column with a weight that is not positive and finite is left out, so that it spoils no other.
    These sums can be added over chunks and variables.
    """
    xp, weights = ops.xp, ops.cast(weights)
    is_valid = xp.all((weights > 0) & (weights < math.inf), axis=0, keepdims=True)
    sums = xp.sum(xp.log(xp.where(is_valid, weights, 1.0)), axis=1)
    return xp.concat([sums, xp.sum(ops.cast(is_valid), axis=1)])


def shared_roots(ops: Operations, sums: Array) -> Array:
    """Return the roots of the geometric mean weights, (n, 1), from `log_sums`."""
    logs = sums[:-1] / norms.one_for_zero(ops, sums[-1:])
    return ops.xp.exp((logs - ops.xp.max(ops.stop_gradient(logs))) / 2)[:, None]


class Spans(NamedTuple):
    """What all columns share. q counts e and the columns of K."""

    #: X, (n, q). The zero columns of K are replaced by independent ones, so that it has full rank.
    design: Array
    #: (q,): 1 for the columns that count, which come first, and 0 for the others.
    kept: Array
    #: An orthonormal basis of the shared span, (n, q).
    basis: Array
    #: The shared root weights, (n, 1).
    roots: Array


def _basis(ops: Operations, x: Array, kept: Array) -> Array:
    return ops.solvers.apply(ops.xp.linalg.qr, x)[0] * kept


def spans(ops: Operations, k: Array | None, roots: Array) -> Spans:
    xp, n = ops.xp, roots.shape[0]
    design = ops.ones((n, 1)) / math.sqrt(n)
    if k is not None:
        design = xp.concat([design, k], axis=1)
    constant = ops.stop_gradient(design)
    # Written so, the test also keeps a column of NaN, which then reaches the result.
    kept = ops.cast(~(xp.sum(constant * constant, axis=0) < 0.5))
    if k is not None:
        design = design + _basis(ops, constant, 1 - kept)
    return Spans(design, kept, _basis(ops, roots * design, kept), roots)


class Rotations(NamedTuple):
    """The least rotation of each column. All the arrays have the columns first."""

    #: The root weights, (columns, n, 1). They are NaN for a column with a weight that is not positive.
    r: Array
    #: An orthonormal basis of the column's own span, (columns, n, q).
    u: Array
    #: (columns, q, q): the shared basis times this is V, whose columns are the partners of those of u.
    alignment: Array
    #: (I + C)^-1, of the same shape.
    inverse: Array


def rotations(ops: Operations, weights: Array, shared: Spans, differentiable: bool) -> Rotations:
    xp, identity = ops.xp, ops.eye(shared.design.shape[1])
    # The roots are taken in the wider dtype, since the weights may have more range and the table more digits.
    r = xp.sqrt(ops.cast(weights) if ops.working == "float64" else weights).mT[..., None]
    r = ops.cast(r / xp.max(ops.stop_gradient(r), axis=1, keepdims=True))
    is_valid = xp.all(r > 0, axis=1, keepdims=True)
    u = _basis(ops, xp.where(is_valid, r, 1.0) * shared.design, shared.kept)
    overlaps = ops.matmul(shared.basis.mT, u) + identity * (1 - shared.kept)
    alignment = polar.orthogonal_factor(ops, overlaps, differentiable)
    inverse = ops.solvers.inverse(identity + ops.matmul(alignment.mT, overlaps))
    return Rotations(xp.where(is_valid, r, math.nan), u, alignment, inverse)


def _to_shared_span(ops: Operations, x: Array, own: Rotations, shared: Spans) -> Array:
    xp, (r, u, alignment, inverse), x = ops.xp, own, x.mT[..., None]
    # Measured from its most precise row, a constant column is exact zeros.
    z = r * (x - xp.take_along_axis(x, xp.argmax(xp.where(r > 0, r, 0.0), axis=1, keepdims=True), axis=1))
    fit = ops.matmul(u.mT, z)  # (columns, q, 1). Its first entry is for the weighted mean, which is left out.
    z = z - ops.matmul(u, fit)
    amounts = ops.matmul(inverse, ops.matmul(alignment.mT, ops.matmul(shared.basis.mT, z)))
    fit = fit * ops.cast(ops.arange(fit.shape[1]) > 0)[:, None]
    z = z - ops.matmul(u, amounts)
    return (z + ops.matmul(shared.basis, ops.matmul(alignment, fit - amounts)))[..., 0].mT


def turn(ops: Operations, x: Array, own: Rotations, shared: Spans) -> Array:
    """Return the table with equal weights, for x of shape (n, columns)."""
    return weighting.turn(ops, _to_shared_span(ops, x, own, shared) / shared.roots, shared.roots)[0]


def _undone_changes(ops: Operations, changes: Array, own: Rotations, shared: Spans) -> Array:
    """Undo `turn` on changes of shape (count, n, columns). The result is (columns, n, count)."""
    changes = weighting.undo(ops, changes, shared.roots, None) * shared.roots
    changes = ops.xp.permute_dims(changes, (2, 1, 0))
    amounts = ops.matmul(own.inverse, ops.matmul(own.u.mT, changes))
    changes = changes - ops.matmul(own.u, amounts)
    return (changes - ops.matmul(shared.basis, ops.matmul(own.alignment, amounts))) / own.r


def undo(ops: Operations, copies: Array, x: Array, turned: Array, own: Rotations, shared: Spans) -> Array:
    """Return the copies of x, given the rotated `copies` of its `turned` table, as (count, n, columns)."""
    return ops.xp.permute_dims(_undone_changes(ops, copies - turned, own, shared), (2, 1, 0)) + x


def undoing_matrices(ops: Operations, own: Rotations, shared: Spans) -> Array:
    """Form the way back, which is linear, as (columns, n, n). A change is a row that multiplies these."""
    identity = ops.eye(shared.design.shape[0])[..., None]
    return reflectors.contiguous(ops, _undone_changes(ops, identity, own, shared).mT)


def undo_by_matrices(ops: Operations, copies: Array, x: Array, turned: Array, matrices: Array) -> Array:
    """Do as `undo` does, by the `undoing_matrices`, which pay for many copies."""
    changes = ops.matmul(reflectors.batch_first(ops, copies - turned), matrices)  # (columns, count, n)
    return x + ops.xp.permute_dims(changes, (1, 2, 0))
