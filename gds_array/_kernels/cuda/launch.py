"""Compiles, checks and launches the CUDA kernels, for CuPy arrays and torch tensors alike."""

import ctypes
import functools
import importlib.resources
import math
import re
import threading
import warnings

import numpy as np

from gds_array import _tuning
from gds_array._arguments.keys import Stretch
from gds_array._backends.base import Backend
from gds_array._backends.numpy import HOST
from gds_array._core import haar, stream
from gds_array._core.sequence import Item, Matrices, Normals
from gds_array._kernels.cuda import driver
from gds_array._typing import Array, Index, Seed

_TRIAL_KEY = Seed(0x01234567_89ABCDEF)
_TRIAL_START = Index(2**32 - 2)  # so that positions carry into the high word
_TRIAL_ROUNDINGS = 4096  # the device's own logarithm and sine differ from the host's

# Here n is the order of the matrices that a kernel is compiled for, or None for the kernel of normals.
_verdicts: dict[tuple[int, str, int | None], bool] = {}
_lock = threading.Lock()


def _name(n: int | None) -> str:
    return "normals" if n is None else "matrices"


def source(n: int | None) -> str:
    folder = importlib.resources.files(__package__)
    return "".join(folder.joinpath(f"{name}.cu").read_text() for name in ("stream", _name(n)))


def _layout(n: int | None) -> tuple[int, int]:
    """Threads for each matrix or pair of normals, and how many of those a block makes."""
    team = 1 if n is None or n <= _tuning.CUDA_SOLO_DRAW else n
    return team, _tuning.CUDA_BLOCK // team


def options(dtype: str, n: int | None) -> tuple[str, ...]:
    (team, group), real = _layout(n), "double" if dtype == "float64" else "float"
    return "-std=c++17", f"-DREAL={real}", f"-DN={n or 0}", f"-DTEAM={team}", f"-DGROUP={group}"


@functools.cache
def _kernel(index: int, dtype: str, n: int | None) -> driver.Kernel:
    return driver.Kernel(source(n), _name(n), options(dtype, n), index)


def draw(backend: Backend, item: Item, stretch: Stretch) -> Array:
    # The array is allocated on this stream, so its memory is not reused before the kernel ends.
    out, (index, current_stream) = backend.buffer((*stretch.size, *item.shape())), backend.cuda_stream()
    count, (key, start) = math.prod(stretch.size), stretch.numbers()
    if isinstance(item, Matrices):
        n, option, pieces = item.n, item.det, count
    else:
        n, option, pieces = None, item.shape()[0], count * -(-item.shape()[0] // 2)
    if pieces:
        team, group = _layout(n)
        arguments = {  # in the order of the kernels' parameters
            "out": ctypes.c_void_p(backend.address(out)),
            "seed": ctypes.c_uint64(key),
            "start": ctypes.c_uint64(start),
            "count": ctypes.c_uint64(count),
            "det or length": ctypes.c_int64(option),
        }
        kernel = _kernel(index, backend.working, n)
        kernel.launch(-(-pieces // group), group * team, current_stream, list(arguments.values()))
    return out


def _expected(dtype: str, item: Item, count: int) -> Array:
    """The trial's items, by the portable code on the host."""
    host = HOST.using(dtype)
    key, start = (host.words(divmod(number, 2**32)) for number in (_TRIAL_KEY, _TRIAL_START))
    subkeys = stream.subkeys(host, key, start, host.arange(count, dtype=host.word))
    if isinstance(item, Matrices):
        return haar.matrices_by_chain(host, subkeys, item.n, item.det, None)
    return stream.normals(host, subkeys, item.shape()[0], None)


def _fault(backend: Backend, n: int | None) -> str | None:
    """Why this specialisation cannot be trusted here, if it cannot."""
    count = _layout(n)[1] + 1  # more than a block
    items: list[Item] = [Normals(5)] if n is None else [Matrices(n, det) for det in (0, 1, -1)]
    for item in items:
        try:
            found = backend.to_numpy(draw(backend, item, Stretch(_TRIAL_KEY, _TRIAL_START, (count,))))
        except Exception as failure:
            if isinstance(failure, MemoryError) or "outofmemory" in re.sub("[ _]", "", repr(failure).lower()):
                raise MemoryError from failure
            return f"{type(failure).__name__}: {failure}"
        error = np.abs(found - _expected(backend.working, item, count)).max()
        if not error <= _TRIAL_ROUNDINGS * backend.eps:
            return f"it differs from the portable path by {error:.3g}"
    return None


def is_trusted(backend: Backend, item: Item) -> bool:
    """Whether the kernel gave the portable path's results on its first use for this device, dtype and n."""
    n = item.n if isinstance(item, Matrices) else None
    case = device, dtype, _ = backend.cuda_stream()[0], backend.working, n
    if case in _verdicts:
        return _verdicts[case]
    if backend.is_capturing():
        return False  # the trial waits for the device, which would spoil the graph
    with _lock, backend.scope():
        if case not in _verdicts:
            try:
                fault = _fault(backend, n)
            except MemoryError:  # which may pass, so the next call tries again
                return False
            _verdicts[case] = fault is None
            if fault:
                what = "normals" if n is None else f"n={n}"
                message = f"the CUDA kernel for {what} in {dtype} is off on device {device}"
                warnings.warn(f"{message}, so the portable path runs: {fault}", RuntimeWarning, stacklevel=2)
    return _verdicts[case]
