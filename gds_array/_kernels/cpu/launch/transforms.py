"""The matrices that are applied without being formed."""

import math

import numpy as np

from gds_array._backends.base import Backend
from gds_array._core.sequence import Stretch
from gds_array._kernels.cpu import compiler, draws, hadamard
from gds_array._kernels.cpu.launch import arrays
from gds_array._kernels.threads import Job
from gds_array._typing import Array

_ENTRIES_FOR_ONE = 8  # of a transform take as long as one entry of a drawn matrix


def takes_groups(dtype: str, entries: int) -> bool:
    """Whether `hadamard_transform` can take an array."""
    return entries % hadamard.LANES == 0 and (dtype != "float16" or compiler.HAS_FLOAT16)


@arrays.remembered
def _hadamard_job(dtype: str, working: str, entries: int, group: int) -> Job:
    kernel, run = compiler.kernel(hadamard.TRANSFORMS[dtype], working), max(group, hadamard.LANES)
    sizes = {"group": group, "stages": group.bit_length() // 2}
    return Job(kernel, count=entries // run, entries=run // _ENTRIES_FOR_ONE, scratch=run, sizes=sizes)


def hadamard_transform(backend: Backend, x: Array, group: int) -> Array:
    """Along the last axis, for x in the result's dtype."""
    data = np.ascontiguousarray(backend.to_bits(x))
    out = arrays.empty(backend, data.shape, data.dtype)
    _hadamard_job(backend.result, backend.working, data.size, group).run(backend, out=out, x=data)
    return backend.from_bits(out)


@arrays.remembered
def _eigenvalues_job(dtype: str, count: int, n: int, inverse: bool) -> Job:
    kernel, sizes = compiler.kernel(draws.eigenvalues, dtype), {"n": n, "turn": -1 if inverse else 1}
    return Job(kernel, count=count, entries=n, scratch=draws.workspace(kernel.lanes), sizes=sizes)


def circulant_eigenvalues(backend: Backend, stretch: Stretch, n: int, inverse: bool) -> Array:
    count = math.prod(stretch.size)
    out = np.empty((count, n // 2 + 1), np.complex128 if backend.working == "float64" else np.complex64)
    _eigenvalues_job(backend.working, count, n, inverse).run(
        backend, out=out, key=stretch.key, start=stretch.start
    )
    return backend.from_numpy(out)
