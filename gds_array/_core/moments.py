"""Samples with given moments: mean + F T, for a uniform frame F orthogonal to e, and T'T = the scatter.

F has at most n - 1 columns, and T as many rows. Each step depends on its input alone, never on
the signs or the order that a solver picks, so that a seed gives one sample everywhere.
Frozen, since users store seeds.
"""

import math

from gds_array._backends.operations import Operations
from gds_array._core import norms, polar
from gds_array._typing import Array, Seed

#: The seed of the fixed normals that choose among the roots with few rows.
PROBE_KEY = Seed(0)
_SOLVER_NOISE = 8  # roundings of the largest eigenvalue


def correlations(ops: Operations, cov: Array) -> tuple[Array, Array]:
    """`cov` in units of its standard deviations, and those. A variable that is constant keeps its units."""
    variances = ops.xp.linalg.diagonal(cov)
    deviations = norms.root(ops, variances)
    units = norms.one_for_zero(ops, deviations)
    return cov / units / units[:, None], deviations


def root(ops: Operations, c: Array, spacing: float, differentiable: bool) -> Array:
    """The symmetric root of a correlation matrix whose entries were rounded to that `spacing`.

    An eigenvalue that rounding explains counts as zero, or its root would be noise.
    """
    c = (c + c.mT) / 2
    values, vt = polar.eigh(ops, c)
    noise = spacing * math.sqrt(c.shape[0]) + _SOLVER_NOISE * ops.eps * values[:1]
    roots = ops.xp.sqrt(ops.xp.where(values > noise, values, 0.0))
    return polar.root_from_svd(ops, roots, vt, c if differentiable else None)


def defects(ops: Operations, cov: Array, c: Array, s: Array) -> tuple[Array, Array, Array]:
    """For each entry: whether its variables vary or it is 0, its asymmetry, and how far s s misses it.

    The root leaves out negative eigenvalues, so s s is c only if that is positive semi-definite.
    """
    xp, c, s = ops.xp, ops.stop_gradient(c), ops.stop_gradient(s)
    varies = xp.linalg.diagonal(cov) > 0
    return (varies & varies[:, None]) | (cov == 0), xp.abs(c - c.mT), xp.abs(ops.matmul(s, s) - c)


def unit_rows(ops: Operations, factor: Array, differentiable: bool, by_blocks: bool) -> tuple[Array, Array]:
    """A factor, (k, r), with rows of length 1 or 0, and the root of their Gram matrix, (r, r)."""
    k, r = factor.shape
    rows = factor / norms.one_for_zero(ops, norms.norm(ops, factor, 1))[:, None]
    tall = rows if k >= r else ops.xp.concat([rows, ops.zeros((r - k, r))], axis=0)
    return rows, polar.gram_root(ops, tall, differentiable, by_blocks)


def shortening(
    ops: Operations, s: Array, rows: Array, probes: Array, differentiable: bool
) -> tuple[Array, Array]:
    """W, (m, r), whose orthonormal rows span the m leading directions of the root s, (r, r).

    For any basis B of those, W = polar(probes s B) B' is the same. Also returns the share of its variance
    that each of the unit `rows` has outside them.
    """
    xp, m = ops.xp, probes.shape[0]
    _, values, vt = polar.svd(ops, s)
    lost = xp.sum(ops.matmul(ops.stop_gradient(rows), vt[m:, :].mT) ** 2, axis=1)
    if m == 0:
        return probes, lost
    b = vt[:m, :].mT
    if differentiable:  # B follows s as s B / values does, and polishing makes it orthonormal again
        is_real = ops.cast(values[:m] > s.shape[0] * ops.eps * values[:1])
        moved = b + ops.matmul(s - ops.stop_gradient(s), b) * (is_real / (values[:m] + 1 - is_real))
        b = polar.polish(ops, polar.polish(ops, moved))
    turn = polar.orthogonal_factor(ops, ops.matmul(probes, ops.matmul(s, b)), differentiable)
    return ops.matmul(turn, b.mT), lost


def beside_ones(ops: Operations, normals: Array) -> Array:
    """[e, G] for (count, n, m). The rest of its Q is the frame of `frames.scatter`, at any condition."""
    return ops.xp.concat([ops.ones((*normals.shape[:2], 1)), normals], axis=2)


def from_qr(ops: Operations, q: Array, r: Array, mean: Array, t: Array) -> Array:
    xp, (count, n, width) = ops.xp, q.shape
    frame = (q * (1 - 2 * ops.cast(xp.linalg.diagonal(r) < 0))[:, None, :])[..., 1:]
    samples = ops.final_product(xp.reshape(frame, (count * n, width - 1)), t)
    samples += mean
    return xp.reshape(samples, (count, n, t.shape[1]))
