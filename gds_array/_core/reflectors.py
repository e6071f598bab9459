"""Products H_0 H_1 ... of Householder reflectors H_j = I - 2 v_j v_j' / (v_j' v_j).

Vector j is zero above row j. Sampling, QR and the trainable map differ only in where
the vectors come from. Both forms work from the last reflector back, so that each step
touches only the block built so far.
"""

from collections.abc import Sequence

from gds_array._backends.namespace import Namespace
from gds_array._typing import Array

_MOST_PANELS = 12  # bounds the size of a traced graph, and the launches on a GPU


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
    while width * _MOST_PANELS < count or (width < 32 and width * 4 < count):
        width *= 2
    return [(first, min(first + width, count)) for first in range(0, count, width)]


def _invert_upper(xp: Namespace, s: Array) -> Array:
    """Invert upper triangular matrices by products alone: solvers synchronise a GPU.

    The inverse of [[A, B], [0, C]] is [[A^-1, -A^-1 B C^-1], [0, C^-1]].
    """
    size = s.shape[-1]
    half = size // 2
    if size > 16:
        both = _invert_upper(xp, xp.stack([s[..., :half, :half], s[..., half:, half:]]))
        a, c = both[0, ...], both[1, ...]
        b = -xp.matmul(xp.matmul(a, s[..., :half, half:]), c)
        return xp.concat([xp.concat([a, b], axis=-1), xp.concat([xp.zeros_like(b), c], axis=-1)], axis=-2)
    # The same rule on all diagonal blocks at once, doubling their size each time.
    column = xp.arange(size)
    row = column[:, None]
    diagonal = 1 / xp.linalg.diagonal(s)
    inverse = (xp.eye(size) - diagonal[..., None] * s * xp.cast((row % 2 == 0) & (column == row + 1))) * diagonal[..., None, :]
    for block in (2, 4, 8):
        if block < size:
            corner = xp.cast((row // block % 2 == 0) & (column // block == row // block + 1))
            inverse = inverse - xp.matmul(xp.matmul(inverse, s * corner), inverse)
    return inverse


def _pad(xp: Namespace, x: Array, rows: int, columns: int) -> Array:
    """Put zero rows above x and zero columns before it."""
    x = xp.concat([xp.zeros((*x.shape[:-1], columns)), x], axis=-1)
    return xp.concat([xp.zeros((*x.shape[:-2], rows, x.shape[-1])), x], axis=-2)


def _factors(xp: Namespace, panels: Sequence[Array]) -> list[Array]:
    """For each panel V, the T that makes its product I - V T V'.

    T^-1 is the upper triangle of V'V with the diagonal halved (Puglisi, 1992).
    """
    width = 2
    while width < panels[0].shape[-1]:
        width *= 2
    grams = []
    for v in panels:
        gram, spare = xp.matmul(v.mT, v), width - v.shape[-1]
        grams.append(_pad(xp, gram, spare, spare) + xp.eye(width) * xp.cast(xp.arange(width) < spare) if spare else gram)
    inverse = _invert_upper(xp, xp.stack(grams) * (xp.cast(xp.diagonals(width, width) > 0) + xp.eye(width) / 2))
    return [t[..., width - v.shape[-1] :, width - v.shape[-1] :] for t, v in zip(xp.unstack(inverse), panels, strict=True)]


def blocked(xp: Namespace, panels: Sequence[Array]) -> Array:
    """The product of m - 1 reflectors of order m, through matrix products.

    A panel is (..., rows, width): neighbouring vectors, from the first one's row on.
    """
    x = xp.ones((*panels[0].shape[:-2], 1, 1))
    for v, t in reversed(list(zip(panels, _factors(xp, panels), strict=True))):
        rows, width = v.shape[-2:]
        w = xp.matmul(v, -t)
        left = xp.matmul(w, v[..., :width, :].mT) + xp.eye(rows, width)
        right = xp.matmul(w, xp.matmul(v[..., width:, :].mT, x))
        x = xp.concat([left, xp.concat([right[..., :width, :], right[..., width:, :] + x], axis=-2)], axis=-1)
    return x
