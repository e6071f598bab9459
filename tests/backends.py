"""Every backend, device and dtype that the tests run on."""

import contextlib
import functools
from dataclasses import dataclass
from typing import Any

import array_api_strict as strict
import numpy as np
import optional
from optional import jax, jnp, torch

NAMES = [
    f"{library}-{bits}"
    for library in ("numpy", "torch", "jax", "strict", "cupy", "torch_cuda", "jax_gpu", "dpnp")
    for bits in (64, 32)
]


GPU_LIBRARIES = "cupy", "torch_cuda", "jax_gpu"


def is_installed(library):
    return library == "strict" or optional.is_installed(library.split("_")[0])


@functools.cache
def has_gpu(library):
    if not is_installed(library):
        return False
    with contextlib.suppress(ImportError, RuntimeError):
        if library == "cupy":
            import cupy

            return not hasattr(cupy, "is_a_stand_in") and cupy.cuda.runtime.getDeviceCount() > 0
        return torch.cuda.is_available() if library == "torch_cuda" else bool(jax.devices("gpu"))
    return False


def has_kernels(library):
    return library in ("numpy", "torch", "jax") or (library in GPU_LIBRARIES and has_gpu(library))


def is_present(name):
    """CuPy has a stand-in where it has no GPU."""
    library = name.split("-")[0]
    return has_gpu(library) if library in ("torch_cuda", "jax_gpu") else is_installed(library)


def host(x):
    """Any library's array as NumPy's, with floats widened to float64."""
    if type(x).__module__.startswith("torch"):
        x = x.detach().cpu()
        x = x.double() if x.is_floating_point() else x
    elif type(x).__module__.startswith("array_api_strict"):
        x = np.from_dlpack(strict.asarray(x, device=strict.Device("CPU_DEVICE")))
    x = np.asarray(x.get() if type(x).__module__ == "cupy" else x.asnumpy() if hasattr(x, "asnumpy") else x)
    return x if x.dtype.kind in "biuc" else x.astype(np.float64)


@dataclass
class Backend:
    library: str
    xp: Any
    device: Any
    bits: int

    @classmethod
    def named(cls, name):
        """Where a library has several devices, this picks one that is not the default."""
        library, bits = name.split("-")
        if library == "cupy":
            import cupy

            return cls(library, cupy, cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1), int(bits))
        if library == "dpnp":
            import dpnp

            return cls(library, dpnp, dpnp.empty(0).device, int(bits))
        xp, device = {
            "numpy": lambda: (np, "cpu"),
            "torch": lambda: (torch, torch.device("cpu")),
            "torch_cuda": lambda: (torch, torch.device("cuda", torch.cuda.device_count() - 1)),
            "jax": lambda: (jnp, jax.devices("cpu")[1]),
            "jax_gpu": lambda: (jnp, jax.devices("gpu")[-1]),
            "strict": lambda: (strict, strict.Device("device1" if bits == "64" else "no_float64")),
        }[library]()
        return cls(library.split("_")[0], xp, device, int(bits))

    @property
    def dtype(self):
        return getattr(self.xp, f"float{self.bits}")

    @property
    def eps(self):
        return float(np.finfo(f"float{self.bits}").eps)

    @property
    def has_lapack(self):
        return self.library in ("numpy", "strict") or "cpu" in str(self.device).lower()

    @property
    def options(self):
        return {"xp": self.xp, "dtype": self.dtype, "device": self.device}

    def array(self, values, dtype=None):
        values = np.asarray(values)
        name = dtype or (f"complex{2 * self.bits}" if values.dtype.kind == "c" else f"float{self.bits}")
        if self.library == "cupy":
            with self.device:
                return self.xp.asarray(values.astype(name))
        return self.xp.asarray(values.astype(name), device=self.device)

    def owns(self, x):
        like = self.array([0.0])
        same_kind = isinstance(x, type(like)) or (self.library == "numpy" and isinstance(x, np.generic))
        return (
            same_kind and x.device == like.device and x.dtype in (like.dtype, self.array([0], "bool").dtype)
        )

    def close(self, actual, expected, ulps=100):
        """Assert the same shape, and values within `ulps` roundings of 1."""
        actual, expected = host(actual), host(expected)
        assert actual.shape == expected.shape
        np.testing.assert_allclose(actual, expected, rtol=0, atol=ulps * self.eps, equal_nan=False)

    def valid(self, a, ulps=100):
        """Assert orthogonal g.d.s. matrices, without the library's own diagnostics."""
        a = host(a)
        self.close(a @ a.mT, np.broadcast_to(np.eye(a.shape[-1]), a.shape), ulps)
        for axis in (-1, -2):
            self.close(a.sum(axis), np.ones(a.shape[:-1]), ulps)


def same(found, expected, tolerance=1e-12):
    for x, y in zip(found, expected, strict=True):
        assert tuple(x.shape) == y.shape
        np.testing.assert_allclose(host(x), y, atol=tolerance, rtol=tolerance, equal_nan=False)
