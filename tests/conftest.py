import contextlib
import os
import shutil
import sys

# Before JAX starts: several host devices, and a GPU that can be shared with torch and CuPy.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("MPLBACKEND", "agg")

import optional
import pytest
from backends import GPU_LIBRARIES, NAMES, Backend, has_gpu, why_absent
from hypothesis import HealthCheck, settings
from optional import jax, torch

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
    parser.addoption("--require-all", action="store_true", help="fail if a library that tests use is absent")
    parser.addoption(
        "--require-gpu", nargs="+", choices=GPU_LIBRARIES, default=(), help="fail unless these find a GPU"
    )


def pytest_configure(config):
    everything = optional.NAMES + (optional.ON_LINUX if sys.platform == "linux" else [])
    required = everything if config.getoption("--require-all") else ()
    if missing := [name for name in required if not optional.is_installed(name)]:
        raise pytest.UsageError(f"these are not installed: {', '.join(missing)}")
    if missing := [name for name in config.getoption("--require-gpu") if not has_gpu(name)]:
        raise pytest.UsageError(f"no GPU was found by: {', '.join(missing)}")


def pytest_collection_modifyitems(items):
    for item in items:
        for absent in optional.absent_in(item.callspec.params if hasattr(item, "callspec") else {}):
            item.add_marker(pytest.mark.skip(reason=absent.reason))


def pytest_generate_tests(metafunc):
    """`b` runs over all backends, or those whose names start as in `@pytest.mark.only(...)`."""
    if "b" in metafunc.fixturenames:
        only = metafunc.definition.get_closest_marker("only")
        names = [
            name for name in NAMES if only is None or name.startswith(only.args) or name.endswith(only.args)
        ]
        skips = {name: pytest.mark.skipif(bool(why := why_absent(name)), reason=why or "") for name in names}
        metafunc.parametrize("b", [pytest.param(name, marks=skips[name]) for name in names], indirect=True)


@pytest.fixture
def b(request):
    backend = Backend.named(request.param)
    with jax.enable_x64(backend.bits == 64) if optional.is_installed("jax") else contextlib.nullcontext():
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
        if inductor and not shutil.which("g++"):
            pytest.skip("Inductor needs g++")
        return torch.compile(function, fullgraph=True, backend="inductor" if inductor else "aot_eager")

    return compile_
