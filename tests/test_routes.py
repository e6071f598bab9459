"""The route of each call, on both sides of every threshold that picks one.

Sizes are literal, so that a threshold cannot move unnoticed. The calls are real, and a kernel's route
counts only if that kernel then ran.
"""

import typing

import numpy as np
import pytest
from optional import jax, jnp, torch
from watch import STEPS, watching

import gds_array as gds
from gds_array._arguments import target
from gds_array._backends.numpy import HOST
from gds_array._compiler.targets import Target
from gds_array._core.sequence import Matrices, Normals
from gds_array._steps import draw_eager, hadamard, qr, rotate, svd, unconstrained

KERNELS = {
    ("draw", "lanes kernel"): "small.matrices",
    ("draw", "strips kernel"): "strips.matrices",
    ("draw", "stream kernel"): "stream.normals",
    ("draw", "kernel and products"): "panels.for_blas",
    ("rotate", "tall kernel"): "factor.parts cholesky_qr.copies",
    ("rotate", "lanes kernel"): "reflect.lane_copies",
    ("rotate", "strips kernel"): "reflect.strip_copies",
    ("rotate", "product kernel"): "product.products",
    ("rotate", "stabiliser kernel"): "stabiliser.stabilisers",
    ("column_weights", "kernel"): "column_weights.strips",
    ("moments", "kernel"): "cholesky_qr.copies",
    ("qr", "kernel"): "qr.factors",
    ("svd", "kernel"): "errors.three_errors",
    ("unconstrained", "kernel"): "unconstrained.rotations",
    ("unconstrained", "strips kernel"): "unconstrained_strips.rotations",
    ("fused", "kernel"): "fused.passes",
    ("hadamard", "kernel"): "hadamard.groups",
}


def data(where, *shape):
    if where.startswith("meta"):
        return torch.empty(shape, device="meta", dtype=torch.bfloat16 if "half" in where else None)
    x = np.random.default_rng(0).random(shape)
    return jnp.asarray(x) if where.startswith("JAX") else torch.tensor(x) if where == "torch" else x


def draws(where, n, count):
    if where == "JAX jit":
        return jax.jit(lambda key: gds.random_orthogonal(n, count, rng=key)).trace(jax.random.key(0))
    if where == "JAX seed":
        return jax.jit(lambda: gds.random_orthogonal(n, count, rng=0, xp=jnp)).trace()
    if where == "torch vmap":
        return torch.vmap(lambda x: x + gds.random_orthogonal(n, count, rng=0, xp=torch))(torch.ones(2))
    return gds.random_orthogonal(n, count, **({"xp": torch, "device": "meta"} if where == "meta" else {}))


def turns_channels(where, tokens, features):
    x = data(where, tokens, features)
    return gds.nn.torch.ChannelRotation(features)(x)


def mixes(where, n, dtype):
    x = torch.ones(n, 2, device=where, dtype=getattr(torch, dtype))
    return gds.nn.torch.Mixer(n, device=where)(x)


def rotates(where, n, columns, kept, count):
    return gds.rotate(
        data(where, n, columns), count, keep=data(where, n, kept) if kept else None, check=False
    )


CALLS = {
    "circulant": turns_channels,
    "draw": draws,
    "rotate": rotates,
    "moments": lambda w, n, k, rank: gds.sample_with_moments(n, data(w, k), factor=data(w, k, rank)),
    "column_weights": lambda w, n, p, count: gds.rotate(
        data(w, n, 2), count, keep=data(w, n, p), weights=data(w, n, 2)
    ),
    "qr": lambda where, *shape: gds.linalg.qr(data(where, *shape)),
    "svd": lambda where, count, n: gds.errors(data(where, count, n, n)),
    "unconstrained": lambda where, count, n: gds.from_unconstrained(data(where, count, n, n)),
    "hadamard": lambda where, shape, group, axis: gds.regular_hadamard_transform(
        data(where, *shape), group, axis=axis
    ),
    "mix": mixes,
    "fused": lambda where, count, m: gds.from_block(data(where, count, m, m)),
    "linear": lambda where, m: gds.from_block(data(where, m, m)),
}

