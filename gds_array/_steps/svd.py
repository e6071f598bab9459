"""What needs the singular values of (..., n, n): the three errors, and the nearest orthogonal matrices."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._core import diagnostics, nearest
from gds_array._kernels import jacobi
from gds_array._kernels.targets import Target
from gds_array._steps import gate, trial
from gds_array._typing import Array

Route: TypeAlias = Literal["kernel", "CUDA kernel", "solver"]
Job: TypeAlias = Literal["errors", "nearest_orthogonal"]

_TRIALS: dict[Job, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "errors": (jacobi.errors, diagnostics.errors),
    "nearest_orthogonal": (
        jacobi.nearest_orthogonal,
        functools.partial(nearest.orthogonal, differentiable=False),
    ),
}


def route(backend: Backend, target: Target | None, job: Job, count: int, n: int) -> Route:
    if gate.is_worth_a_cpu_kernel(backend, target, count) and n <= _tuning.KERNEL_SVD:
        return "kernel"
    return "CUDA kernel" if gate.fits_registers(backend, target, job, n) else "solver"


def _has_kernel(backend: Backend, job: Job, a: Array) -> bool:
    way = route(backend, gate.reading(backend, a), job, backend.count(a.shape[:-2]), a.shape[-1])
    if way == "CUDA kernel":
        return trial.twins_agree(backend, *_TRIALS[job], tuple(a.shape[-2:]))
    return way == "kernel"


def errors(backend: Backend, a: Array) -> tuple[Array, ...]:
    if _has_kernel(backend, "errors", a):
        return jacobi.errors(backend, a)
    return backend.run(diagnostics.errors, a)


def errors_within(backend: Backend, a: Array, bound: float) -> Array:
    if _has_kernel(backend, "errors", a):
        return jacobi.errors_within(backend, a, bound)
    if backend.mode == "eager" and backend.is_readable(a):  # cheap bounds usually spare the solver
        lower, upper = backend.run(diagnostics.error_bounds, a)
        is_within = upper <= bound
        # NaN is settled too. Infinity may be only an overflow of the squares.
        if backend.all_true(is_within | ((lower > bound) & (lower < math.inf)) | backend.xp.isnan(lower)):
            return is_within
    return backend.run(diagnostics.worst_error, a) <= bound


def nearest_orthogonal(backend: Backend, a: Array) -> Array:
    if _has_kernel(backend, "nearest_orthogonal", a):
        return jacobi.nearest_orthogonal(backend, a)
    return backend.run(nearest.orthogonal, a, differentiable=backend.needs_derivative(a))
