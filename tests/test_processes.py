"""The CPU kernels in threads, forks and fresh processes."""

import functools
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import optional
import pytest
from fresh import COUNT_COMPILES, python

import gds_array as gds
from gds_array._backends import machine
from gds_array._backends.numpy import HOST
from gds_array._compiler.cpu import threads


@pytest.mark.parametrize(
    "variable", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]
)
def test_thread_count_obeys_variables_and_changes_no_bit(monkeypatch, variable):
    expected, invited, invite = gds.random_orthogonal(5, 100_001, rng=1), [], threads._pool.invite
    monkeypatch.setattr(machine, "cores", lambda: 8)
    monkeypatch.setattr(
        threads._pool, "invite", lambda work, count: invited.append(count) or invite(work, count)
    )
    for name in ("OMP", "NUMBA", "OPENBLAS", "MKL"):
        monkeypatch.delenv(f"{name}_NUM_THREADS", raising=False)
    for count in (1, 3):
        monkeypatch.setenv(variable, str(count))
        np.testing.assert_array_equal(gds.random_orthogonal(5, 100_001, rng=1), expected)
    assert invited == [2]


def test_helpers_are_kept_and_an_interrupt_waits_for_them(monkeypatch):
    monkeypatch.setattr(threads, "_allowed", lambda _: 2)
    has_begun, tasks = threading.Event(), []

    def worker(remaining):
        if threading.current_thread() is threading.main_thread():
            assert has_begun.wait(60)
            raise KeyboardInterrupt
        for task in remaining:
            has_begun.set()
            time.sleep(0.1)
            tasks.append(task)

    gds.random_orthogonal(4, 10**5)
    helpers = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        threads.share(HOST, worker, 1000, 2**20, 1)
    assert 0 < len(tasks) < 100
    assert gds.is_orthogonal_gds(gds.random_orthogonal(4, 10**5)).all()
    assert set(threading.enumerate()) <= helpers


def test_a_process_exits_with_helpers_at_work_and_draws_while_it_does():
    code = """
import atexit, threading
def draw(): return gds.random_orthogonal(4, 10**5)
atexit.register(lambda: print(gds.is_gds(draw()).all()))
draw()
threading.Thread(target=lambda: [draw() is None for _ in iter(int, 1)], daemon=True).start()
"""
    assert python(code) == "True"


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
warnings.simplefilter("ignore", DeprecationWarning)  # BLAS may have threads of its own
def draw(seed): return gds.random_orthogonal(4, 10**5, rng=seed).sum(0).tobytes()
first = draw(1)
with multiprocessing.get_context("fork").Pool(2) as pool:
    same, *fresh = pool.map(draw, [1, None, None])
print(same == first, fresh[0] != fresh[1])
"""
    assert python(code) == "True True"


@pytest.mark.slow
def test_processes_may_contest_the_cache_and_a_later_one_compiles_nothing(tmp_path):
    code = (
        COUNT_COMPILES
        + """
bits = hash(tuple(gds.random_orthogonal(5, rng=0).flat))
print(bits, bool(compiles))
"""
    )
    run = functools.partial(python, GDS_ARRAY_CACHE_DIR=str(tmp_path / "cache"))
    with ThreadPoolExecutor(3) as pool:
        (bits,) = {printed.split()[0] for printed in pool.map(run, [code] * 3)}
    assert run(code) == f"{bits} False"
    assert len(list((tmp_path / "cache").iterdir())) == 1


@pytest.mark.slow
@pytest.mark.parametrize("is_first", [True, False])
def test_works_beside_a_users_numba(tmp_path, is_first):
    optional.require("numba")
    theirs = "import numba; assert numba.njit(lambda x: x.sum())(np.ones(9)) == 9\n"
    ours = "assert gds.is_orthogonal_gds(gds.random_orthogonal(4, dtype='{}'))\n"
    code = theirs * is_first + ours.format("float64") + theirs + ours.format("float32")
    python(code, GDS_ARRAY_CACHE_DIR=tmp_path)
    assert len(list(tmp_path.iterdir())) == 4


def test_numbas_switch_is_honoured():
    assert (
        python("gds.random_orthogonal(4); print('llvmlite' in sys.modules)", NUMBA_DISABLE_JIT="1") == "False"
    )


@pytest.mark.slow
def test_is_right_for_the_other_width_of_register():
    code = """
from gds_array._compiler.cpu import loader
loader.using_llvm(lambda llvm: setattr(llvm, "register_bytes", 96 - llvm.register_bytes))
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
x = np.random.default_rng(0).normal(size=(70, 70))
fast = gds.from_unconstrained(x), gds.rotate(x[:9], weights=abs(x[9:18]), rng=0)
with gds.use_kernels(False):
    assert np.allclose(fast[0], gds.from_unconstrained(x))
    assert np.allclose(fast[1], gds.rotate(x[:9], weights=abs(x[9:18]), rng=0))
a = gds.random_orthogonal(5, 9000, dtype='f4')
assert np.allclose(gds.from_block(gds.to_block(a)), a, atol=1e-5)
from gds_array._compiler.cpu import launch
assert launch._kernel.cache_info().currsize >= 13, "some kernel did not run"
print(worst)
"""
    assert float(python(code)) < 300


def test_import_loads_no_optional_library_and_llvmlite_may_be_absent():
    code = """
optional = ("torch", "jax", "cupy", "dask", "numba", "llvmlite", "scipy")
print([name for name in optional if name in sys.modules])
sys.modules["llvmlite"] = None
print(gds.is_orthogonal_gds(gds.random_orthogonal(4)))
"""
    assert python(code).split() == ["[]", "True"]


def test_tensors_obey_torchs_own_thread_count(monkeypatch):
    torch, invited, invite = optional.torch, [], threads._pool.invite
    monkeypatch.setattr(machine, "cores", lambda: 8)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(
        threads._pool, "invite", lambda work, count: invited.append(count) or invite(work, count)
    )
    for name in ("OMP", "NUMBA", "OPENBLAS", "MKL"):
        monkeypatch.delenv(f"{name}_NUM_THREADS", raising=False)
    for xp in (torch, np):
        gds.random_orthogonal(5, 100_001, xp=xp)
    assert invited == [2, 7]


def test_a_helpers_failure_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(threads, "_allowed", lambda _: 2)
    has_failed = threading.Event()

    def worker(remaining):
        if threading.current_thread() is threading.main_thread():
            assert has_failed.wait(60)
            return
        has_failed.set()
        raise MemoryError("no scratch")

    with pytest.raises(MemoryError, match="no scratch"):
        threads.share(HOST, worker, 1000, 2**20, 1)
