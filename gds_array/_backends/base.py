"""The class that every backend extends."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, Concatenate, Literal, ParamSpec, Self, TypeAlias, TypeVar

import array_api_extra as xpx
import numpy as np

from gds_array import _tuning
from gds_array._backends import machine
from gds_array._backends.operations import EPS, Operations
from gds_array._typing import Array, Device, DType, Key, Shape

#: "eager": operations just run.
#: "observed": they run, but something follows them, and would miss a kernel's work.
#: "traced": they are recorded into a graph that is replayed later, so no value can be read.
Mode: TypeAlias = Literal["eager", "observed", "traced"]
P = ParamSpec("P")
R = TypeVar("R")


def describe_source(rng: Any) -> str:
    return "None" if rng is None else f"a {type(rng).__name__}"


@functools.lru_cache(maxsize=512)
def _cached(backend: "Backend", function: Callable[..., Any], *arguments: Any) -> Any:
    with backend.lasting():
        return function(backend, *arguments)


class Backend(Operations):
    """A library, bound to a device and to the dtype of the results.

    Instances never change and are shared between calls, so finding one is a look-up.
    They state facts and supply mechanisms. The choices are made in `_steps`.
    The defaults suit a plain eager library, and `_core` sees only their `Operations`.
    """

    #: Which kernels can write this library's memory on this device: "cpu", "cuda" or None.
    kernel_device: str | None = None
    #: Whether `placement` spans several devices.
    sharded = False
    #: The mesh of the arguments, if their sharding is part of their type: JAX's Explicit axes.
    explicit_mesh: Any = None
    #: Whether a fresh key can be drawn, and a list converted, inside the graph being traced.
    traces_host_code = False
    #: Whether its FFT can be traced with lengths that are symbols.
    fft_takes_symbols = True
    #: Whether its `rng` objects advance when a key is taken.
    has_stateful_generators = True
    #: What to add to the refusal of a dtype that `supports` denies.
    dtype_hint = ""

    def __init__(self, xp: Any, placement: Device, mode: Mode = "eager", result: str = "float64") -> None:
        self.xp, self.mode = xp, mode
        #: The device, or the sharding, that results are put on. None leaves that to the library.
        self.placement = self.device = placement
        self.library: str = xp.__name__.removeprefix("array_api_compat.").split(".")[0]
        self.on_cpu = self.library in ("numpy", "array_api_strict")
        #: The name of the results' dtype. Half precision is computed in float32.
        self.result = result
        self.working = "float64" if result == "float64" else "float32"
        self.dtype, self.eps = self.dtype_named(self.working), EPS[self.working]
        self.ends_in_half = result != self.working
        self._siblings: dict[str, Self] = {}

    # Finding an instance.

    @classmethod
    def on(cls, device: Device, module: Any = None) -> Self:
        """The backend for a user's `device` and `xp` arguments."""
        raise NotImplementedError

    @classmethod
    def of(cls, arrays: dict[str, Array]) -> Self:
        """The backend for these arguments, all of this library."""
        return cls.on(cls.shared_device(arrays))

    @staticmethod
    def shared_device(arrays: dict[str, Array]) -> Device:
        (first, array), *others = arrays.items()
        for name, other in others:
            if other.device != array.device:
                raise ValueError(
                    f"{name} must be on the same device as {first}, {array.device}, got {other.device}"
                )
        return array.device

    @classmethod
    @functools.lru_cache(maxsize=256)
    def shared(cls, xp: Any, placement: Device, mode: Mode = "eager") -> Self:
        return cls(xp, placement, mode)

    def using(self, result: str) -> Self:
        """This backend for results of the named dtype."""
        if result == self.result:
            return self
        if result not in self._siblings:
            self._siblings[result] = self.__class__(self.xp, self.placement, self.mode, result)
        return self._siblings[result]

    def for_steps(self) -> Self:
        """This backend for results in the working dtype, which are steps toward one in its own."""
        if not self.ends_in_half:
            return self
        if "steps" not in self._siblings:
            steps = self.__class__(self.xp, self.placement, self.mode, self.working)
            steps.ends_in_half, self._siblings["steps"] = True, steps
        return self._siblings["steps"]

    def cached(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return _cached(self, function, *arguments) if self.can_cache else function(self, *arguments)

    def lasting(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which to make arrays that later calls share."""
        return contextlib.nullcontext()

    def widest(self) -> Self:
        return self.using("float64" if self.supports("float64") else "float32")

    @classmethod
    def parse_device(cls, text: str | None, _dtype: str | None) -> Device:
        """The device that a command line names, made ready for that dtype."""
        return text or "cpu"

    # Shapes and dtypes.

    def count(self, shape: Shape) -> int:
        return super().count(shape) if self.mode == "traced" else math.prod(shape)

    def dtype_name(self, dtype: DType) -> str:
        return str(dtype).split(".")[-1]

    def default_float(self) -> str:
        return self.dtype_name(xpx.default_dtype(self.xp, device=self.device))

    def integer_bits(self) -> int:
        """The width of the widest integer dtype."""
        return 64

    def supports(self, name: str) -> bool:
        return name in self.xp.__array_namespace_info__().dtypes(device=self.device, kind="real floating")

    # The library's own sources of randomness, as listed in the registry.

    @classmethod
    def key_from(cls, rng: Any, consumer: "Backend") -> Key:
        """The key for a draw on `consumer`. A stateful generator advances."""
        raise NotImplementedError

    @classmethod
    def device_of(cls, _rng: Any) -> Device:
        """The device that a generator is tied to, if any."""
        return None

    @classmethod
    def refuse_replay(cls, _rng: Any, _key: int) -> None:
        """Raise if this library is replaying code in a way that spoils a fresh key, whoever drew it."""

    # Running.

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """The context of a call. Bad values are reported by errors or NaN, not by warnings."""
        return np.errstate(all="ignore")

    def run(self, function: Callable[Concatenate["Backend", P], R], *arrays: P.args, **static: P.kwargs) -> R:
        """`function(self, *arrays, **static)`, compiled for each `static` if the library needs that."""
        return function(self, *arrays, **static)

    def map_slices(
        self, function: Callable[[Array], tuple[Array, ...]], x: Array, step: int, axis: int = 0
    ) -> tuple[Array, ...]:
        """`function(x)`, run on `step` indices of `axis` at a time. Its results have that axis too."""
        length = self.known(x.shape[axis])
        if length is None or length <= step:
            return function(x)
        spans = [slice(first, min(first + step, length)) for first in range(0, length, step)]
        indices = [(span, ...) if axis == 0 else (..., span) for span in spans]
        if not self.can_assign:
            results = zip(*[function(x[index]) for index in indices], strict=True)
            return tuple(self.xp.concat(parts, axis=axis) for parts in results)
        wholes: list[Array] = []
        for index in indices:
            parts = function(x[index])
            for part in parts[len(wholes) :]:
                shape = list(part.shape)
                shape[axis] = length
                wholes.append(self.empty(tuple(shape), part.dtype))
            for whole, part in zip(wholes, parts, strict=True):
                whole[index] = part
        return tuple(wholes)

    def takes_operator(self, *_reads: Any) -> bool:
        """Whether what follows the operations can follow an operator of ours, on these arrays or numbers."""
        return False

    def constant(self, make: Callable[..., Array], *numbers: Any) -> Array:
        """The entries of the NumPy array `make(*numbers)`, as a constant of the graph being traced."""
        return self.xp.asarray(make(*numbers))

    def traced_position(self, _start: Any) -> Array:
        """The (high, low) words of a position that is being traced; None for any other."""
        return None

    def reruns_host_code(self) -> bool:
        """Whether Python code that a graph cannot hold is still run on every call."""
        return self.mode != "traced"

    def thread_limit(self) -> int | None:
        """The library's own cap on threads."""
        return None

    # Looking at arrays.

    def is_readable(self, _x: Array) -> bool:
        """Whether the values of an array can be read."""
        return True

    def needs_derivative(self, _x: Array) -> bool:
        """Whether a derivative may be asked of an array."""
        return False

    def is_plain(self, _x: Array) -> bool:
        """Whether an array is nothing but real memory on one device. It may await a backward pass."""
        return False

    def is_transformed(self, _x: Array) -> bool:
        """Whether more than a backward pass follows an array: a map, a forward derivative, a subclass."""
        return True

    def unusable(self, _x: Array) -> str | None:
        """If no code can work on an array of this library, what it must do or be instead."""
        return None

    def is_foreign(self, _x: Array) -> bool:
        """Whether an array is of another package's type, which may lack some operations."""
        return False

    def with_gradient(
        self,
        x: Array,
        forward: Callable[["Backend", Array], Array],
        backward: Callable[["Backend", Array, Array], Array] | None,
    ) -> Array:
        """`forward(self, x)` for a plain x that needs a derivative, which is `backward(self, x, slopes)`.

        With None, `forward` is linear and symmetric, and so is its own backward pass.
        """
        raise NotImplementedError

    def total_is_finite(self, x: Array) -> bool:
        """One cheap pass over a readable array. True proves all entries finite; False may be an overflow."""
        return math.isfinite(float(self.xp.sum(x)))

    def all_true(self, flags: Array) -> bool:
        return bool(self.xp.all(flags))

    # Memory.

    def capacity(self) -> float:
        """Bytes that one result can take."""
        return machine.memory() if self.on_cpu else math.inf

    def place(self, x: Array) -> Array:
        """A new array, moved to `placement` if it was not made there."""
        return x

    def contiguous(self, x: Array) -> Array:
        """A result in the memory layout that the library's users count on."""
        return x

    def from_numpy(self, array: Array) -> Array:
        """A fresh NumPy array as one of this library's."""
        return self.xp.asarray(array, device=self.device)

    def to_numpy(self, x: Array) -> Array:
        """An array as NumPy's, without a copy if it is in host memory. torch's bfloat16 comes as its bits."""
        return np.asarray(x)

    # Memory for kernels. It is NumPy's, unless the library lets others write its own.

    def dense(self, x: Array) -> Array:
        """The memory of a plain array, in row-major order."""
        return np.ascontiguousarray(self.to_numpy(x))

    def buffer(self, shape: Shape, name: str | None = None) -> Array:
        """Memory for a result of the named dtype, by default the working one."""
        entries, dtype = math.prod(shape), np.dtype(name or self.working)
        if entries < _tuning.ALIGNED_ENTRIES:
            return np.empty(shape, dtype)
        # It starts on a cache line, as JAX needs to take it without a copy.
        spare = np.empty(entries * dtype.itemsize + machine.CACHE_LINE, np.uint8)
        return np.ndarray(shape, dtype, spare, -machine.address(spare) % machine.CACHE_LINE)

    def from_buffer(self, buffer: Array) -> Array:
        return buffer

    def address(self, x: Array) -> int:
        """Of what `dense` or `buffer` gives."""
        return machine.address(x)

    def cuda_stream(self) -> tuple[int, int]:
        """The number of the CUDA device, and the handle of the current stream there."""
        raise NotImplementedError

    def is_capturing(self) -> bool:
        """Whether the device's work is going into a CUDA graph, which will replay it with no host code."""
        return False
