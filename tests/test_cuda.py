"""What can be checked of the CUDA path without a GPU, and two tests that need one."""

import contextlib
import ctypes
import functools
import inspect
import os
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from cases import CASES
from test_transforms import MAKERS
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx

import gds_array as gds
from gds_array import _tuning
from gds_array._arguments import target
from gds_array._backends import registry
from gds_array._backends.numpy import HOST, NumPy
from gds_array._backends.torch import Torch
from gds_array._core.sequence import Matrices, Stretch
from gds_array._dispatch import paths, portable

if sys.platform != "linux":
    pytest.skip("CuPy is installed for the tests on Linux only", allow_module_level=True)

import array_api_compat.cupy
import cupy
from cupy_backends.cuda.libs import nvrtc

from gds_array._kernels.cuda import launch

needs_compiler = pytest.mark.skipif(not shutil.which("g++") and "CI" not in os.environ, reason="no g++")


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [*range(2, 17), 25, _tuning.CUDA_DRAW])
def test_nvrtc_compiles_without_spills(n, dtype):
    for architecture in ("sm_75", "sm_80", "sm_90"):
        program = nvrtc.createProgram(launch.source(), "matrices.cu", [], [])
        try:
            flags = (
                f"--gpu-architecture={architecture}",
                "--ptxas-options=-v",
                "-ftz=true",
            )  # CuPy adds the last
            with contextlib.suppress(nvrtc.NVRTCError):
                nvrtc.compileProgram(program, [*launch.options(dtype, n), *flags])
            log = nvrtc.getProgramLog(program)
        finally:
            nvrtc.destroyProgram(program)
        assert re.search(r"Used \d+ registers", log), log
        assert not re.search("warning|error", log), log
        assert n > 16 or " 0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads" in log, log


class Emulator(NumPy):
    """Plays the array library and CuPy, so that the product's own launch code drives the shim."""

    kernel_target = "cuda"

    def __init__(self, folder, dtype):
        super().__init__(np, None, result=dtype)
        self.folder = folder
        self.current, self.launches = [], 0

    @contextlib.contextmanager
    def entered(self, what):
        self.current.append(what)
        yield
        self.current.pop()

    def cuda_index(self):
        return 3

    def cuda_buffer(self, shape):
        self.out = np.empty(shape, self.working)
        return self.out, self.out.ctypes.data, self.entered("the caller's stream")

    def raw_kernel(self, source, name, options):
        assert name == "matrices"
        program = self.folder / "program"

        def run(grid, block, arguments):
            assert self.current == [3, "the caller's stream"]
            assert arguments[0] == self.out.ctypes.data
            if not program.exists():
                (self.folder / "source.cu").write_text(source)
                flags = (
                    "-O1",
                    "-pthread",
                    "-fsanitize=address,undefined",
                    "-fno-sanitize-recover=all",
                    f"-I{self.folder}",
                )
                subprocess.run(
                    ["g++", *options, *flags, Path(__file__).with_name("cuda_shim.cpp"), "-o", program],
                    check=True,
                )
            done = subprocess.run(
                [program, *map(str, (*grid, *block, self.out.nbytes))],
                input=b"".join(bytes([value.itemsize]) + value.tobytes() for value in arguments),
                stdout=subprocess.PIPE,
                env={"ASAN_OPTIONS": "detect_leaks=0"},  # the leak check needs ptrace
                check=True,
                timeout=120,
            )
            self.out.flat = np.frombuffer(done.stdout, self.working)
            self.launches += 1

        return run


@pytest.fixture
def emulate(tmp_path, monkeypatch):
    def start(dtype):
        xp = Emulator(tmp_path, dtype)
        monkeypatch.setattr(
            launch, "cupy", SimpleNamespace(RawKernel=xp.raw_kernel, cuda=SimpleNamespace(Device=xp.entered))
        )
        monkeypatch.setattr(launch, "_kernel", functools.cache(launch._kernel.__wrapped__))
        monkeypatch.setattr(launch, "_verdicts", {})
        return xp

    return start


