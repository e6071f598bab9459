"""Compiles, checks and launches the CUDA kernel, for CuPy arrays and torch tensors alike."""

import functools
import importlib.resources
import threading
import warnings
from typing import Any

import cupy
import numpy as np

from gds_array._backends import select
from gds_array._backends.keys import as_seed
from gds_array._backends.namespace import Namespace
from gds_array._core import sequence
from gds_array._core.sequence import Recipe
from gds_array._typing import Array, Key

LARGEST = 32  # a column of float64 still fits in a thread's registers
LARGEST_SOLO = 6  # a whole matrix does
_THREADS = 128
_TRIAL = (0x01234567, 0x89ABCDEF), 2**32 - 2  # a key, and a start that makes positions carry

_verdicts: dict[tuple[int, str, int], bool] = {}
_lock = threading.Lock()


def source() -> str:
    return importlib.resources.files(__package__).joinpath("matrices.cu").read_text()


def _layout(n: int) -> tuple[int, int]:
    """Threads for each matrix, and matrices for each block."""
    team = 1 if n <= LARGEST_SOLO else n
    return team, _THREADS // team


def options(dtype: str, n: int) -> tuple[str, ...]:
    (team, group), real = _layout(n), "double" if dtype == "float64" else "float"
    return "-std=c++17", f"-DREAL={real}", f"-DN={n}", f"-DTEAM={team}", f"-DGROUP={group}"


@functools.cache
def _kernel(dtype: str, n: int) -> Any:
    return cupy.RawKernel(source(), "matrices", options=options(dtype, n))


def _launch(xp: Namespace, recipe: Recipe, key: Key, start: int, count: int) -> Array:
    out, address, device, stream = xp.cuda_buffer((count, *recipe.shape))
    if count:
        team, group = _layout(recipe.n)
        # CuPy passes a NumPy scalar at its own width, and a Python integer as 64 bits.
        arguments = (*map(np.uint64, (address, as_seed(key), start, count)), np.int32(recipe.det))
        # The array was allocated on this stream, so its memory is not reused before the kernel ends.
        with cupy.cuda.Device(device), stream:
            _kernel(xp.working, recipe.n)((-(-count // group),), (group * team,), arguments)
    return out


def _fault(xp: Namespace, n: int) -> str | None:
    """Why this specialisation cannot be trusted here, if it cannot."""
    host = select.bind("numpy").using(xp.working)
    for det, count in ((0, _layout(n)[1] + 1), (1, 3), (-1, 3)):
        recipe = Recipe(True, n, det)
        expected = xp.adopt(sequence.generate(host, recipe, *_TRIAL, count))
        try:
            error = float(xp.max(xp.abs(_launch(xp, recipe, *_TRIAL, count) - expected)))
        except Exception as failure:  # noqa: BLE001 - the compiler and the driver fail in many ways
            return f"{type(failure).__name__}: {failure}"
        if not error <= 4096 * xp.eps:
            return f"it differs from the portable path by {error:.3g}"
    return None


def serves(xp: Namespace, recipe: Recipe) -> bool:
    if not recipe.is_matrix or recipe.n > LARGEST:
        return False
    case = device, dtype, n = xp.cuda_index(), xp.working, recipe.n
    with _lock:
        if case not in _verdicts:
            fault = _fault(xp, n)
            _verdicts[case] = fault is None
            if fault:
                message = f"the CUDA kernel for n={n} in {dtype} is off on device {device}"
                warnings.warn(f"{message}, so the portable path runs: {fault}", RuntimeWarning, stacklevel=2)
    return _verdicts[case]


def describe(_recipe: Recipe) -> str:
    return "CUDA kernel"


def generate(xp: Namespace, recipe: Recipe, key: Key, start: int, count: int) -> Array:
    return xp.cast(_launch(xp, recipe, key, start, count), xp.result)
