"""Compiles, checks and launches the CUDA kernel, for CuPy arrays and torch tensors alike."""

import functools
import importlib.resources
import math
import threading
import warnings
from typing import Any

import cupy
import numpy as np

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._backends.numpy import HOST
from gds_array._core import haar, stream
from gds_array._core.sequence import Matrices, Stretch
from gds_array._typing import Array

_TRIAL_KEY = 0x01234567_89ABCDEF
_TRIAL_START = 2**32 - 2  # so that positions carry into the high word
_TRIAL_ROUNDINGS = 4096  # the device's own logarithm and sine differ from the host's

_verdicts: dict[tuple[int, str, int], bool] = {}
_lock = threading.Lock()


def source() -> str:
    return importlib.resources.files(__package__).joinpath("matrices.cu").read_text()


def _layout(n: int) -> tuple[int, int]:
    """Threads for each matrix, and matrices for each block."""
    team = 1 if n <= _tuning.CUDA_SOLO_DRAW else n
    return team, _tuning.CUDA_BLOCK // team


def options(dtype: str, n: int) -> tuple[str, ...]:
    (team, group), real = _layout(n), "double" if dtype == "float64" else "float"
    return "-std=c++17", f"-DREAL={real}", f"-DN={n}", f"-DTEAM={team}", f"-DGROUP={group}"


@functools.cache
def _kernel(dtype: str, n: int) -> Any:
    return cupy.RawKernel(source(), "matrices", options=options(dtype, n))


def _launch(backend: Backend, item: Matrices, stretch: Stretch) -> Array:
    out, address, current_stream = backend.cuda_buffer((*stretch.size, *item.shape))
    count = math.prod(stretch.size)
    if count:
        team, group = _layout(item.n)
        # In the order of the kernel's parameters. CuPy passes a NumPy scalar at its own width.
        arguments = {
            "out": np.uint64(address),
            "seed": np.uint64(stretch.key),
            "start": np.uint64(stretch.start),
            "count": np.uint64(count),
            "det": np.int32(item.det),
        }
        # The array was allocated on this stream, so its memory is not reused before the kernel ends.
        with cupy.cuda.Device(backend.cuda_index()), current_stream:
            _kernel(backend.working, item.n)(
                (-(-count // group),), (group * team,), tuple(arguments.values())
            )
    return out


def _expected(dtype: str, item: Matrices, count: int) -> Array:
    """The trial's matrices, by the portable code on the host."""
    host = HOST.using(dtype)
    key, start = (host.words(divmod(number, 2**32)) for number in (_TRIAL_KEY, _TRIAL_START))
    subkeys = stream.subkeys(host, key, start, host.arange(count, dtype=host.word))
    return haar.matrices_by_chain(host, subkeys, item.n, item.det, None)


def _fault(backend: Backend, n: int) -> str | None:
    """Why this specialisation cannot be trusted here, if it cannot."""
    more_than_a_block = _layout(n)[1] + 1
    for det, count in ((0, more_than_a_block), (1, 3), (-1, 3)):
        item = Matrices(n, det)
        try:
            found = backend.to_numpy(_launch(backend, item, Stretch(_TRIAL_KEY, _TRIAL_START, (count,))))
        except Exception as failure:  # noqa: BLE001 - the compiler and the driver fail in many ways
            return f"{type(failure).__name__}: {failure}"
        error = np.abs(found - _expected(backend.working, item, count)).max()
        if not error <= _TRIAL_ROUNDINGS * backend.eps:
            return f"it differs from the portable path by {error:.3g}"
    return None


def is_trusted(backend: Backend, n: int) -> bool:
    """Whether the kernel gave the portable path's matrices on its first use for this device, dtype and n."""
    case = device, dtype, _ = backend.cuda_index(), backend.working, n
    with _lock:
        if case not in _verdicts:
            fault = _fault(backend, n)
            _verdicts[case] = fault is None
            if fault:
                message = f"the CUDA kernel for n={n} in {dtype} is off on device {device}"
                warnings.warn(f"{message}, so the portable path runs: {fault}", RuntimeWarning, stacklevel=2)
    return _verdicts[case]


def describe(_n: int) -> str:
    return "CUDA kernel"


def draw(backend: Backend, item: Matrices, stretch: Stretch) -> Array:
    with backend.scope():
        return backend.cast(_launch(backend, item, stretch), backend.result)
