"""Libraries and devices by name, and the way back to the host: for the command line."""

import importlib
from typing import Any

import numpy as np

from gds_array._backends.select import library_of
from gds_array._typing import Array, Device

MODULES = {"numpy": "numpy", "torch": "torch", "jax": "jax.numpy", "cupy": "cupy"}
_EXTRAS = {"torch": "torch", "jax": "jax", "cupy": "cuda12 or cuda13"}


def _device(library: str, module: Any, text: str | None) -> Device:
    kind, _, number = (text or "").partition(":")
    if library == "torch":
        return module.empty(1, device=text).device
    if library == "jax":
        return importlib.import_module("jax").devices(kind or None)[int(number or 0)]
    if library == "cupy":
        index = int(kind if kind.isdecimal() else number or 0)
        if (
            not (kind.isdecimal() or kind in ("", "cuda", "gpu"))
            or index >= module.cuda.runtime.getDeviceCount()
        ):
            raise ValueError("it is not a CUDA device of this machine")
        return module.cuda.Device(index)
    return text or "cpu"


def load(library: str, device: str | None, dtype: str | None) -> tuple[Any, Device]:
    """The module and the device. For float64 this switches on JAX's x64, for the process."""
    try:
        module = importlib.import_module(MODULES[library])
    except ImportError as error:
        raise ValueError(
            f"backend {library} cannot be imported ({error}); install the extra {_EXTRAS[library]}"
        ) from None
    if library == "jax" and dtype == "float64":
        importlib.import_module("jax").config.update("jax_enable_x64", True)
    try:
        return module, _device(library, module, device)
    except (AssertionError, ImportError, IndexError, RuntimeError, ValueError) as error:
        raise ValueError(f"device {device or '(default)'} is not available to {library}: {error}") from None


def to_host(x: Array) -> Array:
    library = library_of(x)
    return x.get() if library == "cupy" else x.cpu().numpy() if library == "torch" else np.asarray(x)
