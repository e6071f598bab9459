"""Uniform matrices: one at a time, under `jax.jit`, and against the closed forms at n = 3 and 4."""

import functools

import jax
import numpy as np

import gds_array as gds
from benchmarks import harness, recipes
from benchmarks.calls import RNG, Race, columns


def one_by_hand(n):
    u = columns(n)

    def draw():
        q, r = np.linalg.qr(RNG.standard_normal((n - 1, n - 1)))
        return u @ (q * np.sign(r.diagonal())) @ u.T + 1 / n

    return draw


def waited_for(function, argument):
    return lambda: function(argument).block_until_ready()


def valid(*shape):
    return functools.partial(harness.require_valid, shape=shape)


def races(quick):
    def batch(n):
        return max(2, 2 ** (12 if quick else 21) // n**2)

    for n in (4,) if quick else (4, 20, 100):
        ours = functools.partial(gds.random_orthogonal, n, rng=RNG)
        yield Race(f"one matrix, n = {n}", "QR", ours, one_by_hand(n), valid(n, n))
    n = 9 if quick else 400
    ours = functools.partial(gds.random_orthogonal, n, 1, rng=RNG)
    yield Race(f"one matrix, n = {n}", "`ortho_group`", ours, recipes.scipy(n, 1), valid(1, n, n))
    for n in (3, 4):
        ours, theirs = (
            functools.partial(gds.random_orthogonal, n, 10**4, rng=0),
            recipes.closed_form(n, 10**4),
        )
        yield Race(f"10,000 matrices, n = {n}", "closed form", ours, theirs, valid(10**4, n, n))
    stock = "`jax.random.orthogonal`"
    for n in (4,) if quick else (4, 16, 64):
        jitted = jax.jit(lambda key, n=n: gds.random_orthogonal(n, batch(n), rng=key))
        pair = waited_for(jitted, jax.random.key(0)), recipes.jax(n, batch(n))
        yield Race(f"`jit`, {batch(n):,} matrices, n = {n}", stock, *pair, valid(batch(n), n, n))
    count = 20 if quick else 10**5
    keys, u = jax.random.split(jax.random.key(0), count), columns(4)
    ours = jax.jit(jax.vmap(lambda key: gds.random_orthogonal(4, rng=key)))
    theirs = jax.jit(lambda keys: recipes.embed(jax.vmap(lambda key: jax.random.orthogonal(key, 3))(keys), u))
    pair = waited_for(ours, keys), waited_for(theirs, keys)
    yield Race(f"`jit(vmap(...))`, {count:,} keys, n = 4", stock, *pair, valid(count, 4, 4))
