"""Samples with given moments, from draws and `_core.moments`."""

from typing import Literal, TypeAlias

from gds_array import _tuning
from gds_array._arguments.keys import FIRST, Stretch
from gds_array._backends.base import Backend
from gds_array._core import frames, moments
from gds_array._core.sequence import Normals
from gds_array._kernels import scatter
from gds_array._kernels.targets import Target
from gds_array._steps import draw, gate, qr, tiles
from gds_array._typing import Array, Shape

#: How the frame is made orthonormal. The kernel is the twin of "Cholesky".
Route: TypeAlias = Literal["kernel", "Cholesky", "Householder"]


def route(target: Target | None, n: int, rank: int, columns: int) -> Route:
    if n < max(_tuning.CHOLESKY_ASPECT * rank, rank + _tuning.CHOLESKY_SPARE_ROWS):
        return "Householder"
    return "kernel" if target and max(rank, columns) <= _tuning.KERNEL_SCATTER else "Cholesky"


def probed(backend: Backend, x: Array, m: int) -> Array:
    """m fixed rows of normals times x, (..., r, k). They are drawn a few at a time, since r may be large."""
    r = int(x.shape[-2])
    if m == 0:
        return x[..., :0, :]

    def rows_of(part: Stretch) -> Array:
        return backend.move_axis(backend.matmul(draw.items(backend, Normals(r), part), x), -2, 0)

    rows = tiles.in_parts(backend, rows_of, Stretch(moments.PROBE_KEY, FIRST, (m,)), r)
    return backend.move_axis(rows, 0, -2)


def samples(
    backend: Backend, stretch: Stretch, batch: Shape, n: int, mean: Array, t: Array, gain: float
) -> Array:
    """(count, n, k), for means (..., 1, k) and T (..., m, k), with 0 < m < n. The batch varies fastest."""
    xp, m, k = backend.xp, int(t.shape[-2]), t.shape[-1]
    way = route(gate.on_cpu(backend, mean, t) if stretch.is_on_host() else None, n, m, k)
    if way == "kernel":
        mean, t = (xp.broadcast_to(x, (*batch, *x.shape[-2:])) if batch else x for x in (mean, t))
        return scatter.tall_copies(backend, stretch, n, mean, t, None, gain)

    def copies_of(part: Stretch) -> Array:
        normals = xp.reshape(draw.items(backend, Normals(n * m), part), (-1, *batch, n, m))
        if way == "Cholesky":
            found = backend.run(frames.scatter, normals, mean, t, None, gain)
        else:
            q, r = qr.factors(backend, backend.run(moments.beside_ones, normals))
            found = backend.run(moments.from_qr, q, r, mean, t, gain)
        return xp.reshape(found, (-1, n, k))

    return tiles.in_parts(backend, copies_of, stretch, n * m, backend.count(batch))
