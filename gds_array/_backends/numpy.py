"""NumPy, and Dask arrays of NumPy chunks."""

import math
from typing import Any, Self

import numpy as np
from numpy.random import RandomState

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._backends.operations import EPS
from gds_array._typing import Array, Device, DType, Key, Seed

_FLOAT_NAMES = {np.dtype(name): name for name in ("float64", "float32", "float16")}
_LOW_WORD = 2**32 - 1


class NumPy(Backend):
    kernel_device: str | None = "cpu"
    can_assign = can_cache = True

    @classmethod
    def on(cls, device: Device, _module: Any = None) -> Self:
        if device is not None and device != "cpu":
            raise ValueError(f"device must be None or 'cpu' for {cls.__name__.lower()}, got {device!r}")
        return cls.shared(np, None)

    @classmethod
    def of(cls, _arrays: dict[str, Array]) -> Self:
        return cls.shared(np, None)

    @classmethod
    def key_from(cls, rng: Any, _consumer: Backend) -> Key:
        if isinstance(rng, RandomState):
            high, low = rng.randint(2**32, size=2, dtype=np.uint32).tolist()
            return Seed(high << 32 | low)
        # NumPy promises a stable stream for the raw bits, but not for Generator's methods.
        raw = getattr(rng, "bit_generator", rng).random_raw
        return Seed((raw() & _LOW_WORD) << 32 | raw() & _LOW_WORD)

    def dtype_name(self, dtype: DType) -> str:
        name = _FLOAT_NAMES.get(dtype) or dtype.type.__name__  # `dtype.name` is slow
        return name if name in EPS else str(dtype.name)

    def dtype_named(self, name: str) -> DType:
        return np.dtype(name)

    def default_float(self) -> str:
        return "float64"

    def supports(self, name: str) -> bool:
        return name in np.sctypeDict

    def cast(self, x: Array, name: str | None = None) -> Array:
        if type(x) is np.ndarray and x.dtype is self.dtype and name in (None, self.working):
            return x  # even a call into NumPy that does nothing shows in a small call's time
        return np.asarray(x, name or self.dtype)

    def eye(self, rows: int, columns: int | None = None, k: int = 0) -> Array:
        return self.xp.eye(rows, columns, k=k, dtype=self.dtype, device=self.device)

    def dots(self, a: Array, b: Array) -> Array:
        return np.vecdot(a, b) if self.on_cpu else super().dots(a, b)

    def as_complex(self, pairs: Array, conjugate: bool) -> Array:
        z = self.dense(pairs).view(np.result_type(pairs.dtype, np.complex64))[..., 0]
        return z.conj() if conjugate else z

    def move_axis(self, x: Array, source: int, destination: int) -> Array:
        order = list(range(x.ndim))  # `moveaxis` takes several times as long over its checks
        order.insert(destination % x.ndim, order.pop(source))
        return x.transpose(order)

    def set_in_rows(self, x: Array, columns: Array, values: Array) -> Array:
        x[..., self.xp.arange(len(columns)), columns] = values
        return x

    def triangular_factor(self, x: Array) -> Array:
        return self.solved(lambda part: self.xp.linalg.qr(part, mode="r"), x)

    def is_plain(self, x: Array) -> bool:
        return type(x) is np.ndarray and x.flags.aligned and x.dtype.isnative

    def total_is_finite(self, x: Array) -> bool:
        return math.isfinite(self.xp.vdot(x, x) if x.size <= _tuning.BLAS_CHECK_ENTRIES else x.sum())

    def all_true(self, flags: Array) -> bool:
        return bool(flags.all())

    def from_numpy(self, array: Array) -> Array:
        return array

    def to_numpy(self, x: Array) -> Array:
        return x


class Dask(NumPy):
    """Answers for the chunks' dtypes and keys. `_lazy.dask` lays out the graph."""

    def capacity(self) -> float:
        return math.inf  # only a chunk has to fit


HOST = NumPy.on(None)
