"""The CPU kernels equal the portable path."""

import collections
import tracemalloc

import numpy as np
import pytest
from backends import host
from optional import jax, jnp, torch
from watch import running, watching

import gds_array as gds
from gds_array._arguments.keys import Positions
from gds_array._backends.numpy import HOST
from gds_array._cli import command
from gds_array._compiler import language
from gds_array._compiler.cpu import launch
from gds_array._core.sequence import Matrices, Normals, Panel
from gds_array._kernels.draw import small
from gds_array._kernels.rotate import stabiliser
from gds_array._steps import draw


def assert_same_draws(backend, item, positions, roundings, *kernels):
    """One of the kernels runs, and gives the portable code's items."""
    with watching() as seen:
        found = draw.items(backend, item, positions)
    assert len(seen.kernels & set(kernels)) == 1
    with gds.use_kernels(False):
        np.testing.assert_allclose(
            found, draw.items(backend, item, positions), atol=roundings * backend.eps, rtol=0
        )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "n",
    [
        *range(2, 50),
        56,
        57,
        64,
        65,
        66,
        97,
        130,
        257,
        371,
        pytest.param(2049, marks=pytest.mark.slow),
    ],
)
def test_matrices_equal_the_portable_ones(n, dtype):
    backend, many = HOST.using(dtype), 67 if n <= 57 else 3 if n < 300 else 1
    for det, count in ((0, many), (1, many), (-1, many), (0, 1)):
        arguments = backend, Matrices(n, det), Positions(2**64 - 2**32 + n, 2**63 - 2, (count,))
        assert_same_draws(*arguments, 300, "small.matrices", "strips.matrices", "panels.for_blas")


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("length", "count"), [(1, 1), (3, 50), (32, 3), (33, 3), (300_001, 1), (1001, 300)])
def test_normals_equal_the_portable_ones(length, count, dtype):
    backend = HOST.using(dtype)
    arguments = backend, Normals(length), Positions(2**32 + 2, 2**32 - 2, (count,))
    assert_same_draws(*arguments, 100, "stream.normals")


@pytest.mark.only("numpy", "torch-", "jax-32")
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("shape", "axis"),
    [
        ((2, 1), 0),
        ((7,), 0),
        ((9, 193), 0),
        ((401, 6), 1),
        ((3, 5, 70), 1),
        ((4, 3, 9), 2),
        ((13, 30_001), 0),
        ((30, 1), 0),
        ((5, 21), 1),
        ((70, 19), 0),
        ((130, 600), 0),
        ((141, 530), 1),
    ],
    ids=str,
)
def test_rotations_equal_the_portable_ones(b, shape, axis, order):
    x = b.array(np.asarray(np.random.default_rng(0).normal(size=shape), order=order))
    for size in (None, (2, 3), 67) if np.prod(shape) < 500 else (None, 2):
        with watching() as seen:
            found = gds.rotate(x, size, axis=axis, rng=1)
        assert seen.kernels & {"reflect.lane_copies", "reflect.strip_copies", "product.products"}
        assert b.owns(found)
        with gds.use_kernels(False):
            b.close(found, gds.rotate(host(x), size, axis=axis, rng=1), 200)


@pytest.mark.only("numpy", "torch-32")
@pytest.mark.parametrize(
    ("n", "columns", "p"),
    [
        (3, 2, 1),
        (12, 50, 2),
        (12, 3, 9),
        (32, 11, 4),
        (40, 11, 4),
        (60, 20, 3),
        (35, 1, 0),
        (257, 5, 3),
        (17_000, 29, 3),
    ],
)
def test_designs_and_tall_tables_equal_the_portable_ones(b, n, columns, p):
    x = np.random.default_rng(0).normal(size=(n, columns + p))
    x[:, 1 : columns - 1 : 3], x[:, columns + 1 :: 4] = x[:, :1], 1  # a rank that drops, in both
    keep, count = b.array(x[:, columns:]) if p else None, 35 if n < 100 else 2
    kernels = {40: ["reflect.lane_copies"], 60: ["reflect.strip_copies"]}.get(
        n, ["factor.parts", "cholesky_qr.copies"]
    )
    kernels = ["stabiliser.stabilisers", "product.products"] if n <= 32 else kernels
    for table in (x[:, :columns].copy(), np.asfortranarray(x[:, :columns])):
        with running(*kernels):
            found = gds.rotate(b.array(table), count, keep=keep, rng=1)
        with gds.use_kernels(False):
            b.close(found, gds.rotate(b.array(table), count, keep=keep, rng=1), 2000)


def test_a_matrix_that_turns_the_design_out_of_its_span_is_still_fixed():
    """Jacobi finds no direction then."""
    k, a = np.array([[1.0, -1, 0, 0]]).T / 2**0.5, np.eye(4)[None, [2, 3, 0, 1]]
    (fixed,) = stabiliser.to_stabiliser(HOST, a, k)
    np.testing.assert_allclose(
        fixed.T @ np.c_[fixed, k, np.ones(4)], np.c_[np.eye(4), k, np.ones(4)], atol=1e-14
    )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("panel", [Panel(8, 8), Panel(40, 16), Panel(200, 200)], ids=str)
