"""Finds the `Namespace` for an array or a module. A library loads only if the user has it."""

import sys
from typing import Any

import array_api_compat
import numpy as np

from gds_array._backends.namespace import EPS, Namespace, NumPy
from gds_array._typing import Device


def library_of(value: Any) -> str | None:
    """The library that `value` belongs to; None for lists and scalars, which suit any."""
    if value is None or isinstance(value, int | float | complex | list | tuple | range | str):
        return None
    for library, kind in (
        ("torch", "Tensor"),
        ("jax", "Array"),
        ("cupy", "ndarray"),
        ("dask.array", "Array"),
    ):
        if library in sys.modules and isinstance(value, getattr(sys.modules[library], kind, ())):
            return library.split(".")[0]
    if isinstance(value, np.ndarray | np.generic) or not hasattr(value, "__array_namespace__"):
        return "numpy"
    return library_name(value.__array_namespace__())


def library_name(module: Any) -> str:
    name = getattr(module, "__name__", None)
    if isinstance(name, str):
        library = name.removeprefix("array_api_compat.").split(".")[0]
        if library in ("numpy", "torch", "jax", "cupy", "dask") or hasattr(module, "__array_api_version__"):
            return library
    raise TypeError(f"xp must be an array module such as numpy, torch or jax.numpy, got {module!r}")


def bind(library: str, device: Device = None, module: Any = None) -> Namespace:
    if library in ("numpy", "dask"):
        if device is not None and device != "cpu":
            raise ValueError(f"device must be None or 'cpu' for {library}, got {device!r}")
        return NumPy(np)
    if library == "torch":
        from gds_array._backends import torch

        return torch.Torch(torch.MODULE, device)
    if library == "jax":
        from gds_array._backends import jax

        return jax.Jax(jax.MODULE, device)
    if library == "cupy":
        from gds_array._backends import cupy

        return cupy.CuPy(cupy.MODULE, device)
    return Namespace(module, device)


def for_arrays(arguments: dict[str, Any]) -> Namespace:
    """The namespace that the named arguments share."""
    libraries = {name: library_of(value) for name, value in arguments.items()}
    owners = [(name, owner) for name, owner in libraries.items() if owner]
    if not owners:
        return bind("numpy")
    first, library = owners[0]
    for name, other in owners[1:]:
        if other != library:
            raise TypeError(
                f"{name} must come from the same library as {first}, {library}, got an array of {other}"
            )
    if library == "numpy":
        return bind(library)
    array = arguments[first]
    if library == "jax":
        devices = array.devices() if bind(library).concrete(array) else [None]
        return bind(library, next(iter(devices)))
    for name, _ in owners[1:]:
        if arguments[name].device != array.device:
            raise ValueError(
                f"{name} must be on the same device as {first}, {array.device}, got {arguments[name].device}"
            )
    return bind(
        library, array.device, None if library == "torch" else array_api_compat.array_namespace(array)
    )


def for_request(module: Any, dtype: Any, device: Device, fallback: str = "numpy") -> Namespace:
    """The namespace for a function with no array argument."""
    xp = bind(fallback if module is None else library_name(module), device, module)
    if dtype is None:
        return xp.using(xp.default_float())
    name = str(dtype).split(".")[-1]
    if name not in EPS and isinstance(dtype, type | str | np.dtype):
        try:
            name = np.dtype(dtype).name
        except TypeError:
            name = repr(dtype)
    if name not in EPS:
        raise TypeError(f"dtype must be float64, float32, float16 or bfloat16, got {name}")
    if not xp.supports(name):
        hint = "; set jax_enable_x64" if xp.library == "jax" else ""
        raise ValueError(f"dtype must be one that {xp.library} has on this device, got {name}{hint}")
    return xp.using(name)
