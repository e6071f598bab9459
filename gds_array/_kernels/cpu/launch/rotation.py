"""The steps of `rotate`."""

import math
from typing import Any

import numpy as np

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._backends.numpy import HOST
from gds_array._core import frames
from gds_array._core.sequence import Matrices, Normals, Stretch
from gds_array._kernels import threads
from gds_array._kernels.cpu import compiler, jacobi, product, reflect, small, strips, tall
from gds_array._kernels.cpu.launch import arrays, batches, sequence
from gds_array._kernels.threads import Job
from gds_array._typing import Array


def _steps(n: int, columns: int, by_columns: bool, out_by_columns: bool) -> dict[str, int]:
    """A table's size, and the reals from one row, and one column, to the next in it and in its copies."""
    sizes = {"n": n, "columns": columns}
    sizes["row_step"], sizes["column_step"] = (1, n) if by_columns else (columns, 1)
    sizes["out_row_step"], sizes["out_column_step"] = (1, n) if out_by_columns else (columns, 1)
    return sizes


def _product_job(dtype: str, count: int, sizes: dict[str, int]) -> Job:
    n, columns = sizes["n"], sizes["columns"]
    return Job(
        compiler.kernel(product.multiply, dtype),
        count=count * -(-columns // product.BLOCK),
        entries=n * min(columns, product.BLOCK),
        scratch=product.workspace(n),
        sizes={**sizes, "count": count},
    )


class _FormingJob:
    """For a wide table: the matrices, and then their products."""

    def __init__(self, dtype: str, count: int, sizes: dict[str, int]) -> None:
        self.dtype, self.shape = dtype, (count, sizes["n"], sizes["n"])
        self.drawing = sequence.job_for(dtype, Matrices(sizes["n"]), (count,))
        self.multiplying = _product_job(dtype, count, sizes)

    def run(self, backend: Backend, out: Array, table: Array, key: int, start: int) -> None:
        matrices = np.empty(self.shape, self.dtype)
        self.drawing.run(backend, out=matrices, key=key, start=start, given=0)
        self.multiplying.run(backend, out=out, matrices=matrices, table=table)


@arrays.remembered
def _rotation_job(dtype: str, count: int, parts: int, n: int, columns: int, *orders: bool) -> Any:
    sizes = _steps(n, columns, *orders)
    if count >= _tuning.LANE_DRAW_COUNT and sequence.has_lanes(dtype, count, n):
        if n < reflect.FEWEST_ROWS or columns > _tuning.LANE_REFLECT_ASPECT * n:
            return _FormingJob(dtype, count, sizes)
        kernel = compiler.kernel(reflect.by_lanes, dtype)
        scratch = small.workspace(n, kernel.lanes)
        return Job(kernel, count=count, entries=n * n, scratch=scratch, grain=arrays.WIDEST_TILE, sizes=sizes)
    if columns > _tuning.STRIP_REFLECT_ASPECT * n:
        return _FormingJob(dtype, count, sizes)
    kernel, sizes["parts"] = compiler.kernel(reflect.by_strips, dtype), parts
    return Job(
        kernel, count=count * parts, entries=n * n, scratch=strips.workspace(n, kernel.lanes), sizes=sizes
    )


def _rotate_table(backend: Backend, data: Array, axis: int, stretch: Stretch) -> Array:
    """Along its first or its last axis, an array is a table that lies in memory by rows or by columns."""
    key, start, size, _ = stretch
    n, count, is_last_axis = data.shape[axis], math.prod(size), axis > 0
    is_transposed = data.ndim == 2 and data.flags.fnc  # as a DataFrame's values are
    table, out = (
        data if is_transposed else np.ascontiguousarray(data),
        arrays.empty(backend, size + data.shape),
    )
    parts = threads.parts(backend, count, n * n)
    job = _rotation_job(
        backend.working, count, parts, n, data.size // n, is_transposed != is_last_axis, is_last_axis
    )
    job.run(backend, out=out, table=table, key=key, start=start)
    return out


def rotate(backend: Backend, x: Array, axis: int, stretch: Stretch) -> Array:
    """The dense route, without a design."""
    data = backend.to_numpy(x)
    if axis in (0, data.ndim - 1):
        return backend.from_numpy(_rotate_table(backend, data, axis, stretch))
    copies = _rotate_table(backend, np.moveaxis(data, axis, 0), 0, stretch)
    first = len(stretch.size)
    return backend.from_numpy(np.ascontiguousarray(np.moveaxis(copies, first, first + axis)))


def fixing(backend: Backend, a: Array, k: Array) -> Array:
    matrices, design = arrays.dense(backend, a), arrays.dense(backend, k)
    out = arrays.empty(backend, matrices.shape)
    job = batches.job_for(jacobi.fixing, backend.working, matrices.shape)
    job.run(backend, out=out, batch=matrices, design=design, p=design.shape[1])
    is_left = np.isnan(out[:, 0, 0])
    if is_left.any():
        with HOST.scope():
            out[is_left] = frames.fixing(
                HOST.using(backend.working), matrices[is_left], design, differentiable=False
            )
    return backend.from_numpy(out)


def multiply(backend: Backend, a: Array, table: Array) -> Array:
    count, (n, columns) = a.shape[0], table.shape
    out, job = (
        arrays.empty(backend, (count, n, columns)),
        _product_job(backend.working, count, _steps(n, columns, False, False)),
    )
    job.run(backend, out=out, matrices=arrays.dense(backend, a), table=arrays.dense(backend, table))
    return backend.from_numpy(out)


def scatter(backend: Backend, stretch: Stretch, n: int, fixed: Array, t: Array, k: Array) -> Array:
    """`frames.scatter`, on the normals of a stretch."""
    count, dtype, (rank, columns) = math.prod(stretch.size), backend.working, t.shape
    out = arrays.empty(backend, (count, n, columns))
    normals = out if rank == columns else np.empty((count, n, rank), dtype)
    drawing = sequence.job_for(dtype, Normals(n * rank), (count,))
    drawing.run(backend, out=normals, key=stretch.key, start=stretch.start, given=0)
    design = np.empty((n, 0), dtype) if k is None else arrays.dense(backend, k)
    sizes = {"n": n, "known": 1 + design.shape[1], "rank": rank, "columns": columns}
    sizes["fixed_row_step"] = columns if fixed.shape[0] > 1 else 0
    scratch = tall.workspace(sizes["known"], rank, columns)
    job = Job(
        compiler.kernel(tall.copies, dtype), count=count, entries=n * columns, scratch=scratch, sizes=sizes
    )
    fixed, t = arrays.dense(backend, fixed), arrays.dense(backend, t)
    job.run(backend, out=out, normals=normals, fixed=fixed, t=t, design=design)
    return backend.from_numpy(out)
