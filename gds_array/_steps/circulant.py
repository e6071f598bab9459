"""Copies of series under circulant rotations. There is one route: the library's FFT."""

import math

from gds_array._arguments.keys import Stretch
from gds_array._backends.base import Backend
from gds_array._core import assembly, circulant
from gds_array._core.sequence import Matrices, Normals
from gds_array._steps import draw, tiles
from gds_array._typing import Array, Shape


def _as_copies(backend: Backend, series: Array, like: Array, *, size: Shape, axis: int) -> Array:
    return assembly.as_copies(backend, series.mT, like, size=size, axis=axis)


def copies(backend: Backend, x: Array, axis: int, stretch: Stretch, inverse: bool) -> Array:
    """(*stretch.size, *x.shape), for an x with entries."""
    n, (spectra, levels) = int(x.shape[axis]), backend.run(circulant.spectra, x, axis=axis)

    def copies_of(part: Stretch) -> Array:
        normals = draw.items(backend, Normals((n - 1) // 2 * 2), part)
        swaps = None if n % 2 else draw.items(backend, Matrices(2), part)
        return backend.run(circulant.series, normals, swaps, spectra, levels, n=n, inverse=inverse)

    series = tiles.in_parts(backend, copies_of, stretch, math.prod(x.shape))
    return backend.run(_as_copies, series, x, size=stretch.size, axis=axis)
