"""Draws samples with given moments, once the root T of their covariance is known."""

from typing import Literal, TypeAlias

from gds_array import _tuning
from gds_array._arguments.keys import Positions
from gds_array._backends.base import Backend
from gds_array._compiler.targets import Target
from gds_array._core import frames, moments
from gds_array._core.sequence import Normals
from gds_array._kernels.rotate import cholesky_qr
from gds_array._kernels.rotate.weighting import NO_WEIGHTS
from gds_array._steps import draw, gate, qr, tiles
from gds_array._typing import Array, Shape

#: Gaussians with this many rows for each column, and this many to spare, are well conditioned in all but
#: a vanishing share of draws. So Cholesky QR is accurate.
_CHOLESKY_ASPECT = 4
_CHOLESKY_SPARE_ROWS = 16

#: How the frame is made orthonormal. The kernel is the twin of "Cholesky".
Route: TypeAlias = Literal["kernel", "Cholesky", "Householder"]


def route(target: Target | None, n: int, rank: int, columns: int) -> Route:
    if n < max(_CHOLESKY_ASPECT * rank, rank + _CHOLESKY_SPARE_ROWS):
        return "Householder"
    return "kernel" if target and max(rank, columns) <= _tuning.KERNEL_TALL else "Cholesky"


@gate.with_fallback
def samples(
    backend: Backend, positions: Positions, batch: Shape, n: int, mean: Array, t: Array, gain: float
) -> Array:
    """Return `mean + gain F T` for each position, in the shape (count, n, k). The batch varies fastest.

    The means are (..., 1, k), and T is (..., m, k) with 0 < m < n.
    """
    xp, m, k = backend.xp, int(t.shape[-2]), t.shape[-1]
    way = route(gate.on_cpu(backend, mean, t) if positions.is_on_host() else None, n, m, k)
    if way == "kernel":
        mean, t = (
            backend.memory.dense(xp.broadcast_to(x, (*batch, *x.shape[-2:])) if batch else x)
            for x in (mean, t)
        )
        return cholesky_qr.tall_copies(backend, positions, n, mean, t, None, NO_WEIGHTS, gain)

    def copies_of(part: Positions) -> Array:
        normals = xp.reshape(draw.items(backend, Normals(n * m), part), (-1, *batch, n, m))
        if way == "Cholesky":
            found = backend.run(frames.from_cholesky_qr, normals, mean, t, None, gain)
        else:
            q, r = qr.factors(backend, backend.run(moments.beside_ones, normals))
            found = backend.run(moments.from_qr, q, r, mean, t, gain)
        return xp.reshape(found, (-1, n, k))

    return tiles.in_parts(backend, copies_of, positions, n * m, backend.count(batch))
