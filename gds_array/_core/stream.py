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


def _box_muller(xp: Namespace, key: Words, stream: Array, pair: Array) -> tuple[Array, Array, Array]:
    """Steps are in place where they can be, to keep fewer arrays in the cache."""
    leading = xp.cipher(threefry, key, (stream, 2 * pair))
    u, v = (xp.astype(xp.shift(word, 1), xp.dtype) for word in leading)
    v -= 2.0**30
    if xp.eps < 1e-10:
        trailing = xp.cipher(threefry, key, (stream, 2 * pair + 1))
        du, dv = (xp.astype(xp.shift(word, 10) | 1, xp.dtype) * 2.0**-22 for word in trailing)
        u += du
        v += dv
    else:
        # Rounding could reach 1, and so give a vector of length zero.
        u = xp.minimum(u + 0.5, xp.asarray(2.0**31 - 2.0**7))
    u *= 2.0**-31
    v *= math.pi * 2.0**-32
    # The sine of half the angle gives both values, for less than half the time.
    half, radius = xp.sin(v), xp.sqrt(-8 * xp.log(u))
    even = 0.5 - half * half
    odd = xp.sqrt(even + 0.5)
    odd *= half
    odd *= radius
    even *= radius
    even *= sign(xp, leading[0])
    return even, odd, leading[1]


def normal_pairs(xp: Namespace, key: Words, stream: Array, pair: Array, axis: int) -> tuple[Array, ...]:
    """Two standard normals and a spare random word for each subkey and counter.

    The results are matrices, with the counters along `axis` and the subkeys along the other.
    """
    total = pair.shape[0]
    step = total if xp.fuses else -(-total // max(1, total * key[0].shape[0] // xp.tile))
    key = xp.expand_dims(key[0], axis=axis), xp.expand_dims(key[1], axis=axis)
    parts = []
    for first in range(0, total, step):
        counters = (
            xp.expand_dims(word[first : min(first + step, total)], axis=1 - axis) for word in (stream, pair)
        )
        parts.append(_box_muller(xp, key, *counters))
    return (
        parts[0]
        if len(parts) == 1
        else tuple(xp.concat(part, axis=axis) for part in zip(*parts, strict=True))
    )


def normals(xp: Namespace, key: Words, length: int) -> Array:
    """`length` standard normals for each of a vector of subkeys, from stream 0."""
    pair = xp.arange((length + 1) // 2, dtype=xp.word)
    even, odd, _ = normal_pairs(xp, key, xp.zeros_like(pair), pair, 1)
    return xp.reshape(xp.stack([even, odd], axis=-1), (key[0].shape[0], 2 * pair.shape[0]))[:, :length]
