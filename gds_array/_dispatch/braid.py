"""The norm of the Yang-Baxter residual, from as many of its columns or probes at a time as fit."""

import math

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._core import kronecker
from gds_array._core.sequence import Normals, Stretch
from gds_array._dispatch import paths
from gds_array._typing import Array, Key


def residual_norm(backend: Backend, a: Array, n: int, probes: int | None, key: Key) -> Array:
    """Exact if `probes` is None, and else an estimate from that many Gaussian vectors of the key."""
    total = n**3 if probes is None else probes
    step = max(1, _tuning.RESIDUAL_ENTRIES // (n**3 * max(1, math.prod(a.shape[:-2]))))
    if probes is None:
        step = min(step, max(n * n, backend.tile // n**3))  # wider steps would only leave the cache
    a, scale = backend.run(kronecker.power_of_two_scale, a)  # keeps the cubes in range
    squares: Array = 0.0
    for first in range(0, total, step):
        count = min(step, total - first)
        if probes is None:
            vectors = backend.run(kronecker.unit_vectors, first, length=n**3, count=count)
        else:
            vectors = paths.draw(backend, Normals(n**3), Stretch(key, first, (count,))).mT
        squares = squares + backend.run(kronecker.braid_squares, a, vectors, n=n)
    return backend.run(kronecker.rescaled_norm, squares / (probes or 1), scale)
