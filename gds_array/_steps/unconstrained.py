"""The trainable map from parameters of shape (..., n, n) to matrices, and its gradient."""

import functools
from collections.abc import Callable
from typing import Literal, TypeAlias

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._compiler.targets import Target
from gds_array._core import unconstrained
from gds_array._kernels.batched import unconstrained as kernel
from gds_array._kernels.batched import unconstrained_strips as strips
from gds_array._steps import gate, tiles, verify
from gds_array._typing import Array

Route: TypeAlias = Literal["identity", "kernel", "strips kernel", "CUDA kernel", "entrywise", "blocked"]
Pass: TypeAlias = Literal["rotation", "gradient"]


def route(backend: Backend, target: Target | None, count: int, n: int, which: Pass = "rotation") -> Route:
    if n <= 2 or count == 0:
        return "identity"
    if gate.is_worth_a_cpu_kernel(backend, target, count) and n <= _tuning.STRIP_UNCONSTRAINED:
        fills_lanes = count >= _tuning.LANE_UNCONSTRAINED_COUNT or n <= _tuning.LANE_UNCONSTRAINED_ALWAYS
        return "kernel" if fills_lanes and n <= _tuning.KERNEL_UNCONSTRAINED else "strips kernel"
    if gate.fits_registers(backend, target, which, n):
        return "CUDA kernel"
    return _portable_route(backend, count, n)


def _portable_route(backend: Backend, count: int, n: int) -> Route:
    is_in_bulk = not backend.compiles and count >= _tuning.ENTRYWISE_BULK_COUNT
    largest = _tuning.ENTRYWISE_BULK if is_in_bulk else _tuning.ENTRYWISE_COMPILED
    return "entrywise" if n <= largest else "blocked"


def _entrywise(backend: Backend, x: Array) -> Array:
    flat = backend.xp.reshape(x, (-1, *x.shape[-2:]))
    (a,) = tiles.tiled(backend, functools.partial(unconstrained.rotation_entrywise, backend), flat)
    return backend.xp.reshape(a, x.shape)


_TWINS: dict[Route, Callable[[Backend, Array], Array]] = {
    "identity": lambda backend, x: (
        backend.eye(x.shape[-1]) + 0 * x
    ),  # The product gives it x's batch and a gradient.
    "kernel": kernel.rotation,
    "strips kernel": strips.rotation,
    "CUDA kernel": kernel.rotation,
    "entrywise": lambda backend, x: backend.run(_entrywise, x),
    "blocked": lambda backend, x: backend.run(unconstrained.rotation_blocked, x),
}

_GRADIENT_TWINS = {
    "kernel": kernel.gradient,
    "strips kernel": strips.gradient,
    "CUDA kernel": kernel.gradient,
}
_CHECKS: dict[Pass, tuple[Callable[..., Array], Callable[..., Array], int]] = {
    "rotation": (kernel.rotation, unconstrained.rotation_blocked, 1),
    "gradient": (kernel.gradient, unconstrained.gradient, 2),
}


def _choose(backend: Backend, target: Target | None, x: Array, which: Pass) -> Route:
    count, n = backend.count(x.shape[:-2]), x.shape[-1]
    way, (twin, portable, arguments) = route(backend, target, count, n, which), _CHECKS[which]
    if way == "CUDA kernel" and not verify.twins_agree(backend, twin, portable, (n, n), arguments):
        return route(backend, None, count, n, which)
    return way


@gate.with_fallback
def rotation(backend: Backend, x: Array) -> Array:
    count, n = backend.count(x.shape[:-2]), x.shape[-1]
    if n > 2 and count > 0 and backend.awaits_backward(x):
        # This choice fixes what is saved, so it goes by what is installed, and not by what may run just now.
        has_kernel = not backend.on_cpu or gate.is_installed(backend)
        # With no kernel, autograd through the entrywise form beats the formula's products of tiny matrices.
        if has_kernel or _portable_route(backend, count, n) == "blocked":
            return backend.with_gradient(x, rotation, gradient)
    return _TWINS[_choose(backend, gate.reading(backend, x), x, "rotation")](backend, x)


@gate.with_fallback
def gradient(backend: Backend, x: Array, cotangent: Array) -> Array:
    """Return the gradient in x, for n above 2. The portable formula can be differentiated again."""
    way = _choose(backend, gate.reading(backend, x, cotangent), x, "gradient")
    return _GRADIENT_TWINS.get(way, unconstrained.gradient)(backend, x, cotangent)
