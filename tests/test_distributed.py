"""Dask, on a cluster of worker processes too, and JAX sharding."""

import contextlib
import os
import re
import signal
import time

import dask
import dask.array as da
import distributed
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from test_rules import same

import gds_array as gds

RNG = np.random.default_rng


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("chunk", ["100B", "1KiB", "7KiB", "1MiB"])
@pytest.mark.parametrize(
    ("size", "options"),
    [(101, {"start": 2**63, "det": -1}), ((3, 5, 4), {"max_angle": 1}), (None, {}), (0, {})],
)
def test_any_chunking_gives_the_one_machine_result(client, chunk, size, options):
    with dask.config.set({"array.chunk-size": chunk}):
        lazy = gds.random_orthogonal(4, size, rng=1, xp=da, **options)
    assert np.prod(lazy.chunksize) * 8 <= max(128, dask.utils.parse_bytes(chunk))
    np.testing.assert_array_equal(
        client.compute(lazy).result(), gds.random_orthogonal(4, size, rng=1, **options), strict=True
    )


def test_a_killed_worker_changes_nothing_even_without_a_seed(client):
    def slowly(chunk):
        time.sleep(0.05)
        return chunk

    with dask.config.set({"array.chunk-size": "16KiB"}):
        lazy = gds.random_orthogonal(4, 5000, xp=da)
    running = client.persist(lazy.map_blocks(slowly, meta=lazy._meta))
    futures = distributed.futures_of(running)
    first = next(distributed.as_completed(futures, loop=client.loop, timeout=100))
    (holder,) = client.who_has([first])[first.key]
    assert not all(future.done() for future in futures)
    os.kill(client.run(os.getpid, workers=[holder])[holder], getattr(signal, "SIGKILL", signal.SIGTERM))
    found = client.compute(running).result(200)
    np.testing.assert_array_equal(found, lazy.compute(scheduler="sync"))
    assert len(np.unique(found[:, 0, 0])) == 5000
    client.wait_for_workers(2, 100)


@pytest.mark.parametrize("shape", [(6, 50), (200, 4)], ids=str)
def test_rotate_uses_one_rotation_for_all_chunks(client, shape):
    x, keep = RNG(0).normal(size=shape), np.arange(shape[0])
    lazy = gds.rotate(da.from_array(x.T, chunks=(3, -1)), 2, axis=1, keep=keep, rng=5)
    np.testing.assert_allclose(
        client.compute(lazy).result(), gds.rotate(x.T, 2, axis=1, keep=keep, rng=5), atol=1e-13
    )
    unseeded = client.compute(gds.rotate(da.from_array(x, chunks=(-1, 3)))).result()
    np.testing.assert_allclose(np.cov(unseeded.T), np.cov(x.T), atol=1e-13)


def test_a_pipeline_stays_lazy_and_mixes_with_numpy(client):
    with dask.config.set({"array.chunk-size": "2KiB"}):
        a = gds.random_orthogonal(4, 50, rng=0, xp=da)
    back = gds.from_block(gds.to_block(a, basis=gds.ones_basis(4, xp=da)), basis=gds.ones_basis(4))
    assert back.chunks == a.chunks
    np.testing.assert_allclose(client.compute(back).result(), gds.random_orthogonal(4, 50, rng=0), atol=1e-14)
    assert gds.random_orthogonal(4, 10**10, xp=da).nbytes == 128 * 10**10


def test_dask_refusals():
    x = da.ones((6, 6), chunks=3)
    for call, message in [
        (lambda: gds.rotate(x), r"one chunk along axis 0.*rechunk"),
        (lambda: gds.errors(x[x[:, 0] > 0]), "known chunk sizes"),
        (lambda: gds.errors(x[:5]), "must have shape"),
        (lambda: gds.linalg.kron(x, jnp.eye(2)), "must come from Dask or NumPy"),
        (lambda: gds.symmetric_3x3(da.from_array([0, 0, 0, 2], chunks=2)).compute(), "got 2 at index 3"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def sharding(*spec):
    return NamedSharding(Mesh(np.reshape(jax.devices("cpu")[:4], (2, 2)), ("a", "b")), PartitionSpec(*spec))


@pytest.mark.only("jax-")
@pytest.mark.parametrize(
    ("size", "spec"),
    [(12, [("a", "b")]), ((2, 6), ["b", "a"]), ((3, 4), [None, "a", "b"]), (None, [])],
    ids=str,
)
def test_each_device_makes_its_own_shard(b, size, spec):
    def draw(key):
        return gds.random_orthogonal(4, size, rng=key, start=2**32 - 3, xp=jnp, device=sharding(*spec))

    compiled = jax.jit(draw).lower(jax.random.key(3)).compile()
    assert not re.search("all-reduce|all-gather|all-to-all|collective-|reduce-scatter", compiled.as_text())
    for a in (draw(3), compiled(jax.random.key(3))):
        assert a.sharding.is_equivalent_to(sharding(*spec), a.ndim)
        b.close(a, gds.random_orthogonal(4, size, rng=3, start=2**32 - 3))


def test_a_shard_never_holds_the_whole():
    draw = jax.jit(lambda key: gds.random_orthogonal(4, 10**7, rng=key, device=sharding(("a", "b"))))
    memory = draw.lower(jax.random.key(0)).compile().memory_analysis()
    assert memory.output_size_in_bytes + memory.temp_size_in_bytes < 0.4 * 64 * 10**7


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.batched])
def test_every_function_takes_a_sharded_batch(name):
    values = CASES[name].inputs(4)
    found = jax.jit(lambda *arrays: CASES[name](*arrays))(*jax.device_put(values, sharding(("a", "b"))))  # noqa: PLW0108
    same(found, CASES[name](*values), 1e-4)


