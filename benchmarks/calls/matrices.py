"""The functions of matrices: on one small one, on a batch of those, and on one large one."""

import functools
import math

import numpy as np
import torch

import gds_array as gds
from benchmarks import training
from benchmarks.calls import RNG, Race, columns, shown


def on_both_sides(u):
    """x to u x u'. For a batch, one product with u⊗u is the fastest way."""
    if len(u) > 8:
        return lambda x: u @ x @ u.T
    both = np.kron(u, u).T.copy()
    return lambda x: (x.reshape(-1, len(both)) @ both).reshape(*x.shape[:-2], len(u), len(u))


def of_squares(batch, n):
    """Each function's name, its arguments, the peer's name and the peer."""
    a, u = gds.random_orthogonal(n, batch, rng=0), columns(n)
    x, drifted = RNG.normal(size=a.shape), a + 1e-3 / n * RNG.normal(size=a.shape)
    block, identity = RNG.normal(size=(*batch, n - 1, n - 1)), np.eye(n)
    spread, extract, ones = on_both_sides(u), on_both_sides(u.T), np.ones(n)

    def worst_sum(a):
        return np.maximum(abs(a @ ones - 1).max(-1), abs(ones @ a - 1).max(-1))

    def nearest_orthogonal():
        left, _, right = np.linalg.svd(extract(drifted))
        return spread(left @ right) + 1 / n

    def errors():
        spectral = abs(np.linalg.eigvalsh(drifted.mT @ drifted - identity)).max(-1)
        return spectral, *(np.linalg.norm(sums - 1, axis=-1) for sums in (drifted @ ones, ones @ drifted))

    def is_orthogonal_gds():
        return np.maximum(abs(a.mT @ a - identity).max((-2, -1)), worst_sum(a)) < 1e-12

    def nearest_gds():
        rows, sums = x @ ones / n, ones @ x / n
        return x - rows[..., None] - (sums - (rows @ ones / n + 1 / n)[..., None])[..., None, :]

    def ones_basis_from():
        y = x.copy()
        y[..., 0] = 1 / math.sqrt(n)
        return -np.linalg.qr(y).Q

    yield "from_block", [block], "prebuilt basis", lambda: spread(block) + 1 / n
    yield "to_block", [a], "prebuilt basis", lambda: extract(a)
    yield "ones_basis_from", [x], "QR", ones_basis_from
    yield "is_gds", [a], "largest sum error", lambda: worst_sum(a) < 1e-12
    yield "is_orthogonal_gds", [a], "largest entries", is_orthogonal_gds
    yield "errors", [drifted], "`eigvalsh`", errors
    yield "nearest_gds", [x], "subtracting means", nearest_gds
    yield "nearest_orthogonal", [drifted], "SVD", nearest_orthogonal
    yield "linalg.qr", [x], "NumPy", lambda: tuple(np.linalg.qr(x))


def of_spectra(batch, n):
    angles, spread = np.sort(RNG.uniform(0.1, 3, (*batch, n // 2 - 1))), on_both_sides(columns(n))
    z = np.concatenate(
        [np.broadcast_to([1, -1], (*batch, 2)), np.exp(1j * angles), np.exp(-1j * angles)], axis=-1
    )
    i = np.arange(1, n - 1, 2)

    def from_angles(angles=angles):
        block, cos, sin = np.zeros((*batch, n - 1, n - 1)), np.cos(angles), np.sin(angles)
        block[..., 0, 0] = -1
        block[..., i, i] = block[..., i + 1, i + 1] = cos
        block[..., i, i + 1], block[..., i + 1, i] = sin, -sin
        return spread(block) + 1 / n

    def from_eigenvalues():
        return from_angles(np.sort(np.angle(z[z.imag > 1e-9].reshape(angles.shape))))

    yield "from_angles", [angles], "prebuilt basis", from_angles
    yield "from_eigenvalues", [z], "prebuilt basis", from_eigenvalues


def of_products(batch, order):
    n = round(math.sqrt(order))
    d, p, q = (
        RNG.choice([-1.0, 1.0], (*batch, n * n)),
        RNG.normal(size=(n, n)) + n * np.eye(n),
        gds.ones_basis(n),
    )
    d[..., 0] = 1
    b, index = RNG.normal(size=(*batch, n * n, n * n)), np.arange(n * n)
    small, conjugate = RNG.normal(size=(*batch, n, n)), on_both_sides(np.kron(q, q))

    def scaled_swap():
        swap = np.zeros(b.shape)
        swap[..., index, index % n * n + index // n] = d
        return swap

    def kron_conjugate():
        inverse = np.linalg.inv(p)
        return np.kron(p, p) @ b @ np.kron(inverse, inverse)

    yield "scaled_swap", [d], "indexing", scaled_swap
    yield "yang_baxter", [d], "dense Kronecker", lambda: conjugate(scaled_swap())
    yield "kron_conjugate", [b, p], "dense Kronecker", kron_conjugate
    yield "linalg.kron", [small, p], "NumPy", lambda: np.kron(small, p)

    def block_diag():
        both = np.zeros((*batch, n * n + n, n * n + n))
        both[..., :-n, :-n], both[..., -n:, -n:] = b, p
        return both

    yield "linalg.block_diag", [b, p], "zeros and slices", block_diag


def of_few_sizes(batch, order):
    """Those whose large case is another."""
    n = 2 if order == 4 else 8
    a, identity = RNG.normal(size=(*batch, n * n, n * n)) / n, np.eye(n)
    z = RNG.uniform(-0.3, 0.9, batch)

    def yang_baxter_error():
        left, right = np.kron(a, identity), np.kron(identity, a)
        return np.linalg.norm(left @ right @ left - right @ left @ right, axis=(-2, -1))

    def symmetric_3x3():
        x = (1 - z + np.sqrt((1 - z) * (1 + 3 * z))) / 2
        y = -z * (1 - z) / x
        return np.stack([x, y, z, y, z, x, z, x, y], axis=-1).reshape(*batch, 3, 3)

    def ones_basis():
        v = np.ones(order)
        v[0] += math.sqrt(order)
        return np.outer(v, v * (2 / (v @ v))) - np.eye(order)

    yield "yang_baxter_error", [a], "dense Kronecker", yang_baxter_error
    if order == 4:
        yield "symmetric_3x3", [z], "the formula", symmetric_3x3
    if not batch:
        yield "ones_basis", [order], "one reflector", ones_basis


def trainable(count, n):
    x = torch.randn(count, n, n, requires_grad=True)

    def check(gradients):
        assert gradients[0].isfinite().all()

    steps = (training.step(function, x) for function in (gds.from_unconstrained, training.cayley(n)))
    return Race(f"`from_unconstrained`, torch, {shown(count, n, n)}", "Cayley by a solve", *steps, check)


def races(quick):
    sizes = [((), 4)] if quick else [((10**5,), 4), ((), 1024), ((), 4)]
    for count, n in [(1, 4)] if quick else [(1, 4), (1024, 4), (1024, 16), (1, 50), (1, 64), (1, 256)]:
        yield trainable(count, n)
    for batch, n in sizes:
        for group in (of_squares, of_spectra, of_products, of_few_sizes):
            for name, arguments, peer, theirs in group(batch, n):
                function = functools.reduce(getattr, name.split("."), gds)
                options = {"minus_ones": 1} if name == "from_angles" else {}
                ours = functools.partial(function, *arguments, **options)
                order = {"symmetric_3x3": 3, "yang_baxter_error": min(n, 64)}.get(name, n)
                yield Race(f"`{name}`, {shown(*batch, order, order)}", peer, ours, theirs)
