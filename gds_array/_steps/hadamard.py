"""The regular Hadamard transform, in groups along an axis."""

import functools
import math
from collections.abc import Callable
from typing import Literal, TypeAlias

from gds_array._backends.base import Backend
from gds_array._core import hadamard
from gds_array._kernels import hadamard as kernel
from gds_array._kernels.targets import Target
from gds_array._steps import gate, tiles
from gds_array._typing import Array, Shape

Route: TypeAlias = Literal["kernel", "factors"]


def route(backend: Backend, target: Target | None, shape: Shape, group: int, axis: int) -> Route:
    if target is None or group == 1 or (backend.result == "float16" and not target.has_float16):
        return "factors"
    fills_vectors = math.prod(shape[axis + 1 :]) == 1 and math.prod(shape) % kernel.LANES == 0
    return "kernel" if fills_vectors else "factors"


def _tile(backend: Backend, group: int, groups: Array) -> tuple[Array]:
    return (backend.cast(hadamard.transform(backend, backend.cast(groups), group), backend.result),)


def _by_factors(backend: Backend, x: Array, *, group: int, axis: int) -> Array:
    before, after = math.prod(x.shape[:axis]) * (x.shape[axis] // group), math.prod(x.shape[axis + 1 :])
    groups = backend.xp.reshape(x, (before, group, after))
    (y,) = tiles.tiled(backend, functools.partial(_tile, backend, group), groups)
    return backend.xp.reshape(y, x.shape)


_TWINS: dict[Route, Callable[[Backend, Array, int, int], tuple[Array, bool]]] = {
    "kernel": kernel.transform,
    "factors": lambda backend, x, group, axis: (backend.run(_by_factors, x, group=group, axis=axis), False),
}


def transform(backend: Backend, x: Array, group: int, axis: int) -> tuple[Array, bool]:
    """For x in the result's dtype, with entries. Also says whether x was seen to be finite on the way."""
    if backend.mode == "eager" and backend.needs_derivative(x) and backend.is_plain(x):
        # It is symmetric and linear, and so its own backward pass.
        return backend.with_gradient(x, lambda own, y: transform(own, y, group, axis)[0], None), False
    return _TWINS[route(backend, gate.on_cpu(backend, x), x.shape, group, axis)](backend, x, group, axis)
