"""Rotated copies of a table of n rows, which leave the mean and the columns of K fixed.

A tall table is replaced by a random frame times its own factor. Any other is multiplied by the seed's
matrix A. `frames.is_tall` tells the two apart, and seeds depend on that. They depend on no other choice.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

from gds_array import _forks, _tuning
from gds_array._arguments.keys import Positions
from gds_array._backends.base import Backend
from gds_array._compiler.targets import Target
from gds_array._core import frames, reflectors, weighting
from gds_array._core.design import weighted_span
from gds_array._core.sequence import LARGEST_N, PANEL_GRAIN, Matrices, Normals, Panel
from gds_array._core.tables import as_copies, as_table
from gds_array._kernels.rotate import cholesky_qr, factor, product, reflect, rows, stabiliser
from gds_array._kernels.rotate.weighting import weights_of
from gds_array._steps import draw, draw_eager, gate, tiles, verify
from gds_array._typing import Array

Method: TypeAlias = Literal[
    "tall kernel",
    "tall",
    "lanes kernel",  # The table passes through A's reflectors, with another copy in each lane of a vector.
    "strips kernel",  # The same, with another column in each lane.
    "panels",  # The same, by the library's products.
    "product kernel",  # A is formed, and a kernel multiplies by it.
    "CUDA kernel",  # The same, on a GPU.
    "product",  # A is formed, and the library multiplies by it.
]


class Route(NamedTuple):
    method: Method
    #: How K is kept fixed. "stabiliser" changes each A into a matrix that fixes K. "augmented" multiplies
    #: [K, residual] by the unchanged A, and `frames.rejoin` finds the same result from that product. It is
    #: None if there is no K, and for a tall table, whose methods deal with K themselves.
    design: Literal["stabiliser kernel", "stabiliser", "augmented"] | None = None


def route(target: Target | None, n: int, columns: int, kept: int, count: int, *, is_tall: bool) -> Route:
    """Choose the route for `count` copies of a table, with a K of `kept` columns."""
    if target is None or target.device == "cpu":
        return _without_cuda(target, n, columns, kept, count, is_tall)
    way = _without_cuda(None, n, columns, kept, count, is_tall)
    fills_blocks = columns >= min(count, _tuning.CUDA_PRODUCT_COLUMNS)
    has_kernel = way.method == "product" and 1 < n <= _tuning.CUDA_PRODUCT and fills_blocks
    return Route("CUDA kernel", way.design) if has_kernel else way


def _without_cuda(target: Target | None, n: int, columns: int, kept: int, count: int, is_tall: bool) -> Route:
    if is_tall:
        widest = min(_tuning.KERNEL_TALL, rows.ROWS - 1)  # The kernels' triangle must fit in a block of rows.
        return Route("tall kernel" if target and columns + kept <= widest else "tall")
    if kept == 0:
        return Route(_without_design(target, n, columns, count))
    if target and n <= _tuning.KERNEL_STABILISER:
        return Route("product kernel", "stabiliser kernel")
    if n > _tuning.KERNEL_STABILISER and _is_narrow(n, columns + kept):
        return Route(_without_design(target, n, columns + kept, count), "augmented")
    return Route(_product(target, n), "stabiliser")


def _is_narrow(n: int, columns: int) -> bool:
    """Return whether forming A would be the larger part of the work, or impossible."""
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


def weighted(backend: Backend, k: Array | None, weights: Array | None) -> tuple[Array | None, Array | None]:
    """Return the `k` and `r` that `copies` takes, from the weights and the design's K in the widest dtype."""
    if weights is None:
        return None if k is None else backend.cast(k), None
    wide = backend.widest()
    r = wide.run(weighting.roots, wide.cast(weights))
    return weighted_by_roots(backend, k, r), backend.cast(r)


def weighted_by_roots(backend: Backend, k: Array | None, r: Array | None) -> Array | None:
    """Return the K of a table that `weighting.turn` has turned, from arguments in the widest dtype."""
    if k is not None and r is not None:
        wide = backend.widest()
        k = wide.run(weighted_span, k, r, differentiable=wide.needs_derivative(k) or wide.needs_derivative(r))
    return None if k is None else backend.cast(k)


