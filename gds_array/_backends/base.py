"""The class that every backend extends."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import numpy as np

from gds_array._backends.dtypes import EPS, DTypes
from gds_array._backends.memory import RawMemory
from gds_array._backends.operations import Operations
from gds_array._backends.solvers import Solvers
from gds_array._backends.tracing import Mode, Tracing
from gds_array._backends.words import WordArithmetic
from gds_array._typing import Array, Device

P = ParamSpec("P")
R = TypeVar("R")


def shared_device(arrays: dict[str, Array]) -> Device:
    """Return the device of the named arguments, which must all be on one."""
    (first, array), *others = arrays.items()
    for name, other in others:
        if other.device != array.device:
            raise ValueError(
                f"{name} must be on the same device as {first}, {array.device}, got {other.device}"
            )
    return array.device


@functools.lru_cache(maxsize=512)
def _cached(backend: "Backend", _queue: Hashable, function: Callable[..., Any], *arguments: Any) -> Any:
    with backend.caching_scope():
        return function(backend, *arguments)


class Backend(Operations):
    """A library, bound to a device and to the dtype of the results.

    Instances never change and are shared between calls, so finding one is a look-up.
    They state facts and supply mechanisms. The choices are made in `_steps`.
    The defaults suit a plain eager library, and `_core` sees only their `Operations`.
    """

    memory: RawMemory
    tracing = Tracing()
    #: Whether `placement` spans several devices.
    sharded = False
    #: The mesh of the arguments, if their sharding is part of their type, as over JAX's Explicit axes.
    explicit_mesh: Any = None

    def __init__(self, xp: Any, placement: Any, mode: Mode = "eager", result: str = "float64") -> None:
        self.xp, self.mode = xp, mode
        #: Where results go, in the library's own terms. None leaves that to the library.
        self.placement = placement
        self.library: str = xp.__name__.removeprefix("array_api_compat.").split(".")[0]
        #: The name of the results' dtype. Half precision is computed in float32.
        self.result = result
        self.working = "float64" if result == "float64" else "float32"
        self._ends_in_half = result != self.working
        self._siblings: dict[str, Self] = {}
        if mode != "traced":  # No length is a symbol, and a call of a method shows in a small call's time.
            self.count = math.prod  # type: ignore[method-assign, assignment]
        self._equip()
        self.dtype, self.eps = self.dtypes.named(self.working), EPS[self.working]

    def _equip(self) -> None:
        """Set the facts and the parts that depend on the library."""
        xp, self.device = self.xp, self.placement
        self.on_cpu = self.library == "array_api_strict"
        self.dtypes = DTypes(xp, self.device)
        self.words = WordArithmetic(xp, self.device, xp.uint32)
        self.solvers = Solvers(xp, self.on_cpu, self.known)
        self.memory = RawMemory(xp, self.device, self.working, self.on_cpu)

    # Finding an instance.

    @classmethod
    def on(cls, device: Device | None, module: Any | None = None) -> Self:
        """Return the backend for a user's `device` and `xp` arguments."""
        raise NotImplementedError

    @classmethod
    def of(cls, arrays: dict[str, Array]) -> Self:
        """Return the backend for the named arguments, which all belong to this library."""
        return cls.on(shared_device(arrays))

    @classmethod
    @functools.lru_cache(maxsize=256)
    def shared(cls, xp: Any, placement: Any, mode: Mode = "eager") -> Self:
        """Return the one instance for these settings."""
        return cls(xp, placement, mode)

    def using(self, result: str) -> Self:
        """Return this backend for results of the named dtype."""
        if result == self.result:
            return self
        if result not in self._siblings:
            self._siblings[result] = self.__class__(self.xp, self.placement, self.mode, result)
        return self._siblings[result]

    def for_steps(self) -> Self:
        """Return this backend for intermediate results, which stay in the working dtype.

        Unlike `using(working)`, it remembers whether the call ends in half precision, for `final_product`.
        """
        if not self._ends_in_half:
            return self
        if "steps" not in self._siblings:
            steps = self.__class__(self.xp, self.placement, self.mode, self.working)
            steps._ends_in_half = True
            self._siblings["steps"] = steps
        return self._siblings["steps"]

    def widest(self) -> Self:
        """Return this backend for float64, or for float32 if the device has nothing wider."""
        return self.using("float64" if self.dtypes.supports("float64") else "float32")

    # Running.

    def cached(self, function: Callable[..., Any], *arguments: Any) -> Any:
        queue = self._queue() if self.mode == "eager" else None  # What a transform makes belongs to that.
        return function(self, *arguments) if queue is None else _cached(self, queue, function, *arguments)

    def _queue(self) -> Hashable | None:
        """Name the line in which this call's operations wait for the device, or return None to keep nothing.

        A constant is kept for each, since another stream could read it before it is ready. A graph that is
        being captured gets none, since its replays would outlive what the cache holds.
        """
        return "host" if self.can_cache else None

    def caching_scope(self) -> contextlib.AbstractContextManager[Any]:
        """Return the context in which to make arrays that later calls will share."""
        return contextlib.nullcontext()

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """Return the context of a call. In it, bad values give errors or NaN, and no warnings."""
        return np.errstate(all="ignore")

    def run(self, function: Callable[Concatenate["Backend", P], R], *arrays: P.args, **static: P.kwargs) -> R:
        """Call `function(self, *arrays, **static)`. JAX compiles it first, for each value of `static`."""
        return function(self, *arrays, **static)

    def map_slices(
        self, function: Callable[[Array], tuple[Array, ...]], x: Array, step: int, axis: int = 0
    ) -> tuple[Array, ...]:
        """Return `function(x)`, computed on `step` indices of the first or the last axis at a time.

        Each of the function's results must have that axis too.
        """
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
            for part in parts[len(wholes) :]:  # The first slice shows the shapes and dtypes to allocate.
                shape = list(part.shape)
                shape[axis] = length
                wholes.append(self.empty(tuple(shape), part.dtype))
            for whole, part in zip(wholes, parts, strict=True):
                whole[index] = part
        return tuple(wholes)

    def with_gradient(
        self,
        x: Array,
        forward: Callable[["Backend", Array], Array],
        backward: Callable[..., Array],
        *,
        is_linear: bool = False,
    ) -> Array:
        """Return `forward(self, x)`, with `backward(self, x, cotangent)` as its backward pass.

        x must satisfy `awaits_backward`. If the map `is_linear`, x is not saved, and `backward` does not get
        it.
        """
        raise NotImplementedError

    # Reading arrays.

    def is_readable(self, _x: Array) -> bool:
        """Return whether the array's values can be read, as they cannot under tracing."""
        return True

    def needs_derivative(self, _x: Array) -> bool:
        """Return whether a derivative may be asked of the array."""
        return False

    def awaits_backward(self, x: Array) -> bool:
        """Return whether x is plain, and needs a derivative from nothing but a backward pass.

        The answer does not depend on whether a mode is watching. Checkpointing may run a step with one and
        again without, and both runs must save the same tensors.
        """
        return self.needs_derivative(x) and not self.tracing.is_transformed(x) and self.memory.is_plain(x)

    def total_is_finite(self, x: Array) -> bool:
        """Check a readable array in one cheap pass. True proves all entries finite; False may be overflow."""
        return math.isfinite(float(self.xp.sum(x)))

    def all_true(self, flags: Array) -> bool:
        return bool(self.xp.all(flags))

    # Handing results back.

    def place(self, x: Array) -> Array:
        """Move a new array to `placement`, if it was not made there."""
        return x

    def contiguous(self, x: Array) -> Array:
        """Return a result in the memory layout that the library's users count on."""
        return x
