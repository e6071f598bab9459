"""Draws."""

import math
from typing import Any

import numpy as np

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._backends.numpy import HOST
from gds_array._core import haar, reflectors
from gds_array._core.sequence import PANEL_GRAIN, Item, Matrices, Normals, Panel, Stretch
from gds_array._kernels import threads
from gds_array._kernels.cpu import compiler, draws, panels, small, strips
from gds_array._kernels.cpu.launch import arrays
from gds_array._kernels.threads import Job
from gds_array._typing import Array, Shape

SPARE_SUBKEYS = arrays.WIDEST_TILE


def describe(n: int) -> str:
    return "CPU kernel" if n <= _tuning.STRIP_DRAW else "CPU kernel with BLAS"


class _BlasJob:
    """Matrices too large for strips: a kernel draws the vectors, and the portable code multiplies them."""

    def __init__(self, dtype: str, n: int, det: int) -> None:
        self.host, self.m, self.det = HOST.using(dtype), n - 1, det

    def run(self, _backend: Backend, out: Array, key: int, start: int, given: int) -> None:
        assert not given  # `paths` sends no given subkeys to BLAS
        host, m = self.host, self.m
        longest = m + -m % PANEL_GRAIN
        for number, matrix in enumerate(out.reshape(-1, m + 1, m + 1)):
            drawn = draw(host, Panel(longest, longest), Stretch(key, start + number, (1,)))
            vectors, signs = drawn[:, -m - 1 : -1, -m:], drawn[:, -1, -m:]  # (1, m, m) by columns, and (1, m)
            bounds = reflectors.panel_bounds(host, m - 1)
            groups = [np.ascontiguousarray(vectors[:, first:, first:stop].mT) for first, stop in bounds]
            all_signs = haar.all_signs(host, signs[:, :-1], -signs[:, -1:], self.det, 1)
            matrix[...] = haar.matrices_from_panels(host, groups, all_signs)[0]


class _SharedJob:
    """Large matrices that are too few to keep the threads busy, so that they share each one's strips."""

    def __init__(self, dtype: str, count: int, n: int, det: int) -> None:
        self.dtype, self.count, self.n, self.det = dtype, count, n, det
        self.finish = Job(
            compiler.kernel(strips.finish, dtype), count=count * n, entries=n, scratch=0, sizes={"n": n}
        )

    def run(self, backend: Backend, out: Array, **source: int) -> None:
        count, n, parts = self.count, self.n, threads.parts(backend, self.count, self.n**2)
        kernel = compiler.kernel(strips.matrices, self.dtype)
        scratch, sizes = strips.workspace(n, kernel.lanes), {"n": n, "det": self.det, "parts": parts}
        Job(kernel, count=count * parts, entries=n * n, scratch=scratch, sizes=sizes).run(
            backend, out=out, **source
        )
        if parts > 1:
            self.finish.run(backend, out=out)


def has_lanes(dtype: str, count: int, n: int) -> bool:
    """Whether each position gets a lane, and not strips."""
    if count >= _tuning.LANE_DRAW_COUNT:
        return n <= _tuning.LANE_DRAW[compiler.REGISTER_BYTES]
    # Strips need more columns than a register has lanes.
    return n <= max(_tuning.LANE_DRAW_ALWAYS, compiler.REGISTER_BYTES // np.dtype(dtype).itemsize)


def _matrices_job(dtype: str, count: int, n: int, det: int) -> Any:
    if n > _tuning.STRIP_DRAW:
        return _BlasJob(dtype, n, det)
    if n * n >= _tuning.WORTH_A_THREAD:
        return _SharedJob(dtype, count, n, det)
    form, grain = (small, arrays.WIDEST_TILE) if has_lanes(dtype, count, n) else (strips, 1)
    kernel, sizes = compiler.kernel(form.matrices, dtype), {"n": n, "det": det, "parts": 1}
    return Job(
        kernel, count=count, entries=n * n, scratch=form.workspace(n, kernel.lanes), grain=grain, sizes=sizes
    )


def _normals_job(dtype: str, count: int, length: int) -> Job:
    kernel, segments = compiler.kernel(draws.normals, dtype), -(-length // draws.SEGMENT)
    entries, scratch = min(length, draws.SEGMENT), draws.workspace(kernel.lanes)
    return Job(kernel, count=count * segments, entries=entries, scratch=scratch, sizes={"length": length})


def _panels_job(dtype: str, count: int, longest: int, width: int) -> Job:
    kernel, entries = compiler.kernel(panels.for_blas, dtype), longest * PANEL_GRAIN
    sizes = {"longest": longest, "width": width}
    return Job(kernel, count=count * width // PANEL_GRAIN, entries=entries, scratch=entries, sizes=sizes)


_JOBS: dict[type, Any] = {Matrices: _matrices_job, Normals: _normals_job, Panel: _panels_job}


@arrays.remembered
def job_for(dtype: str, item: Item, size: Shape) -> Any:
    """What writes the items to `out`, given `key`, `start` and `given`. None if there are no entries."""
    return None if 0 in size + item.shape() else _JOBS[type(item)](dtype, math.prod(size), *item)


def draw(backend: Backend, item: Item, stretch: Stretch) -> Array:
    key, start, size, _ = stretch
    job, out = job_for(backend.working, item, size), arrays.empty(backend, size + item.shape())
    if job is not None:
        job.run(backend, out=out, key=key, start=start, given=0)
    items = backend.from_numpy(out)
    if backend.result == backend.working:
        return items
    with backend.scope():
        return backend.cast(items, backend.result)


def draw_into(out: Array, item: Item, key: int = 0, start: int = 0, subkeys: Array = None) -> None:
    """Fill (count, *item.shape()) from a key's positions, or from (count + SPARE_SUBKEYS, 2) `subkeys`."""
    backend = HOST.using(HOST.dtype_name(out.dtype))
    job = job_for(backend.working, item, out.shape[:1])
    if job is not None:
        job.run(backend, out=out, key=key, start=start, given=0 if subkeys is None else subkeys.ctypes.data)
