"""Rotated copies of a table in which each column has weights of its own."""

import functools
from collections.abc import Callable
from typing import Literal, TypeAlias

from gds_array import _tuning
from gds_array._arguments.keys import Positions
from gds_array._backends.base import Backend
from gds_array._compiler.targets import Target
from gds_array._core import column_weights
from gds_array._core.column_weights import Rotations, Spans
from gds_array._core.tables import as_copies, as_table
from gds_array._kernels.rotate import column_weights as kernel
from gds_array._kernels.rotate import logarithms
from gds_array._steps import gate, rotate, tiles
from gds_array._typing import Array

Route: TypeAlias = Literal["kernel", "matrices", "products"]


def route(target: Target | None, n: int, kept: int, count: int) -> Route:
    """Choose the route for `count` copies of n rows, and a K of `kept` columns."""
    if target and n * (1 + kept) <= _tuning.KERNEL_COLUMN_WEIGHTS:
        return "kernel"
    return "matrices" if count >= _tuning.COLUMN_WEIGHTS_COPIES * n else "products"


def _as_floats(backend: Backend, weights: Array) -> Array:
    """Return the weights in float32 or float64. Either stays as it is, so that no range is lost."""
    return weights if backend.dtypes.name(weights.dtype) in ("float32", "float64") else backend.cast(weights)


@gate.with_fallback
def log_sums(backend: Backend, weights: Array, axis: int) -> Array:
    """Return `column_weights.log_sums` in the widest dtype."""
    wide = backend.widest()
    table = backend.run(as_table, _as_floats(wide, weights), axis=axis)
    if gate.on_cpu(wide, table) and (sums := logarithms.log_sums(wide, table)) is not None:
        return sums
    return sum(
        wide.run(column_weights.log_sums, table[:, span])
        for span in tiles.column_spans(wide, table.shape, weights)
    )


def _turn(backend: Backend, x: Array, weights: Array, spans: Spans) -> tuple[Array, Rotations]:
    differentiable = backend.needs_derivative(weights) or backend.needs_derivative(spans.basis)
    own = backend.run(column_weights.rotations, weights, spans, differentiable=differentiable)
    return backend.run(column_weights.turn, x, own, spans), own


def _undone(
    way: Route, backend: Backend, copies: Array, x: Array, turned: Array, own: Rotations, spans: Spans
) -> Array:
    """Return the copies of x, given those of its `turned` table, which this overwrites if it can."""
    undo: Callable[..., Array]
    if way == "matrices":
        undo, by = column_weights.undo_by_matrices, [backend.run(column_weights.undoing_matrices, own, spans)]
    else:
        undo, by = column_weights.undo, [own, spans]
    return tiles.replaced(
        backend, lambda part: backend.run(undo, part, x, turned, *by), copies, x, own.u, own.alignment
    )


def _portable(
    way: Route, backend: Backend, x: Array, weights: Array, spans: Spans, rotated: Callable[[Array], Array]
) -> Array:
    """Turn x to equal weights, make copies of that by `rotated`, and undo the turn on each copy.

    The columns go a slice at a time. Their `Rotations` take several times the table's memory, so those of a
    large table are not kept for the undoing, but found again.
    """
    n, q = spans.design.shape
    held = _tuning.COLUMN_WEIGHTS_TEMPORARIES * (n if way == "matrices" else q)
    parts = tiles.column_spans(backend, (*x.shape, held), x, weights, spans.basis)
    if len(parts) == 1:
        turned, own = _turn(backend, x, weights, spans)
        return _undone(way, backend, rotated(turned), x, turned, own, spans)

    def turn(part: int) -> tuple[Array, Rotations]:
        return _turn(backend, x[:, parts[part]], weights[:, parts[part]], spans)

    # There are u, r and the turned table.
    is_small = len(tiles.column_spans(backend, (*x.shape, q + 2))) == 1
    turn_once = functools.cache(turn) if is_small else turn
    whole = backend.empty(x.shape, x.dtype)
    for part, span in enumerate(parts):
        whole[:, span] = turn_once(part)[0]
    copies = rotated(whole)
    del whole
    for part, span in enumerate(parts):
        copies[..., span] = _undone(way, backend, copies[..., span], x[:, span], *turn_once(part), spans)
    return copies


@gate.with_fallback
def copies(
    backend: Backend,
    x: Array,
    axis: int,
    k: Array | None,
    weights: Array,
    sums: Array,
    positions: Positions,
    is_tall: bool,
) -> Array:
    """Return the rotated copies of a non-empty x, in the shape (*positions.size, *x.shape).

    `k` is the design's K in the widest dtype, and `sums` are the `log_sums` of all the columns that are to
    share the rotation.
    """
    wide = backend.widest()
    r = wide.run(column_weights.shared_roots, wide.cast(sums))
    spans = Spans(*map(backend.cast, wide.run(column_weights.spans, k, r)))
    k = rotate.weighted_by_roots(backend, k, r)
    table, weights = (backend.run(as_table, a, axis=axis) for a in (x, _as_floats(backend, weights)))

    def rotated(turned: Array) -> Array:
        return rotate.copies(backend, turned, 0, k, None, positions.flat(), is_tall)

    tables, target = None, gate.on_cpu(backend, table, weights, *spans) if positions.is_on_host() else None
    way = route(target, table.shape[0], spans.design.shape[1] - 1, backend.count(positions.size))
    if way == "kernel":
        turned = kernel.turn(backend, table, weights, spans)
        if turned is not None:
            tables = rotated(turned)
            del turned
            tables = kernel.undo(backend, tables, table, weights, spans)
    if tables is None:
        tables = _portable(way, backend, table, weights, spans, rotated)
    return backend.run(as_copies, tables, x, size=positions.size, axis=axis)
