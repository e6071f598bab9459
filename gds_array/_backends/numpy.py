"""NumPy, and Dask arrays of NumPy chunks."""

import math
from typing import Any, Self

import numpy as np
import numpy.fft  # NumPy would otherwise import it on first use, where a fork could interrupt that.
from numpy.random import RandomState

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._backends.dtypes import EPS, DTypes
from gds_array._backends.generators import Generators
from gds_array._backends.memory import RawMemory
from gds_array._backends.solvers import Solvers
from gds_array._backends.words import WordArithmetic
from gds_array._typing import Array, Device, DType, Key, Seed

_FLOAT_NAMES = {np.dtype(name): name for name in ("float64", "float32", "float16")}
_LOW_WORD = 2**32 - 1


class NumPyGenerators(Generators):
    def key(self, rng: Any, _consumer: Backend) -> Key:
        if isinstance(rng, RandomState):
            high, low = rng.randint(2**32, size=2, dtype=np.uint32).tolist()
            return Seed(high << 32 | low)
        # NumPy promises a stable stream for the raw bits, but not for Generator's methods.
        raw = getattr(rng, "bit_generator", rng).random_raw
        return Seed((raw() & _LOW_WORD) << 32 | raw() & _LOW_WORD)


class NumPyDTypes(DTypes):
    def name(self, dtype: DType) -> str:
        name = _FLOAT_NAMES.get(dtype) or dtype.type.__name__  # `dtype.name` is slow.
        return name if name in EPS else str(dtype.name)

    def named(self, name: str) -> DType:
        return np.dtype(name)

    def default_float(self) -> str:
        return "float64"

    def supports(self, name: str) -> bool:
        return name in np.sctypeDict


class _Solvers(Solvers):
    def triangular_factor(self, x: Array) -> Array:
        return np.linalg.qr(x, mode="r")


class _Memory(RawMemory):
    def is_plain(self, x: Array) -> bool:
        return type(x) is np.ndarray and x.flags.aligned and x.dtype.isnative

    def from_numpy(self, array: Array) -> Array:
        return array

    def to_numpy(self, x: Array) -> Array:
        return x


class NumPy(Backend):
    can_assign = can_cache = True

    def _equip(self) -> None:
        self.device, self.on_cpu = None, True
        self.dtypes = NumPyDTypes(np, None)
        self.words = WordArithmetic(np, None, np.uint32)
        self.solvers = _Solvers(np, True, self.known)
        self.memory = _Memory(np, None, self.working, True, "cpu")

    @classmethod
    def on(cls, device: Device | None, _module: Any | None = None) -> Self:
        if device is not None and device != "cpu":
            raise ValueError(f"device must be None or 'cpu' for {cls.__name__.lower()}, got {device!r}")
        return cls.shared(np, None)

    @classmethod
    def of(cls, _arrays: dict[str, Array]) -> Self:
        return cls.shared(np, None)

    def cast(self, x: Array, name: str | None = None) -> Array:
        return np.asarray(x, name or self.dtype)

    def eye(self, rows: int, columns: int | None = None, k: int = 0) -> Array:
        return self.xp.eye(rows, columns, k=k, dtype=self.dtype, device=self.device)

    def dots(self, a: Array, b: Array) -> Array:
        return np.vecdot(a, b) if self.on_cpu else super().dots(a, b)

    def as_complex(self, pairs: Array, conjugate: bool) -> Array:
        z = self.memory.dense(pairs).view(np.result_type(pairs.dtype, np.complex64))[..., 0]
        return z.conj() if conjugate else z

    def move_axis(self, x: Array, source: int, destination: int) -> Array:
        order = list(range(x.ndim))  # `moveaxis` takes several times as long, over its checks.
        order.insert(destination % x.ndim, order.pop(source))
        return x.transpose(order)

    def set_in_rows(self, x: Array, columns: Array, values: Array) -> Array:
        x[..., self.xp.arange(len(columns)), columns] = values
        return x

    def total_is_finite(self, x: Array) -> bool:
        return math.isfinite(self.xp.vdot(x, x) if x.size <= _tuning.BLAS_CHECK_ENTRIES else x.sum())

    def all_true(self, flags: Array) -> bool:
        return bool(flags.all())


class _LazyMemory(_Memory):
    def capacity(self) -> float:
        return math.inf  # Only a chunk has to fit.


class Dask(NumPy):
    """Answers for the dtypes and keys of the chunks. `_lazy.dask` lays out the graph."""

    def _equip(self) -> None:
        super()._equip()
        self.memory = _LazyMemory(np, None, self.working, True, "cpu")


#: The backend of NumPy arrays in float64. "Host" always means NumPy on the CPU.
HOST = NumPy.on(None)
