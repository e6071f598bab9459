"""The random stream: every number is a function of (key, position, counter).

Frozen, since users store seeds. docs/reproducibility.md is the specification.
"""

import math
from collections.abc import Callable

from gds_array._backends.namespace import Namespace
from gds_array._typing import Array

Words = tuple[Array, Array]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def threefry(key: Words, counter: Words, shift: Callable[[Array, int], Array]) -> Words:
    """Threefry-2x32-20 (Salmon et al., 2011); `shift` is a logical right shift."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    x, y = counter[0] + keys[0], counter[1] + keys[1]
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            x += y
            wrapped = shift(y, 32 - bits)
            y <<= bits
            y |= wrapped
            y ^= x
        x += keys[(group + 1) % 3]
        y += keys[(group + 2) % 3] + (group + 1)
    return x, y


def subkeys(xp: Namespace, key: Array, start: Array, offsets: Array) -> Words:
    """One key for each position `start + offsets`; `start` is (high, low) words."""
    high, base = start[:1], start[1:]
    low = base + offsets
    carry = xp.shift((base & offsets) | ((base | offsets) & ~low), 31)
    # Inverting keeps clear of the counters that JAX itself uses with the same key.
    return xp.cipher(threefry, (key[:1], key[1:]), (~(high + carry), low))


def sign(xp: Namespace, word: Array) -> Array:
    """-1 where the lowest bit is set, else 1. Rounding cannot flip a bit."""
    return 1 - 2 * xp.astype(word & 1, xp.dtype)


def normal_pairs(xp: Namespace, key: Words, stream: Array, pair: Array) -> tuple[Array, Array, Array]:
    """Two standard normals (Box-Muller) and a spare random word for each counter."""
    leading = xp.cipher(threefry, key, (stream, 2 * pair))
    u, v = (xp.astype(xp.shift(word, 1), xp.dtype) for word in leading)
    if xp.eps < 1e-10:
        trailing = xp.cipher(threefry, key, (stream, 2 * pair + 1))
        du, dv = ((xp.astype(xp.shift(word, 11), xp.dtype) + 0.5) * 2.0**-21 for word in trailing)
        u, v = (u + du) * 2.0**-31, (v + dv) * 2.0**-31
    else:
        # Rounding could reach 1, and so give a vector of length zero.
        u, v = xp.minimum((u + 0.5) * 2.0**-31, xp.asarray(1 - 2.0**-24)), v * 2.0**-31
    radius = xp.sqrt(-2 * xp.log(u))
    angle = math.pi * (v - 0.5)
    return sign(xp, leading[0]) * radius * xp.cos(angle), radius * xp.sin(angle), leading[1]


def normals(xp: Namespace, key: Words, length: int) -> Array:
    """`length` standard normals for each of a vector of subkeys, from stream 0."""
    count, pairs = key[0].shape[0], (length + 1) // 2
    step = max(1, xp.tile // max(count, 1))
    parts = []
    for first in range(0, pairs, step):
        pair = xp.arange(first, min(first + step, pairs), dtype=xp.word)
        even, odd, _ = normal_pairs(xp, (key[0][:, None], key[1][:, None]), xp.zeros_like(pair), pair)
        parts.append(xp.reshape(xp.stack([even, odd], axis=-1), (count, 2 * pair.shape[0])))
    return xp.concat(parts, axis=-1)[:, :length]
