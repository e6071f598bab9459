"""Uniform matrices under `jax.jit`, and against the closed forms that exist at n = 3 and 4."""

import functools

import jax
import numpy as np
from scipy.spatial.transform import Rotation

import gds_array as gds
from benchmarks import harness, recipes

RNG = np.random.default_rng(0)


def closed_form(n, count):
    """A block from an angle or a quaternion, with a random sign, and one product with U⊗U."""
    u = gds.ones_basis(n)[:, 1:]
    spread = np.kron(u, u).T.copy()

    def call():
        sign = 1.0 - 2 * RNG.integers(2, size=count)
        if n == 3:
            angle = RNG.uniform(0, 2 * np.pi, count)
            cos, sin = np.cos(angle), np.sin(angle)
            blocks = np.stack([cos, -sign * sin, sin, sign * cos], axis=1)
        else:
            blocks = Rotation.random(count, RNG).as_matrix().reshape(count, 9) * sign[:, None]
        a = blocks @ spread
        a += 1 / n
        return a.reshape(count, n, n)

    return call


def waited_for(function, argument):
    return lambda: function(argument).block_until_ready()


def versus(call, n, count, contenders, args):
    check = functools.partial(harness.require_valid, shape=(count, n, n))
    _, seconds = harness.race(contenders, args, check)
    ns = {f"{name} (ns a matrix)": value / count * 1e9 for name, value in seconds.items()}
    return {"call": call, **ns, "speed-up": seconds["peer"] / seconds["gds_array"]}


def rows(args):
    def batch(n):
        return max(2, 2 ** (12 if args.quick else 21) // n**2)

    for n in (4,) if args.quick else (4, 16, 64):
        ours = jax.jit(lambda key, n=n: gds.random_orthogonal(n, batch(n), rng=key))
        pair = {"gds_array": waited_for(ours, jax.random.key(0)), "peer": recipes.jax(n, batch(n))}
        yield versus(f"`jit`, n = {n}", n, batch(n), pair, args)
    count = 20 if args.quick else 10**5
    keys, u = jax.random.split(jax.random.key(0), count), gds.ones_basis(4)[:, 1:]
    ours = jax.jit(jax.vmap(lambda key: gds.random_orthogonal(4, rng=key)))
    theirs = jax.jit(lambda keys: recipes.embed(jax.vmap(lambda key: jax.random.orthogonal(key, 3))(keys), u))
    pair = {"gds_array": waited_for(ours, keys), "peer": waited_for(theirs, keys)}
    yield versus("`jit(vmap(...))` over 10⁵ keys, n = 4", 4, count, pair, args)
    for n in (3, 4):
        pair = {
            "gds_array": functools.partial(gds.random_orthogonal, n, batch(n), rng=0),
            "peer": closed_form(n, batch(n)),
        }
        yield versus(f"NumPy, n = {n}, against the closed form", n, batch(n), pair, args)


def main():
    args = harness.arguments(__doc__)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    harness.report(args.out, "jitted", {"Under jit, and against closed forms": list(rows(args))})


if __name__ == "__main__":
    main()
