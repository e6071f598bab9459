"""The two routes of `rotate`, from draws and `_core.frames`.

Both take a table, (n, columns), and K or None, and return (count, n, columns).
"""

import math

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._core import frames
from gds_array._core.sequence import LARGEST_N, PANEL_GRAIN, Matrices, Normals, Panel, Stretch
from gds_array._dispatch import paths, portable
from gds_array._dispatch.copies import in_parts, kernels_for
from gds_array._typing import Array, Shape


def _width(k: Array) -> int:
    return 0 if k is None else int(k.shape[1])


# The tall route.


def tall_copies(backend: Backend, stretch: Stretch, n: int, fixed: Array, t: Array, k: Array) -> Array:
    """`frames.scatter`, on the normals of a stretch."""
    rank = int(t.shape[0])
    suits = max(rank + _width(k), t.shape[1]) <= _tuning.KERNEL_SCATTER
    kernels = kernels_for(backend, stretch, fixed, t, k, suits=suits)
    if kernels is not None:
        return kernels.tall_copies(backend, stretch, n, fixed, t, k)

    def copies_of(part: Stretch) -> Array:
        normals = backend.xp.reshape(paths.draw(backend, Normals(n * rank), part), (-1, n, rank))
        return backend.run(frames.scatter, normals, fixed, t, k)

    return in_parts(backend, copies_of, stretch, n * rank)


def _tall(backend: Backend, table: Array, k: Array, stretch: Stretch) -> Array:
    n, columns = map(int, table.shape)  # a tracer may give something else, which a draw cannot take
    kernels = kernels_for(backend, stretch, table, k, suits=columns + _width(k) <= _tuning.KERNEL_SCATTER)
    fixed, t = (kernels or portable).tall_factor(backend, table, k)
    return tall_copies(backend, stretch, n, fixed, t, k)


# The dense route.


def _by_matrices(backend: Backend, table: Array, k: Array, stretch: Stretch) -> Array:
    n, columns = map(int, table.shape)
    fixer = kernels_for(backend, stretch, k, suits=n <= _tuning.KERNEL_FIXING) or portable
    multiplier = kernels_for(backend, stretch, table, k, suits=1 < n <= _tuning.KERNEL_PRODUCT) or portable

    def copies_of(part: Stretch) -> Array:
        a = paths.draw(backend, Matrices(n), part)
        return multiplier.multiply(backend, a if k is None else fixer.fixing(backend, a, k), table)

    # With as many columns as rows, the matrices take no more room than the result.
    return in_parts(backend, copies_of, stretch, 0 if columns >= n else n * n)


def _panels(backend: Backend, n: int) -> list[Panel]:
    """All the reflectors, from the shortest on."""
    grains = -(-(n - 1) // PANEL_GRAIN)
    width = -(-grains // backend.most_panels) * PANEL_GRAIN
    return [Panel(length, min(width, length)) for length in range(grains * PANEL_GRAIN, 0, -width)][::-1]


def _by_panels(backend: Backend, table: Array, stretch: Stretch) -> Array:
    n, columns = map(int, table.shape)
    (y, means), panels = backend.run(frames.to_coordinates, table), _panels(backend, n)

    def copies_of(part: Stretch) -> Array:
        tail = None
        for panel in panels:
            tail = backend.run(frames.reflect, paths.draw(backend, panel, part), y, tail)
        return backend.run(frames.from_coordinates, tail, means)

    return in_parts(backend, copies_of, stretch, n * max(columns, panels[-1].width))


def _beside_design(backend: Backend, table: Array, k: Array, stretch: Stretch) -> Array:
    """K and the table are rotated together, as if there were no design, and the result is then corrected."""
    beside, fixed = backend.run(frames.beside_design, table, k)

    def copies_of(part: Stretch) -> Array:
        turned = rotate(backend, beside, 0, None, part, tall=False)
        return backend.run(frames.rejoin, turned, fixed, k, differentiable=backend.needs_derivative(k))

    return in_parts(backend, copies_of, stretch, math.prod(beside.shape))


def _dense(backend: Backend, table: Array, k: Array, stretch: Stretch) -> Array:
    n, columns = map(int, table.shape)
    is_narrow = columns + _width(k) <= _tuning.PANEL_REFLECT_ASPECT * n or n > LARGEST_N
    if k is not None and is_narrow and n > _tuning.KERNEL_FIXING:
        return _beside_design(backend, table, k, stretch)
    if k is None and is_narrow and n >= _tuning.PANEL_REFLECT:
        return _by_panels(backend, table, stretch)
    return _by_matrices(backend, table, k, stretch)


def _as_table(backend: Backend, x: Array, axis: int) -> Array:
    return backend.xp.reshape(backend.move_axis(x, axis, 0), (x.shape[axis], -1))


def _as_copies(backend: Backend, tables: Array, size: Shape, shape: Shape, axis: int) -> Array:
    """The inverse of `_as_table` for each copy."""
    moved = backend.xp.reshape(tables, (*size, shape[axis], *shape[:axis], *shape[axis + 1 :]))
    return backend.move_axis(moved, len(size), len(size) + axis)


def rotate(backend: Backend, x: Array, axis: int, k: Array, stretch: Stretch, tall: bool) -> Array:
    """Rotated copies of `x`, which has entries, in shape `(*stretch.size, *x.shape)`."""
    if k is None and not tall:
        n = x.shape[axis]
        is_narrow = math.prod(x.shape) <= _tuning.STRIP_REFLECT_ASPECT * n * n
        suits = 1 < n <= (_tuning.STRIP_REFLECT if is_narrow else _tuning.KERNEL_PRODUCT)
        kernels = kernels_for(backend, stretch, x, suits=suits)
        if kernels is not None:
            return kernels.rotate(backend, x, axis, stretch)
    tables = (_tall if tall else _dense)(backend, backend.run(_as_table, x, axis=axis), k, stretch)
    return backend.run(_as_copies, tables, size=stretch.size, shape=tuple(x.shape), axis=axis)
