"""What needs the singular values of (..., n, n): the three errors, and the nearest orthogonal matrices."""

import math
from typing import Literal, TypeAlias

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._core import diagnostics, nearest
from gds_array._kernels import jacobi
from gds_array._kernels.targets import Target
from gds_array._steps import gate
from gds_array._typing import Array

Route: TypeAlias = Literal["kernel", "solver"]


def route(backend: Backend, target: Target | None, count: int, n: int) -> Route:
    is_small = n <= _tuning.KERNEL_SVD
    return "kernel" if target and is_small and gate.is_worth_a_kernel(backend, count) else "solver"


def _choose(backend: Backend, a: Array) -> Route:
    return route(backend, gate.on_cpu(backend, a), backend.count(a.shape[:-2]), a.shape[-1])


def errors(backend: Backend, a: Array) -> tuple[Array, ...]:
    if _choose(backend, a) == "kernel":
        return jacobi.errors(backend, a)
    return backend.run(diagnostics.errors, a)


def errors_within(backend: Backend, a: Array, bound: float) -> Array:
    if _choose(backend, a) == "kernel":
        return jacobi.errors_within(backend, a, bound)
    if backend.mode == "eager" and backend.is_readable(a):  # cheap bounds usually spare the solver
        lower, upper = backend.run(diagnostics.error_bounds, a)
        is_within = upper <= bound
        # NaN is settled too. Infinity may be only an overflow of the squares.
        if backend.all_true(is_within | ((lower > bound) & (lower < math.inf)) | backend.xp.isnan(lower)):
            return is_within
    return backend.run(diagnostics.worst_error, a) <= bound


def nearest_orthogonal(backend: Backend, a: Array) -> Array:
    if _choose(backend, a) == "kernel":
        return jacobi.nearest_orthogonal(backend, a)
    return backend.run(nearest.orthogonal, a, differentiable=backend.needs_derivative(a))