def test_panels_equal_the_portable_ones(panel, dtype):
    backend = HOST.using(dtype)
    arguments = backend, panel, Positions(2**32 + 2, 2**32 - 2, (3,))
    assert_same_draws(*arguments, 100, "panels.for_blas")


@pytest.mark.only("numpy", "torch-32", "jax-32")
@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 12])
def test_small_svds_equal_the_portable_ones(b, n):
    noise, valid = np.random.default_rng(n).normal(size=(37, n, n)), gds.random_orthogonal(n, 37, rng=n)
    x = np.stack(
        [noise, valid + 1e-3 * noise, 1e15 * noise, 1e-15 * noise, noise[..., :1] * noise[:, :1], 0 * noise]
    )
    x[0, :3, 0, 0] = np.nan, np.inf, -np.inf
    bound = float(np.median(np.max(gds.errors(x[1]), axis=0))) * (1 + 1e-3)

    def results():
        nearest = gds.nearest_orthogonal(b.array(x), check=False)
        return *gds.errors(b.array(x)), gds.is_orthogonal_gds(b.array(x), atol=bound), nearest

    with running("errors.three_errors", "nearest.polar_factors"):
        *found, nearest = map(host, results())
    with gds.use_kernels(False):
        *expected, rival = map(host, results())
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=300 * b.eps, atol=30 * b.eps)
    b.valid(nearest[1:], 20)
    b.close(nearest[1], rival[1])
    # Elsewhere the answer may be ill-conditioned or not unique, but how well it fits is neither.
    fits = [np.sum(a[2:] * x[2:], axis=(2, 3)) / (1e-300 + abs(x[2:]).max((2, 3))) for a in (nearest, rival)]
    b.close(*fits, 100 * n)
    assert n == 1 or np.isnan(nearest[0, :3]).all()


@pytest.mark.parametrize("xp", [np, torch, jnp])
def test_serves_each_library_without_a_copy(xp, monkeypatch):
    made, fill = [], small.fill
    monkeypatch.setattr(small, "fill", lambda backend, out, *a: made.append(out) or fill(backend, out, *a))
    a = gds.random_orthogonal(4, 1000, xp=xp, device=jax.devices("cpu")[0] if xp is jnp else "cpu")
    assert np.shares_memory(np.asarray(a), np.asarray(made[0]))


def test_switches(monkeypatch):
    def path():
        return command._path(HOST, 4)

    assert path() == "CPU kernel"
    with gds.use_kernels(False):
        assert path() == "portable"
    monkeypatch.setenv("GDS_ARRAY_KERNELS", "0")
    assert path() == "portable"
    with gds.use_kernels(True):
        assert path() == "CPU kernel"
    with pytest.raises(TypeError, match="enabled must be True or False"), gds.use_kernels("no"):
        pass


def test_takes_little_memory_beside_the_result(path):
    gds.random_orthogonal(4)
    tracemalloc.start()
    try:
        size = gds.random_orthogonal(4, 10**6).nbytes
        assert size <= tracemalloc.get_traced_memory()[1] < 1.25 * size
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_kernels_stay_inside_their_scratch_memory_and_read_only_what_they_wrote(monkeypatch, dtype):
    handed_out, guard = [], 4096

    def poisoned(size):
        owner = np.full(size + guard, 255, np.uint8)  # These bytes are NaN in either dtype.
        handed_out.append(owner[size:])
        return launch._Scratch(owner, owner.ctypes.data, size)

    def results():
        x = np.random.default_rng(0).normal(size=(600, 130)).astype(dtype)
        found = [gds.random_orthogonal(n, 9, rng=0, dtype=dtype) for n in (2, 3, 7, 17, 18, 49, 57)]
        for n, columns, kept in [(7, 7, 0), (7, 129, 2), (57, 33, 0), (600, 129, 0), (300, 3, 2), (41, 2, 0)]:
            found += [gds.rotate(x[:n, :columns], 9, keep=x[:n, 130 - kept :], rng=0)]
        for n in (1, 5):
            a = x[:, : n * n].reshape(-1, n, n)
            found += [*gds.errors(a), gds.nearest_orthogonal(a), gds.from_unconstrained(a), *gds.linalg.qr(a)]
        y = torch.tensor(x[:37, :37], requires_grad=True)
        found += [
            *torch.autograd.grad(gds.from_unconstrained(y), y, y.detach()),
            gds.from_unconstrained(x[:37, :37]),
        ]
        found.append(gds.rotate(x[:7, :37], 2, keep=x[:7, 40], weights=abs(x[7:14, :37]), rng=0))
        return [*found, gds.regular_hadamard_transform(x.ravel()[:1024])]

    expected = results()
    monkeypatch.setattr(launch, "_new_scratch", poisoned)
    monkeypatch.setattr(launch, "_idle_scratch", collections.deque(maxlen=0))
    for found, before in zip(results(), expected, strict=True):
        np.testing.assert_array_equal(found, before)
    assert len(handed_out) > 20
    assert all((after == 255).all() for after in handed_out)


def test_an_emitter_cannot_branch_by_pythons_if():
    with pytest.raises(TypeError, match="unknown while its kernel is written"):
        bool(language.Value(None, None, language.INDEX))
