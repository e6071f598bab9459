"""The CPU kernels in threads, forks and fresh processes."""

import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import gds_array as gds
from gds_array._backends import machine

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


@pytest.mark.slow
def test_cache_serves_a_new_process_and_may_be_damaged_or_unwritable(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "gds_array", ignore=shutil.ignore_patterns("__pycache__"))
    code = """
from gds_array._kernels import small
from gds_array._kernels.cpu import launch
bits = hash(tuple(gds.random_orthogonal(5, rng=0).flat))
print(bits, len(launch._kernel(small.matrices, "float64").dispatcher.stats.cache_hits))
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
@pytest.mark.slow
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
from gds_array._kernels.cpu import launch
assert launch._kernel.cache_info().currsize >= 11, "some kernel did not run"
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
