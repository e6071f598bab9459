"""Chooses a CPU kernel by n, and shares a batch among threads."""

import ctypes
import itertools
import math
import threading
from collections.abc import Callable

import numpy as np

from gds_array._backends import select, settings
from gds_array._backends.keys import as_seed
from gds_array._backends.namespace import Namespace
from gds_array._core import haar, reflectors
from gds_array._core.sequence import Recipe
from gds_array._kernels.cpu import compiler, householder, small, strips
from gds_array._typing import Array, Key, Shape

LARGEST_SMALL = 56 if compiler.REGISTER_BYTES == 32 else 40  # a tile then fills the second-level cache
LARGEST_STRIPS = 1536  # past this a strip leaves the cache, and BLAS can share one matrix among cores
_WORTH_A_THREAD = 2**17  # entries: a few times what starting a thread costs
_LONGEST_TASK = 2**20  # entries: short enough for Ctrl-C to feel immediate
_SHORTEST_TASK = 2**14
_FEW = 8  # matrices
_GRAIN = 64  # matrices in the widest tile


def serves(_xp: Namespace, _recipe: Recipe) -> bool:
    return True


def describe(recipe: Recipe) -> str:
    return "CPU kernel" if recipe.n <= LARGEST_STRIPS else "CPU kernel with BLAS"


def _aligned(shape: Shape, dtype: str) -> tuple[Array, int]:
    """An array on a cache line, as JAX needs to adopt it, and its address."""
    spare = np.empty(math.prod(shape) + 16, dtype)
    address = ctypes.addressof(ctypes.c_char.from_buffer(spare.data))  # several times faster than `.ctypes`
    skip = -address % 64
    first = skip // spare.itemsize
    return spare[first : first + spare.size - 16].reshape(shape), address + skip


def _int64(number: int) -> int:
    return (number + 2**63) % 2**64 - 2**63


def _share(
    xp: Namespace,
    task: Callable[[int, int, int], None],
    count: int,
    entries: int,
    scratch: int,
    grain: int = 1,
) -> None:
    """Call `task(first, stop, scratch address)` over `count` items of `entries` each.

    Threads live for one call only, so there is no pool for a fork to break.
    """
    threads = min(count, count * entries // _WORTH_A_THREAD)
    if threads <= 1:
        space = _aligned((scratch,), xp.working)
        task(0, count, space[1])
        return
    threads = min(threads, settings.threads(xp.threads()))
    bounds = [0]
    while bounds[-1] < count:  # shorter toward the end, so that the threads finish together
        share = max(_SHORTEST_TASK, min(_LONGEST_TASK, (count - bounds[-1]) * entries // (2 * threads)))
        bounds.append(min(count, bounds[-1] + -(-share // (entries * grain)) * grain))
    pending = list(itertools.pairwise(bounds))[::-1]
    spaces = [_aligned((scratch,), xp.working) for _ in range(threads)]

    def work(space: tuple[Array, int]) -> None:
        while True:
            try:
                first, stop = pending.pop()
            except IndexError:
                return
            task(first, stop, space[1])

    helpers = [threading.Thread(target=work, args=(space,)) for space in spaces[1:]]
    try:
        for helper in helpers:
            helper.start()
        work(spaces[0])
    finally:
        pending.clear()
        for helper in helpers:
            if helper.is_alive():
                helper.join()


def _fused(xp: Namespace, recipe: Recipe, seed: int, start: int, out: Array, address: int) -> None:
    n, lanes = recipe.n, compiler.REGISTER_BYTES // out.itemsize
    # A few matrices would leave most lanes of the small kernel idle. Strips need more columns than lanes.
    across = n <= (LARGEST_SMALL if len(out) >= _FEW else 16)
    name, module, grain = ("small", small, _GRAIN) if across else ("strips", strips, 1)
    kernel = compiler.kernel(name, out.itemsize)

    def task(first: int, stop: int, scratch: int) -> None:
        target = address + first * n * n * out.itemsize
        kernel((target, scratch, seed, _int64(start + first), stop - first, n, recipe.det))

    _share(xp, task, len(out), n * n, module.workspace(n, lanes), grain)


def _with_blas(xp: Namespace, recipe: Recipe, seed: int, start: int, out: Array, _address: int) -> None:
    """The kernel draws the vectors; the portable code multiplies them."""
    m, host = recipe.n - 1, select.bind("numpy").using(xp.working)
    kernel, count = compiler.kernel("vectors", out.itemsize), -(-m // strips.PANEL)
    buffer, address = _aligned((m + 1, count * strips.PANEL), xp.working)
    buffer[...] = 0
    vectors, signs = buffer[None, :m, -m:], buffer[m:, -m:]
    for number in range(len(out)):

        def task(first: int, stop: int, scratch: int, position: int = _int64(start + number)) -> None:
            kernel((address, scratch, seed, position, m, first * strips.PANEL, stop * strips.PANEL))

        _share(xp, task, count, m * strips.PANEL, buffer.shape[1] * strips.PANEL)
        panels = [
            np.ascontiguousarray(vectors[:, first:, first:stop].mT)
            for first, stop in reflectors.panel_bounds(host, m - 1)
        ]
        out[number] = haar.from_panels(
            host, panels, haar.all_signs(host, signs[:, :-1], signs[:, -1:], recipe.det, 1)
        )[0]


def _normals(xp: Namespace, recipe: Recipe, seed: int, start: int, out: Array, address: int) -> None:
    kernel, length = compiler.kernel("normals", out.itemsize), recipe.n

    def rows(first: int, stop: int, scratch: int) -> None:
        kernel(
            (
                address + first * length * out.itemsize,
                scratch,
                seed,
                _int64(start + first),
                stop - first,
                length,
                0,
            )
        )

    def pairs(first: int, stop: int, scratch: int) -> None:
        kernel(
            (
                address + 2 * first * out.itemsize,
                scratch,
                seed,
                _int64(start),
                1,
                min(2 * stop, length) - 2 * first,
                first,
            )
        )

    if len(out) == 1:
        _share(xp, pairs, (length + 1) // 2, 2, 64)
    else:
        _share(xp, rows, len(out), length, 64)


def generate(xp: Namespace, recipe: Recipe, key: Key, start: int, count: int) -> Array:
    out, address = _aligned((count, *recipe.shape), xp.working)
    if out.size:
        write = _normals if not recipe.is_matrix else _fused if recipe.n <= LARGEST_STRIPS else _with_blas
        write(xp, recipe, _int64(as_seed(key)), start, out, address)
    return xp.cast(xp.adopt(out), xp.result)


def qr(xp: Namespace, x: Array) -> tuple[Array, Array]:
    *batch, m, n = x.shape
    source, k = np.require(xp.expose(x), requirements=("C", "A")), min(m, n)
    (q, to_q), (r, to_r) = (_aligned((*batch, *shape), xp.working) for shape in ((m, k), (k, n)))
    kernel = compiler.kernel("qr", q.itemsize)

    def task(first: int, stop: int, scratch: int) -> None:
        at_q, at_r = to_q + first * m * k * q.itemsize, to_r + first * k * n * r.itemsize
        kernel(
            (at_q, scratch, at_r, source.ctypes.data + first * m * n * source.itemsize, stop - first, m, n)
        )

    scratch = householder.workspace(m, n, compiler.REGISTER_BYTES // q.itemsize)
    _share(xp, task, math.prod(batch), m * n, scratch, _GRAIN)
    return xp.adopt(q), xp.adopt(r)