@needs_compiler
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [2, 3, 4, 6, 7, 16, 31, 32])
def test_the_source_gives_the_portable_matrices_on_the_host(emulate, n, dtype):
    xp = emulate(dtype)
    assert paths.describe_draw(xp, n) == "CUDA kernel"
    before, many = xp.launches, 1100 // n
    for det, start, count in [
        (0, 0, 1),
        (1, 2**32 - 5, many),
        (-1, 2**63 - 1, 5),
        (0, 2**64 - many, many),
        (0, 0, 0),
    ]:
        arguments = Matrices(n, det), Stretch(2**64 - 2**32 + 7, start, (count,))
        np.testing.assert_allclose(
            paths.draw(xp, *arguments), portable.draw(xp, *arguments), rtol=0, atol=300 * xp.eps
        )
    assert xp.launches == before + 4
    assert paths.describe_draw(xp, _tuning.CUDA_DRAW + 1) == "portable"


@needs_compiler
@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("0x1BD11BDAu", "0x1BD11BDBu", "differs from the portable path"),
        ("struct Words", "struct", "CalledProcessError"),
    ],
)
def test_a_faulty_kernel_warns_once_and_falls_back(emulate, monkeypatch, old, new, reason):
    xp, broken = emulate("float64"), launch.source().replace(old, new)
    monkeypatch.setattr(launch, "source", lambda: broken)
    with pytest.warns(RuntimeWarning, match=reason) as caught:
        results = [paths.draw(xp, Matrices(4), Stretch(1, 0, (5,))) for _ in range(2)]
    assert len(caught) == 1
    np.testing.assert_allclose(results, [gds.random_orthogonal(4, 5, rng=1)] * 2, atol=1e-14)


def test_no_tracer_reaches_the_launch_with_memory_that_is_not_real(monkeypatch):
    """Host tensors play the device's, and a stand-in for CuPy writes through the address that it is given."""
    launches = []

    def raw_kernel(*_, **__):
        def run(_grid, _block, arguments):
            address, seed, start, count, det = map(int, arguments)
            a = portable.draw(HOST.using("float32"), Matrices(4, det), Stretch(seed, start, (count,)))
            assert address != 0
            ctypes.memmove(address, a.ctypes.data, a.nbytes)
            launches.append(count)

        return run

    class OnCuda(Torch):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.kernel_target, self.on_cpu = "cuda", False

        def cuda_index(self):
            return 0

        def cuda_buffer(self, shape):
            out = torch.full(shape, torch.nan)
            return out, out.data_ptr(), contextlib.nullcontext()

    stand_in = SimpleNamespace(RawKernel=raw_kernel, cuda=SimpleNamespace(Device=contextlib.nullcontext))
    monkeypatch.setattr(launch, "cupy", stand_in)
    monkeypatch.setattr(launch, "_kernel", launch._kernel.__wrapped__)
    monkeypatch.setattr(launch, "_verdicts", {})
    monkeypatch.setattr("gds_array._backends.torch.Torch", OnCuda)
    monkeypatch.setattr("gds_array._dispatch.torch_operator.Torch", OnCuda)
    x, a = torch.eye(4), torch.tensor(gds.random_orthogonal(4, rng=1, dtype="float32"))

    def function(x):
        return gds.rotate(x, rng=1)

    with FakeTensorMode():
        assert function(torch.eye(4)).shape == (4, 4)
    assert not launches
    torch.testing.assert_close(torch.func.grad(lambda x: function(x)[0].sum())(x), a[:1].T.expand(4, 4))
    assert launch._verdicts == {(0, "float32", 4): True}
    with warnings.catch_warnings(action="ignore"):
        graphs = make_fx(function)(x), torch.jit.trace(function, x)
    for graph, expected in zip(graphs, ([1], []), strict=True):  # by the operator, and by the portable code
        launches.clear()
        torch.testing.assert_close(graph(2 * x), 2 * a)
        assert launches == expected


