"""An Array API namespace bound to one call's dtype and device."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, Self

import array_api_extra as xpx
import numpy as np

from gds_array._backends import memory
from gds_array._typing import Array, Device, DType, Shape

EPS = {"float64": 2.0**-52, "float32": 2.0**-23, "float16": 2.0**-10, "bfloat16": 2.0**-7}


class Namespace:
    """Forwards to the library's namespace, and holds what the standard leaves open.

    New arrays get the working dtype and the call's device, so no function can lose
    either. This class serves any standard library; subclasses add what one needs.
    """

    #: Which kernel can write this library's memory on this device: "cpu", "cuda" or None.
    kernel_target: str | None = None
    #: Whether the code is being staged into a graph that is replayed later.
    staging = False
    #: Elements that a step should handle at once on a CPU, to stay in cache.
    cpu_tile = 2**16
    #: Whether a compiler joins the steps, so that tiles would only lengthen its graph.
    fuses = False
    #: The most groups of reflectors. It bounds a traced graph, and the launches on a GPU.
    most_panels = 12

    def __init__(self, module: Any, device: Device = None) -> None:
        self.module, self.device = module, device
        self.on_cpu = self.library in ("numpy", "array_api_strict")
        self.result = self.working = "float64"

    def __getattr__(self, name: str) -> Any:
        if name == "module":  # not set yet while a copy is being made
            raise AttributeError(name)
        return getattr(self.module, name)

    @property
    def library(self) -> str:
        return str(self.module.__name__).removeprefix("array_api_compat.").split(".")[0]

    # Dtypes go by name, which is the same in every library.

    def name(self, dtype: DType) -> str:
        return str(dtype).split(".")[-1]

    def named(self, name: str) -> DType:
        return getattr(self.module, name)

    def default_float(self) -> str:
        return self.name(xpx.default_dtype(self.module, device=self.device))

    def supports(self, name: str) -> bool:
        return name in self.module.__array_namespace_info__().dtypes(device=self.device)

    def using(self, result: str) -> Self:
        """This namespace for results of that dtype. Half precision works in float32."""
        other = type(self)(self.module, self.device)
        other.on_cpu, other.result = self.on_cpu, result
        other.working = "float64" if result == "float64" else "float32"
        return other

    def widest(self) -> Self:
        return self.using("float64" if self.supports("float64") else "float32")

    @property
    def dtype(self) -> DType:
        return self.named(self.working)

    @property
    def eps(self) -> float:
        return EPS[self.working]

    def cast(self, x: Array, name: str | None = None) -> Array:
        return self.astype(x, self.named(name or self.working), copy=False)

    # Creation.

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        return self.module.asarray(values, dtype=self.dtype if dtype is None else dtype, device=self.device)

    def arange(self, *bounds: int, dtype: DType = None) -> Array:
        return self.module.arange(*bounds, dtype=self.int32 if dtype is None else dtype, device=self.device)

    def zeros(self, shape: Shape) -> Array:
        return self.module.zeros(shape, dtype=self.dtype, device=self.device)

    def ones(self, shape: Shape) -> Array:
        return self.module.ones(shape, dtype=self.dtype, device=self.device)

    def eye(self, rows: int, columns: int | None = None, k: int = 0) -> Array:
        return self.cast(self.diagonals(rows, rows if columns is None else columns) == k)

    def diagonals(self, rows: int, columns: int) -> Array:
        """Column minus row."""
        return self.arange(columns) - self.arange(rows)[:, None]

    def empty(self, shape: Shape) -> Array:
        return self.module.empty(shape, dtype=self.named(self.result), device=self.device)

    def adopt(self, host: Array) -> Array:
        """A fresh NumPy array as one of this library's, without a copy if possible."""
        return self.module.asarray(host, device=self.device)

    def expose(self, x: Array) -> Array:
        """An array in host memory as NumPy's, without a copy."""
        return np.asarray(x)

    # 32-bit words, for the random stream.

    @property
    def word(self) -> DType:
        return self.module.uint32

    def words(self, values: Any) -> Array:
        return self.asarray(values, self.word)

    def shift(self, x: Array, bits: int) -> Array:
        """Logical right shift."""
        return x >> bits

    def cipher(self, threefry: Callable[..., Any], key: Any, counter: Any) -> tuple[Array, Array]:
        """Evaluate the bit generator, whose in-place steps need words of one shape."""
        x, y = threefry(key, self.broadcast_arrays(*counter), self.shift)
        return x, y

    # Steps that have a much faster form in some library.

    def dots(self, a: Array, b: Array) -> Array:
        """Accurate dot products along the last axis."""
        return self.sum(a * b, axis=-1)

    def multiply_add(self, a: Array, b: Array, c: Array) -> Array:
        return a * b + c

    def add_to(self, x: Array, span: slice, block: Array) -> Array:
        """`x` with `block` added in the rows and columns `span`. This may overwrite `x`."""
        span = slice(*span.indices(x.shape[-1]))
        x[..., span, span] += block
        return x

    def gather(self, x: Array, indices: Array) -> Array:
        """Entries of the last axis, for indices known to be in range."""
        return self.take(x, indices, axis=-1)

    # Factorisations. A library may offer a cheaper form, or one that does not synchronise.

    def inverse(self, x: Array) -> Array:
        return self.linalg.inv(x)

    def invert_upper(self, by_products: Callable[..., Array], s: Array, diagonal: Array) -> Array:
        """The inverse of diag(1 / diagonal) minus the strict upper triangle of s."""
        return by_products(self, s, diagonal)

    def cholesky(self, x: Array) -> Array:
        return self.linalg.cholesky(x)

    def triangular_factor(self, x: Array) -> Array:
        """The R of a reduced QR."""
        return self.linalg.qr(x)[1]

    # Execution.

    @property
    def tile(self) -> int:
        """Elements per step: on an accelerator only memory limits it."""
        return self.cpu_tile if self.on_cpu else 2**25

    def threads(self) -> int | None:
        """The library's own cap on threads."""
        return None

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """The context of a call. Bad values are reported by errors or NaN, not warnings."""
        return np.errstate(all="ignore")

    def run(self, function: Callable[..., Any], *arrays: Array, **static: Any) -> Any:
        """`function(self, *arrays, **static)`, compiled where the library needs that."""
        return function(self, *arrays, **static)

    def fill(self, make: Callable[[Array], Array], offsets: Array, step: int, shape: Shape) -> Array:
        """`make(offsets)` in the result's dtype, `step` offsets at a time."""
        count = offsets.shape[0]
        if count <= step:
            return self.cast(make(offsets), self.result)
        out = self.empty((count, *shape))
        for first in range(0, count, step):
            part = slice(first, min(first + step, count))
            out[part, ...] = self.cast(make(offsets[part]), self.result)
        return out

    def in_tiles(self, function: Callable[..., tuple[Array, ...]], x: Array) -> tuple[Array, ...]:
        """`function(self, x)`, over as much of the first axis at a time as suits the device."""
        # A backward pass keeps every tile's arrays, so tiles would gain nothing.
        tiles = 1 if self.fuses or self.differentiable(x) else math.prod(x.shape) // (2 * self.tile)
        if tiles < 2:
            return function(self, x)
        count, work = x.shape[0], self.using(self.working)
        step = -(-count // tiles)
        outs: tuple[Array, ...] = ()
        for first in range(0, count, step):
            part = slice(first, min(first + step, count))
            results = function(self, x[part, ...])
            outs = outs or tuple(work.empty((count, *result.shape[1:])) for result in results)
            for out, result in zip(outs, results, strict=True):
                out[part, ...] = result
        return outs

    def distribute(self, make: Callable[..., Array], key: Any, size: Shape, shape: Shape) -> Array:
        """`make(xp, key, count, offsets)` in batch shape `size`, on this call's devices."""
        return self.reshape(make(self, key, math.prod(size), None), (*size, *shape))

    def place(self, x: Array) -> Array:
        """A new array, on this call's devices."""
        return x

    def capacity(self) -> float:
        """Bytes that one result can take."""
        return memory.host() if self.on_cpu else math.inf

    def concrete(self, _x: Array) -> bool:
        """Whether the values of an array can be read."""
        return True

    def differentiable(self, _x: Array) -> bool:
        """Whether a derivative may be asked of an array."""
        return False

    def constant(self, x: Array) -> Array:
        """`x`, hidden from differentiation."""
        return x


class NumPy(Namespace):
    kernel_target: str | None = "cpu"

    def name(self, dtype: DType) -> str:
        name: str = dtype.type.__name__
        return name if name in EPS else str(dtype.name)

    def named(self, name: str) -> DType:
        return np.dtype(name)

    def default_float(self) -> str:
        return "float64"

    def supports(self, name: str) -> bool:
        return name in np.sctypeDict

    def cast(self, x: Array, name: str | None = None) -> Array:
        return np.asarray(x, dtype=name or self.working)

    def adopt(self, host: Array) -> Array:
        return host

    def triangular_factor(self, x: Array) -> Array:
        return np.linalg.qr(x, mode="r")

    def dots(self, a: Array, b: Array) -> Array:
        return np.vecdot(a, b) if self.on_cpu else super().dots(a, b)
