"""Rotated copies of a table of n rows, which leave the mean and the columns of K fixed.

A tall table is replaced by a random frame times its own factor. Any other is multiplied by the seed's
matrix A. `frames.is_tall` tells the two apart, and seeds depend on that. They depend on no other choice.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

from gds_array import _tuning
from gds_array._arguments.keys import Stretch
from gds_array._backends.base import Backend
from gds_array._core import assembly, frames, reflectors, weighting
from gds_array._core.sequence import LARGEST_N, PANEL_GRAIN, Matrices, Normals, Panel
from gds_array._core.weighting import Undo
from gds_array._kernels import factor, jacobi, product, reflect, scatter
from gds_array._kernels.targets import Target
from gds_array._steps import draw, draw_eager, gate, tiles
from gds_array._typing import Array

Method: TypeAlias = Literal[
    "tall kernel",
    "tall",
    "lanes kernel",  # the table passes through A's reflectors, with a copy in each lane of a vector...
    "strips kernel",  # ...or a column
    "panels",  # ...or by the library's products
    "product kernel",  # A is formed
    "product",
]


class Route(NamedTuple):
    method: Method
    #: How K is kept. "fixing" changes each A. "beside" turns K with the table, and corrects the result.
    design: Literal["fixing kernel", "fixing", "beside"] | None = None


def route(target: Target | None, n: int, columns: int, kept: int, count: int, *, is_tall: bool) -> Route:
    """For `count` copies, and a K of `kept` columns."""
    if is_tall:
        return Route("tall kernel" if target and columns + kept <= _tuning.KERNEL_SCATTER else "tall")
    if kept == 0:
        return Route(_without_design(target, n, columns, count))
    if target and n <= _tuning.KERNEL_FIXING:
        return Route("product kernel", "fixing kernel")
    if n > _tuning.KERNEL_FIXING and _is_narrow(n, columns + kept):
        return Route(_without_design(target, n, columns + kept, count), "beside")
    return Route(_product(target, n), "fixing")


def _is_narrow(n: int, columns: int) -> bool:
    """Whether forming A would be the larger part of the work, or impossible."""
    return columns <= n or n > LARGEST_N


def _product(target: Target | None, n: int) -> Method:
    return "product kernel" if target and 1 < n <= _tuning.KERNEL_PRODUCT else "product"


def _without_design(target: Target | None, n: int, columns: int, count: int) -> Method:
    if target and draw_eager.has_lanes(target, n, count):
        fits_scratch = n >= reflect.FEWEST_ROWS and columns <= n
        return "lanes kernel" if fits_scratch else _product(target, n)
    if target and 1 < n <= _tuning.STRIP_REFLECT and columns <= _tuning.STRIP_REFLECT_ASPECT * n:
        return "strips kernel"
    return "panels" if n >= _tuning.PANEL_REFLECT and _is_narrow(n, columns) else _product(target, n)


def copies(
    backend: Backend, x: Array, axis: int, k: Array, r: Array, stretch: Stretch, is_tall: bool
) -> Array:
    """(*stretch.size, *x.shape), for an x with entries. `k` is K, and `r` the weights' roots; or None."""
    n, kept = x.shape[axis], 0 if k is None else k.shape[1]
    target = gate.on_cpu(backend, x, k, r) if stretch.is_on_host() else None
    columns = backend.count(x.shape[:axis] + x.shape[axis + 1 :])
    method, design = route(target, n, columns, kept, backend.count(stretch.size), is_tall=is_tall)
    if k is None and r is None and method in _KERNELS:  # these take the array as it lies
        return _KERNELS[method](backend, x, axis, stretch, None)
    table, undo = backend.run(assembly.as_table, x, axis=axis), None
    if r is not None:
        table, undo = backend.run(weighting.turn, table, r)
    if is_tall:
        tables = _tall(backend, table, k, undo, stretch, by_kernel=method == "tall kernel")
    elif design == "beside":
        tables = _beside_design(method, backend, table, k, undo, stretch)
    else:
        tables = _dense(Route(method, design), backend, table, k, undo, stretch)
    return backend.run(assembly.as_copies, tables, x, size=stretch.size, axis=axis)


def _by_product_kernel(backend: Backend, x: Array, axis: int, stretch: Stretch, undo: Undo | None) -> Array:
    return product.multiply(backend, draw.items(backend, Matrices(x.shape[axis]), stretch), x, axis, undo)


_KERNELS: dict[Method, Callable[[Backend, Array, int, Stretch, Undo | None], Array]] = {
    "lanes kernel": reflect.by_lanes,
    "strips kernel": reflect.by_strips,
    "product kernel": _by_product_kernel,
}


