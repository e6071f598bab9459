"""The `xp`, `dtype` and `device` of a function that has no array to follow."""

from typing import Any

import numpy as np

from gds_array._backends import registry
from gds_array._backends.base import Backend
from gds_array._backends.numpy import HOST, NumPy
from gds_array._backends.operations import EPS
from gds_array._typing import Device, DType


def _dtype_name(backend: Backend, dtype: DType) -> str:
    name = HOST.dtype_name(dtype) if isinstance(dtype, np.dtype) else str(dtype).split(".")[-1]
    if name not in EPS and isinstance(dtype, (type, str)):
        try:
            name = HOST.dtype_name(np.dtype(dtype))
        except TypeError:
            name = repr(dtype)
    if name not in EPS:
        raise TypeError(f"dtype must be float64, float32, float16 or bfloat16, got {name}")
    if not backend.supports(name):
        raise ValueError(
            f"dtype must be one that {backend.library} has on this device, got {name}{backend.dtype_hint}"
        )
    return name


def backend_for(xp: Any, dtype: DType, device: Device, rng: Any = None) -> Backend:
    """The backend that these name. What they leave open follows `rng`, and then the defaults."""
    owner = registry.owner_of_generator(rng)
    kind = (owner or NumPy) if xp is None else registry.backend_class(registry.library_of_module(xp))
    if kind is NumPy and device is None:
        backend: Backend = HOST
    else:
        backend = kind.on(kind.device_of(rng) if device is None and kind is owner else device, xp)
    return backend.using(backend.default_float() if dtype is None else _dtype_name(backend, dtype))
