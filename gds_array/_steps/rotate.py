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
from gds_array._core import assembly, frames, reflectors
from gds_array._core.sequence import LARGEST_N, PANEL_GRAIN, Matrices, Normals, Panel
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


def copies(backend: Backend, x: Array, axis: int, k: Array, stretch: Stretch, is_tall: bool) -> Array:
    """(*stretch.size, *x.shape), for an x with entries. `k` is K, or None."""
    n, kept = x.shape[axis], 0 if k is None else k.shape[1]
    target = gate.on_cpu(backend, x, k) if stretch.is_on_host() else None
    columns = backend.count(x.shape[:axis] + x.shape[axis + 1 :])
    method, design = route(target, n, columns, kept, backend.count(stretch.size), is_tall=is_tall)
    if k is None and method in _KERNELS:  # these take the array as it lies
        return _KERNELS[method](backend, x, axis, stretch)
    table = backend.run(assembly.as_table, x, axis=axis)
    if is_tall:
        tables = _tall(backend, table, k, stretch, by_kernel=method == "tall kernel")
    elif design == "beside":
        tables = _beside_design(method, backend, table, k, stretch)
    else:
        tables = _dense(Route(method, design), backend, table, k, stretch)
    return backend.run(assembly.as_copies, tables, x, size=stretch.size, axis=axis)


def _by_product_kernel(backend: Backend, x: Array, axis: int, stretch: Stretch) -> Array:
    item = Matrices(x.shape[axis])
    way = draw_eager.choose(backend, item, math.prod(stretch.size))
    return product.multiply(backend, draw_eager.follow(way, backend, item, stretch), x, axis)


_KERNELS: dict[Method, Callable[[Backend, Array, int, Stretch], Array]] = {
    "lanes kernel": reflect.by_lanes,
    "strips kernel": reflect.by_strips,
    "product kernel": _by_product_kernel,
}


# From here on a table is (n, columns), and its copies are (count, n, columns).


def _tall(backend: Backend, table: Array, k: Array, stretch: Stretch, *, by_kernel: bool) -> Array:
    n = int(table.shape[0])  # a tracer may give something else, which a draw cannot take
    if by_kernel:
        return scatter.tall_copies(backend, stretch, n, *factor.split(backend, table, k), k, 1.0)
    differentiable = backend.needs_derivative(table) or (k is not None and backend.needs_derivative(k))
    fixed, t = backend.run(frames.factor, table, k, differentiable=differentiable, by_blocks=backend.on_cpu)
    rank = int(t.shape[0])

    def copies_of(part: Stretch) -> Array:
        normals = backend.xp.reshape(draw.items(backend, Normals(n * rank), part), (-1, n, rank))
        return backend.run(frames.scatter, normals, fixed, t, k, 1.0)

    return tiles.in_parts(backend, copies_of, stretch, n * rank)


def _beside_design(method: Method, backend: Backend, table: Array, k: Array, stretch: Stretch) -> Array:
    beside, fixed = backend.run(frames.beside_design, table, k)

    def copies_of(part: Stretch) -> Array:
        if method in _KERNELS:
            turned = _KERNELS[method](backend, beside, 0, part)
        else:
            turned = _dense(Route(method), backend, beside, None, part)
        return backend.run(frames.rejoin, turned, fixed, k, differentiable=backend.needs_derivative(k))

    return tiles.in_parts(backend, copies_of, stretch, math.prod(beside.shape))


def _dense(way: Route, backend: Backend, table: Array, k: Array, stretch: Stretch) -> Array:
    if way.method == "panels":
        return _by_panels(backend, table, stretch)
    n = int(table.shape[0])

    def copies_of(part: Stretch) -> Array:
        a = draw.items(backend, Matrices(n), part)
        if way.design == "fixing kernel":
            a = jacobi.fixing(backend, a, k)
        elif way.design == "fixing":
            a = backend.run(frames.fixing, a, k, differentiable=backend.needs_derivative(k))
        if way.method == "product kernel":
            return product.multiply(backend, a, table, 0)
        return backend.run(_multiply, a, table)

    # With as many columns as rows, the matrices take no more room than the result.
    return tiles.in_parts(backend, copies_of, stretch, 0 if backend.count(table.shape[1:]) >= n else n * n)


def _multiply(backend: Backend, a: Array, table: Array) -> Array:
    """`frames.multiply`, on as many columns at a time as can be centred in cache."""
    return tiles.tiled(backend, lambda columns: (frames.multiply(backend, a, columns),), table, axis=-1)[0]


def _by_panels(backend: Backend, table: Array, stretch: Stretch) -> Array:
    n, (y, units, means) = int(table.shape[0]), backend.run(frames.to_coordinates, table)
    grains = -(-(n - 1) // PANEL_GRAIN)
    width = -(-grains // reflectors.most_panels(backend)) * PANEL_GRAIN
    longest_first = [Panel(length, min(width, length)) for length in range(grains * PANEL_GRAIN, 0, -width)]

    def copies_of(part: Stretch) -> Array:
        tail = None
        for panel in reversed(longest_first):
            tail = backend.run(frames.reflect, draw.items(backend, panel, part), y, tail)
        return backend.run(frames.from_coordinates, tail, units, means)

    return tiles.in_parts(backend, copies_of, stretch, n * (table.shape[1] + width))
