"""What users do without this library: draw a uniform block, then change basis.

Each function returns a call that makes a batch. The basis is built beforehand, and the change
of basis is two large products, which is faster than a product for each matrix.
"""

import itertools
import math

import numpy as np

import gds_array as gds


def embed(x, u):
    count, n = len(x), len(u)
    half = (x.reshape(-1, n - 1) @ u.T).reshape(count, n - 1, n)
    # This gives the transposes, which are uniform too.
    return (half.swapaxes(1, 2).reshape(-1, n - 1) @ u.T).reshape(count, n, n) + 1 / n


def _columns(n, dtype):
    return np.ascontiguousarray(gds.ones_basis(n, dtype=dtype)[:, 1:])


def scipy(n, count, dtype="float64", _device=None):
    from scipy.stats import ortho_group

    rng, u = np.random.default_rng(0), _columns(n, dtype)
    return lambda: embed(
        ortho_group.rvs(n - 1, count, rng).reshape(count, n - 1, n - 1).astype(dtype, copy=False), u
    )


def numpy(n, count, dtype="float64", _device=None, xp=np):
    rng, u = xp.random.default_rng(0), xp.asarray(_columns(n, dtype))

    def call():
        q, r = xp.linalg.qr(rng.standard_normal((count, n - 1, n - 1), dtype=dtype))
        return embed(q * xp.sign(r.diagonal(0, 1, 2))[:, None, :], u)

    return call


def cupy(n, count, dtype="float64", device=None):
    import cupy

    return numpy(n, count, dtype, device, cupy)


def torch(n, count, dtype="float64", device="cpu"):
    import torch

    u = torch.asarray(_columns(n, dtype), device=device)

    def call():
        q, r = torch.linalg.qr(torch.randn(count, n - 1, n - 1, dtype=u.dtype, device=device))
        return embed(q * r.diagonal(0, 1, 2).sign()[:, None, :], u)

    return call


def jax(n, count, dtype="float64", device=None):
    import jax

    u, seeds = jax.device_put(_columns(n, dtype), device), itertools.count()

    @jax.jit
    def draw(seed, u):
        with jax.default_matmul_precision("highest"):
            return embed(jax.random.orthogonal(jax.random.key(seed), n - 1, (count,), dtype), u)

    return lambda: draw(next(seeds), u).block_until_ready()


def closed_form(n, count):
    """For n = 3 or 4: a block from an angle or a quaternion, with a random sign, and one product with U⊗U."""
    from scipy.spatial.transform import Rotation

    rng, u = np.random.default_rng(0), _columns(n, "float64")
    spread = np.kron(u, u).T.copy()

    def call():
        sign = 1.0 - 2 * rng.integers(2, size=count)
        if n == 3:
            angle = rng.uniform(0, 2 * np.pi, count)
            cos, sin = np.cos(angle), np.sin(angle)
            blocks = np.stack([cos, -sign * sin, sin, sign * cos], axis=1)
        else:
            blocks = Rotation.random(count, rng).as_matrix().reshape(count, 9) * sign[:, None]
        a = blocks @ spread
        a += 1 / n
        return a.reshape(count, n, n)

    return call


def paper(n, count):
    """Example 3 of the paper, batched. It is not uniform."""
    rng = np.random.default_rng(0)

    def call():
        x = rng.standard_normal((count, n, n))
        x[..., 0] = 1 / math.sqrt(n)
        u = np.linalg.qr(x).Q[..., 1:]
        return u @ np.linalg.qr(rng.standard_normal((count, n - 1, n - 1))).Q @ u.mT + 1 / n

    return call
