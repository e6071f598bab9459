"""The sequence, written from docs/reproducibility.md with Python integers and dense matrices."""

import math

import numpy as np

MASK = 2**32 - 1


def threefry(key, counter):
    schedule = [*key, key[0] ^ key[1] ^ 0x1BD11BDA]
    x, y = counter[0] + key[0] & MASK, counter[1] + key[1] & MASK
    for round_ in range(20):
        bits = [13, 15, 26, 6, 17, 29, 16, 24][round_ % 8]
        x = x + y & MASK
        y = (y << bits & MASK | y >> 32 - bits) ^ x
        if round_ % 4 == 3:
            s = round_ // 4 + 1
            x, y = x + schedule[s % 3] & MASK, y + schedule[(s + 1) % 3] + s & MASK
    return x, y


def subkey(seed, position):
    return threefry(divmod(seed, 2**32), (MASK - (position >> 32), position & MASK))


def normals(key, stream, length):
    values = []
    for pair in range((length + 1) // 2):
        a, b = threefry(key, (stream, 2 * pair)), threefry(key, (stream, 2 * pair + 1))
        u, v = (((a[i] >> 1) * 2**21 + (b[i] >> 11) + 0.5) / 2**52 for i in (0, 1))
        r, angle = math.sqrt(-2 * math.log(u)), math.pi * (v - 0.5)
        values += [(-1) ** (a[0] & 1) * r * math.cos(angle), r * math.sin(angle)]
    return np.array(values[:length])


def reflector(v):
    return np.eye(len(v)) - 2 * np.outer(v, v) / (v @ v)


def ones_basis(n):
    return -reflector(np.ones(n) + math.sqrt(n) * np.eye(n)[0])


def matrix(n, seed, position=0, det=None):
    key, b, signs = subkey(seed, position), np.eye(n), [1]
    for length in range(n - 1, 1, -1):
        v = np.zeros(n)
        v[-length:] = normals(key, length, length)[::-1]
        v[-length] = abs(v[-length]) + np.linalg.norm(v)
        b = b @ reflector(v)
        signs.append((-1) ** (threefry(key, (length, 0))[1] & 1))
    if n > 1:
        signs.append((-1) ** (key[0] & 1))
    b = b * signs
    if det is not None and np.linalg.det(b) * det < 0:
        b[:, -1] *= -1
    return ones_basis(n) @ b @ ones_basis(n).T


def from_unconstrained(x):
    """As docs/mathematics.md gives it. Checkpoints rely on this."""
    n = len(x)
    u = ones_basis(n)[:, 1:]
    vectors, block = np.eye(n - 1) + np.tril(u.T @ (x - x.T) @ u, -1) / 2, np.eye(n - 1)
    for j in range(n - 2):
        block = block @ reflector(vectors[:, j])
    return u @ (block * np.where(np.arange(n - 1) < n - 2, -1, 1)) @ u.T + 1 / n
