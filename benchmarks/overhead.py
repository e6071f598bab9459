"""The fixed cost of a call: small calls against the same work by hand, and every function once."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import torch

import gds_array as gds
from benchmarks import harness

RNG = np.random.default_rng(0)


def by_hand(n):
    """A call that draws one uniform matrix, with the basis built beforehand."""
    u = gds.ones_basis(n)[:, 1:].copy()

    def draw():
        q, r = np.linalg.qr(RNG.standard_normal((n - 1, n - 1)))
        return u @ (q * np.sign(r.diagonal())) @ u.T + 1 / n

    return draw


def versus(call, ours, theirs, check, args):
    _, seconds = harness.race({"ours": ours, "theirs": theirs}, args, check)
    return {
        "call": call,
        "gds_array (µs)": seconds["ours"] * 1e6,
        "by hand (µs)": seconds["theirs"] * 1e6,
        "speed-up": seconds["theirs"] / seconds["ours"],
    }


def one_matrix(n, args):
    check = functools.partial(harness.require_valid, shape=(n, n))
    return versus(f"one matrix, n = {n}", lambda: gds.random_orthogonal(n, rng=RNG), by_hand(n), check, args)


def one_rotation(n, columns, args):
    x, draw = RNG.normal(size=(n, columns)), by_hand(n)

    def check(y):
        np.testing.assert_allclose(np.c_[y.T @ y, y.sum(0)], np.c_[x.T @ x, x.sum(0)], atol=1e-10)

    return versus(
        f"rotate, {n} × {columns:,}", lambda: gds.rotate(x, rng=RNG), lambda: draw() @ x, check, args
    )


def against_hand(args):
    for n in (4,) if args.quick else (4, 6, 8, 12, 16, 20):
        yield one_matrix(n, args)
    for shape in [(10, 3)] if args.quick else [(10, 3), (20, 40), (20, 1000), (40, 40), (40, 1000)]:
        yield one_rotation(*shape, args)


def small_calls(xp):
    """One call of each public function, on 4 × 4 matrices or the like."""
    a = xp.asarray(gds.random_orthogonal(4, rng=0))
    x, table, p = (xp.asarray(RNG.normal(size=shape)) for shape in [(4, 4), (10, 3), (2, 2)])
    signs, z, angles = (xp.asarray(np.array(values)) for values in ([1.0, -1, 1, 1], 0.5, [math.pi / 3]))
    spectrum = xp.asarray(np.array([1, 1j, -1j, -1]))
    return {
        "random_orthogonal": lambda: gds.random_orthogonal(4, rng=0, xp=xp, dtype=a.dtype),
        "rotate": lambda: gds.rotate(table, rng=0),
        "ones_basis": lambda: gds.ones_basis(4, xp=xp, dtype=a.dtype),
        "ones_basis_from": lambda: gds.ones_basis_from(x),
        "from_block": lambda: gds.from_block(x),
        "to_block": lambda: gds.to_block(a),
        "symmetric_3x3": lambda: gds.symmetric_3x3(z),
        "symmetric_3x3_unstable": lambda: gds.symmetric_3x3_unstable(z),
        "from_angles": lambda: gds.from_angles(angles, minus_ones=1),
        "from_eigenvalues": lambda: gds.from_eigenvalues(spectrum),
        "scaled_swap": lambda: gds.scaled_swap(signs),
        "kron_conjugate": lambda: gds.kron_conjugate(x, p),
        "yang_baxter": lambda: gds.yang_baxter(signs),
        "yang_baxter_error": lambda: gds.yang_baxter_error(x),
        "from_unconstrained": lambda: gds.from_unconstrained(x),
        "errors": lambda: gds.errors(a),
        "is_gds": lambda: gds.is_gds(a),
        "is_orthogonal_gds": lambda: gds.is_orthogonal_gds(a),
        "nearest_gds": lambda: gds.nearest_gds(x),
        "nearest_orthogonal": lambda: gds.nearest_orthogonal(x),
        "linalg.qr": lambda: gds.linalg.qr(x),
        "linalg.kron": lambda: gds.linalg.kron(x, p),
        "linalg.block_diag": lambda: gds.linalg.block_diag(x, p),
    }


def every_function(args):
    calls = {"NumPy": small_calls(np), "torch": small_calls(torch), "eager JAX": small_calls(jnp)}
    for name in list(calls["NumPy"])[: 2 if args.quick else None]:
        contenders = {library: functions[name] for library, functions in calls.items()}
        contenders["eager JAX"] = lambda call=contenders["eager JAX"]: jax.block_until_ready(call())
        _, seconds = harness.race(contenders, args, seconds=0.05)
        yield {"function": name, **{f"{library} (µs)": value * 1e6 for library, value in seconds.items()}}


def main():
    args = harness.arguments(__doc__)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    tables = {
        "Small calls against the same work by hand": list(against_hand(args)),
        "One small call of each function": list(every_function(args)),
    }
    harness.report(args.out, "overhead", tables)


if __name__ == "__main__":
    main()
