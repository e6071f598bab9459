"""The matrices that are applied without being formed: Kronecker products, Hadamard powers, circulants."""

import functools
import math
from collections.abc import Sequence

from gds_array._backends.base import Backend
from gds_array._core import circulant, factors, hadamard
from gds_array._core.sequence import Matrices, Normals, Stretch
from gds_array._dispatch import paths, portable
from gds_array._dispatch.copies import in_parts, kernels_for
from gds_array._typing import (
    Array,
    Shape,
)


def _kron_apply(backend: Backend, x: Array, *matrices: Array, axis: int) -> Array:
    xp, shape = backend.xp, tuple(x.shape)
    if any(matrix.ndim > 2 for matrix in matrices):  # their batch axes pair with x's others
        y = factors.apply(backend, backend.move_axis(x, axis, -1)[..., None], *matrices, is_final=True)
        return backend.move_axis(y[..., 0], -1, axis - x.ndim)
    slabs = xp.reshape(x, (math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])))
    y = factors.apply(backend, slabs, *matrices, is_final=True)
    return xp.reshape(y, (*shape[:axis], y.shape[1], *shape[axis + 1 :]))


def kron_apply(backend: Backend, x: Array, matrices: Sequence[Array], axis: int) -> Array:
    return backend.run(_kron_apply, x, *matrices, axis=axis)


def _hadamard_tile(backend: Backend, group: int, groups: Array) -> tuple[Array]:
    return (backend.cast(hadamard.transform(backend, backend.cast(groups), group), backend.result),)


def _hadamard(backend: Backend, x: Array, group: int, axis: int) -> Array:
    groups = backend.xp.reshape(x, (-1, group, math.prod(x.shape[axis + 1 :])))
    (y,) = portable.tiled(backend, functools.partial(_hadamard_tile, backend, group), groups)
    return backend.xp.reshape(y, x.shape)


def hadamard_transform(backend: Backend, x: Array, group: int, axis: int) -> Array:
    """For x in the result's dtype, with entries."""
    suits = group > 1 and math.prod(x.shape[axis + 1 :]) == 1
    kernels = paths.cpu_kernels(backend, x, suits=suits)
    if kernels is not None and kernels.takes_groups(backend.result, math.prod(x.shape)):
        return kernels.hadamard_transform(backend, x, group)
    return backend.run(_hadamard, x, group=group, axis=axis)


def _eigenvalues(backend: Backend, stretch: Stretch, n: int, inverse: bool) -> Array:
    kernels = kernels_for(backend, stretch, suits=True)
    if kernels is not None:
        return kernels.circulant_eigenvalues(backend, stretch, n, inverse)
    normals = (
        paths.draw(backend, Normals((n - 1) // 2 * 2), stretch)
        if n > 2
        else backend.zeros((*stretch.size, 0))
    )
    swaps = None if n % 2 else paths.draw(backend, Matrices(2), stretch)
    return backend.run(circulant.eigenvalues, normals, swaps, inverse=inverse)


def _spectra(backend: Backend, x: Array, axis: int) -> tuple[Array, Array]:
    return circulant.spectra(backend, backend.xp.reshape(backend.move_axis(x, axis, -1), (-1, x.shape[axis])))


def _as_copies(backend: Backend, series: Array, size: Shape, shape: Shape, axis: int) -> Array:
    moved = backend.xp.reshape(series, (*size, *shape[:axis], *shape[axis + 1 :], shape[axis]))
    return backend.move_axis(moved, -1, len(size) + axis)


def rotate_circulant(backend: Backend, x: Array, axis: int, stretch: Stretch, inverse: bool) -> Array:
    """Copies of `x`, which has entries, in shape `(*stretch.size, *x.shape)`."""
    n, (spectra, levels) = int(x.shape[axis]), backend.run(_spectra, x, axis=axis)

    def copies_of(part: Stretch) -> Array:
        return backend.run(circulant.series, _eigenvalues(backend, part, n, inverse), spectra, levels, n=n)

    series = in_parts(backend, copies_of, stretch, math.prod(x.shape))
    return backend.run(_as_copies, series, size=stretch.size, shape=tuple(x.shape), axis=axis)
