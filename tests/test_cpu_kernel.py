"""The CPU kernel equals the portable path, and behaves in threads, forks and fresh processes."""

import os
import shutil
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from backends import host

import gds_array as gds
from gds_array import _tuning
from gds_array._backends import machine
from gds_array._backends.numpy import HOST
from gds_array._core.sequence import Matrices, Normals, Panel, Stretch
from gds_array._dispatch import paths, portable
from gds_array._kernels.cpu import launch

PACKAGE = Path(gds.__file__).parent


def python(code, cwd=PACKAGE.parent, **variables):
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", f"import gds_array as gds, numpy as np, sys\n{code}"],
        env={**os.environ, **variables},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [*range(2, 50), 56, 57, 64, 65, 66, 97, 130, 257, 371, _tuning.STRIP_DRAW + 1])
def test_matrices_equal_the_portable_ones(n, dtype):
    backend, many = HOST.using(dtype), 67 if n <= 57 else 3 if n < 300 else 1
    for det, count in ((0, many), (1, many), (-1, many), (0, 1)):
        arguments = backend, Matrices(n, det), Stretch(2**64 - 2**32 + n, 2**63 - 2, (count,))
        np.testing.assert_allclose(
            launch.draw(*arguments), portable.draw(*arguments), atol=300 * backend.eps, rtol=0
        )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("length", "count"), [(1, 1), (3, 50), (32, 3), (33, 3), (300_001, 1), (1001, 300)])
def test_normals_equal_the_portable_ones(length, count, dtype):
    backend = HOST.using(dtype)
    arguments = backend, Normals(length), Stretch(2**32 + 2, 2**32 - 2, (count,))
    np.testing.assert_allclose(
        launch.draw(*arguments), portable.draw(*arguments), atol=100 * backend.eps, rtol=0
    )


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
        found = gds.rotate(x, size, axis=axis, rng=1)
        assert b.owns(found)
        with gds.use_kernels(False):
            b.close(found, gds.rotate(host(x), size, axis=axis, rng=1), 200)


@pytest.mark.only("numpy", "torch-32")
@pytest.mark.parametrize(
    ("n", "columns", "p"),
    [(3, 2, 1), (12, 50, 2), (12, 3, 9), (40, 11, 4), (60, 20, 3), (35, 1, 0), (257, 5, 3), (17_000, 29, 3)],
)
def test_designs_and_tall_tables_equal_the_portable_ones(b, n, columns, p):
    x = np.random.default_rng(0).normal(size=(n, columns + p))
    x[:, 1 : columns - 1 : 3], x[:, columns + 1 :: 4] = x[:, :1], 1  # a rank that drops, in both
    keep, count = b.array(x[:, columns:]) if p else None, 35 if n < 100 else 2
    for table in (x[:, :columns].copy(), np.asfortranarray(x[:, :columns])):
        found = gds.rotate(b.array(table), count, keep=keep, rng=1)
        with gds.use_kernels(False):
            b.close(found, gds.rotate(b.array(table), count, keep=keep, rng=1), 2000)


def test_a_matrix_that_turns_the_design_out_of_its_span_is_still_fixed():
    """Jacobi finds no direction then."""
    k, a = np.array([[1.0, -1, 0, 0]]).T / 2**0.5, np.eye(4)[None, [2, 3, 0, 1]]
    (fixed,) = launch.fixing(HOST, a, k)
    np.testing.assert_allclose(
        fixed.T @ np.c_[fixed, k, np.ones(4)], np.c_[np.eye(4), k, np.ones(4)], atol=1e-14
    )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("panel", [Panel(8, 8), Panel(40, 16), Panel(200, 200)], ids=str)
def test_panels_equal_the_portable_ones(panel, dtype):
    backend = HOST.using(dtype)
    arguments = backend, panel, Stretch(2**32 + 2, 2**32 - 2, (3,))
    np.testing.assert_allclose(
        launch.draw(*arguments), portable.draw(*arguments), atol=100 * backend.eps, rtol=0
    )


@pytest.mark.only("numpy", "torch-32", "jax-32")
@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, _tuning.KERNEL_SVD])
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
    made, allocate = [], launch.arrays.empty
    monkeypatch.setattr(launch.arrays, "empty", lambda *a: made.append(allocate(*a)) or made[-1])
    a = gds.random_orthogonal(4, 1000, xp=xp, device=jax.devices("cpu")[0] if xp is jnp else "cpu")
    assert np.shares_memory(np.asarray(a), made[0])


def test_switches(monkeypatch):
    def path():
        return paths.describe_draw(HOST, 4)

    assert path() == "CPU kernel"
    with gds.use_kernels(False):
        assert path() == "portable"
    monkeypatch.setenv("GDS_ARRAY_KERNELS", "0")
    assert path() == "portable"
    with gds.use_kernels(True):
        assert path() == "CPU kernel"
    with pytest.raises(TypeError, match="enabled must be True or False"), gds.use_kernels("no"):
        pass


