"""Uniform matrices without a factorisation (Stewart, 1980).

A reflector that takes e_1 to the direction of a Gaussian vector, times a random sign,
has a uniform first column; what remains is the same problem, one size smaller. So the
block is H_0 ... H_{m-2} diag(signs), from vectors of length m, m - 1, ..., 2. Making
each pivot positive avoids cancellation, and loses nothing since the sign is random.
"""

import functools
from collections.abc import Callable, Sequence

from gds_array._backends.namespace import Namespace
from gds_array._core import basis, reflectors, stream
from gds_array._core.stream import Words
from gds_array._typing import Array


def all_signs(xp: Namespace, signs: Array, free: Array, det: int, axis: int) -> Array:
    """Append the last sign: `free`, or the one that gives `det`. A reflector has det -1."""
    last = free if det == 0 else det * xp.prod(-signs, axis=axis, keepdims=True)
    return xp.concat([signs, last], axis=axis)


def from_panels(xp: Namespace, panels: Sequence[Array], signs: Array) -> Array:
    return basis.embed_by_products(xp, reflectors.blocked(xp, panels, signs))


def _elementwise(xp: Namespace, key: Words, m: int, det: int) -> Array:
    count = key[0].shape[0]
    vectors, words = [], [key[0][None, :][:0, :]]
    if m > 1:
        counters = [
            (length, pair) for length in range(m, 1, -1) for pair in reversed(range((length + 1) // 2))
        ]
        lengths, pairs = (xp.words(column) for column in zip(*counters, strict=True))
        even, odd, spare = stream.normal_pairs(xp, key, lengths, pairs, 0)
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


class _Blocked:
    """Draws the triangle of normals as one flat array, then gathers it into panels.

    The triangle is folded into a rectangle: row j has the pairs of length j + 2 from the
    left, and those of length m - j from the right.
    """

    def __init__(self, xp: Namespace, m: int, det: int) -> None:
        self.xp, self.det = xp, det
        width = m // 2 + 2
        row, column = xp.arange(m // 2)[:, None], xp.arange(width)
        short = 2 * column < row + 2
        counters = xp.where(short, row + 2, m - row), xp.where(short, column, width - 1 - column)
        self.counters = [xp.astype(xp.reshape(word, (-1,)), xp.word) for word in counters]
        length = xp.arange(m, 1, -1)[:, None]
        short = length - 2 <= m - length
        origin = xp.where(short, (length - 2) * width, (m - length + 1) * width - 1)
        direction = 2 * xp.astype(short, xp.int32) - 1
        self.origins, self.panels, total = origin[:, 0], [], m // 2 * width
        for first, stop in reflectors.panel_bounds(xp, m - 1):
            # Places in [evens, odds, 0], for vectors that run backwards.
            entry, rows = xp.arange(m - first - 1, -1, -1), slice(first, stop)
            place = origin[rows, :] + direction[rows, :] * (entry // 2) + entry % 2 * total
            self.panels.append(xp.where(entry < length[rows, :], place, 2 * total))

    def __call__(self, key: Words) -> Array:
        xp, count = self.xp, key[0].shape[0]
        even, odd, spare = stream.normal_pairs(xp, key, self.counters[0], self.counters[1], 1)
        normals, panels = xp.concat([even, odd, xp.zeros((count, 1))], axis=1), []
        for places in self.panels:
            g, width = (
                xp.reshape(xp.gather(normals, xp.reshape(places, (-1,))), (count, *places.shape)),
                places.shape[0],
            )
            head = xp.linalg.diagonal(g)
            rise = xp.abs(head) - head + xp.sqrt(xp.dots(g, g))
            panels.append(xp.add_to(g, slice(width), xp.eye(width) * rise[:, None, :]))
        signs = stream.sign(xp, xp.gather(spare, self.origins))
        return from_panels(xp, panels, all_signs(xp, signs, stream.sign(xp, key[0][:, None]), self.det, 1))


def builder(xp: Namespace, n: int, det: int) -> Callable[[Words], Array]:
    """A function that makes one matrix for each subkey. `det` is 1, -1, or 0 for either."""
    if n == 1:
        return lambda key: xp.ones((key[0].shape[0], 1, 1))
    if n <= (10 if xp.fuses else 16):  # a compiler takes long over the unrolled reflectors
        return functools.partial(_elementwise, xp, m=n - 1, det=det)
    return _Blocked(xp, n - 1, det)
