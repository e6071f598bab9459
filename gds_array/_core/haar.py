"""Uniform matrices without a factorisation (Stewart, 1980).

A reflector that takes e_1 to the direction of a Gaussian vector, times a random sign,
has a uniform first column; what remains is the same problem, one size smaller. So the
block is H_0 ... H_{m-2} diag(signs), from vectors of length m, m - 1, ..., 2. Making
each pivot positive avoids cancellation, and loses nothing since the sign is random.
"""

from collections.abc import Sequence

from gds_array._backends.namespace import Namespace
from gds_array._core import basis, reflectors, stream
from gds_array._core.stream import Words
from gds_array._typing import Array

LARGEST_ELEMENTWISE = 10


def all_signs(xp: Namespace, signs: Array, free: Array, det: int, axis: int) -> Array:
    """Append the last sign: `free`, or the one that gives `det`. A reflector has det -1."""
    last = free if det == 0 else det * xp.prod(-signs, axis=axis, keepdims=True)
    return xp.concat([signs, last], axis=axis)


def from_panels(xp: Namespace, panels: Sequence[Array], signs: Array) -> Array:
    return basis.embed(xp, reflectors.blocked(xp, panels) * signs[:, None, :])


def _elementwise(xp: Namespace, key: Words, m: int, det: int) -> Array:
    count = key[0].shape[0]
    vectors, words = [], [key[0][None, :][:0, :]]
    if m > 1:
        counters = [(length, pair) for length in range(m, 1, -1) for pair in reversed(range((length + 1) // 2))]
        lengths, pairs = (xp.words(column)[:, None] for column in zip(*counters, strict=True))
        even, odd, spare = stream.normal_pairs(xp, key, lengths, pairs)
        normals = xp.reshape(xp.stack([odd, even], axis=1), (2 * len(counters), count))
        end = 0
        for length in range(m, 1, -1):
            end += (length + 1) // 2
            g = normals[2 * end - length : 2 * end, :]
            pivot = xp.abs(g[:1, :]) + xp.sqrt(xp.sum(g * g, axis=0))
            vectors.append(xp.concat([pivot, g[1:, :]], axis=0))
            words.append(spare[end - 1 : end, :])
    signs = all_signs(xp, stream.sign(xp, xp.concat(words, axis=0)), stream.sign(xp, key[0][None, :]), det, 0)
    block = reflectors.chain(xp, vectors, xp.ones((1, 1, count))) * signs
    return reflectors.batch_first(xp, basis.embed(xp, block, (0, 1)))


def _blocked(xp: Namespace, key: Words, m: int, det: int) -> Array:
    count, bounds = key[0].shape[0], reflectors.panel_bounds(xp, m - 1)
    grids = [
        xp.broadcast_arrays(
            xp.astype(m - xp.arange(first, stop), xp.word),
            xp.astype(xp.arange((m - first - 1) // 2, -1, -1), xp.word)[:, None],
        )
        for first, stop in bounds
    ]
    # One call for all panels keeps a traced graph small.
    lengths, pairs = (xp.concat([xp.reshape(grid[i], (-1,)) for grid in grids]) for i in (0, 1))
    draws = stream.normal_pairs(xp, (key[0][:, None], key[1][:, None]), lengths, pairs)
    panels, words, end = [], [], 0
    for (first, stop), grid in zip(bounds, grids, strict=True):
        height, width = grid[0].shape
        even, odd, spare = (xp.reshape(part[:, end : end + height * width], (count, height, width)) for part in draws)
        end += height * width
        g = xp.reshape(xp.stack([odd, even], axis=2), (count, 2 * height, width))[:, (m - first) % 2 :, :]
        diagonal = xp.diagonals(m - first, stop - first)
        g = g * xp.cast(diagonal <= 0)
        pivots = xp.abs(xp.linalg.diagonal(g)) + xp.sqrt(xp.sum(g * g, axis=1))
        panels.append(xp.where(diagonal == 0, pivots[:, None, :], g))
        words.append(spare[:, -1, :])
    signs = all_signs(xp, stream.sign(xp, xp.concat(words, axis=1)), stream.sign(xp, key[0][:, None]), det, 1)
    return from_panels(xp, panels, signs)


def matrices(xp: Namespace, key: Words, n: int, det: int) -> Array:
    """One matrix for each subkey. `det` is 1, -1, or 0 for either."""
    if n == 1:
        return xp.ones((key[0].shape[0], 1, 1))
    return (_elementwise if n <= LARGEST_ELEMENTWISE else _blocked)(xp, key, n - 1, det)