# "NumPy" has the CPU kernels and "portable" has not. torch's meta device stands for an accelerator.
TABLE = {
    "draw": [  # n, count
        ("NumPy", 1, 5, "ones"),
        ("NumPy", 4, 0, "ones"),
        ("NumPy", 8, 1, "lanes kernel"),
        ("NumPy", 9, 7, "strips kernel"),
        ("NumPy", 9, 8, "lanes kernel"),
        ("NumPy", 40, 8, "lanes kernel"),
        ("NumPy", 45, 8, "strips kernel"),
        ("NumPy", 2048, 1, "strips kernel"),
        ("NumPy", 2049, 1, "kernel and products"),
        ("portable", 16, 1, "chain"),
        ("portable", 17, 1, "blocked"),
        ("meta", 10, 1, "chain"),
        ("meta", 11, 1, "blocked"),
        ("JAX jit", 2048, 1, "JAX operator"),
        ("JAX jit", 2049, 1, "blocked"),
        ("JAX seed", 4, 4096, "constant"),
        ("JAX seed", 4, 4097, "JAX operator"),
        ("torch vmap", 4, 1, "torch operator"),
    ],
    "rotate": [  # n, columns, columns kept, copies
        ("NumPy", 32, 8, 0, 1, "strips kernel"),
        ("NumPy", 33, 8, 0, 1, "tall kernel"),
        ("NumPy", 33, 9, 0, 1, "strips kernel"),
        ("NumPy", 200, 30, 2, 1, "tall kernel"),
        ("NumPy", 200, 31, 2, 1, "tall"),
        ("portable", 33, 8, 0, 1, "tall"),
        ("NumPy", 10, 10, 0, 7, "strips kernel"),
        ("NumPy", 10, 10, 0, 8, "lanes kernel"),
        ("NumPy", 10, 11, 0, 8, "product kernel"),
        ("NumPy", 3, 1, 0, 8, "product kernel"),
        ("NumPy", 4, 1, 0, 8, "lanes kernel"),
        ("NumPy", 45, 20, 0, 8, "strips kernel"),
        ("NumPy", 10, 40, 0, 1, "strips kernel"),
        ("NumPy", 10, 41, 0, 1, "product kernel"),
        ("NumPy", 512, 2049, 0, 1, "product kernel"),
        ("NumPy", 513, 2053, 0, 1, "product"),
        ("NumPy", 1, 3, 0, 1, "product"),
        ("torch", 10, 3, 0, 1, "strips kernel"),
        ("JAX", 10, 3, 0, 1, "strips kernel"),
        ("portable", 10, 3, 0, 1, "product"),
        ("meta", 1199, 400, 0, 1, "product"),
        ("meta", 1200, 1200, 0, 1, "panels"),
        ("meta", 1200, 1201, 0, 1, "product"),
        ("NumPy", 32, 20, 2, 1, "product kernel, stabiliser kernel"),
        ("NumPy", 33, 31, 2, 1, "strips kernel, augmented"),
        ("NumPy", 33, 31, 2, 8, "lanes kernel, augmented"),
        ("NumPy", 33, 32, 2, 1, "product kernel, stabiliser"),
        ("portable", 32, 20, 2, 1, "product, stabiliser"),
        ("portable", 33, 20, 2, 1, "product, augmented"),
        ("meta", 1200, 400, 2, 1, "panels, augmented"),
    ],
    "column_weights": [  # n, columns kept, copies
        ("NumPy", 4096, 1, 1, "kernel"),
        ("NumPy", 4097, 1, 1, "products"),
        ("portable", 9, 1, 35, "products"),
        ("portable", 9, 1, 36, "matrices"),
    ],
    "moments": [  # n, variables, rank
        ("NumPy", 17, 2, 2, "Householder"),
        ("NumPy", 18, 2, 2, "kernel"),
        ("NumPy", 39, 10, 10, "Householder"),
        ("NumPy", 40, 32, 10, "kernel"),
        ("NumPy", 40, 33, 10, "Cholesky"),
        ("portable", 18, 2, 2, "Cholesky"),
    ],
    "qr": [  # count, m, n
        ("NumPy", 0, 3, 3, "empty"),
        ("NumPy", 1, 32, 32, "kernel"),
        ("NumPy", 1, 41, 25, "solver"),
        ("JAX", 127, 4, 4, "solver"),
        ("JAX", 128, 4, 4, "kernel"),
        ("portable", 4095, 6, 6, "solver"),
        ("portable", 4096, 6, 6, "chain"),
        ("portable", 4096, 7, 2, "solver"),
        ("JAX portable", 4096, 4, 2, "entrywise"),
        ("JAX portable", 4096, 5, 2, "chain"),
        ("meta", 1, 4, 4, "solver"),
        ("meta", 2, 256, 32, "chain"),
        ("meta", 2, 257, 32, "solver"),
        ("meta", 2, 33, 33, "solver"),
    ],
    "svd": [  # count, n
        ("NumPy", 1, 12, "kernel"),
        ("NumPy", 1, 13, "solver"),
        ("JAX", 127, 4, "solver"),
        ("JAX", 128, 4, "kernel"),
        ("portable", 1, 4, "solver"),
    ],
    "unconstrained": [  # count, n
        ("NumPy", 1, 2, "identity"),
        ("NumPy", 1, 3, "kernel"),
        ("torch", 1, 16, "kernel"),
        ("torch", 15, 17, "strips kernel"),
        ("torch", 16, 48, "kernel"),
        ("torch", 16, 49, "strips kernel"),
        ("NumPy", 1, 320, "strips kernel"),
        ("NumPy", 1, 321, "blocked"),
        ("portable", 1, 4, "entrywise"),
        ("portable", 4095, 5, "blocked"),
        ("portable", 4096, 8, "entrywise"),
        ("portable", 4096, 9, "blocked"),
        ("JAX portable", 4096, 5, "blocked"),
    ],
    "hadamard": [  # shape, group, axis
        ("NumPy", (4, 4), 4, 1, "kernel"),
        ("NumPy", (3, 4), 4, 1, "factors"),
        ("NumPy", (4, 4), 4, 0, "factors"),
        ("NumPy", (4, 4), 1, 1, "factors"),
        ("portable", (4, 4), 4, 1, "factors"),
        ("meta", (1024,), 256, 0, "factors"),
        ("meta half", (1024,), 256, 0, "one product"),
        ("meta half", (1024,), 1024, 0, "factors"),
    ],
    "mix": [  # streams, dtype
        ("meta", 3, "bfloat16", "split"),
        ("meta", 2, "bfloat16", "widened"),
        ("meta", 3, "float16", "widened"),
        ("cpu", 3, "bfloat16", "widened"),
    ],
    "fused": [  # count, the order of a block
        ("NumPy", 2**16 - 1, 3, "steps"),
        ("NumPy", 2**16, 3, "kernel"),
        ("NumPy", 2**16, 2, "steps"),
        ("torch", 2**12, 8, "steps"),
        ("torch", 2**12, 9, "kernel"),
        ("torch", 2**12, 12, "steps"),
        ("torch", 2**15, 16, "steps"),
    ],
    "circulant": [  # a layer's tokens and features
        ("torch", 16, 511, "product"),
        ("torch", 16, 513, "FFT"),
        ("torch", 15, 1023, "product"),
        ("torch", 16, 1023, "FFT"),
        ("torch", 15, 1025, "FFT"),
        ("meta", 1, 7, "FFT"),
    ],
    "linear": [  # the order of a block
        ("NumPy", 11, "one product"),
        ("NumPy", 12, "formula"),
        ("torch", 3, "one product"),
        ("meta", 3, "formula"),
    ],
}


