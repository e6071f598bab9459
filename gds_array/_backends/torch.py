"""PyTorch."""

import contextlib
import math
from typing import Any

import array_api_compat.torch
import numpy as np
import torch

from gds_array._backends.namespace import EPS, Namespace
from gds_array._typing import Array, Device, DType, Shape

MODULE = array_api_compat.torch


def _lowers_float32(kind: str) -> bool:
    """Whether the user allowed TF32 or bfloat16 inside float32 products."""
    flags = torch.backends.cuda.matmul if kind == "cuda" else torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    return kind != "mps" and flags.fp32_precision in ("tf32", "bf16")


# What `torch.compiler.assume_constant_result` does, without its second of imports.
_lowers_float32._dynamo_marked_constant = True  # type: ignore[attr-defined]


class Torch(Namespace):
    cpu_tile = 2**18  # an operation costs more to start than NumPy's, and may use threads

    def __init__(self, module: Any, device: Device = None) -> None:
        super().__init__(module, torch.empty(0).device if device is None else torch.device(device))
        self.on_cpu = self.device.type == "cpu"
        self.staging = self.fuses = torch.compiler.is_compiling()
        if self.on_cpu or (self.device.type == "cuda" and torch.version.hip is None):
            self.kernel_target = self.device.type

    @property
    def library(self) -> str:
        return "torch"

    def default_float(self) -> str:
        return self.name(torch.get_default_dtype())

    def supports(self, name: str) -> bool:
        return name in EPS and (name, self.device.type) != ("float64", "mps")

    def cast(self, x: Array, name: str | None = None) -> Array:
        return x.to(getattr(torch, name or self.working))

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        return torch.tensor(values, dtype=self.dtype if dtype is None else dtype, device=self.device)

    def empty(self, shape: Shape) -> Array:
        if self.on_cpu and not self.staging and self.result == self.working:
            return self.adopt(np.empty(shape, self.result))  # NumPy asks for huge pages, which map faster
        return super().empty(shape)

    def adopt(self, host: Array) -> Array:
        return torch.from_numpy(host).to(self.device)

    def expose(self, x: Array) -> Array:
        return x.numpy(force=True)

    def concat(self, arrays: Any, axis: int = 0) -> Array:
        return torch.cat(list(arrays), dim=axis)

    def moveaxis(self, x: Array, source: int, destination: int) -> Array:
        return x.movedim(source, destination)  # torch.vmap does not know the alias

    def unstack(self, x: Array, axis: int = 0) -> Array:
        return x.unbind(axis)

    def multiply_add(self, a: Array, b: Array, c: Array) -> Array:
        return torch.addcmul(c, a, b)

    def gather(self, x: Array, indices: Array) -> Array:
        return x.gather(-1, indices.long().expand(*x.shape[:-1], -1))

    # torch cannot add or shift uint32, so words are the same bits in int32.

    @property
    def word(self) -> DType:
        return torch.int32

    def words(self, values: Any) -> Array:
        return self.asarray([(value + 2**31) % 2**32 - 2**31 for value in values], torch.int32)

    def shift(self, x: Array, bits: int) -> Array:
        return (x >> bits).bitwise_and_((1 << 32 - bits) - 1)

    def matmul(self, a: Array, b: Array) -> Array:
        if a.dtype == torch.float32 and _lowers_float32(self.device.type):
            # The setting is global, so switching it off would affect other threads.
            return torch.matmul(a.double(), b.double()).float()
        return torch.matmul(a, b)

    def inverse(self, x: Array) -> Array:
        return torch.linalg.inv_ex(x)[0]

    def cholesky(self, x: Array) -> Array:
        return torch.linalg.cholesky_ex(x)[0]

    def triangular_factor(self, x: Array) -> Array:
        return torch.linalg.qr(x, mode="r")[1]

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        kind = self.device.type
        if kind != "meta" and torch.is_autocast_enabled(kind):
            return torch.autocast(kind, enabled=False)
        return contextlib.nullcontext()

    def threads(self) -> int | None:
        return torch.get_num_threads()

    def capacity(self) -> float:
        if self.staging or self.device.type not in ("cpu", "cuda"):
            return math.inf
        return (
            super().capacity() if self.on_cpu else torch.cuda.get_device_properties(self.device).total_memory
        )

    def concrete(self, x: Array) -> bool:
        if self.staging or x.is_meta:
            return False
        return not torch._C._functorch.is_functorch_wrapped_tensor(x)

    def differentiable(self, x: Array) -> bool:
        if not self.concrete(x):
            return True
        return bool(x.requires_grad) or torch.autograd.forward_ad.unpack_dual(x).tangent is not None

    def constant(self, x: Array) -> Array:
        return x.detach()

    def cuda_index(self) -> int:
        return int(torch.cuda.current_device() if self.device.index is None else self.device.index)

    def cuda_buffer(self, shape: Shape) -> tuple[Array, int, int, Any]:
        """An empty array, its address, its device's index, and the current stream there, as CuPy's."""
        import cupy

        out, index = torch.empty(shape, dtype=self.dtype, device=self.device), self.cuda_index()
        return out, out.data_ptr(), index, cupy.cuda.Stream.from_external(torch.cuda.current_stream(index))
