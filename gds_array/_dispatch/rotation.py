"""The two routes of `rotate`, from draws and `_core.frames`.

Both take a table, (n, columns), and K or None, and return (count, n, columns).
"""

import math
from collections.abc import Iterator
from typing import Any

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._core import frames
from gds_array._core.sequence import LARGEST_N, PANEL_GRAIN, Matrices, Normals, Panel, Stretch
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


def _is_on_host(stretch: Stretch) -> bool:
    return isinstance(stretch.key, int) and isinstance(stretch.start, int)


def _given(*arrays: Array) -> list[Array]:
    return [array for array in arrays if array is not None]


def scatter(backend: Backend, stretch: Stretch, n: int, fixed: Array, t: Array, k: Array) -> Array:
    """`frames.scatter`, on the normals of a stretch."""
    rank = int(t.shape[0])
    suits = _is_on_host(stretch) and rank + (0 if k is None else k.shape[1]) <= _tuning.KERNEL_SCATTER
    if kernels := paths.cpu_kernels(backend, *_given(fixed, t, k), suits=suits):
        return kernels.scatter(backend, stretch, n, fixed, t, k)
    copies = []
    for part in _parts(backend, stretch, n * rank):
        normals = backend.xp.reshape(paths.draw(backend, Normals(n * rank), part), (-1, n, rank))
        copies.append(backend.run(frames.scatter, normals, fixed, t, k))
    return _joined(backend, copies)


def _tall(backend: Backend, table: Array, k: Array, stretch: Stretch) -> Array:
    differentiable = any(backend.needs_derivative(array) for array in _given(table, k))
    fixed, t = backend.run(frames.factor, table, k, differentiable=differentiable, by_blocks=backend.on_cpu)
    return scatter(backend, stretch, int(table.shape[0]), fixed, t, k)  # a tracer's length may be no int


def _by_matrices(backend: Backend, table: Array, k: Array, stretch: Stretch) -> Array:
    n, columns = map(int, table.shape)
    fixer = k is not None and paths.cpu_kernels(
        backend, k, suits=n <= _tuning.KERNEL_FIXING and _is_on_host(stretch)
    )
    multiplier = fixer and paths.cpu_kernels(backend, table, suits=True)
    copies = []
    # With as many columns as rows, the matrices take no more room than the result.
    whole = Stretch(stretch.key, stretch.start, (math.prod(stretch.size),))
    for part in [whole] if columns >= n else _parts(backend, stretch, n * n):
        a = paths.draw(backend, Matrices(n), part)
        if k is not None:
            a = (fixer or portable).fixing(backend, a, k)
        copies.append((multiplier or portable).multiply(backend, a, table))
    return _joined(backend, copies)


def _panels(backend: Backend, n: int) -> list[Panel]:
    """All the reflectors, from the shortest on."""
    longest = n - 1 + -(n - 1) % PANEL_GRAIN
    width = max(_tuning.REFLECT_PANEL_WIDTH, -(-longest // (backend.most_panels * PANEL_GRAIN)) * PANEL_GRAIN)
    return [Panel(length, min(width, length)) for length in range(longest, 0, -width)][::-1]


def _by_panels(backend: Backend, table: Array, stretch: Stretch) -> Array:
    n, columns = map(int, table.shape)
    y, means = backend.run(frames.to_coordinates, table)
    copies, panels = [], _panels(backend, n)
    for part in _parts(backend, stretch, n * max(columns, panels[-1].width)):
        tail = None
        for panel in panels:
            tail = backend.run(frames.reflect, paths.draw(backend, panel, part), y, tail)
        copies.append(backend.run(frames.from_coordinates, tail, means))
    return _joined(backend, copies)


def _rotating_kernels(backend: Backend, x: Array, n: int, columns: int, stretch: Stretch) -> Any:
    """The CPU's launchers, if they serve the dense route whole."""
    suits = n <= _tuning.KERNEL_PRODUCT or (
        n <= _tuning.STRIP_REFLECT and columns <= _tuning.STRIP_REFLECT_ASPECT * n
    )
    return paths.cpu_kernels(backend, x, suits=suits and n > 1 and _is_on_host(stretch))


def _panels_gain(backend: Backend, n: int, columns: int, stretch: Stretch) -> bool:
    if n < _tuning.PANEL_REFLECT or columns > _tuning.PANEL_REFLECT_ASPECT * n:
        return n > LARGEST_N
    return (
        n >= _tuning.PANEL_REFLECT_OVER_KERNEL
        or paths.choose_for_draw(backend, Matrices(n), stretch) == "portable"
    )


def _dense(backend: Backend, table: Array, k: Array, stretch: Stretch) -> Array:
    n, columns = map(int, table.shape)
    if k is None:
        if _panels_gain(backend, n, columns, stretch):
            return _by_panels(backend, table, stretch)
        return _by_matrices(backend, table, k, stretch)
    width = columns + int(k.shape[1])
    if n <= _tuning.KERNEL_FIXING or (width >= n and n <= LARGEST_N):
        return _by_matrices(backend, table, k, stretch)
    beside, fixed = backend.run(frames.beside_design, table, k)
    copies = []
    for part in _parts(backend, stretch, n * width):
        turned = rotate(backend, beside, 0, None, part, tall=False)
        copies.append(
            backend.run(frames.rejoin, turned, fixed, k, differentiable=backend.needs_derivative(k))
        )
    return _joined(backend, copies)


def _as_table(backend: Backend, x: Array, axis: int) -> Array:
    return backend.xp.reshape(backend.move_axis(x, axis, 0), (x.shape[axis], -1))


def _as_copies(backend: Backend, tables: Array, size: Shape, shape: Shape, axis: int) -> Array:
    """The inverse of `_as_table` for each copy."""
    moved = backend.xp.reshape(tables, (*size, shape[axis], *shape[:axis], *shape[axis + 1 :]))
    return backend.move_axis(moved, len(size), len(size) + axis)


def rotate(backend: Backend, x: Array, axis: int, k: Array, stretch: Stretch, tall: bool) -> Array:
    """Rotated copies of `x`, which has entries, in shape `(*stretch.size, *x.shape)`."""
    n = x.shape[axis]
    if (
        not tall
        and k is None
        and (kernels := _rotating_kernels(backend, x, n, math.prod(x.shape) // n, stretch))
    ):
        return kernels.rotate(backend, x, axis, stretch)
    tables = (_tall if tall else _dense)(backend, backend.run(_as_table, x, axis=axis), k, stretch)
    return backend.run(_as_copies, tables, size=stretch.size, shape=tuple(x.shape), axis=axis)