@pytest.mark.parametrize(
    ("step", "row"), [(step, row) for step, rows in TABLE.items() for row in rows], ids=str
)
def test_a_call_takes_its_route(step, row):
    where, *sizes, expected = row
    has_kernels = "portable" not in where
    with gds.use_kernels(has_kernels), watching() as seen:
        CALLS[step](where, *sizes)
    route = seen.routes[step][0]
    parts = [part for part in route if part] if step == "rotate" else [route]
    assert ", ".join(parts) == expected
    kernels = {name for part in parts for name in KERNELS.get((step, part), "").split()}
    assert kernels <= seen.kernels
    assert has_kernels or not seen.kernels


def names_in(kind):
    return {kind} if isinstance(kind, str) else {n for part in typing.get_args(kind) for n in names_in(part)}


@pytest.mark.parametrize("step", sorted(set(STEPS) - {"draw_eager"}))
def test_the_table_holds_every_route(step):
    kind = STEPS[step].Route
    kinds = typing.get_type_hints(kind).values() if step == "rotate" else [kind]
    tested = {name for row in TABLE[step] for name in row[-1].split(", ")}
    untested = set().union(*map(names_in, kinds)) - tested
    # see below
    assert untested - {"CUDA kernel"} == ({"stream kernel", "stream"} if step == "draw" else set())


