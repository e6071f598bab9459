"""Samples with given moments, from draws and `_core.moments`."""

from gds_array._backends.base import Backend
from gds_array._core import moments
from gds_array._core.sequence import Normals, Stretch
from gds_array._dispatch import paths, rotation
from gds_array._dispatch.copies import in_parts
from gds_array._typing import (
    Array,
)

# Gaussians this tall are well conditioned in all but a vanishing share of draws, so Cholesky QR is accurate.
_TALL_ASPECT, _SPARE_ROWS = 4, 16


def shortening(backend: Backend, s: Array, rows: Array, m: int) -> tuple[Array, Array]:
    """`moments.shortening` to m rows."""
    r, probes = int(s.shape[0]), backend.zeros((0, s.shape[0]))
    if m > 0:
        probes = paths.draw(backend, Normals(r), Stretch(moments.PROBE_KEY, 0, (m,)))
    w, lost = backend.run(moments.shortening, s, rows, probes, differentiable=backend.needs_derivative(s))
    return w, lost


def samples(backend: Backend, stretch: Stretch, n: int, mean: Array, t: Array) -> Array:
    """(count, n, k), for a T of (m, k) with 0 < m < n."""
    m = int(t.shape[0])
    if n >= max(_TALL_ASPECT * m, m + _SPARE_ROWS):
        return rotation.tall_copies(backend, stretch, n, mean[None, :], t, None)

    def copies_of(part: Stretch) -> Array:
        normals = backend.xp.reshape(paths.draw(backend, Normals(n * m), part), (-1, n, m))
        q, r = paths.qr(backend, backend.run(moments.beside_ones, normals))
        return backend.run(moments.from_qr, q, r, mean, t)

    return in_parts(backend, copies_of, stretch, n * m)