def test_results_stay_sharded():
    where = sharding(("a", "b"))
    a = gds.random_orthogonal(4, 8, rng=0, max_angle=1, xp=jnp, device=where)
    for result in (gds.nearest_gds(a), gds.from_block(gds.to_block(a))):
        assert result.sharding.is_equivalent_to(where, 3)
        np.testing.assert_allclose(result, gds.random_orthogonal(4, 8, rng=0, max_angle=1), atol=1e-5)
    assert gds.nn.jax.initializer()(jax.random.key(0), (8, 3, 3), out_sharding=where).sharding == where
    with pytest.raises(ValueError, match="divide the result's shape"):
        gds.random_orthogonal(4, 7, xp=jnp, device=where)
    with jax.set_mesh(
        jax.make_mesh((4,), ("a",), (jax.sharding.AxisType.Explicit,), devices=jax.devices("cpu"))
    ):
        weight = gds.nn.jax.initializer()(jax.random.key(0), (8, 3, 3), out_sharding=PartitionSpec("a"))
    assert weight.addressable_shards[0].data.shape == (2, 3, 3)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("staged", [False, True], ids=["eager", "jit"])
def test_every_function_takes_explicit_mesh_axes(name, staged):
    case, mesh = (
        CASES[name],
        jax.make_mesh((2,), ("a",), (jax.sharding.AxisType.Explicit,), devices=jax.devices("cpu")[:2]),
    )
    values = case.inputs(4) if case.batched else case.inputs()
    spec = PartitionSpec("a") if case.batched else PartitionSpec(None, "a")
    arrays = [
        jax.device_put(x, NamedSharding(mesh, PartitionSpec() if i else spec)) for i, x in enumerate(values)
    ]
    with jax.set_mesh(mesh) if staged else contextlib.nullcontext():
        found = jax.jit(lambda *arrays: case(*arrays))(*arrays) if staged else case(*arrays)  # noqa: PLW0108
    same(found, case(*values), 1e-4)
    assert all("a" in jax.typeof(x).sharding.spec for x in found)


def test_draws_and_layers_inside_an_explicit_mesh():
    mesh = jax.make_mesh((4,), ("a",), (jax.sharding.AxisType.Explicit,), devices=jax.devices("cpu"))
    x, params = RNG(0).normal(size=(8, 4, 3)), {"weight": np.tri(4), "projection": np.tri(12, 16)}

    def loss(params, x):
        return gds.nn.jax.apply_mixer(params, x)[:, 0].sum()

    expected = jax.grad(loss)(params, x), gds.random_orthogonal(12, 8, rng=1, max_angle=1)
    with jax.set_mesh(mesh):
        sharded = jax.device_put(x, PartitionSpec("a"))
        for transform in (jax.jit, lambda function: function):
            gradient = transform(jax.grad(loss))(params, sharded)
            same([gradient["projection"]], [np.asarray(expected[0]["projection"])], 1e-4)
            draw = transform(lambda key: gds.random_orthogonal(12, 8, rng=key, max_angle=1))
            same([draw(jax.random.key(1))], expected[1:], 1e-4)


@pytest.mark.parametrize("entered", [False, True])
def test_mapping_over_keys_on_an_explicit_axis(entered):
    mesh = jax.make_mesh((2,), ("a",), (jax.sharding.AxisType.Explicit,), devices=jax.devices("cpu")[:2])
    keys = jax.device_put(np.array([[0, 0], [0, 1]], "uint32"), NamedSharding(mesh, PartitionSpec("a")))

    def draw(key, xp=jnp):
        return gds.random_orthogonal(12, rng=key, max_angle=1, xp=xp), gds.rotate(xp.eye(4), rng=key)

    with jax.set_mesh(mesh) if entered else contextlib.nullcontext():
        found = jax.jit(jax.vmap(draw))(keys)
    same(found, [np.stack(part) for part in zip(draw(0, np), draw(1, np), strict=True)], 1e-5)
