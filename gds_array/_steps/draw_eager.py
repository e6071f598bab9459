"""Computes draws. `draw` calls this directly, or records an operator whose body this is.

Despite the module's name, its portable routes also run under a tracer when no operator can serve.
"""

import math
from collections.abc import Callable
from typing import Literal, TypeAlias

from gds_array import _forks, _tuning
from gds_array._arguments.keys import Positions
from gds_array._backends.base import Backend
from gds_array._backends.dtypes import ITEMSIZE
from gds_array._compiler.targets import Target
from gds_array._core import haar, stream
from gds_array._core.sequence import PANEL_GRAIN, Item, Matrices, Normals, Panel
from gds_array._core.stream import Words
from gds_array._kernels.draw import panels, small, strips
from gds_array._kernels.draw import stream as stream_kernel
from gds_array._steps import gate, tiles, verify
from gds_array._typing import Array, Index, Key, Seed, Shape, Start

#: One portable draw makes fewer items than this, since it numbers them in words, which are int32 in torch.
MOST_OFFSETS = 2**31

Route: TypeAlias = Literal[
    "ones",  # There is nothing to draw.
    "lanes kernel",  # Each lane of a vector has another matrix.
    "strips kernel",  # Each lane has another column of one matrix.
    "stream kernel",  # It draws normals, or a panel.
    "CUDA kernel",
    "kernel and products",  # A kernel draws the reflectors, and the library multiplies them.
    "chain",  # This and the next are the portable forms of `_core.reflectors`.
    "blocked",
    "stream",  # The portable code draws normals, or a panel.
]
CPU_KERNELS = "lanes kernel", "strips kernel", "stream kernel"


def has_lanes(target: Target, n: int, count: int) -> bool:
    """Return whether `count` matrices of order n gain from having a lane each."""
    return count >= _tuning.LANE_DRAW_COUNT and n <= _tuning.LANE_DRAW[target.register_bytes]


def route(backend: Backend, target: Target | None, item: Item, count: int) -> Route:
    if count == 0 or item.shape() in ((0,), (1, 1)):
        return "ones"
    if target is not None and target.device == "cpu":
        if not isinstance(item, Matrices):
            return "stream kernel"
        register_lanes = target.register_bytes // ITEMSIZE[backend.working]
        is_too_small_for_strips = item.n <= max(_tuning.LANE_DRAW_ALWAYS, register_lanes)
        if is_too_small_for_strips or has_lanes(target, item.n, count):
            return "lanes kernel"
        return "strips kernel" if item.n <= _tuning.STRIP_DRAW else "kernel and products"
    if target is not None:
        is_too_large = isinstance(item, Matrices) and item.n > _tuning.CUDA_DRAW[backend.working]
        return "kernel and products" if is_too_large else "CUDA kernel"
    if not isinstance(item, Matrices):
        return "stream"
    steps_are_cheap = backend.on_cpu and not backend.compiles
    longest_chain = _tuning.CHAIN_DRAW if steps_are_cheap else _tuning.CHAIN_DRAW_COMPILED
    return "chain" if item.n <= longest_chain else "blocked"


def _is_verified(backend: Backend, item: Item) -> bool:
    """Compare the CUDA draw with the portable one, from position 2**32 - 2, so that the counter carries."""
    with _forks.importing():
        from gds_array._kernels.draw import cuda

    items: list[Item] = [Normals(5)] if isinstance(item, Normals) else [Panel(24, 24), Panel(24, 8)]
    what = "normals" if isinstance(item, Normals) else "panels"
    if isinstance(item, Matrices) and item.n <= _tuning.CUDA_DRAW[backend.working]:
        items, what = [Matrices(item.n, det) for det in (0, 1, -1)], f"n={item.n}"
    count = verify.COUNT // (1 if item.shape()[0] <= _tuning.CUDA_SOLO_DRAW else _tuning.CUDA_SOLO_DRAW)
    positions = Positions(Seed(0x01234567_89ABCDEF), Index(2**32 - 2), (count,))
    return verify.passes(
        backend,
        what,
        lambda own: [cuda.draw(own, item, positions) for item in items],
        lambda own: [follow(route(own, None, item, count), own, item, positions) for item in items],
    )


def verified_target(backend: Backend, item: Item) -> Target | None:
    """Return the kernels that may draw this item. A CUDA kernel must first pass its check."""
    target = gate.allowed(backend)
    if target is None or target.device == "cpu" or item.shape() == (1, 1):
        return target
    return target if _is_verified(backend, item) else None


def choose(backend: Backend, item: Item, count: int) -> Route:
    return route(backend, verified_target(backend, item), item, count)


@gate.with_fallback
def items(backend: Backend, item: Item, positions: Positions) -> Array:
    """Draw now, by the best route."""
    return follow(choose(backend, item, math.prod(positions.size)), backend, item, positions)


