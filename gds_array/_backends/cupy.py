"""CuPy."""

import contextlib
import os
from typing import Any, Self

import array_api_compat.cupy
import cupy
import numpy as np

from gds_array._backends import tf32
from gds_array._backends.base import Backend, Mode
from gds_array._backends.numpy import NumPy
from gds_array._typing import Array, Device, Key, Seed, Shape


class CuPy(NumPy):
    """`placement` is the device's number, since CuPy's devices cannot be hashed."""

    can_cache = False  # another stream could read a constant before it is ready

    def __init__(self, xp: Any, placement: int, mode: Mode = "eager", result: str = "float64") -> None:
        super().__init__(xp, placement, mode, result)
        self.device = cupy.cuda.Device(placement)
        self.kernel_device = None if cupy.cuda.runtime.is_hip else "cuda"

    @classmethod
    def on(cls, device: Device, _module: Any = None) -> Self:
        return cls.shared(array_api_compat.cupy, cupy.cuda.Device(getattr(device, "id", device)).id)

    @classmethod
    def of(cls, arrays: dict[str, Array]) -> Self:
        return cls.on(cls.shared_device(arrays))

    @classmethod
    def parse_device(cls, text: str | None, _dtype: str | None) -> Device:
        kind, _, number = (text or "").partition(":")
        if kind.isdecimal():
            kind, number = "cuda", kind
        index = int(number or 0)
        if kind not in ("", "cuda", "gpu") or index >= cupy.cuda.runtime.getDeviceCount():
            raise ValueError("it is not a CUDA device of this machine")
        return cupy.cuda.Device(index)

    @classmethod
    def key_from(cls, rng: Any, _consumer: Backend) -> Key:
        if isinstance(rng, cupy.random.BitGenerator):
            rng = cupy.random.Generator(rng)
        draw = rng.integers if hasattr(rng, "integers") else rng.randint
        high, low = draw(0, 2**32, size=2, dtype=np.int64).tolist()
        return Seed(high << 32 | low)

    def cast(self, x: Array, name: str | None = None) -> Array:
        return x.astype(name or self.working, copy=False)

    def matmul(self, a: Array, b: Array) -> Array:
        if self.is_capturing():
            raise RuntimeError(
                "CuPy cannot put a matrix product into a CUDA graph, since it refuses cuBLAS during capture; "
                "make this call outside the graph, and copy into its input"
            )
        if a.dtype == np.float32 and int(os.environ.get("CUPY_TF32", "0")) > 0:
            return tf32.product(self.xp, a, b, a, b)
        return self.xp.matmul(a, b)

    def final_product(self, a: Array, b: Array) -> Array:
        return self.xp.matmul(a, b) if self.ends_in_half and not self.is_capturing() else self.matmul(a, b)

    def triangular_factor(self, x: Array) -> Array:
        # The compatibility layer's `qr` unpacks its result into Q and R, whatever the mode.
        return self.solved(lambda part: cupy.linalg.qr(part, mode="r"), x)

    def words(self, values: Any) -> Array:
        return self.filled(values, self.word)

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        # CuPy computes on the current device, wherever the operands are.
        return cupy.cuda.Device(self.placement)  # type: ignore[no-any-return]

    def capacity(self) -> float:
        return float(self.device.mem_info[1])

    def from_numpy(self, array: Array) -> Array:
        return self.xp.asarray(array, device=self.device)

    def to_numpy(self, x: Array) -> Array:
        return x.get()

    def is_plain(self, x: Array) -> bool:
        return type(x) is cupy.ndarray and x.data.ptr % x.itemsize == 0

    def dense(self, x: Array) -> Array:
        return cupy.ascontiguousarray(x)

    def buffer(self, shape: Shape, name: str | None = None) -> Array:
        return self.empty(shape, name)

    def address(self, x: Array) -> int:
        return int(x.data.ptr)

    def cuda_stream(self) -> tuple[int, int]:
        return self.placement, cupy.cuda.get_current_stream(self.placement).ptr

    def is_capturing(self) -> bool:
        stream = cupy.cuda.get_current_stream(self.placement)
        return bool(stream.ptr and stream.is_capturing())  # the default stream never is, and may not be asked