@gate.with_fallback
def copies(
    backend: Backend,
    x: Array,
    axis: int,
    k: Array | None,
    r: Array | None,
    positions: Positions,
    is_tall: bool,
) -> Array:
    """Return the rotated copies of a non-empty x, in the shape (*positions.size, *x.shape).

    `k` and `r` come from `weighted`. `r`, of shape (n, 1), holds the scaled square roots of the weights. With
    weights, `k` is the K of the table after `weighting.turn`, and not the design's own.
    """
    n, kept = x.shape[axis], 0 if k is None else k.shape[1]
    reading = gate.reading if r is None else gate.on_cpu  # The CUDA kernel takes no weights.
    target = reading(backend, x, k, r) if positions.is_on_host() else None
    columns, count = backend.count(x.shape[:axis] + x.shape[axis + 1 :]), backend.count(positions.size)
    method, design = route(target, n, columns, kept, count, is_tall=is_tall)
    if method == "CUDA kernel" and not _is_verified(backend, n):
        method, design = route(None, n, columns, kept, count, is_tall=is_tall)
    if design is None and method in _KERNELS:  # These kernels take the array as it lies in memory.
        return _KERNELS[method](backend, x, axis, positions, r)
    table, flat = backend.run(as_table, x, axis=axis), positions.flat()
    if method == "tall kernel":
        weights = weights_of(backend, r)
        means, t = factor.split(backend, table, k, weights)
        tables = cholesky_qr.tall_copies(backend, flat, n, means, t, k, weights, 1.0)
    elif is_tall:
        tables = _with_equal_weights(backend, table, r, lambda y: _tall(backend, y, k, flat))
    elif design == "augmented":
        tables = _with_equal_weights(backend, table, r, lambda y: _augmented(method, backend, y, k, flat))
    else:
        tables = _dense(Route(method, design), backend, table, k, r, flat)
    return backend.run(as_copies, tables, x, size=positions.size, axis=axis)


def _by_product_kernel(backend: Backend, x: Array, axis: int, positions: Positions, r: Array | None) -> Array:
    return product.multiply(backend, draw.items(backend, Matrices(x.shape[axis]), positions), x, axis, r)


def _cuda_product(backend: Backend, a: Array, x: Array, axis: int) -> Array:
    with _forks.importing():
        from gds_array._kernels.rotate import cuda

    return cuda.multiply(backend, a, x, axis)


def _is_verified(backend: Backend, n: int) -> bool:
    """Compare the CUDA product with the portable one, on two copies that each end in a ragged block."""
    columns = 3 * verify.COUNT  # A thread may hold two.

    def given(own: Backend, *shape: int) -> Array:
        return own.memory.from_numpy(verify.noise(*shape).astype(own.working))

    return verify.passes(
        backend,
        f"rotating {n} rows",
        lambda own: [_cuda_product(own, given(own, 2, n, n), given(own, n, columns), 0)],
        lambda own: [frames.multiply(own, given(own, 2, n, n), given(own, n, columns))],
    )


def _by_cuda_kernel(backend: Backend, x: Array, axis: int, positions: Positions, _r: Array | None) -> Array:
    n = x.shape[axis]

    def copies_of(part: Positions) -> Array:
        return _cuda_product(backend, draw.items(backend, Matrices(n), part), x, axis)

    # With as many columns as rows, the matrices take no more room than the result.
    made = tiles.in_parts(backend, copies_of, positions, 0 if math.prod(x.shape) >= n * n else n * n)
    return backend.xp.reshape(made, (*positions.size, *x.shape))


_KERNELS: dict[Method, Callable[[Backend, Array, int, Positions, Array | None], Array]] = {
    "lanes kernel": reflect.by_lanes,
    "strips kernel": reflect.by_strips,
    "product kernel": _by_product_kernel,
    "CUDA kernel": _by_cuda_kernel,
}


# From here on a table is (n, columns), positions lie along one axis, and the copies are (count, n, columns).


def _with_equal_weights(
    backend: Backend, table: Array, r: Array | None, rotated: Callable[[Array], Array]
) -> Array:
    """Return the copies that `rotated` makes of a table with equal weights, for a table with root weights r.

    Both changes go by tiles, and the second overwrites the copies. So at most one more table is held.
    """
    if r is None:
        return rotated(table)
    y, means = tiles.tiled(backend, lambda part: backend.run(weighting.turn, part, r), table, axis=-1)
    tables = rotated(y)
    del y
    return tiles.replaced(backend, lambda part: backend.run(weighting.undo, part, r, means), tables, r)


