"""The steps that have a CPU kernel: each lays out its arrays, and picks the kernel for its size."""

import ctypes
import functools
import math
from typing import Any

import numpy as np

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._backends.numpy import HOST
from gds_array._core import haar, nearest, reflectors
from gds_array._core.sequence import Item, Matrices, Stretch
from gds_array._kernels.cpu import compiler, draws, householder, jacobi, product, small, strips
from gds_array._kernels.threads import Job
from gds_array._typing import Array, Shape

_CACHE_LINE = 64  # bytes
_WIDEST_TILE = 64  # matrices, when each has a lane
SPARE_SUBKEYS = _WIDEST_TILE
_remembered = functools.lru_cache(maxsize=256)


def _empty(backend: Backend, shape: Shape) -> Array:
    """A large array starts on a cache line, as JAX needs to take it without a copy."""
    entries, dtype = math.prod(shape), backend.working
    if entries < backend.aligned_entries:
        return np.empty(shape, dtype)
    spare = np.empty(entries + _CACHE_LINE, dtype)
    address = ctypes.addressof(ctypes.c_char.from_buffer(spare.data))  # several times faster than `.ctypes`
    return np.ndarray(shape, dtype, spare, -address % _CACHE_LINE)


# Draws.


def describe(n: int) -> str:
    return "CPU kernel" if n <= _tuning.STRIP_DRAW else "CPU kernel with BLAS"


