"""Reflectors for the tiniest matrices, held as lists in which an entry is an array over the batch.

This takes more steps than `reflectors.chain`, but none slices, joins or broadcasts. Those
cost more than the arithmetic at this size, above all in a backward pass.
"""

import functools
from collections.abc import Sequence

from gds_array._backends.namespace import Namespace
from gds_array._core import reflectors
from gds_array._typing import Array

Vector = Sequence[Array]


def dot(xp: Namespace, a: Vector, b: Vector) -> Array:
    total = a[0] * b[0]
    for x, y in zip(a[1:], b[1:], strict=True):
        total = xp.multiply_add(x, y, total)
    return total


def largest(xp: Namespace, vector: Vector) -> Array:
    """The largest absolute entry, as a constant."""
    return functools.reduce(xp.maximum, [xp.abs(xp.constant(entry)) for entry in vector])


def grow(xp: Namespace, columns: Sequence[Vector], v: Vector, u: Vector, sign: Array) -> list[Vector]:
    """The columns of (I + u v') diag(sign, X), from those of X."""
    first = v[0] * sign
    grown: list[Vector] = [[xp.multiply_add(u[0], first, sign), *[entry * first for entry in u[1:]]]]
    for column in columns:
        weight = dot(xp, v[1:], column)
        grown.append(
            [u[0] * weight, *[xp.multiply_add(a, weight, b) for a, b in zip(u[1:], column, strict=True)]]
        )
    return grown


def split(xp: Namespace, x: Array) -> list[Vector]:
    """The columns of (count, rows, columns)."""
    count, m, n = x.shape
    entries = xp.unstack(xp.reshape(reflectors.batch_last(xp, x), (m * n, count)))
    return [entries[j::n] for j in range(n)]


def by_rows(columns: Sequence[Vector]) -> Vector:
    return [column[i] for i in range(len(columns[0])) for column in columns]


def join(xp: Namespace, columns: Sequence[Vector]) -> Array:
    """The inverse of `split`."""
    return xp.reshape(xp.stack(by_rows(columns), axis=1), (-1, len(columns[0]), len(columns)))
