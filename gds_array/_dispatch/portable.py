"""The portable path: picks the form of `_core`'s code that suits the size and the device, and tiles it."""

import functools
import math
from collections.abc import Callable
from typing import Any

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._backends.numpy import HOST
from gds_array._core import chart, diagnostics, frames, haar, householder, nearest, stream
from gds_array._core.sequence import Item, Matrices, Normals, Panel, Stretch
from gds_array._core.stream import Words
from gds_array._typing import Array, Shape

MOST_OFFSETS = 2**31  # they are int32 in torch
_CONVERGED = 8  # roundings for each row


def tiled(
    backend: Backend, function: Callable[[Array], tuple[Array, ...]], x: Array, axis: int = 0
) -> tuple[Array, ...]:
    """`function(x)`, over as much of `axis` at a time as suits the device."""
    # A compiler needs no tiles, and a backward pass would keep every tile's arrays anyway.
    if backend.fuses or backend.needs_derivative(x):
        return function(x)
    tiles = math.prod(x.shape) // backend.tile
    if tiles < _tuning.FEWEST_TILES:
        return function(x)
    return backend.in_tiles(function, x, -(-x.shape[axis] // (tiles // 2)), axis)


# Draws.


def _draws_at_once(backend: Backend, item: Item) -> int:
    pairs = math.prod(item.shape()) // (4 if isinstance(item, Matrices) else 2) + 1
    count = max(1, backend.tile // pairs)
    if not backend.on_cpu:
        return count
    return max(count, min(_tuning.LARGE_DRAWS_AT_ONCE, _tuning.LARGE_DRAWS_TILES * backend.tile // pairs))


def _builder(backend: Backend, item: Item) -> Callable[[Words], tuple[Array]]:
    """A function from subkeys to their items. What the tiles share is worked out here, once."""
    tile = None if backend.fuses else backend.tile
    longest_chain = (
        _tuning.CHAIN_DRAW if backend.on_cpu and not backend.fuses else _tuning.CHAIN_DRAW_COMPILED
    )
    layout = haar.fold(backend, item.n - 1) if isinstance(item, Matrices) and item.n > longest_chain else None

    def build(subkeys: Words) -> tuple[Array]:
        if isinstance(item, Normals):
            items = stream.normals(backend, subkeys, item.length, tile)
        elif isinstance(item, Panel):
            items = haar.panel(backend, subkeys, item.longest, item.width, tile)
        elif layout is None:
            items = haar.matrices_by_chain(backend, subkeys, item.n, item.det, tile)
        else:
            panels, signs = haar.draw_panels(backend, subkeys, layout, item.det, tile)
            items = haar.matrices_from_panels(backend, panels, signs)
        return (backend.cast(items, backend.result),)

    return build


def from_subkeys(backend: Backend, subkeys: Array, item: Item) -> Array:
    """The items of (count, 2) words."""
    build = _builder(backend, item)
    return backend.in_tiles(
        lambda part: build((part[:, 0], part[:, 1])), subkeys, _draws_at_once(backend, item)
    )[0]


def _draw(backend: Backend, key: Array, start: Array, offsets: Array, item: Item, size: Shape) -> Array:
    if 0 in size or item.shape() == (1, 1):
        return backend.cast(backend.ones((*size, *item.shape())), backend.result)
    if offsets is None:
        offsets = backend.arange(math.prod(size), dtype=backend.word)
    build, step = _builder(backend, item), _draws_at_once(backend, item)
    (items,) = backend.in_tiles(lambda part: build(stream.subkeys(backend, key, start, part)), offsets, step)
    return backend.xp.reshape(items, (*size, *item.shape()))


def as_words(backend: Backend, number: Any) -> Array:
    if isinstance(number, int):
        return backend.words(divmod(number, 2**32))
    return backend.xp.astype(number, backend.word, copy=False, device=backend.device)


def _pays_for_launches(backend: Backend, item: Item, stretch: Stretch) -> bool:
    """Whether finding a subkey on the host would save a third of the steps that an accelerator runs."""
    is_on_host = isinstance(stretch.key, int) and isinstance(stretch.start, int) and stretch.offsets is None
    return is_on_host and not (backend.on_cpu or backend.fuses) and item.shape() != (1, 1)


def draw(backend: Backend, item: Item, stretch: Stretch) -> Array:
    count = math.prod(stretch.size)
    if stretch.offsets is None and count >= MOST_OFFSETS:
        raise ValueError(f"size must be below 2**31 on the portable path, got {count}; continue with start=")
    with backend.scope():
        if count == 1 and _pays_for_launches(backend, item, stretch):
            subkey = stream.subkeys(
                HOST, as_words(HOST, stretch.key), as_words(HOST, stretch.start), HOST.words([0])
            )
            items = from_subkeys(backend, backend.words([int(word[0]) for word in subkey])[None, :], item)
            return backend.xp.reshape(items, (*stretch.size, *item.shape()))
        key, start = (as_words(backend, number) for number in (stretch.key, stretch.start))
        return backend.run(_draw, key, start, stretch.offsets, item=item, size=stretch.size)


# QR.


def works_across_batch(backend: Backend, count: int, m: int, n: int) -> bool:
    """Whether working across the batch beats one solver call for each matrix."""
    if backend.on_cpu:
        return max(m, n) <= _largest_entrywise_qr(backend) and count >= _tuning.BATCHED_QR_COUNT
    shorter, longer = _tuning.BATCHED_QR_ACCELERATOR
    return count > 1 and min(m, n) <= shorter and max(m, n) <= longer


def _largest_entrywise_qr(backend: Backend) -> int:
    return _tuning.ENTRYWISE_QR if backend.on_cpu and not backend.fuses else _tuning.ENTRYWISE_QR_COMPILED


def _qr_across_batch(backend: Backend, x: Array) -> tuple[Array, Array]:
    xp, (*batch, m, n) = backend.xp, x.shape
    form = (
        householder.qr_entrywise if max(m, n) <= _largest_entrywise_qr(backend) else householder.qr_by_chain
    )
    q, r = tiled(backend, functools.partial(form, backend), xp.reshape(x, (-1, m, n)))
    return xp.reshape(q, (*batch, m, min(m, n))), xp.reshape(r, (*batch, min(m, n), n))


def qr(backend: Backend, x: Array) -> tuple[Array, Array]:
    *batch, m, n = x.shape
    if 0 in x.shape:  # not every solver takes it; the products make new arrays
        return x[..., : min(m, n)] * 1, x[..., : min(m, n), :] * 1
    if works_across_batch(backend, math.prod(batch), m, n):
        q, r = backend.run(_qr_across_batch, x)
        return q, r
    return householder.qr_by_library(backend, x, backend.needs_derivative(x))


# Diagnostics and repair.


def errors(backend: Backend, a: Array) -> tuple[Array, ...]:
    return tuple(backend.run(diagnostics.errors, a))


def errors_within(backend: Backend, a: Array, bound: float) -> Array:
    if backend.mode == "eager" and backend.is_readable(a):
        lower, upper = backend.run(diagnostics.error_bounds, a)
        is_within = upper <= bound
        # NaN is settled too. Infinity may be only an overflow of the squares.
        if backend.all_true(is_within | ((lower > bound) & (lower < math.inf)) | backend.xp.isnan(lower)):
            return is_within
    return backend.run(diagnostics.worst_error, a) <= bound


def surely_gds(backend: Backend, a: Array, bound: float) -> Array:
    """True for each matrix, if a quick look on a CPU shows all their sums to be within `bound`; else None."""
    if backend.fuses or not (backend.on_cpu and backend.mode == "eager" and backend.is_readable(a)):
        return None
    is_within = diagnostics.sum_error_bound(backend, a) <= bound
    return is_within if backend.all_true(is_within) else None


def nearest_orthogonal(backend: Backend, a: Array) -> Array:
    if not (backend.has_spectral_solvers or backend.needs_derivative(a)) and a.shape[-1] > 1:
        found = nearest.orthogonal_by_iteration(backend, a)
        if backend.all_true(errors_within(backend, found, _CONVERGED * a.shape[-1] * backend.eps)):
            return found
    return backend.run(nearest.orthogonal, a, differentiable=backend.needs_derivative(a))


# The trainable map.


def _chart(backend: Backend, x: Array) -> Array:
    xp, n, count = backend.xp, x.shape[-1], math.prod(x.shape[:-2])
    if n <= 2 or count == 0:
        return backend.eye(n) + 0 * x  # the product gives it x's batch axes, and a gradient
    in_bulk = not backend.fuses and count >= _tuning.ENTRYWISE_CHART_BULK_COUNT
    if n > (_tuning.ENTRYWISE_CHART_BULK if in_bulk else _tuning.ENTRYWISE_CHART):
        return chart.rotation_blocked(backend, x)
    (a,) = tiled(backend, functools.partial(chart.rotation_entrywise, backend), xp.reshape(x, (-1, n, n)))
    return xp.reshape(a, x.shape)


def from_unconstrained(backend: Backend, x: Array) -> Array:
    return backend.run(_chart, x)


def chart_gradients(backend: Backend, x: Array, slopes: Array) -> Array:
    return chart.gradient(backend, x, slopes)


# Rotating.


def _multiply(backend: Backend, a: Array, table: Array) -> Array:
    (turned,) = tiled(backend, lambda columns: (frames.multiply(backend, a, columns),), table, axis=-1)
    return turned


def multiply(backend: Backend, a: Array, table: Array) -> Array:
    """`frames.multiply`, on as many columns at a time as can be centred in cache."""
    return backend.run(_multiply, a, table)


def fixing(backend: Backend, a: Array, k: Array) -> Array:
    return backend.run(frames.fixing, a, k, differentiable=backend.needs_derivative(k))


def tall_factor(backend: Backend, table: Array, k: Array) -> tuple[Array, Array]:
    differentiable = backend.needs_derivative(table) or (k is not None and backend.needs_derivative(k))
    fixed, t = backend.run(frames.factor, table, k, differentiable=differentiable, by_blocks=backend.on_cpu)
    return fixed, t
