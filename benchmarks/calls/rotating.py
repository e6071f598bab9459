"""`rotate`, on tables of every shape."""

import functools

import numpy as np
from scipy import linalg

import gds_array as gds
from benchmarks.calls import RNG, Race, shown
from benchmarks.calls.drawing import one_by_hand


def same_moments(x, keep=None):
    known = np.ones((len(x), 1)) if keep is None else np.c_[np.ones(len(x)), keep]

    def check(copies):
        y, part = copies.reshape(-1, *x.shape)[-1][:, :50], x[:, :50]
        np.testing.assert_allclose(np.c_[y, known].T @ y, np.c_[part, known].T @ part, atol=1e-7)
        assert not np.allclose(y, part)

    return check


def by_product(x, _count, _keep):
    draw = one_by_hand(len(x))
    return lambda: draw() @ x


def by_null_space(x, count, keep):
    def call():
        free = linalg.null_space(np.c_[np.ones(len(x)), keep].T)
        inside, m = free.T @ x, free.shape[1]
        q, r = np.linalg.qr(RNG.standard_normal((count, m, m)))
        q *= np.sign(r.diagonal(0, 1, 2))[:, None, :]
        y = free @ (q.reshape(-1, m) @ inside).reshape(count, m, -1)
        y += x - free @ inside
        return y

    return call


def frames(count, n, root, mean):
    """Centred Gaussians, made orthonormal by Cholesky QR, times `root` and plus `mean`."""
    g = RNG.standard_normal((count, n, root.shape[-2]))
    g -= np.full((1, n), 1 / n) @ g
    y = g @ np.linalg.solve(np.linalg.cholesky(g.mT @ g).mT, root)
    y += mean
    return y


def by_cholesky(x, count, _keep):
    def call():
        mean = np.full(len(x), 1 / len(x)) @ x
        centred = x - mean
        return frames(count, len(x), np.linalg.cholesky(centred.T @ centred).T, mean)

    return call


PEERS = {"QR, one product": by_product, "null space, QR": by_null_space, "Cholesky QR": by_cholesky}
#: Rows, columns, copies, and columns of `keep`.
TABLES = {
    "QR, one product": [
        (10, 3, 1, 0),
        (20, 40, 1, 0),
        (20, 1000, 1, 0),
        (40, 1000, 1, 0),
        (20, 10**6, 1, 0),
        (400, 10**4, 1, 0),
    ],
    "null space, QR": [(12, 50, 1, 2), (12, 50, 9999, 2), (30, 20, 1000, 4), (100, 200, 100, 3)],
    "Cholesky QR": [
        (30, 1, 50_000, 0),
        (30, 10, 10_000, 0),
        (40, 1, 50_000, 0),
        (200, 3, 1, 0),
        (200, 60, 100, 0),
        (2000, 10, 1, 0),
        (2000, 10, 100, 0),
        (2000, 100, 10, 0),
        (10**5, 10, 1, 0),
        (1000, 300, 1, 0),
        (3000, 1000, 1, 0),
    ],
}
WEIGHTED = [
    (10, 50, 9999, 2),
    (12, 1, 50_000, 0),
    (24, 10, 10_000, 0),
    (80, 200, 100, 3),
    (100, 30, 1000, 3),
    (200, 80, 100, 0),
    (2000, 10, 100, 2),
    (2000, 50, 100, 0),
    (20, 200_000, 1, 0),
    (200_000, 10, 1, 0),
]
BY_COLUMN = [(16, 1500, 300, 1), (20, 200_000, 1, 0), (200_000, 10, 1, 0)]


def weighted(n, k, count, p):
    x, keep = RNG.normal(size=(n, k)), RNG.normal(size=(n, p)) if p else None
    weights, plain = RNG.uniform(0.1, 10, n), functools.partial(gds.rotate, x, count, keep=keep, rng=RNG)

    def check(copies):
        means = (np.average(copies[-1], 0, w) - np.average(x, 0, w) for w in (weights, None))
        assert min(abs(mean).max() for mean in means) < 1e-12 < abs(copies[-1] - x).max()

    ours = functools.partial(plain, weights=weights)
    return Race(f"{named(n, k, count, p)}, `weights`", "the call without them", ours, plain, check)


def weighted_by_column(n, k, count, p):
    x, keep = RNG.normal(size=(n, k)), RNG.normal(size=(n, p)) if p else None
    weights = RNG.uniform(0.1, 10, (n, k))
    call = functools.partial(gds.rotate, x, count, keep=keep, rng=RNG)

    def check(copies):
        first, given = copies[-1, :, 0], x[:, 0]
        assert abs(np.average(first - given, weights=weights[:, 0])) < 1e-12 < abs(first - given).max()

    ours, shared = (functools.partial(call, weights=w) for w in (weights, weights[:, 0].copy()))
    return Race(f"{named(n, k, count, p)}, `weights` by column", "shared weights", ours, shared, check)


def named(n, k, count, p):
    return f"`rotate`, {shown(n, k)}" + f", `keep` of {p}" * (p > 0) + f", {count:,} copies" * (count > 1)


def races(quick):
    for peer, tables in TABLES.items():
        for n, k, count, p in tables[:1] if quick else tables:
            x, keep = RNG.normal(size=(n, k)), RNG.normal(size=(n, p)) if p else None
            ours = functools.partial(gds.rotate, x, count if count > 1 else None, keep=keep, rng=RNG)
            yield Race(named(n, k, count, p), peer, ours, PEERS[peer](x, count, keep), same_moments(x, keep))
    for sizes in WEIGHTED[: 1 if quick else None]:
        yield weighted(*sizes)
    for sizes in [(16, 9, 300, 1)] if quick else BY_COLUMN:
        yield weighted_by_column(*sizes)