def follow(way: Route, backend: Backend, item: Item, positions: Positions) -> Array:
    """Draw the items by the given route."""
    if way in CPU_KERNELS:
        drawn = backend.memory.from_buffer(in_buffer(way, backend, item, positions))
        if backend.result == backend.working:
            return drawn
        with backend.scope():
            return backend.cast(drawn, backend.result)
    with backend.scope():
        if way == "CUDA kernel":
            with _forks.importing():
                from gds_array._kernels.draw import cuda

            return backend.cast(cuda.draw(backend, item, positions), backend.result)
        if way == "kernel and products":
            return _by_products(backend, item, positions)
        count = backend.count(positions.size)
        if positions.offsets is None and count >= MOST_OFFSETS:
            raise ValueError(
                f"size must be below 2**31 on the portable path, got {count}; continue with start="
            )
        key, start = as_words(backend, positions.key), as_words(backend, positions.start)
        return backend.run(_portable, key, start, positions.offsets, way=way, item=item, size=positions.size)


# The CPU kernels.


def fill(
    way: Route, backend: Backend, item: Item, out: Array, count: int, source: stream_kernel.Source
) -> None:
    """Write `count` items to a buffer, by one of the `CPU_KERNELS`."""
    if isinstance(item, Matrices):
        (small.fill if way == "lanes kernel" else strips.fill)(backend, out, count, source, item)
    elif isinstance(item, Normals):
        stream_kernel.fill(backend, out, count, source, item)
    else:
        panels.fill(backend, out, count, source, item)


def in_buffer(way: Route, backend: Backend, item: Item, positions: Positions) -> Array:
    out = backend.memory.buffer(positions.size + item.shape())
    fill(way, backend, item, out, math.prod(positions.size), stream_kernel.source_of(*positions.numbers()))
    return out


def _by_products(backend: Backend, item: Item, positions: Positions) -> Array:
    """Draw each matrix's reflectors by a kernel, and multiply them out by the library's products."""
    assert isinstance(item, Matrices)
    work, n = backend.for_steps(), item.n
    longest = n - 1 + -(n - 1) % PANEL_GRAIN

    def matrices_of(part: Positions) -> Array:
        panel = follow(
            "stream kernel" if backend.on_cpu else "CUDA kernel", work, Panel(longest, longest), part
        )
        return backend.cast(work.run(haar.matrices_from_panel, panel, n=n, det=item.det), backend.result)

    return backend.xp.reshape(tiles.in_parts(backend, matrices_of, positions, n * n), (*positions.size, n, n))


# The portable code.


def as_words(backend: Backend, number: Key | Start) -> Array:
    """Return a key or a start as an array of (high, low) words."""
    if isinstance(number, int):
        return backend.words.vector(divmod(number, 2**32))
    return backend.xp.astype(number, backend.words.dtype, copy=False, device=backend.device)


def _at_once(backend: Backend, item: Item) -> int:
    """Return how many items make a tile."""
    pairs = math.prod(item.shape()) // (4 if isinstance(item, Matrices) else 2) + 1
    tile = tiles.entries(backend)
    count = max(1, tile // pairs)
    if not backend.on_cpu:
        return count
    return max(count, min(_tuning.LARGE_DRAWS_AT_ONCE, _tuning.LARGE_DRAWS_TILES * tile // pairs))


def _builder(way: Route, backend: Backend, item: Item) -> Callable[[Words], tuple[Array]]:
    """Return a function from subkeys to their items. What all tiles share is worked out here, once."""
    tile = None if backend.compiles else tiles.entries(backend)
    layout = haar.fold(backend, item.shape()[0] - 1) if way == "blocked" else None

    def build(subkeys: Words) -> tuple[Array]:
        if isinstance(item, Normals):
            items = stream.normals(backend, subkeys, item.length, tile)
        elif isinstance(item, Panel):
            items = haar.panel(backend, subkeys, item.longest, item.width, tile)
        elif layout is None:
            items = haar.matrices_by_chain(backend, subkeys, item.n, item.det, tile)
        else:
            items = haar.matrices_from_panels(
                backend, *haar.draw_panels(backend, subkeys, layout, item.det, tile)
            )
        return (backend.cast(items, backend.result),)

    return build


def from_subkeys(way: Route, backend: Backend, item: Item, subkeys: Array) -> Array:
    """Draw the items for subkeys of shape (count, 2)."""
    build, step = _builder(way, backend, item), _at_once(backend, item)
    return backend.map_slices(lambda part: build((part[:, 0], part[:, 1])), subkeys, step)[0]


def _portable(
    backend: Backend, key: Array, start: Array, offsets: Array | None, *, way: Route, item: Item, size: Shape
) -> Array:
    if way == "ones":
        return backend.cast(backend.ones((*size, *item.shape())), backend.result)
    if offsets is None:
        offsets = backend.arange(math.prod(size), dtype=backend.words.dtype)
    build, step = _builder(way, backend, item), _at_once(backend, item)
    (items,) = backend.map_slices(
        lambda part: build(stream.subkeys(backend, key, start, part)), offsets, step
    )
    return backend.xp.reshape(items, (*size, *item.shape()))
