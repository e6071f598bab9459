"""CuPy."""

import contextlib
from typing import Any

import array_api_compat.cupy
import cupy

from gds_array._backends.namespace import NumPy
from gds_array._typing import Array, Device, Shape

MODULE = array_api_compat.cupy


class CuPy(NumPy):
    kernel_target: str | None = "cuda"

    def __init__(self, module: Any, device: Device = None) -> None:
        super().__init__(module, cupy.cuda.Device(getattr(device, "id", device)))
        if cupy.cuda.runtime.is_hip:
            self.kernel_target = None

    def cast(self, x: Array, name: str | None = None) -> Array:
        return x.astype(name or self.working, copy=False)

    def adopt(self, host: Array) -> Array:
        return self.module.asarray(host, device=self.device)

    def triangular_factor(self, x: Array) -> Array:
        return cupy.linalg.qr(x, mode="r")

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        # CuPy computes on the current device, wherever the operands are.
        return cupy.cuda.Device(self.device.id)  # type: ignore[no-any-return]

    def capacity(self) -> float:
        return float(self.device.mem_info[1])

    def cuda_index(self) -> int:
        return int(self.device.id)

    def cuda_buffer(self, shape: Shape) -> tuple[Array, int, int, Any]:
        """An empty array, its address, its device's index, and the current stream there."""
        out = self.module.empty(shape, dtype=self.dtype, device=self.device)
        return out, out.data.ptr, self.device.id, cupy.cuda.get_current_stream(self.device.id)
