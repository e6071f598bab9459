"""The paper's constructions, whose only choice is that of `linear`. A basis of None is the default one."""

from gds_array._backends.base import Backend
from gds_array._core import basis, diagnostics, kronecker, nearest, spectrum
from gds_array._steps import linear
from gds_array._typing import Array


def from_block(backend: Backend, x: Array, q: Array) -> Array:
    n = int(x.shape[-1]) + 1
    a = linear.apply(backend, basis.spread, x, 2, (n, n)) if q is None else basis.spread_in(backend, x, q)
    a += 1 / n
    return a


def to_block(backend: Backend, a: Array, q: Array) -> Array:
    if q is not None:
        return basis.extract_in(backend, a, q)
    return linear.apply(backend, basis.extract, a, 2, (a.shape[-1] - 1, a.shape[-1] - 1))


def from_diagonals(backend: Backend, diagonals: Array, q: Array) -> Array:
    """The matrix whose block is `spectrum.tridiagonal`."""
    m = diagonals.shape[-1]
    return from_block(backend, linear.apply(backend, spectrum.tridiagonal, diagonals, 2, (m, m)), q)


def yang_baxter(backend: Backend, d: Array, q: Array) -> Array:
    if q is None:
        return linear.apply(backend, kronecker.swap_in_default_basis, d, 1, (d.shape[-1], d.shape[-1]))
    return kronecker.conjugated_swap(backend, d, q)


def nearest_gds(backend: Backend, a: Array) -> Array:
    centred = linear.apply(backend, nearest.doubly_centred, a, 2, a.shape[-2:])
    centred += 1 / int(a.shape[-1])
    return centred


def sums_within(backend: Backend, a: Array, bound: float, *, relative: bool) -> Array:
    """Whether `diagnostics.sum_error` is within the bound."""
    if backend.on_cpu and not backend.compiles and backend.mode == "eager" and backend.is_readable(a):
        # All the misses together bound it, and are several times cheaper. They may overflow.
        misses = linear.apply(backend, diagnostics.sums, backend.stop_gradient(a), 2, (2 * a.shape[-1],)) - 1
        is_within = backend.xp.sqrt(backend.dots(misses, misses)) <= bound
        if backend.all_true(is_within):
            return is_within
    return backend.run(diagnostics.sum_error, a, relative=relative) <= bound
