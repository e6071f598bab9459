"""The CUDA kernels and their launcher, with the real NVRTC and bindings, and a stand-in for the driver."""

import ctypes
import ctypes.util
import functools
import os
import re
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import cuda_driver
import numpy as np
import optional
import pytest
from optional import torch

import gds_array as gds
from gds_array import _tuning
from gds_array._arguments import keys, target
from gds_array._arguments.keys import Stretch
from gds_array._backends.numpy import NumPy
from gds_array._cli import command
from gds_array._core.sequence import Matrices, Normals
from gds_array._steps.draw import items

pytest.importorskip("cuda.bindings")

from cuda.bindings import nvrtc

from gds_array._kernels.cuda import driver, launch

DEVICE, STREAM = 3, 0xABCD_0000_1234


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [None, 2, 3, 4, 5, 6, 7, 8, 11, 15, 16, 25, _tuning.CUDA_DRAW])
def test_nvrtc_compiles_without_spills(n, dtype):
    for sm in (75, 80, 90):
        code, log = driver.compiled(launch.source(n), [*launch.options(dtype, n), "--ptxas-options=-v"], sm)
        assert code.startswith(b"\x7fELF")
        assert re.search(r"Used \d+ registers", log), log
        assert not re.search("warning|error", log), log
        assert (n or 0) > 16 or " 0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads" in log, log


def test_compiling_leaves_the_locale_alone():
    code = """
import locale
from gds_array._kernels.cuda import driver, launch
driver.compiled(launch.source(2), launch.options("float32", 2), 80)
print(locale.getencoding())
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", code], env={**os.environ, "LC_ALL": "C.UTF-8"}, text=True
    )
    assert printed.split() == ["UTF-8"]


@pytest.fixture(scope="session")
def stand_in(tmp_path_factory):
    if sys.platform != "linux" or not shutil.which("g++") or ctypes.util.find_library("cuda"):
        pytest.skip("the stand-in needs Linux and g++, and no real driver")
    return cuda_driver.Driver(tmp_path_factory.mktemp("driver"))


@pytest.fixture
def cuda(stand_in, monkeypatch):
    def compiled(source, options, sm, real=driver.compiled):
        code, log = real(source, options, sm)
        stand_in.sources[code] = source, options  # for the same kernel on the host
        return code, log

    stand_in.reset()
    monkeypatch.setattr(driver, "compiled", compiled)
    monkeypatch.setattr(launch, "_kernel", functools.cache(launch._kernel.__wrapped__))
    monkeypatch.setattr(launch, "_verdicts", {})
    return stand_in


class OnDevice(NumPy):
    """Host arrays play the device's."""

    kernel_device, stream, captures = "cuda", STREAM, False

    def __init__(self, cuda, dtype="float64"):
        super().__init__(np, None, result=dtype)
        self.cuda, self.on_cpu = cuda, False

    def cuda_index(self):
        return DEVICE

    def cuda_buffer(self, shape):
        out = np.empty(shape, self.working)
        self.cuda.buffers[out.ctypes.data] = out.nbytes
        return out, out.ctypes.data, self.stream

    def is_capturing(self):
        return self.captures


portable = gds.use_kernels(False)(items)


def draw(xp):
    found = items(xp, Matrices(4), Stretch(1, 0, (5,)))
    np.testing.assert_allclose(found, gds.random_orthogonal(4, 5, rng=1), atol=1e-14)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [2, 3, 4, 6, 7, 16, 31, 32])
def test_the_source_gives_the_portable_matrices_on_the_host(cuda, n, dtype):
    xp, many = OnDevice(cuda, dtype), 1100 // n
    assert command._path(xp, n) == "CUDA kernel"
    cuda.launches.clear()
    for det, start, count in [
        (0, 0, 1),
        (1, 2**32 - 5, many),
        (-1, 2**63 - 1, 5),
        (0, 2**64 - 9, 9),
        (0, 0, 0),
    ]:
        arguments = Matrices(n, det), Stretch(2**64 - 2**32 + 7, start, (count,))
        np.testing.assert_allclose(items(xp, *arguments), portable(xp, *arguments), rtol=0, atol=300 * xp.eps)
    assert cuda.launches == [(cuda_driver.primary_context(DEVICE), STREAM)] * 4
    assert command._path(xp, _tuning.CUDA_DRAW + 1) == "portable"


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_source_gives_the_portable_normals_on_the_host(cuda, dtype):
    xp = OnDevice(cuda, dtype)
    for length, count in [(1, 3), (2, 130), (301, 2)]:
        arguments = Normals(length), Stretch(2**64 - 5, 2**32 - 1, (count,))
        np.testing.assert_allclose(items(xp, *arguments), portable(xp, *arguments), rtol=0, atol=300 * xp.eps)
    assert len(cuda.launches) == 1 + 3


