"""The trainable map from (..., n, n), and its gradient."""

import functools
from collections.abc import Callable
from typing import Literal, TypeAlias

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._core import unconstrained
from gds_array._kernels import unconstrained as kernel
from gds_array._kernels.targets import Target
from gds_array._steps import gate, tiles
from gds_array._typing import Array

Route: TypeAlias = Literal["identity", "kernel", "entrywise", "blocked"]


def route(backend: Backend, target: Target | None, count: int, n: int) -> Route:
    if n <= 2 or count == 0:
        return "identity"
    if target and n <= _tuning.KERNEL_UNCONSTRAINED and gate.is_worth_a_kernel(backend, count):
        return "kernel"
    is_in_bulk = not backend.compiles and count >= _tuning.ENTRYWISE_BULK_COUNT
    largest = _tuning.ENTRYWISE_BULK if is_in_bulk else _tuning.ENTRYWISE_COMPILED
    return "entrywise" if n <= largest else "blocked"


def _entrywise(backend: Backend, x: Array) -> Array:
    flat = backend.xp.reshape(x, (-1, *x.shape[-2:]))
    (a,) = tiles.tiled(backend, functools.partial(unconstrained.rotation_entrywise, backend), flat)
    return backend.xp.reshape(a, x.shape)


_TWINS: dict[Route, Callable[[Backend, Array], Array]] = {
    "identity": lambda backend, x: backend.eye(x.shape[-1]) + 0 * x,  # with x's batch axes, and a gradient
    "kernel": kernel.rotation,
    "entrywise": lambda backend, x: backend.run(_entrywise, x),
    "blocked": lambda backend, x: backend.run(unconstrained.rotation_blocked, x),
}


def rotation(backend: Backend, x: Array) -> Array:
    # If only a backward pass follows x, we supply that pass, and may treat x as plain.
    awaits_backward = backend.mode == "eager" and backend.is_plain(x) and backend.needs_derivative(x)
    target = gate.on_cpu(backend) if awaits_backward else gate.on_cpu(backend, x)
    way = route(backend, target, backend.count(x.shape[:-2]), x.shape[-1])
    # On a CPU, autograd through the entrywise form beats the formula's products of tiny matrices.
    autograd_is_faster = way == "identity" or (way == "entrywise" and backend.on_cpu)
    if awaits_backward and not autograd_is_faster:
        return backend.with_gradient(x, _TWINS[way], _gradient)
    return _TWINS[way](backend, x)


def _gradient(backend: Backend, x: Array, slopes: Array) -> Array:
    """The portable formula can be differentiated again, and mapped."""
    way = route(backend, gate.on_cpu(backend, x, slopes), backend.count(x.shape[:-2]), x.shape[-1])
    return (kernel.gradient if way == "kernel" else unconstrained.gradient)(backend, x, slopes)
