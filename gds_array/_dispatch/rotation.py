"""The two routes of `rotate`, from draws and `_core.frames`.

Both take a table, (n, columns), and K or None, and return (count, n, columns).
"""

import math
from collections.abc import Iterator

from gds_array import _kernels, _tuning
from gds_array._backends.base import Backend
from gds_array._core import frames
from gds_array._core.sequence import Matrices, Normals, Stretch
from gds_array._dispatch import paths, portable
from gds_array._typing import Array, Shape


def _parts(backend: Backend, stretch: Stretch, entries: int) -> Iterator[Stretch]:
    """The stretch in flat parts, to bound the `entries` for each copy that are held beside the result."""
    count = math.prod(stretch.size)
    step = max(1, _tuning.COPY_TILES * backend.tile // entries)
    if backend.mode == "traced" or count <= step or not isinstance(stretch.start, int):
        yield Stretch(stretch.key, stretch.start, (count,))
        return
    for first in range(0, count, step):
        yield Stretch(stretch.key, stretch.start + first, (min(step, count - first),))


def _joined(backend: Backend, parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else backend.xp.concat(parts, axis=0)


def _tall(backend: Backend, table: Array, k: Array, stretch: Stretch) -> Array:
    n, columns = map(int, table.shape)  # a tracer may give something else, which a draw cannot take
    differentiable = backend.needs_derivative(table) or (k is not None and backend.needs_derivative(k))
    fixed, t = backend.run(frames.factor, table, k, differentiable=differentiable, by_blocks=backend.on_cpu)
    copies = []
    for part in _parts(backend, stretch, n * columns):
        normals = backend.xp.reshape(paths.draw(backend, Normals(n * columns), part), (-1, n, columns))
        copies.append(backend.run(frames.scatter, normals, fixed, t, k))
    return _joined(backend, copies)


def _dense(backend: Backend, table: Array, k: Array, stretch: Stretch) -> Array:
    n, columns = map(int, table.shape)
    copies = []
    # With as many columns as rows, the matrices take no more room than the result.
    whole = Stretch(stretch.key, stretch.start, (math.prod(stretch.size),))
    for part in [whole] if columns >= n else _parts(backend, stretch, n * n):
        a = paths.draw(backend, Matrices(n), part)
        if k is not None:
            a = backend.run(frames.fixing, a, k, differentiable=backend.needs_derivative(k))
        copies.append(portable.multiply(backend, a, table))
    return _joined(backend, copies)


def _as_table(backend: Backend, x: Array, axis: int) -> Array:
    return backend.xp.reshape(backend.move_axis(x, axis, 0), (x.shape[axis], -1))


def _as_copies(backend: Backend, tables: Array, size: Shape, shape: Shape, axis: int) -> Array:
    """The inverse of `_as_table` for each copy."""
    moved = backend.xp.reshape(tables, (*size, shape[axis], *shape[:axis], *shape[axis + 1 :]))
    return backend.move_axis(moved, len(size), len(size) + axis)


def rotate(backend: Backend, x: Array, axis: int, k: Array, stretch: Stretch, tall: bool) -> Array:
    """Rotated copies of `x`, which has entries, in shape `(*stretch.size, *x.shape)`."""
    suits = backend.on_cpu and not tall and k is None and 1 < x.shape[axis] <= _tuning.KERNEL_PRODUCT
    on_host = isinstance(stretch.key, int) and isinstance(stretch.start, int)
    if paths.choose(backend, x, kernel_suits=suits and on_host) == "kernel":
        return _kernels.load("cpu").rotate(backend, x, axis, stretch)
    tables = (_tall if tall else _dense)(backend, backend.run(_as_table, x, axis=axis), k, stretch)
    return backend.run(_as_copies, tables, size=stretch.size, shape=tuple(x.shape), axis=axis)
