"""The steps of `rotate`."""

import math
from typing import Any

import numpy as np

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._backends.numpy import HOST
from gds_array._core import frames
from gds_array._core.sequence import PANEL_GRAIN, Matrices, Normals, Stretch
from gds_array._kernels import threads
from gds_array._kernels.cpu import compiler, factor, jacobi, product, reflect, scatter, small
from gds_array._kernels.cpu.launch import arrays, batches, sequence
from gds_array._kernels.threads import Job
from gds_array._typing import Array, Shape


def _steps(n: int, columns: int, by_columns: bool, out_by_columns: bool) -> dict[str, int]:
    """A table's size, and the reals from one row, and one column, to the next in it and in its copies."""
    sizes = {"n": n, "columns": columns}
    sizes["row_step"], sizes["column_step"] = (1, n) if by_columns else (columns, 1)
    sizes["out_row_step"], sizes["out_column_step"] = (1, n) if out_by_columns else (columns, 1)
    return sizes


def _work(n: int, columns: int) -> int:
    """What a copy costs by strips, in entries of a small matrix."""
    return n * n * (1 + columns // _tuning.COLUMNS_FOR_A_DRAW)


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
    at_once = (min(n, _tuning.REFLECTOR_ENTRIES // n) // PANEL_GRAIN + 1) * PANEL_GRAIN
    kernel, sizes = compiler.kernel(reflect.by_strips, dtype), {**sizes, "parts": parts, "at_once": at_once}
    scratch = reflect.workspace(n, -(-columns // parts), at_once, kernel.lanes)
    return Job(kernel, count=count * parts, entries=_work(n, columns), scratch=scratch, sizes=sizes)


def _rotate_table(backend: Backend, data: Array, axis: int, stretch: Stretch) -> Array:
    """Along its first or its last axis, an array is a table that lies in memory by rows or by columns."""
    key, start, size, _ = stretch
    n, count, is_last_axis = data.shape[axis], math.prod(size), axis > 0
    is_transposed = data.ndim == 2 and data.flags.fnc  # as a DataFrame's values are
    table = data if is_transposed else np.ascontiguousarray(data)
    columns, by_columns = data.size // n, is_transposed != is_last_axis
    parts = threads.parts(backend, count, _work(n, columns))
    job = _rotation_job(backend.working, count, parts, n, columns, by_columns, is_last_axis)
    out = arrays.empty(backend, size + data.shape)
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
    out = arrays.empty(backend, (count, n, columns))
    job = _product_job(backend.working, count, _steps(n, columns, by_columns=False, out_by_columns=False))
    job.run(backend, out=out, matrices=arrays.dense(backend, a), table=arrays.dense(backend, table))
    return backend.from_numpy(out)


def _design(backend: Backend, k: Array) -> tuple[Array, int]:
    """K in memory, and how many columns it has together with e."""
    design = np.empty((0, 0), backend.working) if k is None else arrays.dense(backend, k)
    return design, 1 + design.shape[1]


@arrays.remembered
def _factor_job(dtype: str, n: int, known: int, columns: int, by_columns: bool) -> Job:
    sizes = {**_steps(n, columns, by_columns, False), "known": known}
    return Job(
        compiler.kernel(factor.parts, dtype),
        count=1,
        entries=n,
        scratch=factor.workspace(known + columns),
        sizes=sizes,
    )


def tall_factor(backend: Backend, x: Array, k: Array) -> tuple[Array, Array]:
    data, (n, columns) = backend.to_numpy(x), x.shape
    table = data if data.flags.fnc else np.ascontiguousarray(data)
    design, known = _design(backend, k)
    out = np.empty((known + columns, columns), backend.working)
    job = _factor_job(backend.working, n, known, columns, data.flags.fnc)
    job.run(backend, out=out, table=table, design=design)
    with HOST.scope():
        fixed = out[:1] if k is None else design @ out[1:known] + out[0]
    return backend.from_numpy(fixed), backend.from_numpy(out[known:])


@arrays.remembered
def _scatter_job(dtype: str, count: int, n: int, known: int, t_shape: Shape, fixed_rows: int) -> Job:
    rank, columns = t_shape
    sizes = {"n": n, "known": known, "rank": rank, "columns": columns}
    sizes["fixed_row_step"] = columns if fixed_rows > 1 else 0
    scratch = scatter.workspace(known + rank, columns)
    return Job(
        compiler.kernel(scatter.copies, dtype), count=count, entries=n * columns, scratch=scratch, sizes=sizes
    )


def tall_copies(backend: Backend, stretch: Stretch, n: int, fixed: Array, t: Array, k: Array) -> Array:
    count, dtype, (rank, columns) = math.prod(stretch.size), backend.working, t.shape
    out, (design, known) = arrays.empty(backend, (count, n, columns)), _design(backend, k)
    normals = out if rank == columns else np.empty((count, n, rank), dtype)
    drawing = sequence.job_for(dtype, Normals(n * rank), (count,))
    drawing.run(backend, out=normals, key=stretch.key, start=stretch.start, given=0)
    fixed, t = arrays.dense(backend, fixed), arrays.dense(backend, t)
    job = _scatter_job(dtype, count, n, known, t.shape, len(fixed))
    job.run(backend, out=out, normals=normals, fixed=fixed, t=t, design=design)
    return backend.from_numpy(out)