# From here on a table is (n, columns), and its copies are (count, n, columns).


def _undone(backend: Backend, tables: Array, undo: Undo | None) -> Array:
    """This may overwrite the tables, since fresh memory costs more than the arithmetic."""
    if undo is None:
        return tables
    overwrite = backend.can_assign and not any(map(backend.needs_derivative, (tables, undo.inverse)))
    return backend.run(weighting.undone, tables, undo, overwrite=overwrite)


def _tall(
    backend: Backend, table: Array, k: Array, undo: Undo | None, stretch: Stretch, *, by_kernel: bool
) -> Array:
    n = int(table.shape[0])  # a tracer may give something else, which a draw cannot take
    if by_kernel:
        fixed, t = factor.split(backend, table, k)
        if undo is not None:  # a weighted table has no plain mean, so only its fit stays
            fixed = undo.means + 0 * fixed if k is None else _undone(backend, fixed, undo)
        return scatter.tall_copies(backend, stretch, n, fixed, t, k, 1.0, undo)
    differentiable = backend.needs_derivative(table) or (k is not None and backend.needs_derivative(k))
    fixed, t = backend.run(frames.factor, table, k, differentiable=differentiable, by_blocks=backend.on_cpu)
    rank = int(t.shape[0])

    def copies_of(part: Stretch) -> Array:
        normals = backend.xp.reshape(draw.items(backend, Normals(n * rank), part), (-1, n, rank))
        return backend.run(frames.scatter, normals, fixed, t, k, 1.0)

    # The normals are freed first, so that the way back reuses their memory.
    return tiles.in_parts(backend, lambda part: _undone(backend, copies_of(part), undo), stretch, n * rank)


def _beside_design(
    method: Method, backend: Backend, table: Array, k: Array, undo: Undo | None, stretch: Stretch
) -> Array:
    beside, fixed = backend.run(frames.beside_design, table, k)

    def copies_of(part: Stretch) -> Array:
        turned = _dense(Route(method), backend, beside, None, None, part)
        tables = backend.run(frames.rejoin, turned, fixed, k, differentiable=backend.needs_derivative(k))
        return _undone(backend, tables, undo)

    return tiles.in_parts(backend, copies_of, stretch, math.prod(beside.shape))


def _dense(
    way: Route, backend: Backend, table: Array, k: Array, undo: Undo | None, stretch: Stretch
) -> Array:
    if way.design is None and way.method in _KERNELS:
        return _KERNELS[way.method](backend, table, 0, stretch.part(0, math.prod(stretch.size)), undo)
    if way.method == "panels":
        return _by_panels(backend, table, undo, stretch)
    n = int(table.shape[0])
    is_wide = backend.count(table.shape[1:]) >= n

    def copies_of(part: Stretch) -> Array:
        a = draw.items(backend, Matrices(n), part)
        if way.design == "fixing kernel":
            a = jacobi.fixing(backend, a, k)
        elif way.design == "fixing":
            a = backend.run(frames.fixing, a, k, differentiable=backend.needs_derivative(k))
        if way.method == "product kernel":
            return product.multiply(backend, a, table, 0, undo)
        if undo is not None and is_wide:
            return backend.run(weighting.multiply, a, table, undo)
        return _undone(backend, backend.run(_multiply, a, table), undo)

    # With as many columns as rows, the matrices take no more room than the result.
    return tiles.in_parts(backend, copies_of, stretch, 0 if is_wide else n * n)


def _multiply(backend: Backend, a: Array, table: Array) -> Array:
    """`frames.multiply`, on as many columns at a time as can be centred in cache."""
    return tiles.tiled(backend, lambda columns: (frames.multiply(backend, a, columns),), table, axis=-1)[0]


def _by_panels(backend: Backend, table: Array, undo: Undo | None, stretch: Stretch) -> Array:
    n, (y, units, means) = int(table.shape[0]), backend.run(frames.to_coordinates, table)
    grains = -(-(n - 1) // PANEL_GRAIN)
    width = -(-grains // reflectors.most_panels(backend)) * PANEL_GRAIN
    longest_first = [Panel(length, min(width, length)) for length in range(grains * PANEL_GRAIN, 0, -width)]

    def copies_of(part: Stretch) -> Array:
        tail = None
        for panel in reversed(longest_first):
            tail = backend.run(frames.reflect, draw.items(backend, panel, part), y, tail)
        return _undone(backend, backend.run(frames.from_coordinates, tail, units, means), undo)

    return tiles.in_parts(backend, copies_of, stretch, n * (table.shape[1] + width))