@pytest.mark.parametrize(("current", "used"), [([], 103), ([101], 103), ([103], 103), ([101, 503], 503)])
def test_launches_in_a_context_of_the_arrays_device_and_leaves_the_threads_own(cuda, current, used):
    cuda.thread.contexts += current
    draw(OnDevice(cuda))
    assert (set(cuda.launches), cuda.thread.contexts) == ({(used, STREAM)}, current)


def test_threads_share_one_trial_and_the_default_stream_is_the_legacy_one(cuda):
    xp = OnDevice(cuda)
    xp.stream = 0
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(draw, [xp] * 4))
    assert cuda.launches == [(103, 1)] * (3 + 4)


@pytest.mark.parametrize(("sm", "start"), [(86, b"\x7fELF"), (990, b"//")])
def test_a_driver_older_than_nvrtc_gets_machine_code_and_an_unknown_gpu_gets_ptx(cuda, sm, start):
    cuda.reset(version=1000 * nvrtc.nvrtcVersion()[1], architecture=sm)
    draw(OnDevice(cuda))
    assert cuda.loaded[0].startswith(start)


@pytest.mark.parametrize(
    ("old", "new", "machine", "reason"),
    [
        ("0x1BD11BDAu", "0x1BD11BDBu", {}, "differs from the portable path"),
        ("struct Words", "struct", {}, "(?s)NVRTC failed.*error"),
        ("", "", {"version": 11_080}, "the driver is for CUDA 11"),
        ("", "", {"architecture": 30}, "no longer compiles for sm_30"),
    ],
)
def test_a_fault_warns_once_and_falls_back(cuda, monkeypatch, old, new, machine, reason):
    broken = launch.source(4).replace(old, new)
    monkeypatch.setattr(launch, "source", lambda _: broken)
    cuda.reset(**machine)
    with pytest.warns(RuntimeWarning, match=reason):
        draw(OnDevice(cuda))
    draw(OnDevice(cuda))
    assert cuda.thread.contexts == []


def test_a_graph_gets_no_trial_and_no_fresh_key(cuda):
    xp = OnDevice(cuda)
    xp.captures = True
    draw(xp)
    assert (cuda.launches, launch._verdicts, keys.key_for(xp, 5)) == ([], {}, 5)
    for rng in (None, np.random.default_rng(0)):
        with pytest.raises(TypeError, match="integer while a CUDA graph is captured"):
            keys.key_for(xp, rng)
    for xp.captures in (False, True):
        draw(xp)
    assert len(cuda.launches) == 3 + 2


def test_no_tracer_reaches_the_launch_with_memory_that_is_not_real(cuda, monkeypatch):
    optional.require("torch")
    from torch.fx.experimental.proxy_tensor import make_fx

    from gds_array._backends.torch import Torch

    class OnCuda(Torch):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.kernel_device, self.on_cpu = "cuda", False

        def cuda_index(self):
            return 0

        def cuda_buffer(self, shape):
            out = torch.full(shape, torch.nan)
            cuda.buffers[out.data_ptr()] = out.nbytes
            return out, out.data_ptr(), STREAM

    monkeypatch.setattr("gds_array._backends.torch.Torch", OnCuda)
    monkeypatch.setattr("gds_array._steps.draw_torch.Torch", OnCuda)
    x, a = torch.eye(4), torch.tensor(gds.random_orthogonal(4, rng=1, dtype="float32"))

    def function(x):
        return gds.rotate(x, rng=1)

    with torch._subclasses.FakeTensorMode():
        assert function(torch.eye(4)).shape == (4, 4)
    assert not cuda.launches
    torch.testing.assert_close(torch.func.grad(lambda x: function(x)[0].sum())(x), a[:1].T.expand(4, 4))
    assert launch._verdicts == {(0, "float32", 4): True}
    with warnings.catch_warnings(action="ignore"):
        graphs = make_fx(function)(x), torch.jit.trace(function, x)
    for graph, expected in zip(graphs, (1, 0), strict=True):  # by the operator, and by the portable code
        cuda.launches.clear()
        torch.testing.assert_close(graph(2 * x), 2 * a)
        assert len(cuda.launches) == expected
    monkeypatch.setattr(OnCuda, "is_capturing", lambda _: True)
    with pytest.raises(RuntimeError, match="outside a CUDA graph"):
        graphs[0](x)


def test_torch_hands_over_its_current_stream(monkeypatch):
    monkeypatch.setattr(torch.cuda, "current_stream", lambda index: SimpleNamespace(cuda_stream=100 + index))
    monkeypatch.setattr(torch, "empty", lambda shape, dtype, device: torch.zeros(shape, dtype=dtype))  # noqa: ARG005
    xp = target.backend_for(torch, torch.float32, "cuda:1")
    out, address, stream = xp.cuda_buffer((2, 3, 3))
    assert (xp.kernel_device, address, xp.cuda_index(), stream) == ("cuda", out.data_ptr(), 1, 101)