def test_torch_hands_over_its_current_stream(monkeypatch):
    monkeypatch.setattr(
        torch.cuda, "current_stream", lambda index: SimpleNamespace(__cuda_stream__=lambda: (0, 100 + index))
    )
    monkeypatch.setattr(torch, "empty", lambda shape, dtype, device: torch.zeros(shape, dtype=dtype))  # noqa: ARG005
    xp = target.backend_for(torch, torch.float32, "cuda:1")
    out, address, stream = xp.cuda_buffer((2, 3, 3))
    assert (xp.kernel_target, address, xp.cuda_index(), stream.ptr) == ("cuda", out.data_ptr(), 1, 101)
    assert isinstance(stream, cupy.cuda.Stream)
    assert hasattr(torch.cuda.Stream, "__cuda_stream__")


class CheckedAgainstCuPy:
    """NumPy, with each call first bound to the signature of CuPy's function of that name."""

    __name__ = "cupy"

    def __init__(self, ours, theirs, seen):
        self.ours, self.theirs, self.seen = ours, theirs, seen

    def __getattr__(self, name):
        ours, theirs = getattr(self.ours, name), getattr(self.theirs, name)
        if inspect.ismodule(ours):
            return CheckedAgainstCuPy(ours, theirs, self.seen)
        if isinstance(ours, type):
            return ours

        def call(*args, **kwargs):
            self.seen.add(name)
            if isinstance(theirs, cupy.ufunc):
                assert (len(args), kwargs) == (theirs.nin, {})
            else:
                inspect.signature(theirs).bind(*args, **kwargs)
            return ours(*args, **kwargs)

        return call


def test_the_portable_path_calls_cupy_as_its_signatures_allow(monkeypatch):
    seen = set()

    class Checked(NumPy):
        kernel_target = None

        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.library, self.on_cpu = "numpy", False

    monkeypatch.setattr(registry, "HOST", Checked(CheckedAgainstCuPy(np, array_api_compat.cupy, seen), None))
    for case in CASES.values():
        case(*(case.inputs(2) if case.batched else case.inputs()))
    for make in MAKERS.values():
        make()
    gds.linalg.qr(np.ones((2, 9, 9)))
    gds.random_orthogonal(4, det=1)
    gds.linalg.qr(np.ones((2, 3, 3)))
    gds.rotate(np.eye(5), keep=np.arange(5))
    with pytest.raises(ValueError, match="z must lie"):
        gds.symmetric_3x3([0, 2])
    assert len(seen) > 50
    assert all(hasattr(cupy.ndarray, name) for name in ("mT", "astype", "device", "data", "get"))


@pytest.mark.only("cupy", "torch_cuda")
@pytest.mark.parametrize("n", range(2, _tuning.CUDA_DRAW + 2))
def test_the_kernel_on_a_gpu(b, n):
    path = paths.describe_draw(target.backend_for(b.xp, b.dtype, b.device), n)
    assert path == ("CUDA kernel" if n <= _tuning.CUDA_DRAW else "portable")
    arguments = {"n": n, "size": 1001, "rng": 1, "start": 2**32 - 9, "dtype": f"float{b.bits}"}
    b.close(
        gds.random_orthogonal(**arguments, xp=b.xp, device=b.device), gds.random_orthogonal(**arguments), 300
    )


@pytest.mark.only("torch_cuda")
def test_the_kernel_runs_on_the_current_stream(b):
    gds.random_orthogonal(4, **b.options)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.device(b.device), torch.cuda.graph(graph):  # records its own stream alone
        a = gds.random_orthogonal(4, 1000, rng=1, **b.options)
    a.zero_()
    graph.replay()
    b.close(a, gds.random_orthogonal(4, 1000, rng=1), 1000)
