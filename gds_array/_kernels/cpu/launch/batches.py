"""Steps on batches of small matrices, which get a lane each."""

import math

import numpy as np

from gds_array._backends.base import Backend
from gds_array._backends.numpy import HOST
from gds_array._core import nearest
from gds_array._kernels.cpu import chart, compiler, householder, jacobi, lanes
from gds_array._kernels.cpu.launch import arrays
from gds_array._kernels.threads import Job
from gds_array._typing import Array, Shape


def qr(backend: Backend, x: Array) -> tuple[Array, Array]:
    *batch, m, n = x.shape
    count, k, dtype = math.prod(batch), min(m, n), backend.working
    q, r = arrays.empty(backend, (*batch, m, k)), arrays.empty(backend, (*batch, k, n))
    kernel = compiler.kernel(householder.qr, dtype)
    scratch = householder.workspace(m, n, kernel.lanes)
    job = Job(
        kernel, count=count, entries=m * n, scratch=scratch, grain=arrays.WIDEST_TILE, sizes={"m": m, "n": n}
    )
    job.run(backend, q=q, r=r, x=arrays.dense(backend, x))
    return backend.from_numpy(q), backend.from_numpy(r)


@arrays.remembered
def job_for(emitter: compiler.Emitter, dtype: str, shape: Shape) -> Job:
    kernel, n = compiler.kernel(emitter, dtype), shape[-1]
    scratch, count = lanes.workspace(n, kernel.lanes), math.prod(shape[:-2])
    return Job(kernel, count=count, entries=n * n, scratch=scratch, grain=arrays.WIDEST_TILE, sizes={"n": n})


def _errors(backend: Backend, a: Array, bound: float) -> Array:
    """(..., 3)."""
    batch, dtype = arrays.dense(backend, a), backend.working
    out = np.empty((*batch.shape[:-2], 3), dtype)
    job_for(jacobi.errors, dtype, batch.shape).run(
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
    batch, dtype = arrays.dense(backend, a), backend.working
    out = arrays.empty(backend, batch.shape)
    job_for(jacobi.nearest, dtype, batch.shape).run(backend, out=out, batch=batch)
    is_left = np.isnan(out[..., 0, 0])
    if is_left.any():  # Jacobi gives no direction for a singular value of zero
        with HOST.scope():
            out[is_left] = nearest.orthogonal(HOST.using(dtype), batch[is_left], differentiable=False)
    return backend.from_numpy(out)


def from_unconstrained(backend: Backend, x: Array) -> Array:
    batch = arrays.dense(backend, x)
    out = arrays.empty(backend, batch.shape)
    job_for(chart.rotations, backend.working, batch.shape).run(backend, out=out, batch=batch)
    return backend.from_numpy(out)


def chart_gradients(backend: Backend, x: Array, slopes: Array) -> Array:
    """The backward pass of `from_unconstrained`."""
    batch = arrays.dense(backend, x)
    out, job = arrays.empty(backend, batch.shape), job_for(chart.gradients, backend.working, batch.shape)
    job.run(backend, out=out, batch=batch, slopes=arrays.dense(backend, slopes))
    return backend.from_numpy(out)
