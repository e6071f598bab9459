import os
import shutil

# Before JAX starts: several host devices, and a GPU that can be shared with torch and CuPy.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest
import torch
from backends import NAMES, Backend, has_gpu, needs_gpu
from hypothesis import HealthCheck, settings

import gds_array as gds

settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="fail unless every GPU backend finds a GPU")


def pytest_configure(config):
    required = ("cupy", "torch_cuda", "jax_gpu") if config.getoption("--require-gpu") else ()
    if missing := [name for name in required if not has_gpu(name)]:
        raise pytest.UsageError(f"no GPU was found by: {', '.join(missing)}")


def pytest_generate_tests(metafunc):
    """`b` runs over all backends, or those whose names start as in `@pytest.mark.only(...)`."""
    if "b" in metafunc.fixturenames:
        only = metafunc.definition.get_closest_marker("only")
        names = [
            name for name in NAMES if only is None or name.startswith(only.args) or name.endswith(only.args)
        ]
        absent = [needs_gpu(name) and not has_gpu(name.split("-")[0]) for name in names]
        skip = pytest.mark.skip(reason="no GPU")
        metafunc.parametrize(
            "b",
            [pytest.param(name, marks=[skip] * gone) for name, gone in zip(names, absent, strict=True)],
            indirect=True,
        )


@pytest.fixture
def b(request):
    backend = Backend.named(request.param)
    with jax.enable_x64(backend.bits == 64):
        yield backend


@pytest.fixture(params=["kernels", "portable"])
def path(request):
    with gds.use_kernels(request.param == "kernels"):
        yield request.param


@pytest.fixture
def compiled():
    """`torch.compile` without graph breaks. Inductor is slow to build, and needs a C++ compiler."""

    def compile_(function, inductor=False):
        torch.compiler.reset()
        backend = "inductor" if inductor and shutil.which("g++") else "aot_eager"
        return torch.compile(function, fullgraph=True, backend=backend)

    return compile_
