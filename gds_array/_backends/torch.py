"""PyTorch."""

import contextlib
import math
import types
from collections.abc import Callable
from typing import Any, Self

import array_api_compat.torch
import numpy as np
import torch

from gds_array._backends import machine, tf32, torch_gradients, torch_modes, torch_private
from gds_array._backends.base import Backend, Mode
from gds_array._backends.operations import EPS
from gds_array._backends.torch_modes import SeedTensor
from gds_array._typing import Array, Device, DType, Key, Seed, Shape

_ANY_SEED = Seed(0)
_PLAIN_TYPES = (torch.Tensor, torch.nn.Parameter)
_FLOAT_NAMES = {getattr(torch, name): name for name in EPS}


@torch_private.constant_when_compiled
def _lowers_float32(kind: str) -> bool:
    """Whether the user allowed TF32 or bfloat16 inside float32 products."""
    flags = torch.backends.cuda.matmul if kind == "cuda" else getattr(torch.backends.mkldnn, "matmul", None)
    # Before 2.9 there is one setting for all devices. Later, asking for it may raise.
    precision = getattr(flags, "fp32_precision", None) or torch.get_float32_matmul_precision()
    return kind != "mps" and precision not in ("none", "ieee", "highest")


def _fits_its_storage(x: torch.Tensor) -> bool:
    """FSDP2 frees a weight by shrinking its storage, and leaves its shape."""
    reach = x.numel()
    if reach == 0:
        return True
    if not x.is_contiguous():
        reach = 1 + sum((length - 1) * step for length, step in zip(x.shape, x.stride(), strict=True))
    return (x.storage_offset() + reach) * x.element_size() <= x.untyped_storage().nbytes()


@torch_private.constant_when_compiled
def _listed(make: Callable[..., Array], *numbers: Any) -> Any:
    """torch.compile can hold only one tensor from such a function, but any number of lists."""
    return make(*numbers).ravel().tolist()