# What this machine cannot run, or not quickly, is asked of the routes themselves.
AVX2, AVX512, CUDA = Target("cpu", 32, True), Target("cpu", 64, True), Target("cuda")


@pytest.mark.parametrize(
    ("kernels", "dtype", "item", "count", "expected"),
    [
        (AVX2, "float64", Matrices(44), 8, "lanes kernel"),
        (AVX512, "float64", Matrices(40), 8, "lanes kernel"),
        (AVX512, "float64", Matrices(41), 8, "strips kernel"),
        (AVX512, "float32", Matrices(16), 1, "lanes kernel"),
        (AVX512, "float32", Matrices(17), 1, "strips kernel"),
        (AVX2, "float64", Normals(5), 1, "stream kernel"),
        (None, "float64", Normals(5), 1, "stream"),
        (CUDA, "float32", Normals(5), 1, "CUDA kernel"),
        (CUDA, "float32", Matrices(128), 1, "CUDA kernel"),
        (CUDA, "float32", Matrices(129), 1, "kernel and products"),
        (CUDA, "float64", Matrices(80), 1, "CUDA kernel"),
        (CUDA, "float64", Matrices(81), 1, "kernel and products"),
    ],
    ids=str,
)
def test_draws_on_other_hardware(kernels, dtype, item, count, expected):
    assert draw_eager.route(HOST.using(dtype), kernels, item, count) == expected


@pytest.mark.parametrize(
    ("n", "columns", "expected"),
    [
        (5000, 2000, "strips kernel"),
        (5001, 2000, "panels"),
        (65_536, 10**5, "product"),
        (65_537, 10**5, "panels"),
    ],
)
def test_the_largest_tables(n, columns, expected):
    assert rotate.route(AVX2, n, columns, 0, 1, is_tall=False) == (expected, None)


def test_float16_needs_a_processor_that_converts_it():
    backend = target.backend_for(None, "float16", None)
    routes = [hadamard.route(backend, Target("cpu", 32, has), (16,), 4, 0) for has in (True, False)]
    assert routes == ["kernel", "factors"]


@pytest.mark.parametrize(
    ("dtype", "largest"), [("float64", (9, 11, 7, 9, 6)), ("float32", (13, 16, 10, 12, 9))]
)
def test_a_cuda_thread_holds_matrices_up_to_a_size(dtype, largest):
    backend = HOST.using(dtype)
    routes = [
        lambda n: qr.route(backend, CUDA, 1, n, n),
        lambda n: unconstrained.route(backend, CUDA, 1, n, "rotation"),
        lambda n: unconstrained.route(backend, CUDA, 1, n, "gradient"),
        lambda n: svd.route(backend, CUDA, "errors", 1, n),
        lambda n: svd.route(backend, CUDA, "nearest_orthogonal", 1, n),
    ]
    for route, n in zip(routes, largest, strict=True):
        assert route(n) == "CUDA kernel" != route(n + 1)


@pytest.mark.parametrize(
    ("dtype", "held", "too_large"),
    [
        ("float64", [(16, 5), (2, 40)], [(17, 2), (16, 6), (2, 41)]),
        ("float32", [(32, 5), (2, 84)], [(33, 2), (32, 6), (2, 85)]),
    ],
)
def test_a_cuda_thread_factors_rectangles(dtype, held, too_large):
    for shape in held + too_large:
        assert (qr.route(HOST.using(dtype), CUDA, 9, *shape) == "CUDA kernel") == (shape in held)


@pytest.mark.parametrize(
    ("n", "columns", "count", "expected"),
    [
        (1, 99, 1, "product"),
        (2, 99, 1, "CUDA kernel"),
        (64, 99, 1, "CUDA kernel"),
        (65, 99, 1, "product"),
        (9, 3, 3, "CUDA kernel"),
        (9, 3, 4, "product"),
        (9, 31, 999, "product"),
        (9, 32, 999, "CUDA kernel"),
    ],
)
def test_rotations_on_cuda(n, columns, count, expected):
    assert rotate.route(CUDA, n, columns, 0, count, is_tall=False) == (expected, None)


@pytest.mark.parametrize(
    ("group", "axis", "expected"),
    [(1, 1, "factors"), (4096, 1, "CUDA kernel"), (16_384, 1, "factors"), (4, 0, "factors")],
)
def test_transforms_on_cuda(group, axis, expected):
    backend = target.backend_for(torch, "float32", "meta")
    assert hadamard.route(backend, CUDA, (4, 16_384), group, axis) == expected