@pytest.mark.parametrize(
    "variable", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]
)
def test_thread_count_obeys_variables_and_changes_no_bit(monkeypatch, variable):
    expected, started, start = gds.random_orthogonal(5, 100_001, rng=1), [], threading.Thread.start
    monkeypatch.setattr(machine, "cores", lambda: 8)
    monkeypatch.setattr(threading.Thread, "start", lambda self: started.append(start(self)))
    for name in ("OMP", "NUMBA", "OPENBLAS", "MKL"):
        monkeypatch.delenv(f"{name}_NUM_THREADS", raising=False)
    for threads in (1, 3):
        monkeypatch.setenv(variable, str(threads))
        np.testing.assert_array_equal(gds.random_orthogonal(5, 100_001, rng=1), expected)
        assert len(started) == threads - 1
        monkeypatch.delenv(variable)


def test_threads_that_share_one_matrix_change_no_bit(monkeypatch):
    x, results = np.random.default_rng(0).normal(size=(403, 170)), []
    for name in ("OMP", "NUMBA", "OPENBLAS", "MKL"):
        monkeypatch.delenv(f"{name}_NUM_THREADS", raising=False)
    for cores in (1, 2, 5):
        monkeypatch.setattr(machine, "cores", lambda cores=cores: cores)
        results.append(gds.random_orthogonal(803, rng=1).tobytes() + gds.rotate(x, 3, rng=1).tobytes())
    assert len(set(results)) == 1


def test_is_safe_from_several_threads():
    def draw(n):
        return gds.random_orthogonal(n, 10**6 // n**2, rng=n)

    sizes = [3, 4, 9, 40] * 3
    with ThreadPoolExecutor(6) as pool:
        for n, a in zip(sizes, pool.map(draw, sizes), strict=True):
            np.testing.assert_array_equal(a, draw(n))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
def test_works_in_a_forked_worker():
    code = """
import multiprocessing, warnings
warnings.simplefilter("ignore", DeprecationWarning)  # BLAS has threads of its own
def draw(seed): return gds.random_orthogonal(4, 10**5, rng=seed).sum(0).tobytes()
first = draw(1)
with multiprocessing.get_context("fork").Pool(2) as pool:
    same, *fresh = pool.map(draw, [1, None, None])
print(same == first, fresh[0] != fresh[1])
"""
    assert python(code) == "True True"


def test_cache_serves_a_new_process_and_may_be_damaged_or_unwritable(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "gds_array", ignore=shutil.ignore_patterns("__pycache__"))
    code = """
from gds_array._kernels.cpu import compiler, small
bits = hash(tuple(gds.random_orthogonal(5, rng=0).flat))
print(bits, len(compiler.kernel(small.matrices, "float64").dispatcher.stats.cache_hits))
"""
    blocked = str(tmp_path / "gds_array" / "py.typed" / "cache")  # even root cannot create it
    where = {"cwd": tmp_path, "HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": ""}
    bits, hits = python(code, **where).split()
    assert hits == "0"
    assert python(code, **where) == f"{bits} 1"
    cache = tmp_path / "gds_array/_kernels/cpu/__pycache__"
    for part in ("*.nbi", "*.nbc"):
        next(cache.glob(part)).write_bytes(b"damaged")
        assert [python(code, **where) for _ in range(2)] == [f"{bits} 0", f"{bits} 1"]
    shutil.rmtree(cache)
    cache.touch()
    assert python(code, **where) == f"{bits} 0"


@pytest.mark.parametrize("register_bytes", [32, 64])
def test_is_right_for_either_width_of_register(tmp_path, register_bytes):
    code = f"""
from gds_array._kernels.cpu import compiler
compiler.REGISTER_BYTES = {register_bytes}
worst = 0
for n in (2, 3, 4, 5, 9, 12, 17, 20, 29, 33, 50, 101):
    for dtype in ("float64", "float32"):
        fast = gds.random_orthogonal(n, 35, rng=n, det=-1, dtype=dtype)
        with gds.use_kernels(False):
            slow = gds.random_orthogonal(n, 35, rng=n, det=-1, dtype=dtype)
        worst = np.maximum(worst, abs(fast - slow).max() / np.finfo(dtype).eps)
x = np.random.default_rng(0).normal(size=(1030, 3, 3))
assert np.allclose(gds.linalg.qr(x), np.linalg.qr(x))
assert np.allclose(gds.rotate(x[..., 0], axis=1, rng=0), x[..., 0] @ gds.random_orthogonal(3, rng=0).T)
for shape, size, p in [((9, 3), 70, 0), ((70, 31), 2, 0), ((9, 30), 20, 2), ((300, 3), 2, 2)]:
    x, keep = np.split(np.random.default_rng(0).normal(size=(shape[0], shape[1] + p)), shape[1:], axis=1)
    fast = gds.rotate(x, size, keep=keep, rng=0)
    with gds.use_kernels(False):
        assert np.allclose(fast, gds.rotate(x, size, keep=keep, rng=0))
print(worst)
"""
    assert float(python(code, NUMBA_CACHE_DIR=str(tmp_path))) < 300


def test_import_loads_no_optional_library_and_numba_may_be_absent():
    code = """
print([name for name in ("torch", "jax", "cupy", "dask", "numba", "scipy") if name in sys.modules])
sys.modules["numba"] = None
print(gds.is_orthogonal_gds(gds.random_orthogonal(4)))
"""
    assert python(code).split() == ["[]", "True"]


def test_takes_little_memory_beside_the_result(path):
    gds.random_orthogonal(4)
    tracemalloc.start()
    try:
        size = gds.random_orthogonal(4, 10**6).nbytes
        assert size <= tracemalloc.get_traced_memory()[1] < 1.25 * size
    finally:
        tracemalloc.stop()