def _tall(backend: Backend, table: Array, k: Array | None, positions: Positions) -> Array:
    n = int(table.shape[0])  # A tracer may give a length as a tensor, which a draw cannot take.
    differentiable = backend.needs_derivative(table) or (k is not None and backend.needs_derivative(k))
    fixed, t = backend.run(frames.factor, table, k, differentiable=differentiable, by_blocks=backend.on_cpu)
    rank = int(t.shape[0])

    def copies_of(part: Positions) -> Array:
        normals = backend.xp.reshape(draw.items(backend, Normals(n * rank), part), (-1, n, rank))
        return backend.run(frames.from_cholesky_qr, normals, fixed, t, k, 1.0)

    return tiles.in_parts(backend, copies_of, positions, n * rank)


def _augmented(method: Method, backend: Backend, table: Array, k: Array, positions: Positions) -> Array:
    augmented, fixed = backend.run(frames.augment, table, k)

    def copies_of(part: Positions) -> Array:
        turned = _dense(Route(method), backend, augmented, None, None, part)
        return backend.run(frames.rejoin, turned, fixed, k, differentiable=backend.needs_derivative(k))

    return tiles.in_parts(backend, copies_of, positions, math.prod(augmented.shape))


def _dense(
    way: Route, backend: Backend, table: Array, k: Array | None, r: Array | None, positions: Positions
) -> Array:
    if way.design is None and way.method in _KERNELS:
        return _KERNELS[way.method](backend, table, 0, positions, r)
    if way.method == "panels":
        return _with_equal_weights(backend, table, r, lambda y: _by_panels(backend, y, positions))
    n = int(table.shape[0])
    is_wide = backend.count(table.shape[1:]) >= n
    if r is not None and way.method == "product" and not is_wide:
        return _with_equal_weights(backend, table, r, lambda y: _dense(way, backend, y, k, None, positions))

    def copies_of(part: Positions) -> Array:
        a = draw.items(backend, Matrices(n), part)
        if way.design == "stabiliser kernel":
            a = stabiliser.to_stabiliser(backend, a, k)
        elif way.design == "stabiliser":
            a = backend.run(frames.to_stabiliser, a, k, differentiable=backend.needs_derivative(k))
        if way.method == "product kernel":
            return product.multiply(backend, a, table, 0, r)
        if way.method == "CUDA kernel":
            return _cuda_product(backend, a, table, 0)
        return backend.run(_multiply, a, table, r)

    # With as many columns as rows, the matrices take no more room than the result.
    return tiles.in_parts(backend, copies_of, positions, 0 if is_wide else n * n)


def _multiply(backend: Backend, a: Array, table: Array, r: Array | None) -> Array:
    """Return each A times the table, taking as many columns at a time as can be centred in cache.

    With weights, `weighting.undo` is applied to A instead of the product. That gives the same result for less
    work, since `_dense` passes weights here only if the table has at least n columns.
    """
    if r is None:
        return tiles.tiled(backend, lambda columns: (frames.multiply(backend, a, columns),), table, axis=-1)[
            0
        ]
    a = weighting.undo(backend, a, r, None)
    return tiles.tiled(
        backend, lambda columns: (weighting.multiply(backend, a, columns, r),), table, axis=-1
    )[0]


def _by_panels(backend: Backend, table: Array, positions: Positions) -> Array:
    n, (y, units, means) = int(table.shape[0]), backend.run(frames.to_coordinates, table)
    grains = -(-(n - 1) // PANEL_GRAIN)
    width = -(-grains // reflectors.most_panels(backend)) * PANEL_GRAIN
    longest_first = [Panel(length, min(width, length)) for length in range(grains * PANEL_GRAIN, 0, -width)]

    def copies_of(part: Positions) -> Array:
        tail = None
        for panel in reversed(longest_first):
            tail = backend.run(frames.reflect, draw.items(backend, panel, part), y, tail)
        return backend.run(frames.from_coordinates, tail, units, means)

    return tiles.in_parts(backend, copies_of, positions, n * (table.shape[1] + width))
