"""Samples with given moments, from draws and `_core.moments`."""

from typing import Literal, TypeAlias

from gds_array import _tuning
from gds_array._arguments.keys import FIRST, Stretch
from gds_array._backends.base import Backend
from gds_array._core import moments
from gds_array._core.sequence import Normals
from gds_array._kernels import scatter
from gds_array._kernels.targets import Target
from gds_array._steps import draw, gate, qr, rotate, tiles
from gds_array._typing import Array

#: How the frame is made orthonormal. The kernel is the twin of "Cholesky".
Route: TypeAlias = Literal["kernel", "Cholesky", "Householder"]


def route(target: Target | None, n: int, rank: int, columns: int) -> Route:
    if n < max(_tuning.CHOLESKY_ASPECT * rank, rank + _tuning.CHOLESKY_SPARE_ROWS):
        return "Householder"
    return "kernel" if target and max(rank, columns) <= _tuning.KERNEL_SCATTER else "Cholesky"


def shortening(backend: Backend, s: Array, rows: Array, m: int) -> tuple[Array, Array]:
    """`moments.shortening` to m rows."""
    r, probes = int(s.shape[0]), backend.zeros((0, s.shape[0]))
    if m > 0:
        probes = draw.items(backend, Normals(r), Stretch(moments.PROBE_KEY, FIRST, (m,)))
    w, lost = backend.run(moments.shortening, s, rows, probes, differentiable=backend.needs_derivative(s))
    return w, lost


def samples(backend: Backend, stretch: Stretch, n: int, mean: Array, t: Array) -> Array:
    """(count, n, k), for a T of (m, k) with 0 < m < n."""
    m = int(t.shape[0])
    way = route(gate.on_cpu(backend, mean, t) if stretch.is_on_host() else None, n, m, t.shape[1])
    if way != "Householder":
        twin = scatter.tall_copies if way == "kernel" else rotate.tall_copies
        return twin(backend, stretch, n, mean[None, :], t, None)

    def copies_of(part: Stretch) -> Array:
        normals = backend.xp.reshape(draw.items(backend, Normals(n * m), part), (-1, n, m))
        q, r = qr.factors(backend, backend.run(moments.beside_ones, normals))
        return backend.run(moments.from_qr, q, r, mean, t)

    return tiles.in_parts(backend, copies_of, stretch, n * m)