class Torch(Backend):
    fft_takes_symbols = torch.__version__ >= "2.7"

    #: The mode of fake arguments, which a call enters so that its own tensors are fake too.
    fake_mode: Any = None

    def __init__(self, xp: Any, placement: Device, mode: Mode = "eager", result: str = "float64") -> None:
        super().__init__(xp, placement, mode, result)
        self.kind: str = placement.type
        self.on_cpu = self.kind == "cpu"
        self.can_assign = mode == "eager"
        self.can_cache = self.can_assign and self.on_cpu
        # cuBLAS may use TF32 inside its solver, and not every graph can hold one.
        self.solves_triangles = self.on_cpu and mode != "traced"
        self.compiles = self.traces_host_code = mode == "traced"
        if self.on_cpu or (self.kind == "cuda" and torch.version.hip is None):
            self.kernel_device = self.kind

    @classmethod
    def on(cls, device: Device, _module: Any = None) -> Self:
        device = torch.empty(0).device if device is None else torch.device(device)
        mode = torch_modes.current_mode()
        if mode == "traced":  # torch.compile would guard on a cache, and compile again when it changes
            return cls(array_api_compat.torch, device, mode)
        return cls.shared(array_api_compat.torch, device, mode)

    @classmethod
    def of(cls, arrays: dict[str, Array]) -> Self:
        backend = super().of(arrays)
        if backend.mode == "eager":
            for x in arrays.values():
                if type(x) in _PLAIN_TYPES:
                    continue
                if isinstance(x, torch_private.FakeTensor):  # which works outside its mode too
                    backend = cls(backend.xp, backend.device, "traced")
                    backend.fake_mode = x.fake_mode
                    break
                backend = cls.shared(backend.xp, backend.device, "observed")  # a subclass follows operations
        return backend

    @classmethod
    def parse_device(cls, text: str | None, _dtype: str | None) -> Device:
        return torch.empty(1, device=text).device

    # Randomness.

    @classmethod
    def key_from(cls, rng: torch.Generator | SeedTensor | None, consumer: Backend) -> Key:
        if isinstance(rng, SeedTensor):
            if rng.value.is_meta:
                return _ANY_SEED
            words = torch.stack([rng.value >> 32, rng.value]) & 0xFFFFFFFF
        elif rng is None:
            words = torch.randint(2**32, (2,), dtype=torch.int64, device="cpu")
        else:
            words = torch.randint(2**32, (2,), generator=rng, dtype=torch.int64, device=rng.device)
        if consumer.traces_host_code:
            return words
        real = torch_private.unwrapped(words)
        if real.ndim > 1:  # torch.vmap holds a key for each of its batch
            if not isinstance(consumer, Torch):
                raise TypeError(
                    f"rng must be one key for a result in {consumer.library}, got one under torch.vmap"
                )
            return words
        with torch_private.without_transforms():
            high, low = real.tolist()
        return Seed(high << 32 | low)

    @classmethod
    def refuse_replay(cls, rng: Any, key: int) -> None:
        torch_modes.refuse_replay(rng, key)

    @classmethod
    def device_of(cls, rng: Any) -> Device:
        return None if isinstance(rng, SeedTensor) or rng.device.type == "cpu" else rng.device

    # Dtypes and new arrays.

    def dtype_name(self, dtype: DType) -> str:
        return _FLOAT_NAMES.get(dtype) or super().dtype_name(dtype)

    def dtype_named(self, name: str) -> DType:
        return getattr(torch, name)

    def default_float(self) -> str:
        return _FLOAT_NAMES[torch.get_default_dtype()]

    def supports(self, name: str) -> bool:
        return name in EPS and (name, self.kind) != ("float64", "mps")

    def cast(self, x: Array, name: str | None = None) -> Array:
        dtype = self.dtype if name is None else getattr(torch, name)
        return x if x.dtype == dtype else x.to(dtype)

    def stop_gradient(self, x: Array) -> Array:
        return x.detach()

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        return torch.tensor(values, dtype=self.dtype if dtype is None else dtype, device=self.device)

    def empty(self, shape: Shape, dtype: DType = None) -> Array:
        x = torch.empty(shape, dtype=dtype or self.dtype, device=self.device)
        if self.on_cpu and self.mode == "eager":
            machine.ask_for_huge_pages(x.data_ptr(), x.nbytes)
        return x

    def known(self, number: Any) -> int | None:
        return int(number) if self.mode != "traced" or torch_private.is_static(number) else None

    def eye(self, rows: int, columns: int | None = None, k: int = 0) -> Array:
        if k != 0:
            return super().eye(rows, columns, k)
        return torch.eye(rows, rows if columns is None else columns, dtype=self.dtype, device=self.device)

    # torch cannot add or shift uint32, so words are the same bits in int32.

    @property
    def word(self) -> DType:
        return torch.int32

    def words(self, values: Any) -> Array:
        signed = [(value + 2**31) % 2**32 - 2**31 for value in values]
        return self.asarray(signed, torch.int32) if self.on_cpu else self.filled(signed, torch.int32)

    def shift_right(self, x: Array, bits: int) -> Array:
        return (x >> bits).bitwise_and_((1 << 32 - bits) - 1)

    def rotate_left(self, x: Array, bits: int) -> Array:
        return self.shift_right(x, 32 - bits).add_(x, alpha=1 << bits)

    # Arithmetic, indexing and factorisations.

    def matmul(self, a: Array, b: Array) -> Array:
        # The setting is global, so switching it off would affect other threads.
        if a.dtype != torch.float32 or not _lowers_float32(self.kind):
            return torch.matmul(a, b)
        if self.kind == "cuda" and not torch_modes.is_torchscript():  # TorchScript cannot view another dtype
            return tf32.product(torch, a, b, a.detach(), b.detach())
        return torch.matmul(a.double(), b.double()).float()  # a CPU may use bfloat16, and has fast float64

    def final_product(self, a: Array, b: Array) -> Array:
        return torch.matmul(a, b) if self.ends_in_half and self.kind == "cuda" else self.matmul(a, b)

    def multiply_add(self, a: Array, b: Array, c: Array) -> Array:
        return torch.addcmul(c, a, b)

    def add_to(self, x: Array, span: slice, block: Array) -> Array:
        for_block = slice(span.start or 0, (span.start or 0) + block.shape[-1])
        x[..., for_block, for_block].add_(block)  # `+=` would then copy it onto itself
        return x

    def gather(self, x: Array, indices: Array) -> Array:
        return x.gather(-1, indices.long().expand(*x.shape[:-1], -1))

    def move_axis(self, x: Array, source: int, destination: int) -> Array:
        return x.movedim(source, destination)  # torch.vmap does not know the alias

    def concat(self, parts: list[Array], axis: int) -> Array:
        return torch.cat(parts, axis)  # nor does the older vmap of `is_grads_batched` know this one's

    def unstack(self, x: Array) -> Any:
        return x.unbind()

    def solved(self, solver: Callable[[Array], Any], x: Array) -> Any:
        if self.kind != "mps":
            return super().solved(solver, x)
        # MPS has no SVD and no eigenvalues, and its QR allocates the square of the rows.
        found = solver(x.cpu())
        return tuple(part.to(x.device) for part in found) if isinstance(found, tuple) else found.to(x.device)

    def inverse(self, x: Array) -> Array:
        return self.solved(torch.linalg.inv_ex, x)[0]

    def cholesky(self, x: Array) -> Array:
        return self.solved(torch.linalg.cholesky_ex, x)[0]

    def triangular_factor(self, x: Array) -> Array:
        return self.solved(lambda part: torch.linalg.qr(part, mode="r")[1], x)

    def solve_upper(self, upper: Array, b: Array) -> Array:
        return torch.linalg.solve_triangular(upper, b, upper=True)

    # Execution.

    def lasting(self) -> contextlib.AbstractContextManager[Any]:
        return torch.inference_mode(False)  # or no later backward pass could save them

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        if self.fake_mode is not None:
            return self.fake_mode  # type: ignore[no-any-return]
        if self.kind != "meta" and torch.is_autocast_enabled(self.kind):
            return torch.autocast(self.kind, enabled=False)
        return contextlib.nullcontext()

    def takes_operator(self, *_reads: Any) -> bool:
        return not torch_modes.is_torchscript()  # which cannot record the operator's arguments

    def constant(self, make: Callable[..., Array], *numbers: Any) -> Array:
        values = _listed(make, *numbers) if torch.compiler.is_dynamo_compiling() else make(*numbers)
        return self.asarray(values)

    def reruns_host_code(self) -> bool:
        return torch_modes.reruns_host_code()

    def thread_limit(self) -> int | None:
        return torch.get_num_threads()

    def is_readable(self, x: Array) -> bool:
        if self.mode == "traced" or x.is_meta:
            return False
        return not torch_private.is_wrapped(x)

    def needs_derivative(self, x: Array) -> bool:
        if not self.is_readable(x):
            return True
        if x.requires_grad and torch.is_grad_enabled():
            return True
        return torch.autograd.forward_ad.unpack_dual(x).tangent is not None

    def is_plain(self, x: Array) -> bool:
        if type(x) not in _PLAIN_TYPES or self.mode == "traced" or not torch_private.has_ordinary_keys(x):
            return False
        return _fits_its_storage(x) and torch.autograd.forward_ad.unpack_dual(x).tangent is None

    def is_transformed(self, x: Array) -> bool:
        if self.mode == "traced" or type(x) not in _PLAIN_TYPES or torch_private.has_transform():
            return True
        return torch_private.is_wrapped(x) or torch.autograd.forward_ad.unpack_dual(x).tangent is not None

    def unusable(self, x: Array) -> str | None:
        if x.is_nested:
            return "be dense, got a nested tensor; pass each of its .unbind(), or pad it"
        if x.layout != torch.strided:
            return f"be dense, got layout {x.layout}; pass its .to_dense()"
        if self.mode != "traced" and torch_private.has_ordinary_keys(x) and not _fits_its_storage(x):
            return "have its values in memory, got a tensor whose storage was freed"
        return None

    def is_foreign(self, x: Array) -> bool:
        return self.mode != "traced" and isinstance(x, torch.Tensor) and type(x) not in _PLAIN_TYPES

    def with_gradient(
        self, x: Array, forward: Callable[..., Array], backward: Callable[..., Array] | None
    ) -> Array:
        return torch_gradients.OwnGradient.apply(x, self, forward, backward)

    def total_is_finite(self, x: Array) -> bool:
        return math.isfinite(x.detach().sum().item())

    def all_true(self, flags: Array) -> bool:
        return bool(flags.all())

    def capacity(self) -> float:
        if self.kind == "cuda":
            return float(torch.cuda.get_device_properties(self.device).total_memory)
        return super().capacity()

    def contiguous(self, x: Array) -> Array:
        return x.contiguous()

    def from_numpy(self, array: Array) -> Array:
        # A tensor that shared NumPy's memory could not be resized, as FSDP2 resizes a weight to free it.
        return torch.tensor(array, device=self.device)

    def to_numpy(self, x: Array) -> Array:
        x = x.detach().resolve_neg()
        x = x.view(torch.int16) if x.dtype == torch.bfloat16 else x
        view = np.from_dlpack(x if self.on_cpu else x.cpu())  # `numpy()` would fix its storage's size too
        if view.flags.writeable:
            return view
        # An older torch or NumPy speaks a DLPack that cannot say that it may be written.
        interface = {**view.__array_interface__, "data": (view.ctypes.data, False)}
        return np.asarray(types.SimpleNamespace(__array_interface__=interface, owner=view))

    def dense(self, x: Array) -> Array:
        return x if x.is_contiguous() else x.detach().contiguous()

    def buffer(self, shape: Shape, name: str | None = None) -> Array:
        return self.empty(shape, name and self.dtype_named(name))

    def address(self, x: Array) -> int:
        return x.data_ptr()  # type: ignore[no-any-return]

    def cuda_stream(self) -> tuple[int, int]:
        index = torch.cuda.current_device() if self.device.index is None else self.device.index
        return index, torch.cuda.current_stream(index).cuda_stream

    def is_capturing(self) -> bool:
        if self.kind != "cuda" or self.mode == "traced" or not torch.cuda.is_initialized():
            return False
        with torch.cuda.device(self.device):
            return torch.cuda.is_current_stream_capturing()
