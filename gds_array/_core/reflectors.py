"""Products H_0 H_1 ... of Householder reflectors H_j = I - 2 v_j v_j' / (v_j' v_j).

Vector j is zero above row j. Sampling, QR and the trainable map differ only in where
the vectors come from. Both forms work from the last reflector back, so that each step
touches only the block built so far.
"""

from collections.abc import Sequence

from gds_array._backends.namespace import Namespace
from gds_array._typing import Array


def batch_last(xp: Namespace, x: Array) -> Array:
    """(count, rows, columns) as (rows, columns, count), laid out that way in memory."""
    count, rows, columns = x.shape
    return xp.reshape(xp.reshape(xp.permute_dims(x, (1, 2, 0)), (-1,)), (rows, columns, count))


def batch_first(xp: Namespace, x: Array) -> Array:
    rows, columns, count = x.shape
    return xp.reshape(xp.reshape(xp.permute_dims(x, (2, 0, 1)), (-1,)), (count, rows, columns))


def chain(xp: Namespace, vectors: Sequence[Array], x: Array) -> Array:
    """The product times diag(I, x), elementwise with the batch last: for small matrices.

    Vector j is given from row j on, as (length, count); x is (rows, columns, count).
    """
    for v in reversed(vectors):
        u = v * (-2 / xp.sum(v * v, axis=0))
        head, tail = v[:1, :], v[1:, :]
        dots = xp.sum(tail[:, None, :] * x, axis=0)
        first = xp.concat([1 + u[:1, :] * head, u[1:, :] * head], axis=0)
        rest = xp.concat([(u[:1, :] * dots)[None, ...], x + u[1:, None, :] * dots], axis=0)
        x = xp.concat([first[:, None, :], rest], axis=1)
    return x


def panel_bounds(xp: Namespace, count: int) -> list[tuple[int, int]]:
    """How `blocked` wants `count` reflectors grouped. Widths are a power of two."""
    width = 8
    while width * xp.most_panels < count or (width < 32 and width * 4 < count):
        width *= 2
    return [(first, min(first + width, count)) for first in range(0, count, width)]


def _invert_upper(xp: Namespace, s: Array, diagonal: Array) -> Array:
    """`Namespace.invert_upper` by products alone, since most solvers synchronise a GPU.

    The inverse of [[A, -B], [0, C]] has the corner A^-1 B C^-1.
    """
    size = s.shape[-1]
    half = size // 2
    if size > 16:
        halves = xp.stack([s[..., :half, :half], s[..., half:, half:]])
        a, c = xp.unstack(_invert_upper(xp, halves, xp.stack([diagonal[..., :half], diagonal[..., half:]])))
        b = xp.matmul(xp.matmul(a, s[..., :half, half:]), c)
        return xp.concat([xp.concat([a, b], axis=-1), xp.concat([xp.zeros_like(b), c], axis=-1)], axis=-2)
    # The same rule on all diagonal blocks at once, doubling their size each time.
    column = xp.arange(size)
    row = column[:, None]
    inverse = xp.eye(size) * diagonal[..., None]
    for block in (1, 2, 4, 8):
        if block < size:
            corner = xp.cast((row // block % 2 == 0) & (column // block == row // block + 1))
            inverse = inverse + xp.matmul(xp.matmul(inverse, s * corner), inverse)
    return inverse


def _factors(xp: Namespace, panels: Sequence[Array]) -> Sequence[Array]:
    """For each panel V, the T that makes its product I + V'T V, padded to a power of two.

    -T^-1 is the upper triangle of V V' with the diagonal halved (Puglisi, 1992).
    """
    width = 2
    while width < panels[0].shape[-2]:
        width *= 2
    grams, squares = [], []
    for v in panels:
        batch, own = tuple(v.shape[:-2]), v.shape[-2]
        # Orthogonality rests on the diagonal, which a matrix product sums too carelessly.
        gram, square = xp.matmul(v, v.mT), xp.dots(v, v)
        if own < width:
            gram = xp.add_to(xp.zeros((*batch, width, width)) * gram[..., :1, :1], slice(own), gram)
            square = xp.concat([square, xp.ones((*batch, width - own))], axis=-1)
        grams.append(gram)
        squares.append(square)
    return xp.unstack(xp.invert_upper(_invert_upper, xp.stack(grams), -2 / xp.stack(squares)))  # type: ignore[no-any-return]


def blocked(xp: Namespace, panels: Sequence[Array], signs: Array) -> Array:
    """The product of m - 1 reflectors of order m, times diag(signs), through matrix products.

    A panel is (..., width, length): neighbouring vectors as rows, from the first one's pivot on.
    """
    m, x = signs.shape[-1], signs[..., None, -1:]
    for v, t in reversed(list(zip(panels, _factors(xp, panels), strict=True))):
        width, length = v.shape[-2:]
        own = signs[..., None, m - length : m - length + width]
        dots = xp.concat([v[..., :width] * own, xp.matmul(v[..., width:], x)], axis=-1)
        change = xp.matmul(v.mT, xp.matmul(t[..., :width, :width], dots))
        x = xp.add_to(xp.add_to(change, slice(width, None), x), slice(width), xp.eye(width) * own)
    return x