class _BlasJob:
    """Matrices too large for strips: a kernel draws the vectors, and the portable code multiplies them."""

    def __init__(self, dtype: str, n: int, det: int) -> None:
        self.host, self.m, self.det = HOST.using(dtype), n - 1, det
        panels = -(-self.m // strips.PANEL)
        self.width, size = panels * strips.PANEL, panels * strips.PANEL**2
        kernel = compiler.kernel(strips.vectors, dtype)
        self.vectors = Job(kernel, count=panels, entries=size, scratch=size, sizes={"m": self.m})

    def run(self, backend: Backend, out: Array, key: int, start: int, given: int) -> None:
        assert not given  # `paths` sends no given subkeys to BLAS
        host, m = self.host, self.m
        drawn = np.zeros((m + 1, self.width), host.dtype)
        vectors, signs = drawn[None, :m, -m:], drawn[m:, -m:]  # (1, m, m) by columns, and (1, m)
        for number, matrix in enumerate(out.reshape(-1, m + 1, m + 1)):
            self.vectors.run(backend, out=drawn, key=key, position=start + number)
            bounds = reflectors.panel_bounds(host, m - 1)
            panels = [np.ascontiguousarray(vectors[:, first:, first:stop].mT) for first, stop in bounds]
            all_signs = haar.all_signs(host, signs[:, :-1], signs[:, -1:], self.det, 1)
            matrix[...] = haar.matrices_from_panels(host, panels, all_signs)[0]


def _matrices_job(dtype: str, count: int, n: int, det: int) -> Job | _BlasJob:
    if n > _tuning.STRIP_DRAW:
        return _BlasJob(dtype, n, det)
    if count >= _tuning.LANE_DRAW_COUNT:
        by_lanes = n <= _tuning.LANE_DRAW[compiler.REGISTER_BYTES]
    else:  # strips need more columns than a register has lanes
        by_lanes = n <= max(_tuning.LANE_DRAW_ALWAYS, compiler.REGISTER_BYTES // np.dtype(dtype).itemsize)
    form, grain = (small, _WIDEST_TILE) if by_lanes else (strips, 1)
    kernel = compiler.kernel(form.matrices, dtype)
    scratch = form.workspace(n, kernel.lanes)
    return Job(kernel, count=count, entries=n * n, scratch=scratch, grain=grain, sizes={"n": n, "det": det})


def _normals_job(dtype: str, count: int, length: int) -> Job:
    kernel, segments = compiler.kernel(draws.normals, dtype), -(-length // draws.SEGMENT)
    entries, scratch = min(length, draws.SEGMENT), draws.workspace(kernel.lanes)
    return Job(kernel, count=count * segments, entries=entries, scratch=scratch, sizes={"length": length})


@_remembered
def _draw_job(dtype: str, item: Item, size: Shape) -> Job | _BlasJob | None:
    if 0 in size + item.shape:
        return None
    count = math.prod(size)
    return (
        _matrices_job(dtype, count, *item)
        if isinstance(item, Matrices)
        else _normals_job(dtype, count, *item)
    )


def draw(backend: Backend, item: Item, stretch: Stretch) -> Array:
    key, start, size, _ = stretch
    job, out = _draw_job(backend.working, item, size), _empty(backend, size + item.shape)
    if job is not None:
        job.run(backend, out=out, key=key, start=start, given=0)
    items = backend.from_numpy(out)
    if backend.result == backend.working:
        return items
    with backend.scope():
        return backend.cast(items, backend.result)


def draw_into(out: Array, item: Item, subkeys: Array) -> None:
    """Fill (count, *item.shape) from `subkeys`, which are (count + SPARE_SUBKEYS, 2) words."""
    backend = HOST.using(HOST.dtype_name(out.dtype))
    job = _draw_job(backend.working, item, out.shape[:1])
    if job is not None:
        job.run(backend, out=out, key=0, start=0, given=subkeys.ctypes.data)


# Steps that read arrays.


def qr(backend: Backend, x: Array) -> tuple[Array, Array]:
    *batch, m, n = x.shape
    count, k, dtype = math.prod(batch), min(m, n), backend.working
    q, r = _empty(backend, (*batch, m, k)), _empty(backend, (*batch, k, n))
    kernel = compiler.kernel(householder.qr, dtype)
    scratch = householder.workspace(m, n, kernel.lanes)
    job = Job(kernel, count=count, entries=m * n, scratch=scratch, grain=_WIDEST_TILE, sizes={"m": m, "n": n})
    job.run(backend, q=q, r=r, x=np.ascontiguousarray(backend.to_numpy(x)))
    return backend.from_numpy(q), backend.from_numpy(r)


@_remembered
def _jacobi_job(emitter: compiler.Emitter, dtype: str, shape: Shape) -> Job:
    kernel, n = compiler.kernel(emitter, dtype), shape[-1]
    scratch, count = jacobi.workspace(n, kernel.lanes), math.prod(shape[:-2])
    return Job(kernel, count=count, entries=n * n, scratch=scratch, grain=_WIDEST_TILE, sizes={"n": n})


def _errors(backend: Backend, a: Array, bound: float) -> Array:
    """(..., 3)."""
    batch, dtype = np.ascontiguousarray(backend.to_numpy(a)), backend.working
    out = np.empty((*batch.shape[:-2], 3), dtype)
    _jacobi_job(jacobi.errors, dtype, batch.shape).run(
        backend, out=out, batch=batch, bound=np.array(bound, dtype)
    )
    return out


def errors(backend: Backend, a: Array) -> tuple[Array, ...]:
    found = _errors(backend, a, math.nan)
    return tuple(backend.from_numpy(found[..., i].copy()) for i in range(3))


def errors_within(backend: Backend, a: Array, bound: float) -> Array:
    is_within = _errors(backend, a, bound) <= bound
    verdicts = is_within[..., 0] & is_within[..., 1] & is_within[..., 2]
    return verdicts if backend.library == "numpy" else backend.from_numpy(np.asarray(verdicts))


def nearest_orthogonal(backend: Backend, a: Array) -> Array:
    batch, dtype = np.ascontiguousarray(backend.to_numpy(a)), backend.working
    out = _empty(backend, batch.shape)
    _jacobi_job(jacobi.nearest, dtype, batch.shape).run(backend, out=out, batch=batch)
    is_left = np.isnan(out[..., 0, 0])
    if is_left.any():  # Jacobi gives no direction for a singular value of zero
        with HOST.scope():
            out[is_left] = nearest.orthogonal(HOST.using(dtype), batch[is_left], differentiable=False)
    return backend.from_numpy(out)


@_remembered
def _rotate_jobs(
    dtype: str, size: Shape, n: int, columns: int, by_columns: bool, out_by_columns: bool
) -> tuple[Any, Job]:
    """The jobs that draw the matrices, and multiply a table by them."""
    count = math.prod(size)
    sizes = {"count": count, "n": n, "columns": columns}
    sizes["row_step"], sizes["column_step"] = (1, n) if by_columns else (columns, 1)
    sizes["out_row_step"], sizes["out_column_step"] = (1, n) if out_by_columns else (columns, 1)
    multiply = Job(
        compiler.kernel(product.multiply, dtype),
        count=count * -(-columns // product.BLOCK),
        entries=n * min(columns, product.BLOCK),
        scratch=product.workspace(n),
        sizes=sizes,
    )
    return _matrices_job(dtype, count, n, 0), multiply


def _rotate_table(backend: Backend, data: Array, axis: int, stretch: Stretch) -> Array:
    """Along its first or its last axis, an array is a table that lies in memory by rows or by columns."""
    key, start, size, _ = stretch
    n, dtype, is_last_axis = data.shape[axis], backend.working, axis > 0
    is_transposed = data.ndim == 2 and data.flags.fnc  # as a DataFrame's values are
    table = data if is_transposed else np.ascontiguousarray(data)
    drawing, multiplying = _rotate_jobs(
        dtype, size, n, data.size // n, is_transposed != is_last_axis, is_last_axis
    )
    matrices, out = np.empty((*size, n, n), dtype), _empty(backend, size + data.shape)
    drawing.run(backend, out=matrices, key=key, start=start, given=0)
    multiplying.run(backend, out=out, matrices=matrices, table=table)
    return out


def rotate(backend: Backend, x: Array, axis: int, stretch: Stretch) -> Array:
    """The dense route."""
    data = backend.to_numpy(x)
    if axis in (0, data.ndim - 1):
        return backend.from_numpy(_rotate_table(backend, data, axis, stretch))
    copies = _rotate_table(backend, np.moveaxis(data, axis, 0), 0, stretch)
    first = len(stretch.size)
    return backend.from_numpy(np.ascontiguousarray(np.moveaxis(copies, first, first + axis)))
